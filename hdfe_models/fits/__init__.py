"""A sample and an estimator, joined: one fit type per model family."""
