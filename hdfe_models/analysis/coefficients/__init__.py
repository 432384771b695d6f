"""Tests and functions of the coefficients, which need only the record."""
