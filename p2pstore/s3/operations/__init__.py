"""The S3 operations, one module for each family."""
