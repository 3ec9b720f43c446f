"""Polygons beside a flow table, from Python and from the commands."""

import jax
import numpy as np
import pandas as pd
import pytest
import reference as ref

import wscjax as wsc
from wscjax.cli.main import main

EDGES = ["ab", "bc", "cd", "da", "ce", "ed", "ef"]


@pytest.fixture(autouse=True)
def _flows_in_a_folder(tmp_path, monkeypatch):
    jax.config.update("jax_compilation_cache_dir", "")
    monkeypatch.chdir(tmp_path)
    rows = [
        f"{t},{a},{b},{x}"
        for t, row in enumerate(ref.normal(12, 7))
        for (a, b), x in zip(EDGES, row, strict=True)
    ]
    (tmp_path / "flows.csv").write_text("\n".join(["time,source,target,flow", *rows]))


def loops(cx):
    return ["".join(cx.labels[v] for v in loop) for loop in wsc.cells(cx)]


@pytest.mark.parametrize(
    "text",
    [
        "a,b,c,d\nc,d,e\n",
        "# two cells\nd c b a\ne c d e\n",
        "a > b > c > d > a\nc > d > e\n",
        "a>b>c>d\nc>d>e\n",
        "b;c;d;a\r\nc;d;e;\r\n",
        "loop,length\na > b > c > d > a,4\nc > d > e > c,3\n",
    ],
)
def test_files_of_loops(tmp_path, text):
    (tmp_path / "cells.txt").write_text(text)
    assert loops(wsc.read_flows("flows.csv", cells="cells.txt").complex) == ["abcd", "cde"]


def test_a_first_row_is_a_heading_or_else_a_mistyped_loop(tmp_path):
    for above in ("My loops", "v1,v2,v3", "node 0,node 1,node 2"):
        (tmp_path / "cells.csv").write_text(f"{above}\nc,d,e\n")
        assert loops(wsc.read_flows("flows.csv", cells="cells.csv").complex) == ["cde"]
    (tmp_path / "cells.csv").write_text("A,B,C,D\nc,d,e\n")
    with pytest.raises(ValueError, match=r"line 1: .* which no flow touches"):
        wsc.read_flows("flows.csv", cells="cells.csv")


def test_lists_frames_cycles_and_the_default():
    assert loops(wsc.read_flows("flows.csv").complex) == ["cde"]
    assert loops(wsc.read_flows("flows.csv", cells="cycles").complex) == ["abcd", "cde"]
    assert loops(wsc.read_flows("flows.csv", cells=[list("abced")]).complex) == ["abced"]
    frame = pd.DataFrame({"loop": ["e > c > d", "a > b > c > d"], "weight": [3, 5]})
    assert wsc.read_flows("flows.csv", cells=frame).complex.weights[2].tolist() == [5, 3]
    assert loops(wsc.read_flows("flows.csv", cells=frame, drop="e").complex) == ["abcd"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("c,d,e\na,b,d,c\n", "line 2: the loop 'a > b > d > c' steps from 'b' to 'd'"),
        ("a,b,x,d\n", "has 'x', which no flow touches"),
        ("c,d,e\na,b\n", "line 2: the loop 'a > b' has under three"),
        ("a,b,c,e,d,c,d\n", "repeats a node"),
        ("a,b,c,d\nc,d,e\nc,b,a,d\n", "line 3: the loop of line 1 again"),
        ("loop,weight\na > b > c > d,0\n", "line 2: the loop's weight is not positive"),
        ("w,x,y,z\n", "no loop"),
    ],
)
def test_a_bad_loop_is_named_by_its_line(tmp_path, text, message):
    (tmp_path / "cells.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        wsc.read_flows("flows.csv", cells="cells.csv")


def test_the_commands_write_loops_that_they_read_again(capsys):
    quietly = ["--out", "out", "--picture", "none"]
    assert main(["learn", "flows.csv", "--cells", "cycles", "--method", "variation", *quietly]) == 0
    learned = pd.read_csv("out/weights.csv")
    assert learned["loop"].tolist() == ["a > b > c > d > a", "c > d > e > c"]
    table = wsc.read_flows("flows.csv", cells="out/weights.csv")
    ref.close(table.complex.weights[2], learned["weight"])

    assert main(["decompose", "flows.csv", "--cells", "out/weights.csv", *quietly]) == 0
    printed = capsys.readouterr().out
    assert (
        "nodes / edges / polygons: 6 / 7 / 2" in printed and "polygons, by circulation" in printed
    )
    circulation = pd.read_csv("out/circulation.csv")["circulation"]
    ref.close(circulation, (table.flows @ ref.incidence(table.complex, 2)).ravel())
    assert np.allclose(pd.read_csv("out/components.csv")["harmonic"], 0)

    assert main(["info", "flows.csv", "--cells", "cycles", "--triangles", "flows.csv"]) == 1
    assert "--cells takes the place of --triangles" in capsys.readouterr().err
