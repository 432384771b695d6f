"""Decompositions, bias corrections and mobility statistics."""
