"""What the rows and columns of a flow table mean."""

import itertools
import json

import numpy as np
import pandas as pd
import pytest

import wscjax as wsc

SQUARE = "from,to,flow\np,q,1\nq,r,2\nr,p,3\nq,s,4\ns,r,5\n"


def named(table, k):
    return ["".join(table.labels[v] for v in row) for row in wsc.simplices(table.complex, k)]


def test_reversed_repeated_absent_and_looping_rows(file):
    table = wsc.read_flows(file("t,from,to,x\n1,a,b,5\n1,b,a,2\n1,a,b,1\n1,z,z,9\n2,c,b,7\n"))
    assert (table.labels, table.snapshots) == (("a", "b", "c"), ("1", "2"))
    assert table.complex.labels == table.labels
    assert table.flows.tolist() == [[4, 0], [0, -7]]
    assert table.observed.all()
    table.require_complete()
    for fact in ("Subtracted 2 rows", "Added 1 repeated row", "Dropped 1 self-loop", "value 'x'"):
        assert fact in " ".join(table.notes)


def test_labels_are_text_in_natural_order(file):
    table = wsc.read_flows(file("NA,007,1\n7,10,1\n2,n10,1\nn2,-1,1\n7.0,nan,1\n"), merge="none")
    assert table.labels == ("-1", "2", "007", "7", "7.0", "10", "n2", "n10", "NA", "nan")


def test_row_order_changes_no_bit(file):
    rows = ["10,a,b,1e16", "10,a,b,1", "10,b,a,1e16", "2,c,a,0.1"]
    texts = ("\n".join(["day,from,to,flow", *order]) for order in itertools.permutations(rows))
    tables = [wsc.read_flows(file(text)) for text in texts]
    assert len({(t.labels, t.snapshots, t.flows.tobytes()) for t in tables}) == 1
    assert tables[0].snapshots == ("2", "10")


@pytest.mark.parametrize("gap", ["", "NaN", "n/a"])
def test_an_empty_value_is_unobserved(file, gap):
    table = wsc.read_flows(file(f'from,to,flow\n"a\nz",b,1\n\nb,c,{gap}\nc,b,2\n'))
    assert table.observed.tolist() == [[True, False]]
    with pytest.raises(ValueError, match=r"line 5: the value is empty.*interpolate"):
        table.require_complete()


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("a,b,5", {}),
        ("b,a,5", {"source": 1, "target": "0"}),
        ("x,a,b,5", {"snapshot": 0}),
        ("5,b,x,a", {"source": 3, "target": 1, "value": 0}),
        ("TO,Flow (MW),Origin\nb,5,a", {}),
        ("ToNodeId,FromNodeId,trips\nb,a,5", {}),
        ("source,from_node,to_node,flow\nsurvey,a,b,5", {"source": "from_node"}),
        ("v,u,weight\nb,a,5", {}),
        (",id,from,to,unit,gwh\n0,1,a,b,GWh,5", {}),
        ("#,to,from,flow\n1,b,a,5", {}),
        ("# target source flow\nb a 5", {}),
        ("# flows from a to b\na b 5", {}),
        ("Von,Nach,Menge\na,b,5", {"source": "von", "target": "Nach"}),
        ("from,to,2023,2024\na,b,1,5", {"value": "2024"}),
        ("from,to,time\na,b,5", {"value": "time"}),
        ("id,from,to,flow\n1,a,b,2\n2,a,b,2\n3,a,b,1", {}),
        ("day,from,to,flow\n1,a,b,2\n2,a,b,3", {"snapshot": "none"}),
    ],
)
def test_columns_are_found(file, text, options):
    table = wsc.read_flows(file(text), **options)
    assert (table.labels, table.flows.tolist()) == (("a", "b"), [[5]])


def test_a_first_row_of_labels_like_column_names_is_data(file):
    assert wsc.read_flows(file("source,sink,5\nsource,a,1")).flows.tolist() == [[-1, -5]]
    assert wsc.read_flows(file("from,to,2024\na,b,1")).flows.tolist() == [[1]]


