"""Readers for users' files, and the store of solutions and checkpoints."""
