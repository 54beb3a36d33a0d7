"""Linear solvers on plain operators, and a guess at the cost of factoring one."""