@pytest.mark.parametrize("snapshot", ["year,month", ["year", 1]])
def test_several_columns_name_a_snapshot(file, snapshot):
    path = file("year,month,from,to,flow\n2024,10,a,b,1\n2024,2,a,b,2\n2023,10,a,b,3")
    table = wsc.read_flows(path, snapshot=snapshot)
    assert table.snapshots == ("2023 / 10", "2024 / 2", "2024 / 10")
    assert table.flows.tolist() == [[3], [2], [1]]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("from,to,x,y\na,b,1,2", {}, "value could be any of 'x', 'y'; set `value`"),
        ("source,from_node,to_node,flow\ns,a,b,5", {}, "source could be any of"),
        ("month,land,flow\n1,a,2", {}, "set `source`.*'month', 'land', 'flow'"),
        ("year,day,from,to,flow\n1,1,a,b,1\n2,2,a,b,1", {}, "snapshot could be any of"),
        ("mode,from,to,flow\nx,a,b,1\ny,a,b,2", {}, "differ in 'mode'; set `snapshot`"),
        ("1,2,3,4", {}, "4 columns .* no header"),
        ("a,b\nb,c", {}, "needs a source, a target and a value"),
        (SQUARE, {"value": "cost"}, "no column 'cost'; set `value` to one of 'from', 'to'"),
        (SQUARE, {"value": 3}, "no column 3"),
        (SQUARE, {"source": 0, "target": "from"}, "two roles"),
        ("from,to,x,x\na,b,1,2", {"value": "x"}, "more than one column 'x'"),
        (SQUARE + "p,,15", {}, "line 7: the target is empty"),
        ("day,from,to,flow\n1,a,b,1\n,b,c,1", {}, "line 3: the snapshot is empty"),
        ("a,a,1", {}, "only self-loops"),
        ("a,b,1e308\na,b,1e308", {}, "overflows"),
        (SQUARE, {"max_bytes": 20}, "over the limit of 20; raise `max_bytes`"),
        (SQUARE, {"max_simplices": 3}, "max_simplices"),
    ],
)
def test_refusals_name_cause_and_remedy(file, text, options, message):
    with pytest.raises(ValueError, match=message) as error:
        wsc.read_flows(file(text), **options)
    assert "\n" not in str(error.value)


def test_a_time_column_that_groups_nothing_is_noted(file):
    path = file("from,to,flow,time\n" + "".join(f"hub,{i},1,{i / 7}\n" for i in range(20)))
    assert "'time' gives most rows a snapshot of their own" in " ".join(wsc.read_flows(path).notes)
    assert wsc.read_flows(path, snapshot="none").flows.shape == (1, 20)


def test_a_huge_array_of_flows_is_refused(file):
    path = file("time,from,to,flow\n" + "".join(f"{i},hub,{i},1\n" for i in range(1000)))
    with pytest.raises(ValueError, match=r"1,000 snapshots .* by 1,000 edges.*`max_bytes`"):
        wsc.read_flows(path, max_bytes=5_000_000)


def test_frames():
    rows = {"to": [2.0, 10.0], "from": [1, 2], "flow": pd.array([0.1, None], "Float64")}
    frame = pd.DataFrame(rows, index=pd.to_datetime(["2024-01-31"] * 2).rename("date"))
    series = frame.groupby(["date", "from", "to"])["flow"].first()
    for table in map(wsc.read_flows, (frame, series)):
        assert (table.labels, table.snapshots) == (("1", "2", "10"), ("2024-01-31",))
        np.testing.assert_array_equal(table.flows, [[0.1, np.nan]])
        assert table.first_gap == "the frame, row 1"
    assert wsc.read_flows(pd.DataFrame([["# b", "a", 1.234]])).flows.tolist() == [[1.234]]
    years = pd.DataFrame([["b", "a", 2]], columns=["x", "y", 2024])
    assert wsc.read_flows(years, 0, 1).flows.tolist() == [[-2]]


@pytest.mark.parametrize(
    "given",
    [
        [("r", "p", "q")],
        "r p q",
        "a,b,c\nr,p,q",
        "id;first;second;third\n1;r;p;q",
        "a,b,c,weight\nr,p,q,2",
        pd.DataFrame([["r", "p", "q"]]),
    ],
)
def test_given_triangles_replace_the_cliques(file, given):
    assert named(wsc.read_flows(file(SQUARE)), 2) == ["pqr", "qrs"]
    triangles = file(given) if isinstance(given, str) else given
    assert named(wsc.read_flows(file(SQUARE), triangles=triangles), 2) == ["pqr"]


def test_triangles_may_be_none_or_bring_new_edges(file):
    assert wsc.read_flows(file(SQUARE), triangles=[]).complex.sizes == (4, 5)
    table = wsc.read_flows(file("1,3,5"), triangles=np.array([[1, 2, 3]]))
    assert (named(table, 1), table.flows.tolist()) == (["12", "13", "23"], [[0, 5, 0]])
    assert "add 2 edges with zero flow" in " ".join(table.notes)


@pytest.mark.parametrize(
    ("flows", "triangles", "expected"),
    [
        ("a,x,1\nx,y,1", "a,b,c\na,x,y", ["axy"]),
        ("a,b,1\nc,d,1", "a,b,c\nb,c,d", ["abc", "bcd"]),
        ("a,b,1\nc,d,1", "a,b,c,weight\nb,c,d,2", ["bcd"]),
    ],
)
def test_labels_that_are_also_the_header_of_triangles(file, flows, triangles, expected):
    assert named(wsc.read_flows(file(flows), triangles=file(triangles)), 2) == expected


