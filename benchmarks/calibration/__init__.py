"""Bias, coverage and size of every estimator and test, on panels like real registers."""
