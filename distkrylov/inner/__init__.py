"""Linear solvers inside EKSM, ADI and the mass matrix, behind one interface."""
