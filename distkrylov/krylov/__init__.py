"""Krylov spaces, and when to check them."""
