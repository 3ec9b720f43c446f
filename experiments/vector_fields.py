"""Vector fields: `vector_fields.py [WIND_FOLDER]`. Pictures go to `results/`.

It prints the error on an annulus with known parts, for three metrics as the mesh is refined. With
a folder that holds `global.csv` and `parts.csv`, it also compares a real wind with its parts by
spherical harmonics: whole, with blanks, in regions, and with regions cut out. If there is an
`ocean/agulhas.csv` beside that folder, it decomposes those currents too. These need xarray.
"""

import sys
from pathlib import Path

import jax
import numpy as np
from matplotlib import pyplot as plt
from scipy.spatial import Delaunay

import wscjax as wsc

MESHES = ("jittered", "random", "obtuse")
STEPS = (6, 11, 23, 45)
"""Across the annulus, from radius 1 to 2."""
CUT_OUT = [(33, 88, 17), (5, 20, 22), (68, 320, 14), (-10, 300, 18), (-90, 0, 20)]
"""Discs by latitude, longitude and radius, in degrees."""
REGIONS = [(30, 30), (40, 70), (30, 180)]
"""Heights and widths, in degrees."""
DIVERGENT = ("divergent_u", "divergent_v")


def annulus(kind, steps, seed=0):
    rng = np.random.default_rng(seed)
    if kind == "obtuse":  # a polar grid, twisted and shaken, that keeps its triangles
        around = int(9.4 * steps)
        ring, spoke = np.mgrid[: steps + 1, :around].reshape(2, -1)
        shake = rng.uniform(-0.15, 0.15, (2, len(ring))) * (ring % steps > 0)
        radius = 1 + (ring + shake[0]) / steps
        angle = 2 * np.pi * (spoke + shake[1]) / around + 1.2 * (radius - 1)
        points = radius[:, None] * np.c_[np.cos(angle), np.sin(angle)]
        here = np.flatnonzero(ring < steps)
        beside = here - spoke[here] + (spoke[here] + 1) % around
        halves = np.c_[here, beside, beside + around], np.c_[here, beside + around, here + around]
        return wsc.from_simplices(halves, positions=points)

    def circle(radius):
        angle = np.linspace(0, 2 * np.pi, int(2 * np.pi * radius * steps), endpoint=False)
        return radius * np.c_[np.cos(angle), np.sin(angle)]

    if kind == "jittered":
        lattice = np.mgrid[-2 * steps : 2 * steps, -2 * steps : 2 * steps].reshape(2, -1).T
        inside = (lattice + rng.uniform(-0.35, 0.35, lattice.shape)) / steps
    else:
        inside = rng.uniform(-2, 2, (16 * steps**2, 2))
    inside = inside[abs(np.hypot(*inside.T) - 1.5) < 0.5 - 1 / (3 * steps)]
    points = np.r_[circle(1), circle(2), inside]
    triangles = Delaunay(points).simplices
    return wsc.from_simplices(triangles[triangles.max(1) >= len(circle(1))], positions=points)


def potential(points):
    x, y = np.transpose(points)
    return np.sin(2 * x) * np.cos(1.5 * y)


def stream_function(points):
    """It is zero on both circles."""
    x, y = np.transpose(points)
    return np.sin(np.pi * (np.hypot(x, y) - 1)) * (2 + x * y) / 4


def known_parts(points):
    """A gradient, a rotated gradient, and the flow around the hole."""

    def gradient(function):
        steps = 1e-5 * np.eye(2)
        return np.stack([function(points + h) - function(points - h) for h in steps], 1) / 2e-5

    points = np.asarray(points, float)
    quarter_turn = np.array([[0, 1], [-1, 0]])
    circling = 1.5 * points @ quarter_turn / np.sum(points**2, 1, keepdims=True)
    return gradient(potential), gradient(stream_function) @ quarter_turn, circling


def error(found, expected, area):
    return np.sqrt(np.sum(area * (found - expected).T ** 2) / np.sum(area * expected.T**2))


def worst_errors(cx):
    """Of the three parts, for each metric."""
    known = known_parts(cx.positions)
    ours = wsc.decompose_field(cx, sum(known), coast=True)
    flow = wsc.field_to_flow(cx, sum(known))
    metrics = {"equal": cx, "barycentric": wsc.hodge_star_weights(cx, method="barycentric")}
    parts = {
        f"{name} weights": wsc.flow_to_field(cx, np.array(wsc.decompose(weighted, flow)[:3]))
        for name, weighted in metrics.items()
    }
    parts["decompose_field"] = ours[:3]
    return {
        name: max(error(a, b, ours.area) for a, b in zip(found, known, strict=True))
        for name, found in parts.items()
    }


