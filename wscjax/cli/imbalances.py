"""What `wscjax interpolate --supply` says of each node's balance."""

from pathlib import Path

import numpy as np

import wscjax as wsc
from wscjax.cli.decomposing import leading, print_line
from wscjax.cli.steps import write_signals


def write_imbalances(table: wsc.FlowTable, found: wsc.gaps.Imbalances, folder: Path) -> None:
    """Each supply less the node's net outflow, and whether that is far from the node's usual."""
    supply, imbalance, suspect = map(np.asarray, (table.supply, *found))
    columns = {"supply": supply, "imbalance": imbalance, "suspect": suspect}
    write_signals(folder / "imbalance.csv", table.complex, 0, table.snapshots, **columns)

    readings = np.maximum(np.sum(~np.isnan(supply), 0), 1)
    typical = np.sqrt(np.nansum(imbalance**2, 0) / readings)
    print("supply less net outflow:")
    for title, values, least in (
        ("largest, by root mean square", typical, 1e-9 * np.nanmax(abs(supply))),
        ("most readings far from the node's usual", suspect.sum(0), 0),
    ):
        print_line(title, [(table.labels[i], values[i]) for i in leading(values, least)])
