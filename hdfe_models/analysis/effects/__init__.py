"""Regressions and correlations of estimated effects."""
