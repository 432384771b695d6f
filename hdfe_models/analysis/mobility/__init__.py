"""Who moves, and between which firms."""
