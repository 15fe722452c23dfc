"""What the row index keeps beside its rows and pieces: lists of work to do, and running totals."""
