"""`EMTrainer`: from a model and data to a `Fit`, on one process or several."""
