"""`wscjax field`: the parts of a vector field, in the shape in which it came, and a picture."""

import argparse
import warnings

import numpy as np

import wscjax as wsc
from wscjax.cli.field_options import COASTS, FIELD_COLUMNS, FIELD_READING
from wscjax.cli.steps import given, save_picture, write_json, writing

OPTIONS = (*FIELD_COLUMNS, *FIELD_READING, "gaps", "vectors", "directions", "radius", "hole_radius")


def field(args: argparse.Namespace) -> None:
    options = given(args, OPTIONS)
    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
        found = wsc.report_field(args.file, args.second_file, coast=COASTS[args.coast], **options)
    args.warnings += [str(warning.message) for warning in caught]
    args.notes += [note for note in found.notes if note not in args.warnings]
    if (snapshots := len(found.shares["holes"])) > 1 and args.picture != "none":
        args.notes.append(
            f"The picture shows the first of {snapshots} snapshots that has any flow."
        )

    facts, shares = found.summary, found.summary["shares"]
    holes = found.shares["holes"][np.isfinite(found.shares["harmonic"])]
    of_parts = facts["units"].get("divergent", facts["units"].get("divergent_u"))
    units = of_parts, facts["units"].get("potential"), facts["units"].get("vorticity")
    print(f"used: {', '.join(f'{role} = {name!r}' for role, name in facts['used'].items())}")
    print(f"points: {facts['points']}")
    print(f"filled / on a coast: {facts['filled']} / {facts['coast']}")
    print(f"snapshots: {facts['snapshots']}")
    print(f"loops around holes: {' to '.join(map(str, sorted({holes.min(), holes.max()})))}")
    print(f"energy shares, {' / '.join(shares)}: {' / '.join(f'{s:.4g}' for s in shares.values())}")
    if all(units):
        print(f"units of parts / potentials / derivatives: {' / '.join(units)}")
    with writing(args) as folder:
        found.write(folder)
        write_json(folder / "summary.json", facts)
        save_picture(args, lambda: wsc.plot_field(found), folder / "parts")
