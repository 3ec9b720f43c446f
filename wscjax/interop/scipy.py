"""SciPy sparse matrices. `from_incidence` is the way back."""

from typing import Literal, get_args

from scipy import sparse

from wscjax.solvers.sparse import weights
from wscjax.topology.boundaries import coboundary, count
from wscjax.topology.record import Complex, check_order

Matrix = Literal["incidence", "laplacian", "lower", "upper"]


def to_scipy(cx: Complex, k: int = 1, matrix: Matrix = "incidence") -> sparse.csr_array:
    """`B_k`, the weighted `L_k`, or its "lower" or "upper" part, in float64 and without padding.

    >>> cx = wsc.from_simplices([(0, 1), (1, 2)], {(1, 2): 4.0})
    >>> wsc.to_scipy(cx, 1, "laplacian").toarray().tolist()
    [[2.0, -4.0], [-1.0, 8.0]]
    """
    if matrix not in get_args(Matrix):
        raise ValueError(f"matrix is {matrix!r}; choose {', '.join(map(repr, get_args(Matrix)))}")
    check_order(cx, 0)
    if matrix == "incidence":
        check_order(cx, k - 1 if k == cx.order + 1 else k)
        return sparse.csr_array(coboundary(cx, k).T, dtype=float)
    check_order(cx, k)

    def adjoint(j: int) -> sparse.csr_array:
        """`G_(j-1) B_j W_j`."""
        return coboundary(cx, j).T * weights(cx, j)[None] * (1 / weights(cx, j - 1))[:, None]

    total = sparse.csr_array((count(cx, k),) * 2)
    if matrix != "upper" and k:
        total += coboundary(cx, k) @ adjoint(k)
    if matrix != "lower" and count(cx, k + 1):
        total += adjoint(k + 1) @ coboundary(cx, k + 1)
    return total
