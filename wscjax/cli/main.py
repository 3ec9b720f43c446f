"""Parsing a command line, running it, and turning failures into one line."""

import os
import sys
from collections.abc import Sequence

from wscjax.cli.grammar import as_flags, build_parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    args = build_parser().parse_args(argv)
    os.environ.setdefault("MPLBACKEND", "agg")
    if args.command in ("study", "denoise"):
        # Their matrices are small, and BLAS threads slow them badly when the cores are shared.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    try:
        from wscjax.cli import commands

        commands.run(args)
    except KeyboardInterrupt:
        print("wscjax: interrupted", file=sys.stderr)
        return 130
    except (ValueError, OSError, ArithmeticError, MemoryError) as error:
        print(f"wscjax: error: {as_flags(str(error) or repr(error), args)}", file=sys.stderr)
        return 1
    return 0
