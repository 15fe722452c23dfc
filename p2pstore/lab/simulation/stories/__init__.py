"""The stories that a seed can play, such as faults or churn, and the audit of what peers say."""
