"""Groundwork for every layer: kernels, threads, level codes and random draws."""
