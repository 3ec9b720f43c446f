"""The library's messages, in the words of the command line."""

import argparse
import re
import shlex
from collections.abc import Mapping
from typing import Any

from wscjax.cli.table_options import flag

EXAMPLE = ". For example: "

# Advice that only Python can follow, and what a command's user can do instead.
REWORDINGS = {
    r"; pass more snapshots or shorter lags": "; forecasts need a longer table",
    r"; build the complex again with .*": "; the decompose command needs no ranks",
    r"; use harmonic_basis, or take a part of the complex": "",
    r"pass a lower `order`, or (?=raise)": "",
    r"clean_mesh merges repeated points and drops unused ones": "merge them in the mesh",
    r"read it with read_complex": "use the info command",
    r"\b(?:pass|use|set) (\w+)=[\"']([\w-]+)[\"']": r"set `\1` to \2",
    r"\b(method)=[\"']([\w-]+)[\"']": r"`\1` \2",
    r"^(noise|radius|hole_radius|order|memory|nodes|edges|complexes|draws|triangles|density|l1|penalties|iterations"
    r"|snapshots|band|\w+_draws|\w+_complexes)(?= (?:is|are|must|has) )": r"`\1`",
}


def as_flags(message: str, args: argparse.Namespace) -> str:
    """A library message on one line, with its arguments named as this command's flags."""
    message, mark, example = " ".join(message.splitlines()).partition(EXAMPLE)
    for form, replacement in REWORDINGS.items():
        message = re.sub(form, replacement, message)
    message = re.sub(
        r"`(\w+)`", lambda m: flag(m[1]) if m[1] in args else m[1].replace("_", " "), message
    )
    return message + mark + example


def as_arguments(options: Mapping[str, Any]) -> str:
    """Options as they are typed in a shell.

    >>> as_arguments({"count": True, "source": "From node", "missing": ["<5", "-x"]})
    "--count --source 'From node' --missing '<5' --missing=-x"
    """
    typed = []
    for name, values in options.items():
        for value in values if isinstance(values, list) else [values]:
            joint = "=" if str(value).startswith("-") else " "
            typed.append(flag(name) + ("" if value is True else joint + shlex.quote(str(value))))
    return " ".join(typed)


def is_out_of_memory(error: Exception) -> bool:
    """NumPy raises MemoryError, and XLA a RuntimeError of its own."""
    return isinstance(error, MemoryError) or bool(
        re.search("RESOURCE_EXHAUSTED|[Oo]ut of memory|bad_alloc|MemoryError", str(error))
    )


def memory_remedy(args: argparse.Namespace) -> str:
    if args.command == "study":
        return "ran out of memory; set `memory` to a lower budget, or lower `nodes` and `edges`"
    if args.command == "field":
        return "ran out of memory; pass fewer snapshots or a coarser grid, or use a larger machine"
    return (
        "ran out of memory; add the snapshots up by setting `snapshot` to none, fill fewer "
        "triangles with `triangles`, leave nodes out with `drop`, or use a larger machine"
    )
