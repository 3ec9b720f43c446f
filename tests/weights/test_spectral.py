import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
from jax.flatten_util import ravel_pytree
from matplotlib import pyplot as plt
from scipy.signal import lfilter

import wscjax as wsc
from experiments.any_spectrum import KINDS, Kind, draw, scores
from wscjax.weights.spectral import fitting, information, model

STUDY = wsc.study_complexes(jax.random.key(0), wsc.MetricStudy(complexes=3))
(SMALL,) = wsc.study_complexes(jax.random.key(0), wsc.MetricStudy(nodes=9, edges=22, complexes=1))


def flows_of(cx, kind, snapshots=100):
    return draw(np.random.default_rng(0), cx, kind, snapshots)


@pytest.mark.parametrize(
    ("kind", "snapshots", "bound"),
    [
        ("Lower half of the band", 10, 0.08),
        ("Lower half of the band", 100, 0.04),
        ("The same, with noise of 1% of the energy", 100, 0.10),
        ("Lowest 30%, uneven edge weights", 100, 0.10),
        ("Heat kernel", 1000, 0.06),
    ],
)
def test_it_recovers_the_weights_with_honest_error_bars(kind, snapshots, bound):
    found = scores(STUDY, KINDS[kind], snapshots)
    assert found["spectral"] < bound and found["converged"] == found["fits"] == 1
    assert found["spectral covers"] > 0.9
    assert found["default"] == found["spectral"] and found["chose the likelihood"] == 0


@pytest.mark.parametrize("snapshots", [10, 100, 1000])
@pytest.mark.slow
def test_on_smooth_flows_it_keeps_up_with_the_likelihood(snapshots):
    # On three complexes, chance moves the ratio by as much as its margin.
    ten = wsc.study_complexes(jax.random.key(0), wsc.MetricStudy())[:10]
    found = scores(ten, KINDS["Smooth"], snapshots)
    assert found["spectral"] < 1.1 * found["likelihood"] and found["spectral covers"] > 0.9
    assert found["chose the likelihood"] >= 0.8 and found["default covers"] > 0.9


@pytest.mark.parametrize(("kind", "snapshots"), [("White", 10), ("White", 1000), ("Smooth", 10)])
def test_it_does_no_harm_where_the_flows_say_little(kind, snapshots):
    found = scores(STUDY, KINDS[kind], snapshots)
    assert found["spectral"] < 1.05 * found["equal"] and found["spectral covers"] > 0.9
    assert found["default"] < 1.05 * found["equal"] and found["default covers"] > 0.9


@pytest.mark.parametrize(
    ("kind", "snapshots"),
    [("Upper half of the band", 5), ("The same, with noise of 1% of the energy", 1000)],
)
@pytest.mark.slow
def test_the_error_bars_hold_where_the_search_ends_in_false_minima(kind, snapshots):
    found = scores(STUDY, KINDS[kind], snapshots)
    assert found["default covers"] > 0.9 and found["default"] < found["equal"]


@pytest.mark.slow
def test_a_noisy_band_in_the_middle_is_found_or_leaves_the_weights_equal():
    def power(frequencies):
        return 1.0 * (abs(frequencies / jnp.median(frequencies) - 1) < 0.4)

    stack, errors = wsc.stack(STUDY), []
    for i, cx in enumerate(STUDY):
        flows = wsc.smooth_flows(jax.random.key(0), cx, 1000, power=power)
        flows += 0.2 * flows.std() * ref.normal(*flows.shape)
        found = wsc.learn_weights(jax.tree.map(lambda a, i=i: a[i], stack), flows)
        true = cx.weights[2]
        error = np.linalg.norm(found.weights[: len(true)] - true)
        errors.append(error / np.linalg.norm(true.mean() - true))
    assert max(errors) < 1.05 and min(errors) < 0.2


@pytest.mark.parametrize("spoilt", ["in time", "in scale"])
def test_snapshots_that_are_not_independent_count_for_less(spoilt):
    cx, flows = flows_of(STUDY[0], Kind())
    flows = {
        "in time": lfilter([1], [1, -0.9], flows, 0),
        "in scale": flows * np.exp(ref.normal(100, 1)),
    }[spoilt]
    found, true = wsc.learn_weights(cx, flows), cx.weights[2]
    assert found.converged and not found.fits and found.undetermined.all()
    assert np.linalg.norm(found.weights - true) < 1.05 * np.linalg.norm(true.mean() - true)
    assert np.mean(abs(found.weights - true) < 1.96 * found.std) > 0.9


