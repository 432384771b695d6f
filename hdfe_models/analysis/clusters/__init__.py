"""Inference with few or unequal clusters."""
