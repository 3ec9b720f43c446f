"""The solvers of Q1 and Q2."""
