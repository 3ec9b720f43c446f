import csv
import stat

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import wscjax as wsc
from wscjax.core.atomic import atomic_file
from wscjax.files.tables.writing import escape, unescape, write_table


def contents(folder):
    return {str(p.relative_to(folder)): p.is_file() and p.read_text() for p in folder.rglob("*")}


def test_atomic_file_appears_whole_with_normal_permissions(tmp_path):
    with atomic_file(tmp_path / "a.png") as temporary:
        temporary.write_text("new")
        assert (temporary.parent, temporary.suffix) == (tmp_path, ".png")
        assert not (tmp_path / "a.png").exists()
    assert contents(tmp_path) == {"a.png": "new"}
    (tmp_path / "plain").touch()
    assert (tmp_path / "a.png").stat().st_mode == (tmp_path / "plain").stat().st_mode


def test_atomic_file_keeps_the_old_file_after_a_failure(tmp_path):
    (tmp_path / "a").write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_file(tmp_path / "a") as temporary:
        temporary.write_text("half")
        raise KeyboardInterrupt
    assert contents(tmp_path) == {"a": "old"}


def test_atomic_file_writes_through_a_link_and_keeps_the_mode(tmp_path):
    (tmp_path / "a").touch(0o600)
    (tmp_path / "link").symlink_to("a")
    with atomic_file(tmp_path / "link") as temporary:
        temporary.write_text("new")
    assert contents(tmp_path) == {"a": "new", "link": "new"}
    assert stat.S_IMODE((tmp_path / "a").stat().st_mode) == 0o600


@pytest.mark.parametrize(("name", "cause"), [("no/a", "folder does not exist"), (".", "regular")])
def test_a_target_that_cannot_be_a_file(tmp_path, name, cause):
    with pytest.raises(OSError, match=cause):
        write_table(tmp_path / name, {"x": [1]})


def test_cells_of_every_type(tmp_path):
    columns = {
        "label": ["=1+1", "@x", "$a$", "-1", "a;=b"],
        "x": np.array([0.1, -1e-300, np.nan, 1 / 3, 2]),
        "mixed": [np.float64(0.5), None, True, 1, 1.0],
    }
    write_table(tmp_path / "t.csv", columns)
    assert (tmp_path / "t.csv").read_text().splitlines() == [
        "label,x,mixed",
        "'=1+1,0.1,0.5",
        "'@x,-1e-300,",
        "$a$,,True",
        "-1,0.3333333333333333,1",
        "\"'a;'=b\",2.0,1.0",
    ]


def test_a_long_table_keeps_every_digit(tmp_path):
    x = np.random.default_rng(0).normal(size=50_001)
    write_table(tmp_path / "t.csv", {"i": range(len(x)), "x": x})
    with open(tmp_path / "t.csv") as file:
        assert [float(row["x"]) for row in csv.DictReader(file)] == x.tolist()


def test_columns_must_have_one_length(tmp_path):
    with pytest.raises(ValueError, match="'a': 1, 'b': 2"):
        write_table(tmp_path / "t.csv", {"a": [1], "b": [1, 2]})


@settings(derandomize=True, database=None, deadline=None)
@given(st.text("'=+-@#`\t 1a;\n\"", max_size=7))
def test_the_escape_is_reversible(text):
    assert unescape(escape(text)) == text


@pytest.mark.parametrize("delimiter", ",;\t")
def test_no_cell_is_a_formula_wherever_a_spreadsheet_splits(tmp_path, delimiter):
    labels = ["x;=5+5", "x\t=5+5", "x\n@SUM(1)", "x; +5", 'x;"=5', "=a;-b;=c", "x,=5"]
    write_table(tmp_path / "t.csv", {"first": labels, "second": labels})
    with open(tmp_path / "t.csv", newline="") as file:
        cells = [cell for row in csv.reader(file, delimiter=delimiter) for cell in row]
    assert not [cell for cell in cells if cell.lstrip(' "').startswith(tuple("=+-@"))]


def test_written_tables_read_back(tmp_path):
    labels = ["=1+1", "@x", "$a$", "'=q", "'s-Hertogenbosch", "-1", "+1", "007", "7", "NA", "# 1"]
    labels += ["#", 'a "b", c', "x;y;z", "two\nlines", "東京", "source", "target", "1,5"]
    labels += ["x;=5+5", "w;'=6", "'y;@z", "é;-1"]
    flow = np.random.default_rng(0).normal(size=len(labels) - 1)
    flow[3] = np.nan
    ends = {"source": labels[:-1], "target": labels[1:]}
    parts = dict.fromkeys(["gradient", "curl", "harmonic", "std"], 2 * flow)
    snapshots = ["=now"] * len(flow)
    write_table(tmp_path / "f.csv", {"snapshot": snapshots, **ends, "flow": flow, **parts})
    write_table(tmp_path / "w.csv", {**ends, "weight": np.arange(1, len(labels)) * 1.125})

    table = wsc.read_flows(tmp_path / "f.csv", edge_weights=tmp_path / "w.csv")

    assert (sorted(table.labels), table.snapshots) == (sorted(labels), ("=now",))
    edges = [[table.labels.index(v) for v in edge] for edge in zip(*ends.values(), strict=True)]
    np.testing.assert_array_equal(table.flows[0], wsc.align(table.complex, edges, flow))
    weights = abs(wsc.align(table.complex, edges, np.arange(1, len(labels)) * 1.125))
    np.testing.assert_array_equal(table.complex.weights[1], weights)
