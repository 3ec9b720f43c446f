"""The results of the paper: `algorithm_1`, with `q1` and `q2`, and `theorem_1`."""
