"""Projection off many effects, their recovery, leverages and traces. Arrays only."""
