"""What the commands do on a TPU host, and the guards of the script that compiles for a TPU.

Only the last test loads libtpu, through that script, and only if `WSCJAX_LIBTPU` names its folder.
"""

import os
import re
import runpy
import socket
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest
import reference as ref

import wscjax as wsc
from wscjax.cli.main import main
from wscjax.studies.metric import _cramer_rao

SCRIPT = Path(__file__).parents[1] / "scripts/compile_for_tpu.py"
REQUIRED = {
    "TPU_SKIP_MDS_QUERY": "1",
    "ENABLE_RUNTIME_UPTIME_TELEMETRY": "0",
    "TPU_ACCELERATOR_TYPE": "v5litepod-4",
    "TPU_WORKER_ID": "0",
    "TPU_WORKER_HOSTNAMES": "localhost",
    "TPU_LOG_DIR": "disabled",
    "JAX_PLATFORMS": "cpu",
}
# JAX as it is after its import on a TPU host, with a mock in place of the TPU's runtime.
ON_A_TPU_HOST = """
import sys, jax, jax.extend
from wscjax.cli.main import main
jax.extend.backend.register_backend_factory("tpu", lambda: sys.exit("the TPU was started"))
jax.config.update("jax_platforms", "tpu,cpu")
sys.exit(main(sys.argv[1:]))
"""


@pytest.fixture
def table(tmp_path):
    path = tmp_path / "flows.csv"
    path.write_text("source,target,flow\nA,B,1\nB,C,2\nC,D,3\nD,A,4\n")
    return str(path)


def test_a_command_leaves_the_tpu_unstarted_and_says_so(table):
    command = [sys.executable, "-c", ON_A_TPU_HOST, "info", table]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    assert "Betti numbers: 1, 1" in done.stdout
    assert "note: this host has a TPU, but the command needs float64" in done.stderr


def test_a_command_takes_the_cpu_beside_a_started_tpu(table, tmp_path, monkeypatch, capsys):
    assert main(["info", table]) == 0
    assert "TPU" not in capsys.readouterr().err

    def study(key, config, devices, **running):
        raise ValueError(f"the study got {devices}")

    cpus = jax.devices("cpu")
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    monkeypatch.setattr(jax, "devices", lambda kind=None: cpus if kind == "cpu" else ["a TPU"])
    monkeypatch.setattr(wsc, "metric_study", study)
    try:
        assert main(["info", table]) == 0
        assert "so it ran on the CPU" in capsys.readouterr().err
        assert jax.config.values["jax_default_device"] == cpus[0]
        main(["study", "metric", "--out", str(tmp_path / "study")])
        assert f"the study got {cpus}" in capsys.readouterr().err
    finally:
        jax.config.update("jax_default_device", None)


def test_the_bound_is_right_without_lu():
    cx = ref.mixed()
    cx = wsc.with_weights(cx, 2, cx.weights[2] / cx.weights[2].sum())
    w, snapshots = ref.weights(cx, 2), np.array([5, 50])
    scaled = ref.incidence(cx, 2) * np.sqrt(w)
    fisher = (np.linalg.pinv(scaled) @ scaled) ** 2 / 2
    jacobian = np.diag(w) - np.outer(w, w)
    variance = np.trace(jacobian @ np.linalg.inv(fisher) @ jacobian)

    bound = jax.jit(_cramer_rao, static_argnums=2)
    arguments = ref.padded(cx, ref.mesh(12)), snapshots, len(w)
    ref.close(bound(*arguments), np.sqrt(variance / snapshots) / np.linalg.norm(w), 1e-8)
    assert not re.search(r"= lu\b", str(bound.trace(*arguments).jaxpr))


@pytest.fixture
def script():
    return SimpleNamespace(**runpy.run_path(str(SCRIPT)))


@pytest.fixture
def folder(script, tmp_path):
    """As pip leaves it, but with an empty file for the library."""
    version = script.pinned_version().removesuffix(".*")
    for name, text in {
        "libtpu/libtpu.so": "",
        f"libtpu-{version}.dist-info/METADATA": f"Name: libtpu\nVersion: {version}\n",
    }.items():
        (tmp_path / name).parent.mkdir()
        (tmp_path / name).write_text(text)
    return str(tmp_path)


def mock_unshare(monkeypatch, status):
    """The commands that would have been started, with their options."""
    started = []

    def run(command, **options):
        started.append((command, options))
        return SimpleNamespace(returncode=status, stderr="Operation not permitted")

    monkeypatch.setattr("shutil.which", lambda name: name)
    monkeypatch.setattr(subprocess, "run", run)
    return started


def test_the_compiler_is_started_with_no_network_and_every_variable(script, folder, monkeypatch):
    monkeypatch.setenv("TPU_SKIP_MDS_QUERY", "0")
    started = mock_unshare(monkeypatch, 0)
    assert script.main([folder]) == 0
    command, options = started[-1]
    assert command[:4] == ["unshare", "-n", sys.executable, str(SCRIPT)]
    assert REQUIRED.items() <= options["env"].items()


def test_it_skips_where_the_network_cannot_be_cut_off(script, folder, monkeypatch, capsys):
    started = mock_unshare(monkeypatch, 1)
    assert script.main([folder]) == 77
    assert [command for command, _ in started] == [["unshare", "-n", "true"]]
    assert "`unshare -n` failed (Operation not permitted)" in capsys.readouterr().err
    monkeypatch.setattr("shutil.which", lambda name: None)
    assert script.main([folder]) == 77
    assert "there is no `unshare`" in capsys.readouterr().err


def test_it_skips_without_the_pinned_library(script, folder, capsys):
    next(Path(folder).glob("*/METADATA")).write_text("Name: libtpu\nVersion: 0.0.1\n")
    assert script.main([folder]) == 77
    assert f"--target {folder} 'libtpu=={script.pinned_version()}'" in capsys.readouterr().err


@pytest.mark.parametrize("fault", [*REQUIRED, "network interface", "network namespace"])
def test_the_inner_process_checks_for_itself(script, folder, monkeypatch, capsys, fault):
    for name, value in REQUIRED.items():
        monkeypatch.setenv(name, "" if name == fault else value)
    interfaces = [(1, "lo"), (2, "eth0")] if fault == "network interface" else [(1, "lo")]
    monkeypatch.setattr(socket, "if_nameindex", lambda: interfaces)
    monkeypatch.setattr(os, "readlink", lambda path: "net:[1]")
    monkeypatch.delenv("TPU_LIBRARY_PATH", raising=False)
    assert script.main([folder, "--isolated"]) == 77
    assert fault in capsys.readouterr().err
    assert "TPU_LIBRARY_PATH" not in os.environ


@pytest.mark.slow
@pytest.mark.skipif("WSCJAX_LIBTPU" not in os.environ, reason="WSCJAX_LIBTPU names no folder")
def test_some_programs_compile_for_a_tpu():
    names = ["decompose", "estimate_flow", "metric_study bound in float64"]
    command = [sys.executable, SCRIPT, os.environ["WSCJAX_LIBTPU"], *names]
    done = subprocess.run(command, capture_output=True, text=True, timeout=900)
    if done.returncode == 77:
        pytest.skip(done.stderr)
    assert "3 of 3 compiled for TPU" in done.stdout, done.stdout + done.stderr
