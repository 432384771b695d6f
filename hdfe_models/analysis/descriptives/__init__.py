"""Descriptive statistics of a fit's own sample."""
