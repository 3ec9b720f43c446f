"""What `wscjax interpolate --supply` says of each node's balance."""

import argparse
from pathlib import Path

import numpy as np

import wscjax as wsc
from wscjax.cli.decomposing import leading, print_line
from wscjax.cli.steps import write_signals
from wscjax.gaps.balance import Balance, balance_on, doubts


def checked_balance(args: argparse.Namespace, table: wsc.FlowTable) -> Balance | None:
    """The balance of a table with a supply. Any doubts about it join the command's warnings."""
    if table.supply is None:
        return None
    flows = np.nan_to_num(table.flows)
    found = balance_on(table.complex, flows, table.observed, table.supply)
    args.warnings += [f"{doubt}." for doubt in doubts(found, flows, table.supply)]
    return found


def write_imbalances(
    table: wsc.FlowTable, found: Balance, filled: np.ndarray, folder: Path
) -> None:
    """Each supply less the node's net outflow, and whether that is far from the node's usual."""
    cx = table.complex
    supply = np.asarray(table.supply)
    imbalance = float(found.sign) * supply + filled @ wsc.to_scipy(cx, 1).T
    suspect = np.asarray(found.is_nonsense)
    write_signals(
        folder / "imbalance.csv",
        cx,
        0,
        table.snapshots,
        supply=supply,
        imbalance=imbalance,
        suspect=suspect,
    )

    readings = np.maximum(np.sum(~np.isnan(supply), 0), 1)
    typical = np.sqrt(np.nansum(imbalance**2, 0) / readings)
    print("supply less net outflow:")
    for title, values, least in (
        ("largest, by root mean square", typical, 1e-9 * np.nanmax(abs(supply))),
        ("most readings far from the node's usual", suspect.sum(0), 0),
    ):
        print_line(title, [(table.labels[i], values[i]) for i in leading(values, least)])
