"""What a mask hides is never read, wherever an array comes in."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import wscjax as wsc

KEY = jax.random.key(0)
CX = wsc.from_simplices([(0, 1, 2)])
FLOW = np.ma.array([1.0, 2.0, 100.0], mask=[0, 0, 1])
POINTS = np.ma.masked_equal([[0.0, 0], [1, 0], [0, 9]], 9)
ROWS = np.ma.masked_equal([[0, 1], [1, 9]], 9)


def test_a_summary_leaves_masked_trials_out():
    row = wsc.summarize(np.ma.masked_greater([1, 1, 1, 100], 1)).iloc[0]
    assert (row["mean"], row["low"], row["high"], row["trials"]) == (1, 1, 1, 3)


def test_a_summary_counts_each_complex_that_has_a_trial_once():
    errors = np.ma.masked_invalid([[1, 3, np.nan], [np.nan] * 3, [4, 5, 9]])
    errors = np.ma.stack([errors, np.ma.masked_all((3, 3))], 1)
    results = {"error": errors, "converged": ~errors.mask}
    summary = wsc.summarize(results, [0.1, 0.2], wsc.stack([CX] * 3))
    np.testing.assert_allclose(summary["mean"], [4, np.nan])
    np.testing.assert_allclose(
        summary.loc[0, ["low", "high"]].tolist(), stats.t.interval(0.95, 1, 4, 2)
    )
    assert summary["trials"].tolist() == [5, 0] and summary["converged"].tolist() == [5 / 9, 0]


@pytest.mark.parametrize(
    "flows", [FLOW, [FLOW], (jnp.full(3, jnp.nan), FLOW), [[FLOW]], list(FLOW)]
)
def test_masked_values_are_nan_in_any_nesting(flows):
    assert np.isnan(wsc.circulation(CX, flows)).all()


def test_masked_data_beside_the_complexes_reaches_a_trial_as_nan():
    found = wsc.sweep(KEY, lambda key, pair, _: pair[1], complexes=(CX, FLOW), progress=False)
    np.testing.assert_array_equal(found, [[1, 2, np.nan]])


def test_masked_ends_of_rows_shorten_polygons():
    cx = wsc.from_cells(np.ma.masked_equal([[0, 1, 2, 3], [2, 3, 4, 999]], 999))
    assert [loop.tolist() for loop in wsc.cells(cx)] == [[0, 1, 2, 3], [2, 3, 4]]


@pytest.mark.parametrize(
    "call",
    [
        lambda: wsc.from_simplices(ROWS),
        lambda: wsc.from_simplices(list(ROWS)),
        lambda: wsc.clique_complex(ROWS),
        lambda: wsc.clique_complex([(0, 1)], nodes=ROWS[1]),
        lambda: wsc.from_cells(np.ma.masked_equal([[0, 9, 2, 3]], 9)),
        lambda: wsc.align(wsc.from_simplices(ROWS.data), ROWS, [1.0, 2.0]),
        lambda: wsc.from_simplices([(0, 1, 2)], positions=POINTS),
        lambda: wsc.from_simplices([(0, 1)], {(0, 1): FLOW[2]}),
        lambda: wsc.from_incidence(np.ma.masked_equal([[-1], [1]], 1)),
        lambda: wsc.from_incidence(wsc.incidence(CX, 1), weights=[np.ones(3), FLOW]),
        lambda: wsc.with_weights(CX, 1, FLOW),
        lambda: wsc.delaunay_complex(POINTS),
        lambda: wsc.rips_complex(list(POINTS), 1.0),
        lambda: wsc.clean_mesh(CX, POINTS),
        lambda: wsc.hodge_star_weights(CX, POINTS),
        lambda: wsc.plot_complex(CX, positions=POINTS),
        lambda: wsc.Grid(noise=FLOW),
        lambda: wsc.sweep(KEY, lambda *_: 1, {"noise": FLOW}),
        lambda: wsc.FlowStudy(noise=FLOW),
    ],
)
def test_what_cannot_have_a_gap_is_refused(call):
    with pytest.raises(ValueError, match=r"nan|masked|finite|not the boundary"):
        call()