@pytest.mark.parametrize(
    ("edges", "triangles"),
    [
        ({("r", "p"): 2.5}, {("s", "r", "q"): 3}),
        ([("r", "p", 2.5)], [("s", "r", "q", 3)]),
        ("weight;to;from\n2,5;r;p", "a,b,c,weight,flag\ns,r,q,3,True"),
        ("r p 2.5\np r 2.5", "s r q 3"),
    ],
)
def test_weights(file, edges, triangles):
    edges, triangles = (file(w) if isinstance(w, str) else w for w in (edges, triangles))
    table = wsc.read_flows(file(SQUARE), edge_weights=edges, triangle_weights=triangles)
    assert [w.tolist() for w in table.complex.weights[1:]] == [[1, 2.5, 1, 1, 1], [1, 3]]
    assert "Weight 1 is kept for 4 edges" in " ".join(table.notes)


def test_options_for_the_flows_do_not_spoil_the_files_beside_them(file, tmp_path):
    (tmp_path / "flows.csv").write_bytes("é;b;1,125".encode("cp1252"))
    options = {"encoding": "cp1252", "decimal": ",", "edge_weights": file("é,b,1.125")}
    table = wsc.read_flows(tmp_path / "flows.csv", **options)
    assert (table.flows.tolist(), table.complex.weights[1].tolist()) == ([[-1.125]], [1.125])


@pytest.mark.parametrize(
    ("option", "given", "message"),
    [
        ("edge_weights", "p,q,1\nq,r,0", "line 2: the edge 'q', 'r' has weight 0"),
        ("edge_weights", "from,to,weight\np,q,", "line 2: the edge 'p', 'q' has no weight"),
        ("edge_weights", {("p", "s"): 1}, "'p', 's' is not in the complex"),
        ("edge_weights", {("p", "q"): 1, ("q", "p"): 2}, "already has weight 1"),
        ("edge_weights", {"pq": 1}, "give 3 entries"),
        ("triangle_weights", {("p", "q", "r"): -1}, "triangle 'p', 'q', 'r' has weight -1"),
        ("triangle_weights", "p,q,2", "cannot tell 3 vertices"),
        ("triangles", [("p", "q", "p")], "repeats a vertex"),
        ("triangles", "0,1,2", "no triangle has a label of the flow table"),
        ("triangles", "p,q,r\nq,r", "line 2: 2 cells"),
    ],
)
def test_bad_triangles_and_weights(file, option, given, message):
    with pytest.raises(ValueError, match=message):
        wsc.read_flows(file(SQUARE), **{option: file(given) if isinstance(given, str) else given})


@pytest.mark.parametrize(
    ("name", "sizes", "snapshots"),
    [("electricity/flows_2024.csv", (43, 93, 46), 12), ("ranking/data.txt", (11, 55, 165), 1)],
)
def test_real_tables(shared, name, sizes, snapshots):
    table = wsc.read_flows(shared / "data" / name)
    assert (table.complex.sizes, table.flows.shape) == (sizes, (snapshots, sizes[1]))


def test_drifters(shared):
    folder = shared / "data" / "drifters"
    table = wsc.read_flows(folder / "flows.csv", triangles=folder / "triangles.csv")
    published = json.loads((shared / "oracles" / "drifters_weighted_L1.json").read_text())
    edges = {tuple(int(table.labels[v]) for v in e) for e in wsc.simplices(table.complex, 1)}
    # Two published edges are never crossed and lie in no triangle, so no table names them.
    assert edges | {(79, 129), (120, 132)} == set(map(tuple, published["edges"]))
    assert (table.complex.sizes[2], len(table.snapshots)) == (186, 304)


@pytest.mark.parametrize("name", ["plain_flow.tntp", "headed_flow.tntp"])
def test_tntp_samples(shared, name):
    table = wsc.read_flows(shared / "data" / "samples" / name)
    assert named(table, 1) == ["12", "13", "23", "37"]
    assert (table.complex.sizes, table.flows.tolist()) == ((4, 4, 1), [[30, -5, 20, 15]])


def test_a_raw_export_that_mixes_kinds_of_rows_is_not_read_silently(shared):
    path = shared / "data" / "electricity" / "raw_2024.csv"
    with pytest.raises(ValueError, match="could be any of 'FromAreaCode', 'FromAreaMemberType'"):
        wsc.read_flows(path)
    columns = "FromAreaCode", "ToAreaCode", "Value", "Month"
    with pytest.raises(ValueError, match=r"`direction`.*'MeasureTime' has the measures.*`where`"):
        wsc.read_flows(path, *columns)
    monthly = wsc.read_flows(
        path, *columns, direction="Direction", where="MeasureTime=Monthly Value"
    )
    clean = wsc.read_flows(path.with_name("flows_2024.csv"))
    np.testing.assert_allclose(monthly.flows, clean.flows, atol=1)
