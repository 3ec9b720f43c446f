"""Algorithm 1 in CVXPY, with parametrised problems that are compiled once."""

import cvxpy as cp
import numpy as np
import reference as ref
from scipy import sparse


class Algorithm1:
    def __init__(self, cx, l1, bounds=(1e-3, 1e3)):
        b1, b2, w1 = ref.incidence(cx, 1), ref.incidence(cx, 2), ref.weights(cx, 1)
        (nodes, edges), triangles = b1.shape, b2.shape[1]
        self.l1, self.start = np.broadcast_to(l1, 3), ref.weights(cx, 2)
        self.gradient, self.curl = sparse.csr_array(b1.T), sparse.csr_array(b2 / w1[:, None])

        self.y, self.w = cp.Parameter(edges), cp.Parameter(triangles)
        x0, x2, xh = self.signals = [cp.Variable(n) for n in (nodes, triangles, edges)]
        misfit = self.gradient @ x0 + self.curl @ cp.multiply(self.w, x2) + xh - self.y
        penalty = sum(a * cp.norm1(x) for a, x in zip(self.l1, self.signals, strict=True))
        harmonic = [sparse.csr_array(b1 * w1) @ xh == 0, sparse.csr_array(b2.T) @ xh == 0]
        self.q1 = cp.Problem(cp.Minimize(cp.sum_squares(misfit) + penalty), harmonic)

        self.target, self.x2 = cp.Parameter(edges), cp.Parameter(triangles)
        w = self.new = cp.Variable(triangles)
        misfit = self.curl @ cp.multiply(self.x2, w) - self.target
        self.q2 = cp.Problem(cp.Minimize(cp.sum_squares(misfit)), [w >= bounds[0], w <= bounds[1]])

    def solve_signals(self, y, w, **options):
        self.y.value, self.w.value = y, w
        return self.q1.solve(cp.CLARABEL, **options), [x.value for x in self.signals]

    def run(self, y, iterations=10, **options):
        """The last objective."""
        w = self.start
        for _ in range(iterations):
            _, (x0, x2, xh) = self.solve_signals(y, w, **options)
            # An interior-point solver returns tiny numbers for zeros, whose weights must stay.
            x2 = np.where(abs(w * x2) > 1e-4 * abs(y).max(), x2, 0)
            self.target.value, self.x2.value = y - self.gradient @ x0 - xh, x2
            misfit = self.q2.solve(cp.CLARABEL, **options)
            w = np.where(x2 != 0, self.new.value, w)
        return misfit + self.l1 @ [abs(x).sum() for x in (x0, x2, xh)]
