"""Corrections for the bias of a lagged outcome's coefficient."""
