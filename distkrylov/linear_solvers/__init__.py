"""Linear solvers for plain matrices, the choice among them, and a guess at the cost of factoring."""
