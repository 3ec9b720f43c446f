"""Save a small record of each kind, for later releases to open. With a release on the path, run

    python -m scripts.release_fixtures tests/fixtures/release-COMMIT

`tests/test_released_results.py` opens the file, and holds each model to what it predicted.
"""

import contextlib
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np

import wscjax as wsc
from wscjax import gaps

STEPS = 48
TABLE = "time,from,to,flow\n1,a,b,2\n1,b,c,\n1,c,a,1.5\n2,a,b,3\n2,b,c,1\n2,c,a,0.5\n"


def network() -> wsc.Complex:
    """Two filled triangles and a hole."""
    simplices = [(0, 1, 2), (1, 2, 3), (3, 4), (4, 5), (2, 5)]
    return wsc.from_simplices(simplices, weights={(1, 2): 2.0})


def polygons() -> wsc.Complex:
    """The same, with the hole filled by a square."""
    return wsc.from_cells([(0, 1, 2), (1, 2, 3), (2, 3, 4, 5)])


def series(gaps: bool = False) -> np.ndarray:
    """Waves of period 12 on the network's edges. Irregular ripples stand in for noise."""
    step = np.arange(STEPS)[:, None]
    edge = np.arange(8)
    waves = edge + (1 + edge / 4) * np.sin(np.pi * step / 6 + edge)
    flows = waves + 0.3 * np.sin((8.0 * step + edge) ** 2)
    return np.where(gaps & ((3 * step + 5 * edge) % 11 == 0), np.nan, flows)


def supply() -> np.ndarray:
    """Each node's outflow less its inflow, with ripples."""
    ripples = 0.05 * np.sin(np.arange(6.0 * STEPS) ** 2).reshape(STEPS, 6)
    return ripples - series() @ wsc.to_scipy(network(), 1).T


def sparse_flows() -> np.ndarray:
    """Gradients of single nodes, with ripples."""
    peaks = 5 * np.eye(6)[np.arange(12) % 6]
    ripples = 0.2 * np.sin(np.arange(96.0) ** 2).reshape(12, 8)
    return np.asarray(wsc.coboundary(network(), peaks, 0)) + ripples


def fill(model: Any, name: str) -> wsc.Interpolated:
    return wsc.interpolate(model, series(gaps=True), supply=supply() if "supply" in name else None)


def models() -> dict[str, Any]:
    key, cx, flows = jax.random.key(0), network(), series(gaps=True)
    data = gaps.Data(cx, flows, times=np.arange(STEPS), supply=supply())
    plain = wsc.fit_flow_model(cx, flows)
    shrunk = gaps.ledoit_wolf()(key, gaps.Data(cx, flows))
    path = wsc.from_simplices([(0, 1), (1, 2)])
    patch = gaps.per_edge_mean(key, gaps.Data(path, flows[:, [2, 5]]))
    return {
        "plain": plain,
        "on polygons": wsc.fit_flow_model(polygons(), flows),
        "with features": wsc.fit_flow_model(cx, flows, features=np.arange(8.0)),
        "in time": wsc.fit_flow_model(cx, flows, (), times=np.arange(STEPS)),
        "averaged": gaps.Averaged(plain, ((np.array(0.25), shrunk),)),
        "patched": gaps.Patched(plain, ((np.array([2, 5]), patch),)),
        "with supply": gaps.by_balance(key, data),
        "with supply in time": gaps.with_supply(gaps.in_time(gaps.by_balance))(key, data),
        "chosen": wsc.choose_flow_model(cx, flows, times=np.arange(STEPS)).model,
        "chosen with supply": wsc.choose_flow_model(cx, flows, supply=supply()).model,
    }


def read_table() -> wsc.FlowTable:
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        Path("flows.csv").write_text(TABLE)
        return wsc.read_flows("flows.csv", directed=True)


def records() -> dict[str, Any]:
    cx, flows, signals = network(), series(), np.arange(16.0)
    points = np.array([[0, 0], [1, 0], [0, 1], [1, 1], [0.4, 0.5]])
    mesh = wsc.delaunay_complex(points)
    return {
        "complex": cx,
        "polygons": polygons(),
        "stack": wsc.stack([cx, polygons()]),
        "table": read_table(),
        "decompose": wsc.decompose(polygons(), flows[:2]),
        "potentials": wsc.potentials(cx, flows[:2]),
        "spectrum": wsc.spectrum(cx),
        "fourier": wsc.fourier(cx, flows[0]),
        "tikhonov": wsc.tikhonov(cx, flows[:2], 1.0, 0.5),
        "fit_filter": wsc.fit_filter(cx, flows[:-1], flows[1:]),
        "estimate_flow": wsc.estimate_flow(cx, sparse_flows()[1], 0.5),
        "solve_signals": wsc.solve_signals(cx, sparse_flows()[1], 0.5),
        "likelihood weights": wsc.learn_weights(cx, flows, "likelihood"),
        "spectral weights": wsc.learn_weights(cx, flows, "spectral"),
        "select_triangles": wsc.select_triangles(cx, flows),
        "denoise": wsc.denoise(cx, sparse_flows(), 0.15),
        "choice": wsc.choose_flow_model(cx, series(gaps=True)),
        "route": wsc.route(cx, supply()[0] - supply()[0].mean()),
        "conductances": wsc.learn_conductances(cx, sparse_flows()),
        "cells": wsc.infer_cells(cx, flows),
        "dirac parts": wsc.dirac_decompose(cx, signals),
        "dirac spectrum": wsc.dirac_spectrum(cx),
        "field": wsc.decompose_field(mesh, points[:, ::-1] * [-1, 2]),
        "dictionary": wsc.learn_dictionary(cx, flows, 2),
        "settings": (wsc.Training(steps=7), wsc.FlowStudy(nodes=12), wsc.MetricStudy(draws=3)),
    }


def main(folder: Path) -> None:
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", RuntimeWarning)  # these flows suit few of the models
    saved = records()
    saved["models"] = {name: (model, fill(model, name)) for name, model in models().items()}
    folder.mkdir(parents=True)
    wsc.save(folder / "results.wsc", saved)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
