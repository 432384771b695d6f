"""Covariances, degrees of freedom and tests. Arrays only."""
