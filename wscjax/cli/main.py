"""Parsing a command line, running it, and turning failures into one line."""

import gc
import os
import sys
from collections.abc import Sequence
from contextlib import nullcontext

from wscjax.cli.folder import reserved
from wscjax.cli.grammar import build_parser
from wscjax.cli.messages import as_flags, is_out_of_memory, memory_remedy
from wscjax.cli.outputs import check_outputs

REFUSALS = (ValueError, OSError, ArithmeticError, ModuleNotFoundError)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    args = build_parser().parse_args(argv)
    os.environ.setdefault("MPLBACKEND", "agg")
    # jaxlib 0.9 logs a false alarm about the CPU's features for each program from the cache.
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    if args.command in ("study", "denoise", "interpolate", "conductances"):
        # Their matrices are small, and BLAS threads slow them badly when the cores are shared.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.set_threshold(100_000)  # importing and tracing make many objects that last
    try:
        with nullcontext() if args.out is None else reserved(args.out):
            if args.out is not None:
                check_outputs(args)
            from wscjax.cli import commands

            return commands.run(args)
    except KeyboardInterrupt:
        print("wscjax: interrupted", file=sys.stderr)
        return 130
    except (*REFUSALS, MemoryError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and not is_out_of_memory(error):
            raise
        message = memory_remedy(args) if is_out_of_memory(error) else str(error) or repr(error)
        print(f"wscjax: error: {as_flags(message, args)}", file=sys.stderr)
        return 1
