"""What the flows say about the log weights of a patch, and how much of that is only noise."""

import numpy as np

from wscjax.conductances.records import Term


def information(sums: list[Term], patch: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`A = J' P J`; its part `N` that noise and stand-ins make; and `diag(I - K)`.

    In units of the noise, a row `f` adds `(I - K) * (f f')` to A, and `(I - K) * K` to N.
    """
    deviations, mean = sums
    identity = np.eye(len(patch))
    total, from_noise, summed, with_mean = np.zeros((4, *identity.shape))
    shares = np.zeros(len(patch))
    rows_differ = len(deviations.projection.precision) > 1
    for rows, precision, hat in deviations.projection.hat_matrices(patch):
        root = np.sqrt(precision)
        fitted = deviations.fitted[rows][:, patch]
        on_loops = identity - hat
        products = (fitted * root).T @ (fitted * root)
        total += on_loops * products
        from_noise += on_loops * hat * (len(fitted) * deviations.independent)
        shares += on_loops.diagonal() * len(fitted)
        if rows_differ:
            # A loop that only a stand-in closes says nothing.
            stand_ins = on_loops[deviations.counted[rows][0, patch] < 0.5]
            from_noise += (stand_ins.T @ stand_ins) * products
            p = root[:, None] * on_loops * root
            summed += p * len(fitted)
            with_mean += p * fitted.sum(axis=0)

    _, precision, hat = next(mean.projection.hat_matrices(patch))
    root = np.sqrt(precision)
    on_loops = identity - hat
    from_noise += on_loops * hat
    fitted = mean.fitted[0, patch] * root
    if rows_differ:
        # Rows of unlike precision make the mean move with u, by (sum of P)^+ (sum of P diag(f)).
        summed += np.diag(1e-10 * deviations.projection.precision.sum(0)[patch])
        moves = np.linalg.solve(summed, with_mean)
        of_mean = np.diag(fitted) + root[:, None] * moves
        total += of_mean.T @ on_loops @ of_mean - with_mean.T @ moves
    else:
        total += on_loops * np.outer(fitted, fitted)
    return total, from_noise, shares / len(deviations.rows)
