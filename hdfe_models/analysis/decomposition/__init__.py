"""Variance decompositions, and their correction for limited mobility."""
