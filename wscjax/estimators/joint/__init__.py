"""Algorithm 1 of the paper: a flow and the triangle weights together. Start at `alternation`."""