def convergence(picture):
    figure, axes = plt.subplots(1, 3, figsize=(11, 3.8), sharey=True, layout="constrained")
    styles = ("#555555", "s--"), ("#E69F00", "^--"), ("#0072B2", "o-")
    for kind, axis in zip(MESHES, axes, strict=True):
        meshes = [annulus(kind, steps) for steps in STEPS]
        edges = [cx.sizes[1] for cx in meshes]
        errors = [worst_errors(cx) for cx in meshes]
        print(f"{kind}, with {edges} edges")
        for name, (colour, style) in zip(errors[0], styles, strict=True):
            curve = [row[name] for row in errors]
            print(f"  {name:20}", *(f"{value:.3f}" for value in curve))
            axis.loglog(edges, curve, style, color=colour, label=name)
        axis.set(title=f"{kind} mesh", xlabel="edges")
        axis.grid(alpha=0.3)
    axes[0].set_ylabel("relative error of the worst part")
    axes[0].legend(frameon=False, loc="lower left")
    figure.savefig(picture, dpi=110)


def read_wind(folder):
    """The wind, and its parts by spherical harmonics."""
    import pandas as pd

    field, reference = (
        pd.read_csv(folder / name, index_col=["latitude", "longitude"])
        .to_xarray()
        .sortby("latitude")
        for name in ("global.csv", "parts.csv")
    )
    field.u.attrs["units"] = field.v.attrs["units"] = "m/s"
    return field, reference


def energy(data, *names):
    return float((data[list(names)].to_dataarray() ** 2 * np.cos(np.radians(data.latitude))).sum())


def divergent_share(field, parts):
    return energy(parts, *DIVERGENT) / energy(field, "u", "v")


def divergent_error(found, expected):
    return np.sqrt(energy(found - expected, *DIVERGENT) / energy(expected, *DIVERGENT))


def whole_globe(field, reference):
    parts = wsc.decompose_xarray(field)
    print(f"wind, divergent share: {parts.divergent_share:.4%}")
    print(f"wind, divergent part: off by {divergent_error(parts, reference):.4f}")
    reference = reference.rename(velocity_potential="potential")
    for name in ("potential", "stream_function"):
        miss = energy(parts - reference, name) / energy(reference, name)
        print(f"wind, {name}: off by {np.sqrt(miss):.4f}")

    rng = np.random.default_rng(0)
    for blanks in (10, 526):
        draws = [rng.permutation(field.u.size).reshape(field.u.shape) >= blanks for _ in range(10)]
        found = [wsc.decompose_xarray(field.where(is_kept)) for is_kept in draws]
        harmonic = max(float(draw.harmonic_share) for draw in found)
        miss = max(divergent_error(draw, parts) for draw in found)
        print(f"{blanks} blanks, worst of 10: harmonic {harmonic:.2%}, divergent off by {miss:.4f}")


def regions(field, reference):
    """How far each region's divergent share lies above that of the globe's own part there."""
    for height, width in REGIONS:
        excess = []
        for south in range(-90, 91 - height, 10):
            for west in range(0, 360 - width, 15):
                cut = {
                    "latitude": slice(south, south + height),
                    "longitude": slice(west, west + width),
                }
                own = divergent_share(field.sel(cut), reference.sel(cut))
                excess.append(float(wsc.decompose_xarray(field.sel(cut)).divergent_share) - own)
        print(f"{len(excess)} regions of {height} by {width} degrees: at most {max(excess):+.4f}")


def cut_out(field, picture):
    latitude = np.radians(field.latitude)
    for north, east, radius in np.radians(CUT_OUT):
        across = np.cos(latitude) * np.cos(north) * np.cos(np.radians(field.longitude) - east)
        field = field.where(np.sin(latitude) * np.sin(north) + across < np.cos(radius))
    parts = wsc.decompose_xarray(field)
    shares = (f"{parts[f'{name}_share']:.2%}" for name in ("divergent", "rotational", "harmonic"))
    print("with regions cut out:", " / ".join(shares))
    wsc.plot_field(parts)[0].figure.savefig(picture, dpi=100)


def ocean(path):
    import pandas as pd

    table = pd.read_csv(path, index_col=["time", "latitude", "longitude"])
    for coast in (None, True):
        first = wsc.decompose_xarray(table.to_xarray(), coast=coast).isel(time=0)
        ratio = np.sqrt(energy(first, "divergence") / energy(first, "vorticity"))
        print(
            f"ocean, coast={coast}: divergent {first.divergent_share:.2%};",
            f"divergence over vorticity {ratio:.3f}",
        )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    Path("results").mkdir(exist_ok=True)
    convergence("results/convergence.png")
    if sys.argv[1:]:
        folder = Path(sys.argv[1])
        wind, harmonics = read_wind(folder)
        whole_globe(wind, harmonics)
        regions(wind, harmonics)
        cut_out(wind, "results/wind.png")
        if (currents := folder.parent / "ocean/agulhas.csv").exists():
            ocean(currents)
