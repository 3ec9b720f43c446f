import csv
import json
import re
import shlex
import shutil
import subprocess
import sys

import jax
import numpy as np
import pytest
import reference as ref

import wscjax as wsc
from wscjax.cli.main import main
from wscjax.files.tables.writing import write_table
from wscjax.interop.columns import label_columns

COMPLETE = wsc.from_simplices([range(5)], order=2)
TABLE = "day,from,to,flow\n1,=a,b,3\n1,b,$c$,1\n1,$c$,=a,2\n1,$c$,d,5\n2,=a,b,1\n"


@pytest.fixture(autouse=True)
def _no_cache():
    """Commands that run in this process must not turn its compilation cache on."""
    jax.config.update("jax_compilation_cache_dir", "")


@pytest.fixture
def table(tmp_path):
    path = tmp_path / "flows.csv"
    path.write_text(TABLE)
    return path


def command(*args):
    return main(list(map(str, args)))


def rows(path):
    with path.open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def python(*words):
    return subprocess.run([sys.executable, *words], capture_output=True, text=True, check=True)


def test_decompose_writes_labelled_parts(table, tmp_path):
    assert command("decompose", table, "--out", tmp_path / "out") == 0
    found = rows(tmp_path / "out/components.csv")
    assert ",".join(found[0]) == "snapshot,source,target,flow,gradient,curl,harmonic"
    edge = next(r for r in found if (r["source"], r["target"]) == ("'=a", "b"))
    ref.close(
        [float(edge[name]) for name in ("flow", "gradient", "curl", "harmonic")], [3, 1, 2, 0]
    )
    assert len(found) == 8 and (tmp_path / "out/components.png").stat().st_size > 10_000


def test_decompose_answers_for_nodes_and_loops(tmp_path, capsys):
    square = "from,to,flow\na,b,4\nb,c,4\nc,d,4\nd,a,4\nd,e,2\n"
    (tmp_path / "f.csv").write_text(square)
    (tmp_path / "xy.csv").write_text("a,0,0\nb,1,0\nc,1,1\nd,0,1\ne,0,2\n")
    options = ["--positions", tmp_path / "xy.csv", "--picture", "svg", "--out", tmp_path]
    assert command("decompose", tmp_path / "f.csv", *options) == 0
    printed = capsys.readouterr().out
    for line in ("outflow: d (2)", "inflow: e (2)", "holes: a > b > c > d > a (16)"):
        assert line in printed
    assert ",".join(rows(tmp_path / "nodes.csv")[0]) == "snapshot,node,inflow,potential"
    ref.close(column(tmp_path / "nodes.csv", "potential"), [-0.4, -0.4, -0.4, -0.4, 1.6])
    ref.close(column(tmp_path / "loops.csv", "circulation"), [16])
    ref.close(column(tmp_path / "shares.csv", "harmonic"), [64 / 68])
    assert rows(tmp_path / "circulation.csv") == []
    assert "<svg" in (tmp_path / "components.svg").read_text("utf-8")


def test_one_way_links_are_listed_by_row(tmp_path):
    (tmp_path / "f.json").write_text('[["b", "a", 3], ["a", "b", 3]]')
    assert command("decompose", tmp_path / "f.json", "--picture=pdf", "--out", tmp_path) == 0
    assert (tmp_path / "components.pdf").read_bytes().startswith(b"%PDF")
    assert (
        command("decompose", tmp_path / "f.json", "--directed", "--picture=none", "--out", tmp_path)
        == 0
    )
    found = [(r["source"], r["target"], r["flow"]) for r in rows(tmp_path / "components.csv")]
    assert found == [("b", "a", "3.0"), ("a", "b", "3.0")]
    assert [row["node"] for row in rows(tmp_path / "nodes.csv")] == ["a", "b"]


def test_an_absent_hour_is_no_snapshot_to_decompose(shared, tmp_path, capsys):
    file = shared / "faults/series/absent-hours.csv"
    assert command("decompose", file, "--picture=none", "--out", tmp_path) == 0
    assert "snapshots: 5" in capsys.readouterr().out


