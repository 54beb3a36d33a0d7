"""One process, on NumPy and SciPy."""
