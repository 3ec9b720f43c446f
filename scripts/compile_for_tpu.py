"""Compile the operators, filters, estimators and studies with the TPU's compiler, without a TPU.

    pip install --no-deps --target FOLDER "libtpu==VERSION"
    python scripts/compile_for_tpu.py FOLDER

The version is the one that JAX pins; the script names it if the folder has another, or none. Keep
the folder out of the environment. Nothing is run, so this shows nothing of speed or accuracy.

By default libtpu asks a cloud's metadata service about its host. It is therefore loaded only in a
process that has no network, made by `unshare -n`, and with the variables that answer its questions.
The exit status is 0 if all compiled, 1 if not, and 77 if the check had to be skipped.
"""

import argparse
import fnmatch
import os
import re
import shutil
import socket
import subprocess
import sys
from importlib import metadata, util
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
SKIPPED = 77
OFFLINE = {
    "TPU_SKIP_MDS_QUERY": "1",
    "ENABLE_RUNTIME_UPTIME_TELEMETRY": "0",
    "TPU_ACCELERATOR_TYPE": "v5litepod-4",
    "TPU_WORKER_ID": "0",
    "TPU_WORKER_HOSTNAMES": "localhost",
    "TPU_LOG_DIR": "disabled",
    "JAX_PLATFORMS": "cpu",
}
TOPOLOGY = "v5e:2x2"


def parse(argv: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path, help="where libtpu is installed")
    parser.add_argument("names", nargs="*", default=["*"], help="programs, such as 'denoise*'")
    parser.add_argument("--gradients", action="store_true", help="of each function, too")
    parser.add_argument("--float64", action="store_true", help="far slower, and up to 4 GB")
    parser.add_argument("--isolated", action="store_true", help=argparse.SUPPRESS)
    return parser.parse_intermixed_args(argv)


def library_in(folder: Path) -> Path:
    return folder.resolve() / "libtpu" / "libtpu.so"


def pinned_version() -> str:
    """Of libtpu, as the installed JAX requires it. It may end in `.*`."""
    pins = (re.match(r"libtpu\s*==\s*([\w.*]+)", line) for line in metadata.requires("jax") or ())
    return next(pin[1] for pin in pins if pin)


def library_fault(folder: Path) -> str | None:
    """Why the libtpu in this folder cannot be used, found without loading it."""
    pinned = pinned_version()
    installed = [found.version for found in metadata.distributions(path=[str(folder)])]
    matches = any(
        fnmatch.fnmatch(f"{version}.", pinned) or version == pinned for version in installed
    )
    if not (matches and library_in(folder).is_file()):
        return (
            f"{folder} does not hold the libtpu that this JAX pins; run "
            f"pip install --no-deps --target {folder} 'libtpu=={pinned}'"
        )
    if util.find_spec("libtpu"):
        return (
            "libtpu is on Python's path, where any program may load it; use an environment without"
        )
    return None


def unshare_fault() -> str | None:
    """Why no process without a network can be started."""
    if not shutil.which("unshare"):
        return "there is no `unshare` to cut off the network; use Linux with util-linux"
    tried = subprocess.run(["unshare", "-n", "true"], capture_output=True, text=True)
    if tried.returncode:
        return f"`unshare -n` failed ({tried.stderr.strip()}); run this where it is allowed"
    return None


def isolation_fault() -> str | None:
    """Why this very process may not load libtpu."""
    for name, value in OFFLINE.items():
        if os.environ.get(name) != value:
            return f"{name} is not {value}; leave out --isolated, and the script sets it"
    if [name for _, name in socket.if_nameindex()] != ["lo"]:
        return "this process has a network interface besides the loopback; leave out --isolated"
    if os.readlink("/proc/self/ns/net") == os.readlink(f"/proc/{os.getppid()}/ns/net"):
        return "this process has no network namespace of its own; leave out --isolated"
    return None


def skip(reason: str) -> int:
    print(f"skipped: {reason}", file=sys.stderr)
    return SKIPPED


def start_isolated(argv: list[str]) -> int:
    """Run this script again, with no network and with the variables set."""
    if fault := unshare_fault():
        return skip(fault)
    command = ["unshare", "-n", sys.executable, __file__, "--isolated", *argv]
    return subprocess.run(command, env=os.environ | OFFLINE).returncode


def compile_isolated(args: argparse.Namespace) -> int:
    """The one place that names the library to JAX, which is not imported before."""
    if fault := isolation_fault():
        return skip(fault)
    os.environ["TPU_LIBRARY_PATH"] = str(library_in(args.folder))
    sys.path[:0] = [str(ROOT), str(ROOT / "tests")]
    import jax
    from jax.experimental.topologies import get_topology_desc

    jax.config.update("jax_enable_x64", args.float64)
    jax.config.update("jax_enable_compilation_cache", False)
    from tpu_programs import compile_all

    devices = get_topology_desc(TOPOLOGY, "tpu").devices
    return 0 if compile_all(devices, args.names, args.gradients) else 1


def main(argv: list[str]) -> int:
    args = parse(argv)
    if fault := library_fault(args.folder):
        return skip(fault)
    return compile_isolated(args) if args.isolated else start_isolated(argv)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
