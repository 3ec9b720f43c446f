"""Named grids, summaries and their figures, swept counts, and sweeps that compile once."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
from matplotlib import pyplot as plt
from scipy import stats

import wscjax as wsc

KEY = jax.random.key(3)
STACK = wsc.stack([ref.mixed(), wsc.from_simplices(ref.C4), wsc.from_simplices(ref.K4)])
GRID = wsc.Grid(scale=[1.0, 10.0, 100.0], count=[2, 5])


def trial(key, cx, point):
    x = point["scale"] * (cx.counts[1] + jax.random.uniform(key))
    return {"plain": x, "counted": {"times": x * point["count"], "converged": x > 50}}


@pytest.fixture(scope="module")
def results():
    return wsc.sweep(KEY, trial, GRID, STACK, draws=4, progress=False)


@pytest.fixture
def compilations():
    names = []

    def note(event, *_, **__):
        if event.endswith("backend_compile_duration"):
            names.append(event)

    jax.monitoring.register_event_duration_secs_listener(note)
    yield names
    jax.monitoring.unregister_event_duration_listener(note)


def test_a_grid_is_the_product_of_its_axes_in_their_order(results, tmp_path):
    flat = {"scale": np.repeat([1.0, 10.0, 100.0], 2), "count": [2, 5] * 3}
    expected = wsc.sweep(KEY, trial, flat, STACK, draws=4)["counted"]["times"]
    ref.close(results["counted"]["times"], expected.reshape(3, 3, 2, 4), 0)

    wsc.sweep(KEY, trial, GRID, STACK, draws=4, folder=tmp_path)
    stored = wsc.load(tmp_path)
    assert list(stored.axes.items()) == [("complexes", 3), ("scale", 3), ("count", 2), ("draws", 4)]
    ref.close(stored.assemble()["plain"], results["plain"], 0)
    with pytest.raises(TypeError, match=r"assemble\(\)"):
        wsc.summarize(stored, GRID, STACK)


@pytest.mark.parametrize(
    ("axes", "message"),
    [
        ({}, "name one or more"),
        ({"draws": [1]}, "other than"),
        ({"noise": 0.1}, "list of numbers"),
        ({"noise": []}, "list of numbers"),
        ({"method": ["spectral"]}, "loop over them inside the trial"),
    ],
)
def test_a_bad_axis_is_refused(axes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        wsc.Grid(**axes)


def test_a_summary_counts_each_complex_once(results):
    summary = wsc.summarize(results, GRID, STACK, confidence=0.9)
    assert list(summary) == [
        "result",
        "scale",
        "count",
        "mean",
        "low",
        "high",
        "trials",
        "converged",
    ]
    (row,) = summary.query("result == 'counted times' and scale == 10 and count == 5").itertuples()
    means = results["counted"]["times"][:, 1, 1].mean(1)
    ref.close([row.low, row.high], stats.ttest_1samp(means, 0).confidence_interval(0.9))
    assert row.trials == 12 and row.converged == results["counted"]["converged"][:, 1, 1].mean()
    assert summary.query("result == 'plain'").converged.isna().all()


def test_intervals_cover_when_complexes_differ_more_than_draws():
    rng, repeats = np.random.default_rng(0), np.arange(1000)
    scores = rng.normal(size=(3, 1000, 1)) + 0.3 * rng.normal(size=(3, 1000, 20))
    nested = wsc.summarize(scores, repeats, STACK)
    assert 0.93 < np.mean((nested.low < 0) & (nested.high > 0)) < 0.97
    pooled = wsc.summarize(scores.transpose(1, 0, 2).reshape(1000, 60), repeats, ref.mixed())
    assert np.mean((pooled.low < 0) & (pooled.high > 0)) < 0.5


def test_a_summary_says_what_it_cannot_give(results):
    with pytest.raises(ValueError, match=r"not \(3, 2, draws\); pass the `grid` and `complexes`"):
        wsc.summarize(results, GRID)
    with pytest.raises(ValueError, match="pass a share"):
        wsc.summarize(results, GRID, STACK, confidence=95)
    with pytest.raises(ValueError, match="its own column `mean`"):
        wsc.summarize(np.ones((1, 2)), wsc.Grid(mean=[0]))
    with pytest.warns(RuntimeWarning, match="not finite in 1 of 4"):
        summary = wsc.summarize(np.array([[1, np.inf], [1, 3]]), [0.1, 0.2])
    assert np.isnan(summary["mean"][0]) and summary["mean"][1] == 2
    with pytest.warns(RuntimeWarning, match="raise `draws`"):
        wsc.summarize(np.ones(1))


def test_any_summary_has_a_figure(results):
    summary = wsc.summarize(results, GRID, STACK)
    left, right = wsc.plot_study(summary)
    assert (left.get_title(), right.get_title()) == ("count = 2", "count = 5")
    assert [line.get_label() for line in right.lines] == ["counted times", "plain"]
    assert left.get_xscale() == "log" and left.get_xlabel() == "scale"
    ref.close(right.lines[1].get_ydata(), results["plain"][:, :, 1].mean((0, 2)))

    (only,) = wsc.plot_study(summary.query("result == 'plain'"), x="count")
    assert [line.get_label() for line in only.lines] == ["scale = 1", "scale = 10", "scale = 100"]
    assert only.get_ylabel() == "plain"
    with pytest.raises(ValueError, match=r"axes are \['scale', 'count'\]"):
        wsc.plot_study(summary, x="noise")
    with pytest.raises(TypeError, match="summarize"):
        wsc.plot_study(results)
    plt.close("all")


def test_a_curve_has_a_row_for_each_entry_and_is_drawn_along_them():
    curves = ref.normal(3, 2, 4, 5)
    flags, grid = curves > 0, wsc.Grid(noise=[0.1, 0.3])
    results = {"fit": {"loss": curves, "converged": flags}, "floor": curves[..., 0]}
    summary = wsc.summarize(results, grid, STACK)
    assert list(summary)[:3] == ["result", "noise", "entry"] and len(summary) == 12
    (row,) = summary.query("noise == 0.3 and entry == 4").itertuples()
    interval = stats.ttest_1samp(curves[:, 1, :, 4].mean(1), 0).confidence_interval()
    ref.close([row.low, row.high, row.converged], [*interval, flags[:, 1, :, 4].mean()])

    _, right = wsc.plot_study(summary)
    loss, floor = right.lines
    assert (right.get_xlabel(), right.get_title()) == ("entry", "noise = 0.3")
    ref.close(loss.get_xydata(), np.c_[range(5), curves[:, 1].mean((0, 1))])
    ref.close(floor.get_xydata(), np.c_[[0, 4], [curves[:, 1, :, 0].mean()] * 2])
    plt.close("all")
    ref.close(wsc.summarize(curves[0, 0])["mean"], curves[0, 0].mean(0))
    with pytest.raises(ValueError, match="a number or a curve"):
        wsc.summarize(curves[0])


def test_an_axis_that_was_forgotten_is_not_taken_for_a_curve(results):
    with pytest.raises(ValueError, match="pass the `grid` and `complexes`"):
        wsc.summarize(results, wsc.Grid(scale=[1, 2, 3]), STACK)
    found = wsc.sweep(KEY, lambda key, cx, x: x, [1.0, 2.0], draws=3, traced=False)
    with pytest.raises(ValueError, match="pass the `grid` and `complexes`"):
        wsc.summarize(found)


def test_a_trial_may_return_a_whole_record_with_its_complex(tmp_path):
    def learn(key, cx, _):
        return wsc.learn_weights(cx, jnp.arange(14.0) ** 2, "variation")

    found = wsc.sweep(KEY, learn, None, ref.mixed(), draws=2, folder=tmp_path)
    ref.close(found.complex[1].weights[2], found.weights[1])
    for record in (found, wsc.load(tmp_path).assemble()):
        summary = wsc.summarize(record)
        ref.close(summary.query("result == 'weights'")["mean"], found.weights[0])
        assert not summary.result.str.contains("complex").any()


def test_bandwidth_and_sample_size_are_swept_in_one_program():
    cx = wsc.with_weights(ref.mixed(), 1, np.linspace(1, 2, 14))

    def sample(band, count):
        x = wsc.bandlimited(KEY, cx, band)
        observed = wsc.sampling_set(cx, band, count)
        return x, observed, *wsc.reconstruct(cx, x, observed, band)

    grid = wsc.Grid(band=[3, 6], count=[4, 9])
    found = wsc.sweep(KEY, lambda key, _, point: sample(**point), grid)
    assert found[3][..., 0].tolist() == [[True, True], [False, True]]
    for i, j in np.ndindex(2, 2):
        expected = sample(int(grid.axes["band"][i]), int(grid.axes["count"][j]))
        for a, b in zip(found, expected, strict=True):
            ref.close(1.0 * a[i, j, 0], 1.0 * b, 1e-6 if expected[3] else 1e-2)
    for band, count in ((0, 5), (15, 14), (3, 15)):
        assert not jax.jit(sample)(band, count)[3]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda cx, n: wsc.smooth_flows(KEY, cx, n),
            "smooth_flows got a traced `shape`.*pass `used`",
        ),
        (lambda cx, n: wsc.spectrum(cx, count=n), "spectrum got a traced `count`"),
        (lambda cx, n: wsc.design_filter(cx, n, 1.0), "traced `degree`"),
        (lambda cx, n: wsc.decompose(cx, jnp.ones(14), k=n), "traced `k`"),
        (lambda cx, n: wsc.estimate_flow(cx, jnp.ones(14), 1, iterations=n), "traced `iterations`"),
        (lambda cx, n: wsc.sparse_code(jnp.eye(14), jnp.ones(14), n), "pass the largest"),
        (lambda cx, n: jnp.ones((9, 14))[:n], "Sweep a count by a mask"),
        (lambda cx, n: jnp.ones(n), "Sweep a count by a mask"),
        (lambda cx, n: 1 if n > 1 else 2, "call `sweep` once for each value"),
        (
            lambda cx, n: wsc.random_complex(KEY, n, radius=0.5),
            "build complexes beforehand",
        ),
    ],
)
def test_what_must_be_static_says_so(call, message):
    with pytest.raises(TypeError, match=message):
        wsc.sweep(KEY, lambda key, cx, n: call(cx, n), [1, 2], ref.mixed())


def test_a_swept_count_of_floats_is_not_blamed_for_being_traced():
    with pytest.raises(ValueError, match=r"count is float64.*as an integer"):
        wsc.sweep(KEY, lambda key, cx, n: wsc.sampling_set(cx, 2, n), [2.0, 3.0], ref.mixed())


@pytest.mark.parametrize(
    ("name", "draw"),
    [
        ("band", lambda key, cx, share: wsc.smooth_flows(KEY, cx, band=share)),
        ("density", lambda key, cx, share: wsc.sparse_flows(KEY, cx, 0.0, share)[0]),
    ],
)
def test_a_swept_fraction_above_one_gives_nan(name, draw):
    found = wsc.sweep(KEY, draw, [0.5, 5.0], ref.mixed())
    ref.close(found[0, 0], draw(KEY, ref.mixed(), 0.5))
    assert np.isnan(found[1]).all()
    with pytest.raises(ValueError, match=f"{name}`? is 5"):
        draw(KEY, ref.mixed(), 5.0)


def test_a_repeated_sweep_compiles_nothing_but_sees_what_changed(compilations):
    table, scale = np.arange(3000.0), 2.0

    def run(key=KEY, grid=(1, 2)):
        return wsc.sweep(key, lambda key, cx, i: scale * jnp.asarray(table)[i], grid)[:, 0].tolist()

    assert run() == [2, 4] and compilations
    other_key = jax.random.key(4)
    compilations.clear()
    assert run(other_key, (5, 6)) == [10, 12] and not compilations
    scale = 3.0
    assert run() == [3, 6]
    table = table + 1
    assert run() == [6, 9]
    assert run(grid=(1, 2, 3)) == [6, 9, 12]


def test_a_trial_that_may_warn_is_compiled_once_too(compilations):
    def learn(key, cx, _):
        return wsc.learn_weights(cx, jnp.zeros((2, 3)), "likelihood").weights

    cx = wsc.from_simplices([(0, 1, 2)])
    wsc.sweep(KEY, learn, complexes=cx)
    compilations.clear()
    assert wsc.sweep(KEY, learn, complexes=cx).item() == 1 and not compilations


def test_trials_that_differ_only_in_a_callback_are_told_apart():
    def shifted(by):
        def trial(key, cx, x):
            return jax.pure_callback(lambda x: x + by, x, x, vmap_method="expand_dims")

        return wsc.sweep(KEY, trial, [1.0]).item()

    assert (shifted(1), shifted(2)) == (2, 3)
