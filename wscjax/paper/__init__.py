"""The results of the paper. Each file begins with the function that states it.

| In the paper | Function                |
|--------------|-------------------------|
| Problem Q    | `problem.objective`     |
| Algorithm 1  | `algorithm_1.step`      |
| Q1           | `q1.q1`                 |
| Q2           | `q2.q2`                 |
| Theorem 1    | `theorem_1.variation`   |

The paper's noisy flow, x with a tilde, is `y`. `W2` is the inverse of its `G2`, with the diagonal
`w2`. `interface` has the calls that users make, and `solvers` the numerics of Q1 and Q2.
"""