def test_the_folder_is_checked_before_the_work(table, capsys, monkeypatch):
    monkeypatch.setattr(wsc, "read_flows", lambda *args, **options: pytest.fail("it was read"))
    assert command("decompose", table, "--out", table / "results") == 1
    assert "set --out to a folder" in capsys.readouterr().err


@pytest.mark.parametrize(
    "error", [MemoryError(), jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")]
)
def test_running_out_of_memory_names_a_remedy(table, tmp_path, capsys, monkeypatch, error):
    def fail(*args, **options):
        raise error

    monkeypatch.setattr(wsc, "report_flows", fail)
    assert command("decompose", table, "--out", tmp_path / "out") == 1
    assert (
        "ran out of memory; add the snapshots up by setting --snapshot" in capsys.readouterr().err
    )


@pytest.mark.parametrize(
    ("args", "flag"),
    [
        ("denoise FILE --noise -1", "--noise"),
        ("decompose FILE --max-simplices 3", "--max-simplices"),
        ("decompose FILE --max-bytes 3", "--max-bytes"),
        ("decompose FILE --strongest 0", "--strongest"),
        ("decompose FILE --features day --snapshot none", "--features"),
        ("study flow --tuning-draws 0", "--tuning-draws"),
        ("study metric --band 2.0", "--band"),
        ("study metric --nodes 4 --edges 99", "--edges"),
    ],
)
def test_errors_name_flags(table, tmp_path, capsys, args, flag):
    assert command(*args.replace("FILE", str(table)).split(), "--out", tmp_path / "out") == 1
    said = capsys.readouterr().err
    assert flag in said and not re.search(
        r"`|\w=|`order|\b[a-z]+_[a-z]+\b", said.replace(str(table), "")
    )


@pytest.mark.parametrize(
    ("file", "sizes", "shares"),
    [
        ("electricity/flows_2024.csv", "43 / 93 / 46", "0.746 / 0.235 / 0.019"),
        ("ranking/data.txt", "11 / 55 / 165", "0.517 / 0.483 / 0.000"),
    ],
)
def test_real_shares(shared, tmp_path, capsys, file, sizes, shares):
    assert command("decompose", shared / "data" / file, "--out", tmp_path) == 0
    printed = capsys.readouterr().out
    assert sizes in printed and shares in printed


@pytest.mark.parametrize("method", ["likelihood", "variation"])
def test_learn_names_each_triangle(shared, tmp_path, capsys, method):
    file = shared / "data/electricity/flows_2024.csv"
    picture = {"likelihood": "png", "variation": "none"}[method]
    assert command("learn", file, "--method", method, "--picture", picture, "--out", tmp_path) == 0
    weights = {(r["a"], r["b"], r["c"]): float(r["weight"]) for r in rows(tmp_path / "weights.csv")}
    assert len(weights) == 46 and weights["AT", "CH", "DE"] > 0
    ref.close(sum(weights.values()), 1)
    file = shared / "data/ranking/data.txt"
    assert command("learn", file, "--method", method, "--picture", picture, "--out", tmp_path) == 0
    assert "6 triangles have zero circulation" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("file", "betti"),
    [("electricity/flows_2024.csv", "1, 8, 3"), ("meshes/bob_small.ply", "1, 2, 1")],
)
def test_info(shared, capsys, file, betti):
    assert command("info", shared / "data" / file) == 0
    assert f"Betti numbers: {betti}" in capsys.readouterr().out


@pytest.fixture
def measured(tmp_path):
    """Writes flows on the complete graph of five nodes as a table."""

    def write(flows):
        columns = label_columns(COMPLETE, 1, range(len(flows))) | {"flow": np.ravel(flows)}
        write_table(tmp_path / "measured.csv", columns)
        return tmp_path / "measured.csv"

    return write


def column(path, name):
    return np.array([float(row[name]) for row in rows(path)])


def test_denoise_and_its_weights(measured, tmp_path):
    clean = np.asarray(wsc.coboundary(COMPLETE, 5 * np.eye(5)[np.arange(40) % 5], 0))
    file = measured(clean + 0.2 * ref.normal(40, 10))
    assert command("denoise", file, "--out", tmp_path) == 0
    assert np.std(column(tmp_path / "denoised.csv", "flow") - clean.ravel()) < 0.12
    assert command("learn", file, "--method", "denoise", "--picture=none", "--out", tmp_path) == 0
    ref.close(column(tmp_path / "weights.csv", "weight").sum(), 10)
    assert command("learn", file, "--method", "triangles", "--out", tmp_path) == 0
    assert [row["keep"] for row in rows(tmp_path / "cliques.csv")] == ["True"] * 10


