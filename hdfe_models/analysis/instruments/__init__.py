"""Inference that holds however weak the instruments are."""
