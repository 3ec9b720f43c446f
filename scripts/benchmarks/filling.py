"""`wscjax interpolate` on hourly power flows, beside what a user would run instead."""

from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from processes import DATA, is_missing, python

TABLE = DATA / "hourly/europe.csv"
CASES = {"gaps-week": ("One week", slice(1792, 1792 + 168)), "gaps-all": ("All hours", slice(None))}
PEERS = {
    "pandas, straight lines": "straight_lines",
    "Ledoit-Wolf with EM": "ledoit_wolf_with_em",
    "statsmodels, `SARIMAX`": "seasonal_autoregressions",
    "statsmodels, `DynamicFactorMQ`": "dynamic_factors",
}
HEADER = """
| Table | Method | CPU time | Over ours | Error | Over ours |
|---|---|---|---|---|---|"""


def gaps_of(truth: pd.DataFrame) -> np.ndarray:
    """5% of the values, and 5% of each link's days."""
    rng = np.random.default_rng(0)
    scattered = rng.random(truth.shape) < 0.05
    days = rng.random((len(truth) // 24, truth.shape[1])) < 0.05
    return scattered | np.repeat(days, 24, 0)


def ours(folder: str, *options: str) -> tuple[pd.DataFrame, float]:
    seconds = python(folder, "-m", "wscjax", "interpolate", "gaps.csv", "--out", "out", *options)[1]
    rows = pd.read_csv(Path(folder, "out/interpolated.csv"))
    rows["link"] = rows.source + ">" + rows.target
    return rows.pivot(index="snapshot", columns="link", values="flow"), seconds


def peer(folder: str, name: str) -> tuple[pd.DataFrame, float]:
    script = Path(__file__).with_name("gap_peers.py")
    seconds = python(folder, script, name, "gaps.csv", "filled.csv")[1]
    return pd.read_csv(Path(folder, "filled.csv"), index_col=0), seconds


def compare(title: str, truth: pd.DataFrame) -> None:
    hidden = gaps_of(truth)
    methods = {"wscjax": (ours,), "wscjax, no picture": (ours, "--picture", "none")}
    methods |= {title: (peer, name) for title, name in PEERS.items()}
    reference = None
    for method, (run, *options) in methods.items():
        with TemporaryDirectory() as folder:
            truth.mask(hidden).to_csv(Path(folder, "gaps.csv"))
            filled, seconds = run(folder, *options)
        misses = (filled.loc[truth.index, truth.columns] - truth).to_numpy()[hidden]
        error = np.sum(misses**2) / np.sum(truth.to_numpy()[hidden] ** 2)
        reference = reference or (seconds, error)
        time = f"{seconds:.3g} s | {seconds / reference[0]:.2g}x"
        print(f"| {title} | {method} | {time} | {error:.3g} | {error / reference[1]:.2g}x |")


def main(names: list[str]) -> None:
    print(HEADER)
    for title, hours in (CASES[name] for name in names):
        if not is_missing(TABLE, title):
            compare(title, pd.read_csv(TABLE, index_col=0).iloc[hours])
