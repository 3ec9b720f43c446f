"""Settings and fixtures for the tests and the doctests."""

import gc
import os
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import wscjax as wsc
from wscjax.core import runtime
from wscjax.solvers import randomness

MOST_MAPPINGS = 20_000

os.environ["MPLBACKEND"] = "agg"
jax.config.update("jax_enable_x64", True)
# The tests run many small programs once each, so compiling takes most of their time.
jax.config.update("jax_disable_most_optimizations", True)
# A command that runs in this process would have all later programs hashed and written to disk.
jax.config.update("jax_enable_compilation_cache", False)
if jax.__version_info__ < (0, 10):
    FLAGS = (
        "--xla_cpu_use_fusion_emitters=false",  # the older code generator is three times as fast
        "--xla_cpu_parallel_codegen_split_count=1",  # the workers fill the cores already
    )
    os.environ.setdefault("XLA_FLAGS", " ".join(FLAGS))
# Unoptimised code draws slowly, so it draws few spare numbers. Those that are used stay the same.
randomness.SHORTEST = 2**8
# Tracing makes many objects that last, and each collection would visit them again.
gc.set_threshold(100_000, 10, 10)


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the tests marked as slow")


def pytest_collection_modifyitems(config, items):
    """Slow tests run with --slow, or with any -m."""
    if not (config.option.slow or config.option.markexpr):
        config.hook.pytest_deselected(items=[i for i in items if i.get_closest_marker("slow")])
        items[:] = [item for item in items if not item.get_closest_marker("slow")]


def pytest_runtest_setup(item):
    if item.get_closest_marker("cpu") and jax.default_backend() != "cpu":
        pytest.skip("it tests a path that only a CPU takes")


def pytest_collection_finish():
    """The imported modules stay to the end, so the garbage collector may pass over them."""
    gc.freeze()


@pytest.fixture
def optimized():
    """For a test that runs for longer than it compiles."""
    jax.clear_caches()
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture(scope="session")
def shared():
    """The folder of third-party data and published numbers."""
    folder = Path(os.environ.get("WSCJAX_SHARED", Path(__file__).parent.parent / "shared"))
    if not (folder / "oracles").is_dir():
        pytest.skip(f"no third-party data in {folder}; set WSCJAX_SHARED to its folder")
    return folder.resolve()


@pytest.fixture(scope="session", autouse=True)
def _private_cache(tmp_path_factory):
    """Keep the commands' compilation cache out of the home folder."""
    os.environ["XDG_CACHE_HOME"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture(scope="module", autouse=True)
def _release_programs(request):
    """Test files share their compiled programs, unless they patch the code that those came from.

    Each program holds memory mappings, of which a process has a limited number.
    """
    patches = "monkeypatch.setattr" in request.path.read_text("utf-8")
    if patches:
        jax.clear_caches()
    yield
    if patches or _mappings() > MOST_MAPPINGS:
        jax.clear_caches()


def _mappings():
    return runtime.MAPPINGS.read_bytes().count(b"\n") if runtime.MAPPINGS.exists() else np.inf


@pytest.fixture(autouse=True)
def _doctest_names(doctest_namespace):
    doctest_namespace.update(wsc=wsc, np=np, jnp=jnp, jax=jax)


@pytest.fixture(autouse=True)
def _print_options():
    """Importing wntr changes them, and the doctests and the manual compare what is printed."""
    with np.printoptions():
        yield
