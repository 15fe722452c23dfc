"""Who folds whose pieces: making, keeping and ending agreements."""
