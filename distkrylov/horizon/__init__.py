"""Differential Lyapunov and Riccati equations, projected on one space for all times."""