def test_float32_at_any_unit_ignores_the_other_parts():
    cx, flows = flows_of(STUDY[0], Kind(band=0.5, uneven=True))
    parts = wsc.decompose(cx, ref.normal(100, 137))
    flows = np.float32(1e20 * (flows + 10 * flows.std() * (parts.gradient + parts.harmonic)))
    with jax.enable_x64(False):
        found = wsc.learn_weights(jax.device_get(cx), flows, "spectral")
    assert found.converged and found.weights.dtype == np.float32
    true = np.asarray(cx.weights[2])
    assert np.linalg.norm(np.asarray(found.weights) - true) < 0.05 * np.linalg.norm(true)


@pytest.fixture(scope="module")
def with_an_island():
    """A band, on a complex with a heavy triangle apart whose frequency lies above it."""
    triangles = [*wsc.simplices(SMALL, 2), (20, 21, 22)]
    cx = wsc.with_weights(wsc.from_simplices(triangles), 2, np.r_[SMALL.weights[2], 1.0])
    return cx, wsc.learn_weights(cx, flows_of(cx, Kind(band=0.5), 1000)[1], "spectral")


def test_it_gives_the_spectrum_and_names_what_the_flows_leave_open(with_an_island):
    cx, found = with_an_island
    b = ref.incidence(cx, 2)
    rank = np.linalg.matrix_rank(b)
    ref.close(found.frequencies[:rank], np.linalg.eigvalsh(b * found.weights @ b.T)[-rank:])
    inside = -(-rank // 2)
    np.testing.assert_allclose(found.power[:inside], found.measured[:inside], 0.25)
    assert found.power[inside:].sum() < 1e-3 and not found.frequencies[rank:].any()
    assert found.undetermined[-1] and found.undetermined.mean() < 0.5
    line = wsc.plot_spectrum(found).lines[1]
    ref.close(line.get_xdata(), found.frequencies[:rank])
    plt.close("all")


def test_the_record_is_whole_when_saved_or_traced(with_an_island, tmp_path):
    cx, found = with_an_island
    assert found.converged and found.iterations > 0
    wsc.save(tmp_path / "found.wsc", found)
    for copy in (wsc.load(tmp_path / "found.wsc"), jax.jit(lambda same: same)(found)):
        assert copy.method == "spectral"
        ref.close(copy.std, found.std, 0)
    assert list(wsc.to_frame(cx, found))[3:6] == ["weight", "std", "undetermined"]


def test_the_error_bars_have_the_size_of_the_errors(with_an_island):
    cx, rng = with_an_island[0], np.random.default_rng(0)
    cx = wsc.with_weights(cx, 2, np.r_[SMALL.weights[2], SMALL.weights[2].mean()])
    fits = [wsc.learn_weights(cx, draw(rng, cx, Kind(), 1000)[1], "spectral") for _ in range(20)]
    assert all(found.converged and found.fits for found in fits)
    errors = [found.weights - cx.weights[2] / cx.weights[2].sum() for found in fits]
    ref.check_error_bars(errors, [found.std for found in fits])


@pytest.mark.parametrize("prior", [3.0, 48.0])
def test_white_flows_leave_equal_weights_with_the_priors_error_bars(with_an_island, prior):
    """The logarithm of a weight has the prior variance `2 / prior`, and their sum is fixed."""
    cx, n = with_an_island[0], with_an_island[0].sizes[2]
    options = {"prior": prior, "tolerance": 0.5, "max_iterations": 1000}
    found = wsc.learn_weights(cx, ref.normal(1000, cx.sizes[1]), "spectral", **options)
    np.testing.assert_allclose(found.weights, 1 / n, 0.01)
    np.testing.assert_allclose(found.std, np.sqrt(2 / prior * (1 - 1 / n)) / n, 0.02)
    assert found.undetermined.all()


def test_it_stops_at_its_tolerance_or_says_that_it_stopped_short(with_an_island):
    cx, flows = flows_of(with_an_island[0], Kind(band=0.5), 1000)
    loose, tight, short = (
        wsc.learn_weights(cx, flows, "spectral", prior=3.0, tolerance=t, max_iterations=n)
        for t, n in ((0.5, 1000), (1e-5, 1000), (1e-5, 1))
    )
    assert loose.converged and tight.converged and not short.converged
    assert short.iterations < loose.iterations < tight.iterations
    assert (abs(loose.weights - tight.weights) < 0.5 * tight.std).all()


def test_it_says_when_no_spectrum_fits_or_nothing_flows(with_an_island):
    cx, edges = with_an_island[0], with_an_island[0].sizes[1]
    mixed = ref.normal(1000, edges) @ ref.normal(edges, edges, seed=1) ** 3
    assert not wsc.learn_weights(cx, mixed, "spectral").fits
    still = wsc.learn_weights(cx, 0 * mixed, "spectral")
    ref.close(still.weights, 1 / cx.sizes[2])
    assert still.undetermined.all() and still.zero_circulation.all() and still.converged
    with pytest.raises(ValueError, match="up to 1,200 triangles"):
        wsc.learn_weights(cx := ref.mesh(700), np.ones(cx.sizes[1]), "spectral")


@pytest.mark.slow
def test_derivatives_of_well_determined_weights_match_finite_differences():
    cx, flows = flows_of(SMALL, Kind(decay=2.0, uneven=True))
    change, probe = ref.normal(100, 22, seed=1) * flows.std(), ref.normal(SMALL.sizes[2])

    @jax.jit
    @jax.value_and_grad
    def score(s):
        moved = wsc.with_weights(cx, 1, cx.weights[1] * jnp.exp(s * ref.normal(22)))
        found = wsc.learn_weights(moved, flows + s * change, "spectral", tolerance=1e-7)
        return jnp.where(found.converged, found.weights @ probe, jnp.nan)

    (_, slope), (ahead, _), (behind, _) = map(score, (0.0, 1e-4, -1e-4))
    assert abs(slope) > 1e-3
    np.testing.assert_allclose(slope, (ahead - behind) / 2e-4, 1e-3)


def test_the_loss_and_the_information_match_their_dense_definitions():
    cx, flows = flows_of(SMALL, Kind(uneven=True), 7)
    rank = int(np.linalg.matrix_rank(ref.incidence(cx, 2)))
    rows = fitting.condense(cx, wsc.circulation(cx, flows), rank)
    problem = jax.jit(fitting.set_up, static_argnums=4)(
        cx, rows, jnp.array(7.0), jnp.array(3.0), rank
    )
    equal = fitting.init(problem, np.zeros(cx.sizes[2]))  # so frequencies tie
    start, unflatten = ravel_pytree(equal.p)
    s = problem.root.T @ problem.root + problem.floor * np.eye(rank)
    log_h = jax.jit(model.log_h)

    def covariance(flat):
        w, b = np.exp(flat[: cx.sizes[2]]), np.asarray(problem.b)
        values, vectors = np.linalg.eigh(b * w / w.mean() @ b.T)
        return (
            vectors * np.exp(np.asarray(log_h(problem, unflatten(flat).power, values))) @ vectors.T
        )

    def misfit(flat):
        p = unflatten(flat)
        return model.misfit(problem, p.power, model.laplacian(problem, p.log_w))

    steps, inverse = 1e-6 * np.eye(len(start)), np.linalg.inv(covariance(start))
    changes = np.array([covariance(start + h) - covariance(start - h) for h in steps]) / 2e-6
    value, gradient = jax.jit(jax.value_and_grad(misfit))(start)
    ref.close(value, np.trace(s @ inverse) - np.linalg.slogdet(inverse)[1] - rank)
    ref.close(gradient, np.einsum("pij,ij", changes, inverse - inverse @ s @ inverse), 1e-6)
    found = jax.jit(information.information)
    data = found(problem, unflatten(start)) - found(problem._replace(m=0.0), unflatten(start))
    ref.close(data, 3.5 * np.einsum("pij,qji", inverse @ changes, inverse @ changes), 1e-6)


@pytest.mark.parametrize(("triangles", "width", "rank"), [(1, 1, 1), (7, 40, 40), (8, 40, 24)])
def test_the_turns_are_summed_over_every_pair_that_counts(triangles, width, rank):
    rows, gain = ref.normal(triangles, width), ref.normal(width, width, seed=1)
    counts = np.arange(width) >= width - rank
    gain = (gain + gain.T) * np.outer(counts, counts)
    squares = gain**2 * (1 - np.eye(width))
    expected = np.einsum("ij,ti,tj,si,sj->ts", squares, rows, rows, rows, rows)
    ref.close(jax.jit(information._turns)(rows, gain, rank), expected)
