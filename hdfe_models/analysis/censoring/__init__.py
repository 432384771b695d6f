"""The outcome beyond its limits."""
