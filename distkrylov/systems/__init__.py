"""Both Gramians of a system as factors, its Hankel singular values with their error, and balanced truncation."""
