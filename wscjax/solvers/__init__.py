"""Linear and iterative solvers, and their derivatives."""