def test_interpolate_and_its_model(measured, tmp_path):
    clean = np.asarray(wsc.coboundary(COMPLETE, ref.normal(3, 5), 0))
    file = measured(np.where(np.eye(3, 10), np.nan, clean))
    assert command("interpolate", file, "--out", tmp_path) == 0
    ref.close(column(tmp_path / "interpolated.csv", "flow"), clean.ravel(), 0.1)
    assert np.flatnonzero(column(tmp_path / "interpolated.csv", "std")).tolist() == [0, 11, 22]
    assert command("learn", file, "--method", "model", "--picture=none", "--out", tmp_path) == 0
    saved = wsc.load(tmp_path / "model.wsc").complex
    ref.close(column(tmp_path / "edge_weights.csv", "weight"), saved.weights[1])


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("decompose", None, "bad.csv"),
        ("decompose", "", "empty"),
        ("decompose", "from,to,flow\na,b,1\nb,c,\n", "line 3"),
        ("decompose", "from,to,x,y\na,b,1,2\n", "--value"),
        ("learn", "from,to,flow\na,b,1\n", "--triangles"),
    ],
)
def test_bad_input_is_one_line_and_writes_nothing(tmp_path, capsys, name, content, message):
    if content is not None:
        (tmp_path / "bad.csv").write_text(content)
    assert command(name, tmp_path / "bad.csv", "--out", tmp_path / "out") == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("wscjax: error: ") and message in line
    assert not (tmp_path / "out").exists()


def test_the_flags_that_a_refusal_suggests_succeed(tmp_path, capsys):
    (tmp_path / "f.csv").write_text("Von Ort,Nach Ort,Menge,Preis\na,b,5,1\nb,c,<5,1\nc,a,-x,1\n")
    line = ["decompose", tmp_path / "f.csv", "--picture=none", "--out", tmp_path / "out"]
    assert command(*line) == 1
    example = capsys.readouterr().err.rpartition("For example: ")[2]
    assert command(*line, *shlex.split(example)) == 0
    assert column(tmp_path / "out/components.csv", "flow") == pytest.approx([5, 0, 0])


def test_an_input_is_never_overwritten(table, tmp_path):
    source = table.rename(tmp_path / "components.csv")
    assert command("decompose", source, "--out", tmp_path) == 1
    assert source.read_text() == TABLE and list(tmp_path.iterdir()) == [source]


@pytest.mark.parametrize("mixed", [True, False])
def test_the_flow_study_passes_its_precision_on(mixed, tmp_path, monkeypatch, capsys):
    def algorithm(*_, mixed_precision, **__):
        raise InterruptedError(f"mixed is {mixed_precision}")

    monkeypatch.setattr("wscjax.studies.flow.estimate_flow", algorithm)
    line = ["study", "flow", "--nodes=8", "--edges=16", "--triangles=3", "--out", tmp_path]
    assert command(*line, *([] if mixed else ["--no-mixed-precision"])) == 1
    assert f"mixed is {mixed}" in capsys.readouterr().err


@pytest.mark.slow
def test_one_seed_gives_one_study(tmp_path, capsys):
    small = ["study", "metric", "--nodes=8", "--edges=16", "--complexes=2", "--draws=3"]
    small += ["--spectral-complexes=0", "--snapshots", 5, 50, "--out"]
    assert command(*small, tmp_path) == 0
    first = (tmp_path / "metric.csv").read_bytes()
    facts = json.loads((tmp_path / "metric.json").read_text())
    assert facts["config"]["snapshots"] == [5, 50] and facts["versions"]["jax"] == jax.__version__
    assert command(*small, tmp_path, "--seed", 1) == 1
    assert "another config" in capsys.readouterr().err
    shutil.rmtree(tmp_path / "metric-chunks/variation")
    assert command(*small, tmp_path) == 0
    assert (tmp_path / "metric.csv").read_bytes() == first
    assert np.isfinite([float(r["mean"]) for r in rows(tmp_path / "metric.csv")]).all()


