"""Write the fixtures that hold later code to a release. With that release on the path, run

    python -m scripts.release_fixtures tests/fixtures/release-COMMIT

The folder gets its interface, its classes, and the results of `CALLS` both saved and pickled.
`tests/test_released_results.py` opens those, and repeats the calls.
"""

import contextlib
import inspect
import pickle
import sys
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

import wscjax as wsc
from scripts import interface_snapshot

STEPS = 48
TABLE = "time,from,to,flow\n1,a,b,2\n1,b,c,\n1,c,a,1.5\n2,a,b,3\n2,b,c,1\n2,c,a,0.5\n"


def network() -> wsc.Complex:
    """Two filled triangles and a hole."""
    simplices = [(0, 1, 2), (1, 2, 3), (3, 4), (4, 5), (2, 5)]
    return wsc.from_simplices(simplices, weights={(1, 2): 2.0})


def series(gaps: bool = False) -> np.ndarray:
    """Waves of period 12 on the network's edges. Irregular ripples stand in for noise."""
    step = np.arange(STEPS)[:, None]
    edge = np.arange(8)
    waves = edge + (1 + edge / 4) * np.sin(np.pi * step / 6 + edge)
    flows = waves + 0.3 * np.sin((8.0 * step + edge) ** 2)
    return np.where(gaps & ((3 * step + 5 * edge) % 11 == 0), np.nan, flows)


def sparse_flows() -> np.ndarray:
    """Gradients of single nodes, with ripples."""
    peaks = 5 * np.eye(6)[np.arange(12) % 6]
    ripples = 0.2 * np.sin(np.arange(96.0) ** 2).reshape(12, 8)
    return np.asarray(wsc.coboundary(network(), peaks, 0)) + ripples


def fit_and_fill(gaps: bool, **options: Any) -> tuple[wsc.FlowModel, wsc.Interpolated]:
    model = wsc.fit_flow_model(network(), series(gaps), **options)
    return model, wsc.interpolate(model, series(gaps=True))


def fit_and_forecast() -> tuple[wsc.FlowModel, wsc.Interpolated]:
    model = wsc.fit_flow_model(network(), series(), (), lags=(1, 2, 12))
    return model, wsc.forecast(model, series(), 6)


def read_table() -> wsc.FlowTable:
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        Path("flows.csv").write_text(TABLE)
        return wsc.read_flows("flows.csv", directed=True)


CALLS: dict[str, Callable[[], Any]] = {
    "complex": network,
    "table": read_table,
    "decompose": lambda: wsc.decompose(network(), series()[:2]),
    "potentials": lambda: wsc.potentials(network(), series()[:2]),
    "spectrum": lambda: wsc.spectrum(network()),
    "fourier": lambda: wsc.fourier(network(), series()[0]),
    "tikhonov": lambda: wsc.tikhonov(network(), series()[:2], 1.0, 0.5),
    "fit_filter": lambda: wsc.fit_filter(network(), series()[:-1], series()[1:]),
    "estimate_flow": lambda: wsc.estimate_flow(network(), sparse_flows()[1], 0.5),
    "solve_signals": lambda: wsc.solve_signals(network(), sparse_flows()[1], 0.5),
    "likelihood weights": lambda: wsc.learn_weights(network(), series()),
    "spectral weights": lambda: wsc.learn_weights(network(), series(), "spectral"),
    "select_triangles": lambda: wsc.select_triangles(network(), series()),
    "denoise": lambda: wsc.denoise(network(), sparse_flows(), 0.15),
    "given weights": lambda: fit_and_fill(False, learn=()),
    "fixed prior": lambda: fit_and_fill(False, prior=10.0),
    "default fit": lambda: fit_and_fill(False),
    "default fit with gaps": lambda: fit_and_fill(True),
    "fit with features": lambda: fit_and_fill(True, features=np.arange(8.0)),
    "fit in time": lambda: fit_and_fill(True, learn=(), times=np.arange(STEPS)),
    "forecast": fit_and_forecast,
    "choice": lambda: wsc.choose_flow_model(network(), series(True), times=np.arange(STEPS)),
    "settings": lambda: (wsc.Training(steps=7), wsc.FlowStudy(nodes=12), wsc.MetricStudy(draws=3)),
}


def public_classes() -> dict[str, type]:
    """A pickle of these names the module of each, as a pickle of any instance would."""
    public = interface_snapshot.public_values()
    return {name: value for name, value in public.items() if inspect.isclass(value)}


def main(folder: Path) -> None:
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", RuntimeWarning)  # these flows suit no model of the weights
    results = {name: call() for name, call in CALLS.items()}
    folder.mkdir(parents=True)
    (folder / "interface.json").write_text(interface_snapshot.as_json())
    (folder / "results.pickle").write_bytes(pickle.dumps(results))
    (folder / "classes.pickle").write_bytes(pickle.dumps(public_classes()))
    wsc.save(folder / "results.wsc", results)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
