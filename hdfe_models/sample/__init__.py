"""Frames to arrays: the row selection, level codes, lags and the design."""
