"""Gelbach's decomposition of the change in a coefficient."""
