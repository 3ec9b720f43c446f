"""Applying a saved model to a table that may list fewer edges, or in another order."""

import argparse

import numpy as np

import wscjax as wsc
from wscjax.cli.steps import given
from wscjax.files.text import quote
from wscjax.gaps.model import longest_lag, uses_supply
from wscjax.topology.labelling import node_labels, node_rows


class SavedModel:
    """The model of `--model`, and where the table's edges lie among its own."""

    def __init__(self, args: argparse.Namespace, table: wsc.FlowTable) -> None:
        for option in ("features", "nonnegative", "cells", "edge_weights", "triangle_weights"):
            if getattr(args, option) is not None:
                raise ValueError(f"a saved model has settled its `{option}`; drop that, or `model`")
        self.model = wsc.load(args.model, **given(args, ["max_bytes"]))
        if not isinstance(self.model, wsc.FlowModel) or self.model.k != 1:
            raise ValueError(f"{args.model} holds no model of flows; set `model` to a model.wsc")
        if args.forecast and not longest_lag(self.model):
            raise ValueError(f"{args.model} has no time, so it cannot forecast; drop `model`")
        if table.supply is not None and not uses_supply(self.model):
            args.notes.append(
                f"{args.model} fills gaps without supply, which is only checked here."
            )
        known: dict[tuple[str, ...], tuple[int, int]] = {}
        for edge, ends in enumerate(_ends(self.model.complex)):
            known[ends], known[ends[::-1]] = (edge, 1), (edge, -1)
        if new := [" - ".join(ends) for ends in _ends(table.complex) if ends not in known]:
            raise ValueError(
                f"{args.model} does not know the edges {quote(*new)}; read the table with the "
                "options that the model was made with, or drop `model` to fit a new one"
            )
        self.edge, self.sign = np.array([known[ends] for ends in _ends(table.complex)]).T
        if absent := len(self.model.mean) - len(self.edge):
            args.notes.append(
                f"Took {absent} of the model's edges, which have no row, as unobserved."
            )

    def to_model(self, flows: np.ndarray) -> np.ndarray:
        placed = np.full((len(flows), len(self.model.mean)), np.nan)
        placed[:, self.edge] = flows * self.sign
        return placed

    def supply_of(self, table: wsc.FlowTable) -> np.ndarray | None:
        """The table's supply, at the model's nodes."""
        if table.supply is None:
            return None
        place = {str(label): v for v, label in enumerate(node_labels(self.model.complex))}
        placed = np.full((len(table.supply), len(place)), np.nan)
        for label, column in zip(table.labels, table.supply.T, strict=True):
            if label in place:
                placed[:, place[label]] = column
        return placed

    def to_table(self, found: wsc.Interpolated) -> tuple[np.ndarray, np.ndarray]:
        return np.asarray(found.flow)[:, self.edge] * self.sign, np.asarray(found.std)[:, self.edge]


def _ends(cx: wsc.Complex) -> list[tuple[str, ...]]:
    labels = list(map(str, node_labels(cx)))
    return [(labels[tail], labels[head]) for tail, head in node_rows(cx, 1).tolist()]
