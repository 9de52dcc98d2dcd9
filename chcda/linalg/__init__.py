"""Linear solvers for the matrices of a time step."""
