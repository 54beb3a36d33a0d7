"""Krylov spaces and the projected equation."""
