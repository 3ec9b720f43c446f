"""`wscjax interpolate --model`: loading a model, and what it leaves unused."""

import argparse
from typing import Any

import jax

import wscjax as wsc
from wscjax.cli.steps import given


def saved_model(args: argparse.Namespace, table: wsc.FlowTable) -> Any:
    for option in ("features", "nonnegative", "cells", "edge_weights", "triangle_weights"):
        if getattr(args, option) is not None:
            raise ValueError(f"a saved model has settled its `{option}`; drop that, or `model`")
    model = wsc.load(args.model, **given(args, ["max_bytes"]))
    kinds = wsc.FlowModel | wsc.gaps.Averaged | wsc.gaps.Patched | wsc.gaps.WithSupply
    if not isinstance(model, kinds) or model.k != 1:
        raise ValueError(f"{args.model} holds no model of flows; set `model` to a model.wsc")
    if args.forecast and not model.longest_lag:
        raise ValueError(f"{args.model} has no time, so it cannot forecast; drop `model`")

    def has_supply(part: Any) -> bool:
        return isinstance(part, wsc.gaps.WithSupply)

    if table.supply is not None and not any(map(has_supply, jax.tree.leaves(model, has_supply))):
        args.notes.append(f"{args.model} fills gaps without supply, which is only checked here.")
    if (absent := model.complex.sizes[1] - table.complex.sizes[1]) > 0:
        args.notes.append(f"Took {absent} of the model's edges, which have no row, as unobserved.")
    return model
