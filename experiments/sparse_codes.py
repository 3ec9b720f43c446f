"""How few atoms real flows need: `sparse_codes.py FOLDER`.

The folder is that of `real_data.py`. Each dictionary is made from the training snapshots, all of
them or 12, and codes the test snapshots with nine atoms. It prints the mean relative squared
error, and draws results/sparsity.png and results/atoms.png.
"""

import sys
import time
import warnings
from pathlib import Path

import jax
import numpy as np
from matplotlib import pyplot as plt

import wscjax as wsc

COUNT = 9
FEW = 12
HIDDEN = 0.1
NAMED = {"ES": "Spain", "FR": "France", "GB": "Britain", "NO_3": "Norway", "IT_SICI": "Sicily"}


def europe(folder):
    table = wsc.read_flows(folder / "hourly/europe.csv")
    return wsc.cycle_complex(table.complex), table.flows[:1792], table.flows[1792::5]


def zone_positions():
    """Europe's zones on a map whose degrees of longitude have their length at 50 degrees north."""
    rows = np.loadtxt(Path(__file__).with_name("zones.csv"), str, delimiter=",", skiprows=2)
    return {str(zone): (0.64 * float(east), float(north)) for zone, east, north in rows}


def name_places(panel):
    for zone, name in NAMED.items():
        place = {"xytext": (-7, 2), "textcoords": "offset points", "ha": "right"}
        panel.annotate(name, zone_positions()[zone], color="0.3", **place)


def drifters(folder):
    triangles = folder / "drifters/triangles.csv"
    table = wsc.read_flows(folder / "drifters/flows.csv", triangles=triangles)
    return table.complex, table.flows[:240], table.flows[240:]


def dictionaries(cx, flows):
    """The atoms of each method, and the complex with the weights learned for wavelets."""
    start = time.process_time()
    learned = wsc.learn_dictionary(cx, flows, COUNT, progress=False)
    print(f"  {learned.steps} steps in {time.process_time() - start:.0f} CPU s", file=sys.stderr)
    fourier = wsc.learn_dictionary(cx, flows, COUNT, basis="fourier", progress=False)

    edges = np.eye(cx.sizes[1])
    unit_flows = flows / np.linalg.norm(flows, axis=1, keepdims=True)  # as the error is relative
    _, strengths, components = np.linalg.svd(unit_flows, full_matrices=False)
    components = components[strengths > 1e-5 * strengths[0]]
    atoms = {
        "Single edges": edges,
        "PCA": components,
        "PCA and single edges": np.r_[components, edges],
        "Fourier, equal weights": wsc.spectrum(cx).vectors.T,
        "Fourier, learned": fourier.atoms,
        "Wavelets, equal weights": wsc.wavelets(cx),
        "Wavelets, learned": learned.atoms,
        "PCA and learned wavelets": np.r_[components, learned.atoms],
    }
    return atoms, learned.complex


def coding_error(atoms, flows):
    return np.mean(wsc.sparse_code(atoms, flows, COUNT).residuals[:, -1] ** 2)


def filling_error(atoms, flows):
    """On a hidden tenth of the values, over their energy."""
    is_hidden = np.random.default_rng(0).random(flows.shape) < HIDDEN
    filled = wsc.sparse_code(atoms, flows, COUNT, observed=~is_hidden).flow
    return np.sum((filled - flows)[is_hidden] ** 2) / np.sum(flows[is_hidden] ** 2)


def draw(results):
    Path("results").mkdir(exist_ok=True)
    figure, axes = plt.subplots(1, 2, figsize=(10, 4), sharey=True, layout="constrained")
    shown = ("Wavelets, learned", "Wavelets, equal weights", "PCA", "Single edges")
    for panel, name in zip(axes, ("Europe", "Drifters"), strict=True):
        atoms, _, test = results[f"{name}, all"]
        wsc.plot_sparsity({n: wsc.sparse_code(atoms[n], test, 12) for n in shown}, panel)
        panel.set_title(name)
    figure.savefig("results/sparsity.png", dpi=120)

    atoms, cx, test = results["Europe, all"]
    wavelets = atoms["Wavelets, learned"]
    bare = wsc.with_weights(cx, 2, np.ones(cx.sizes[2]))  # so that the cells are not shaded
    code = wsc.sparse_code(wavelets, test[0], 3)
    figure, axes = plt.subplots(1, 3, figsize=(11, 5), layout="constrained")
    wsc.plot_atoms(bare, wavelets, code, axes, positions=zone_positions())
    name_places(axes[0])
    figure.axes[-1].set_ylabel("flow in MW")
    figure.savefig("results/atoms.png", dpi=120)


def main(folder):
    results = {}
    for name, load in {"Europe": europe, "Drifters": drifters}.items():
        with warnings.catch_warnings(action="ignore"):
            cx, train, test = load(folder)
        train, test = np.asarray(train, np.float32), np.asarray(test, np.float32)
        few = train[np.linspace(0, len(train) - 1, FEW).astype(int)]
        results[f"{name}, all"] = (*dictionaries(cx, train), test)
        results[f"{name}, {FEW}"] = (*dictionaries(cx, few), test)
        jax.clear_caches()

    for title, error in (("Coding", coding_error), ("Filling gaps", filling_error)):
        print(f"\n| {title} | {' | '.join(results)} |\n" + "|---" * (len(results) + 1) + "|")
        for method in results["Europe, all"][0]:
            cells = [f"{error(atoms[method], test):.3f}" for atoms, _, test in results.values()]
            print(f"| {method} | {' | '.join(cells)} |", flush=True)
    draw(results)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