def test_a_study_with_unconverged_trials_is_written_with_status_3(tmp_path, monkeypatch, capsys):
    table = {"mean": np.array([0.5, 0.4]), "converged": np.array([1, 0.75])}
    result = wsc.StudyResult(wsc.MetricStudy(), (0, 0), "float64", {}, table)
    monkeypatch.setattr(wsc, "metric_study", lambda *_, **__: result)
    assert command("study", "metric", "--picture=none", "--out", tmp_path) == 3
    assert "25.00% of one row's trials did not converge" in capsys.readouterr().err
    assert column(tmp_path / "metric.csv", "converged").tolist() == [1, 0.75]


def test_loops_that_were_not_found_are_not_said_to_be_none(table, tmp_path, monkeypatch, capsys):
    def give_up(cx):
        raise ValueError("the triangles are too entangled")

    monkeypatch.setattr("wscjax.interop.reports.node_loops", give_up)
    assert command("decompose", table, "--picture=none", "--out", tmp_path) == 0
    assert "around holes" not in capsys.readouterr().out and not (tmp_path / "loops.csv").exists()


def test_a_forecast_that_loses_to_the_last_value_gives_way_to_it(measured, tmp_path, capsys):
    flows = ref.normal(60, 10)
    flows[48:] = 30 + flows[48:] / 100
    assert (
        command("interpolate", measured(flows), "--forecast=2", "--picture=none", "--out", tmp_path)
        == 0
    )
    assert "takes its place" in capsys.readouterr().err
    ref.close(column(tmp_path / "forecast.csv", "flow"), np.tile(flows[-1], 2), 1e-3)


def test_flows_that_are_not_sparse_give_no_weights_by_denoise(measured, tmp_path, capsys):
    file = measured(ref.normal(40, 10))
    assert command("learn", file, "--method=denoise", "--out", tmp_path / "out") == 1
    assert "drop --method" in capsys.readouterr().err and not (tmp_path / "out").exists()


def test_help_does_not_import_jax():
    imported = python("-X", "importtime", "-m", "wscjax", "--help").stderr.split()
    assert "wscjax.cli.main" in imported and "jax" not in imported


IN_A_NEW_PROCESS = """
import sys, jax, wscjax
before = dict(jax.config.values)
wscjax.estimate_flow, wscjax.read_flows, wscjax.flow_study
assert before.items() <= jax.config.values.items()
print("imported", flush=True), print("imported", file=sys.stderr, flush=True)

from wscjax.cli.main import main
for words in (["decompose"], ["learn", "--method=variation"]):
    assert main([*words, sys.argv[1], "--picture=none", "--out", f"{sys.argv[2]}/{words[0]}"]) == 0
assert not {"matplotlib", "pandas", "openpyxl"} & set(sys.modules)
"""


def test_a_new_process_is_silent_and_light_and_caches_its_programs(table, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
    done = python("-c", IN_A_NEW_PROCESS, table, tmp_path / "out")
    assert done.stdout.startswith("imported\n") and done.stderr.startswith("imported\n")
    assert {path.suffix for path in tmp_path.glob("out/*/*")} == {".csv", ".json"}
    assert any(tmp_path.glob("wscjax/*-cache"))


def test_an_option_for_the_pictures_is_refused_without_them(table, tmp_path, capsys):
    assert command("decompose", table, "--picture=none", "--strongest", 2, "--out", tmp_path) == 1
    assert "--strongest concerns the pictures" in capsys.readouterr().err


def test_decompose_refuses_absent_steps_that_are_declared_gaps(tmp_path, capsys):
    rows = [f"2024-01-0{day},{ends},{day}" for day in (1, 2, 3, 5, 6) for ends in ("A,B", "B,C")]
    path = tmp_path / "meters.csv"
    path.write_text("\n".join(["date,source,target,flow", *rows]))
    options = ["--absent", "unobserved", "--picture", "none", "--out", str(tmp_path / "out")]
    assert main(["decompose", str(path), *options]) == 1
    assert "has no value in the snapshot '2024-01-04'" in capsys.readouterr().err
