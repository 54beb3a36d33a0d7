"""Compiled loops over rows, and the threads that share them. Each has a NumPy form that runs without it."""
