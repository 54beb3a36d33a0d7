"""Tall-skinny kernels, and solvers for small dense equations."""
