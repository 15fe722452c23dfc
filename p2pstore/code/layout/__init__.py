"""Who cooperates with whom, and under which Cauchy indicators."""
