"""Parallel lines, and tables by line id."""

import io

import numpy as np
import pandas as pd
import pytest

import wscjax as wsc

TWINS = "line,from,to,flow\nL1,ash,oak,2\nL2,oak,ash,-6\nL3,ash,elm,1\nL4,elm,oak,1\n"
ENDS = "name,bus0,bus1,x\n0,ash,elm,0.5\n1,elm,oak,0.2\n2,ash,oak,0.1\n3,oak,ash,0.1\n"
FLOWS = {"ash>elm": [1.5, 2.5], "elm>oak": [3.5, 4.5], "ash>oak": [10, 12]}


def listed(table, column="flow"):
    return wsc.to_frame(table)[column].fillna(-99).tolist()


def series(names, header="step,line,from,to,flow"):
    """Equal twins and one more line, in four steps."""
    rows = zip(names, ("a,b", "a,b", "b,c"), strict=True)
    lines = [(name, ends) for name, ends in rows]
    return "\n".join([header, *(f"{t},{n},{e},{20.5 + t}" for t in range(4) for n, e in lines)])


def test_twins_share_an_edge_and_are_listed_as_written(file, tmp_path):
    wsc.save(tmp_path / "table.wsc", wsc.read_flows(file(TWINS)))
    table = wsc.load(tmp_path / "table.wsc")
    assert table.flows.tolist() == [[1, 8, 1]] and table.currents
    assert table.complex.weights[1].tolist() == [1, 2, 1]
    assert wsc.to_frame(table).to_csv(index=False, columns=["line", "source", "flow"]).split() == [
        "line,source,flow",
        *("L1,ash,2.0", "L2,oak,-6.0", "L3,ash,1.0", "L4,elm,1.0"),
    ]


@pytest.mark.parametrize(
    ("header", "names"),
    [("Line ID", "789"), ("ckt", "121"), ("pipe_name", "xyz"), ("name", "xyz"), ("id", "123")],
)
def test_an_id_tells_twins_from_a_row_sent_twice(file, net, header, names):
    text = series(names, f"step,{header},from,to,mw")
    right = {"a>b": [41, 43, 45, 47], "b>c": [20.5, 21.5, 22.5, 23.5]}
    assert net(text) == net(text + "\n" + text.split("\n")[4]) == right
    assert wsc.read_flows(file(text)).links.names == tuple(names)


def test_what_is_no_line_id(file, net):
    numbered = "line,step,from,to,flow\n1,0,a,b,5\n2,0,b,c,6\n3,1,a,b,7\n4,1,b,c,8"
    routes = "day,line,from,to,passengers\n1,red,a,b,5\n1,blue,a,b,9\n1,red,b,c,4"
    assert wsc.read_flows(file(numbered)).links is wsc.read_flows(file(routes)).links is None
    assert wsc.read_flows(file(series("xyz")), line="none", repeats="sum").links is None
    assert net(TWINS + "L1,ash,oak,2") == net(TWINS)
    with pytest.raises(ValueError, match="'L1' has several rows"):
        net(TWINS + "L1,ash,oak,3")


def test_each_twin_is_read_from_both_its_ends(net):
    text = "line,from,to,mw\nx,a,b,101\nx,b,a,-99\ny,a,b,51\ny,b,a,-49\nz,b,c,31\nz,c,b,-29"
    assert net(text) == {"a>b": 150, "b>c": 30}


@pytest.mark.parametrize("gap", ["1,y,a,b,\n", ""])
def test_a_gap_in_one_twin_is_a_gap_of_the_edge_and_not_of_the_other(file, gap):
    table = wsc.read_flows(file(series("xyz").replace("1,y,a,b,21.5\n", gap)))
    assert np.isnan(table.flows[1, 0]) and listed(table)[3:6] == [21.5, -99, 21.5]


def test_a_repeated_column_is_a_parallel_line(file, net, settled):
    text = "step,a>b,a>b,b>c\n0,1,3,5\n1,2,6,7"
    assert net(text) == net(pd.read_csv(io.StringIO(text))) == {"a>b": [4, 8], "b>c": [5, 7]}
    assert listed(wsc.read_flows(file(text))) == [1, 3, 5, 2, 6, 7]
    equal = "step,a>b,a>b,b>c\n0,3,3,5\n1,6,6,7"
    assert settled(equal, "parallel lines")["a>b"] == [6, 12]
    assert net(equal.replace(",a>b,b", ",a>b #2,b"))["a>b"] == [6, 12]
    assert net(equal, repeats="mean")["a>b"] == [3, 6]


@pytest.mark.parametrize(
    "weights",
    [
        "source,target,weight\nash,oak,3\noak,ash,1",
        "source,target,weight\nash,oak,4",
        "line,source,target,weight\nL2,ash,oak,3\nL1,ash,oak,1\nL1,ash,oak,1",
        "line,conductance\nL2,3",
        "name,b\nL2,3\nL1,1",
        "name,bus0,bus1,reactance,s_nom\nL1,ash,oak,1,50\nL2,oak,ash,0.3333333333333333,70",
        {"L2": 3},
        pd.Series({"L1": 1.0, "L2": 3.0}),
    ],
)
def test_conductances_add(file, weights):
    weights = file(weights) if isinstance(weights, str) else weights
    table = wsc.read_flows(file(TWINS), edge_weights=weights)
    np.testing.assert_allclose(table.complex.weights[1], [1, 4, 1])
    np.testing.assert_allclose(table.links.share, [0.25, 0.75, 1, 1])


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ("line,weight\nL1,2\nL2,2\nL9,1", "0 lines called 'L9'"),
        ("line,weight\nL1,2\nL1,3", "already has weight 2"),
        ("from,to,weight\nash,oak,1\nash,oak,1\nash,oak,1", "3 rows for 2 lines"),
        ("name,bus0,bus1,x\nL1,ash,oak,0.1", "reactance"),
    ],
)
def test_weights_in_doubt_are_refused(file, weights, message):
    with pytest.raises(ValueError, match=message):
        wsc.read_flows(file(TWINS), edge_weights=file(weights))


def test_the_parts_by_line_are_those_of_the_multigraph(file):
    weights = np.array([2, 0.5, 3, 1])
    table = wsc.read_flows(file(TWINS), edge_weights={f"L{i + 1}": weights[i] for i in range(4)})
    incidence = np.array([[-1, 1, -1, 0], [0, 0, 1, -1], [1, -1, 0, 1]])
    flow = np.array([2, -6, 1, 1])
    potential = np.linalg.pinv(incidence * weights @ incidence.T) @ incidence @ flow
    gradient = weights * (potential @ incidence)
    found = wsc.explain(table)
    np.testing.assert_allclose(found.edges.gradient, gradient)
    np.testing.assert_allclose(found.edges.curl, flow - gradient)
    np.testing.assert_allclose(found.nodes.potential, potential)
    share = np.sum(gradient**2 / weights) / np.sum(flow**2 / weights)
    np.testing.assert_allclose(found.shares.gradient, share)


@pytest.mark.parametrize(
    ("value", "weight", "currents"),
    [
        ("current", "weight", 1),
        ("mw", "conductance", 1),
        ("x", "weight", 0),
        ("drop", "siemens", 0),
    ],
)
def test_headers_say_what_is_a_current(file, value, weight, currents):
    flows = file(f"from,to,{value}\na,b,1\nb,c,1\na,c,4")
    table = wsc.read_flows(flows, edge_weights=file(f"source,target,{weight}\na,c,2"))
    assert wsc.explain(table).triangles.circulation[0] == pytest.approx(0 if currents else -2)


@pytest.mark.parametrize(
    "text",
    [
        "name,0,1,2,3\n2031-03-01 00:00,1.5,3.5,5,-5\n2031-03-01 01:00,2.5,4.5,6,-6",
        "Flows, by line\ntime,0 (MW),1 (MW),2.0,3.0\n0,1.5,3.5,5,-5\n1,2.5,4.5,6,-6",
        ",3,2,1,0\n0,-5,5,3.5,1.5\n1,-6,6,4.5,2.5",
        "line,2031-03-01,2031-03-02\n0,1.5,2.5\n1,3.5,4.5\n2,5,6\n3,-5,-6",
        ",0,1\n0,1.5,2.5\n1,3.5,4.5\n2,5,6\n3,-5,-6",
        "hour,name,mw\n0,0,1.5\n0,1,3.5\n0,2,5\n0,3,-5\n1,0,2.5\n1,1,4.5\n1,2,6\n1,3,-6",
    ],
)
def test_tables_by_line_id(file, net, text):
    assert net(text, links=file(ENDS)) == FLOWS
    text = text.removeprefix("Flows, by line\n")
    frames = [pd.read_csv(io.StringIO(table), index_col=0) for table in (text, ENDS)]
    assert net(frames[0], links=frames[1]) == FLOWS
    with pytest.raises(ValueError, match="`links`"):
        net(text)


def test_ends_in_other_forms_and_unknown_ids(file, net, settled):
    text = "time,P1,P2,pump\n0,1.5,3.5,9\n1,2.5,4.5,9"
    right = {"a>b": [1.5, 2.5], "b>c": [3.5, 4.5]}
    for ends in (
        {"P1": "ab", "P2": "bc", "P3": "ca"},
        file("P1,a,b\nP2,b,c"),
        file("name,link_type,start_node_name,end_node_name\nP1,Pipe,a,b\nP2,Pipe,b,c"),
    ):
        assert settled(text, "no row for 'pump'", links=ends) == right
    with pytest.raises(ValueError, match="already joins"):
        net(text, links=file("line,from,to\nP1,a,b\nP1,b,c"))
    with pytest.raises(ValueError, match="none of the lines"):
        net(text, links=file(ENDS))


@pytest.mark.parametrize(
    "text",
    [
        "t,LINE a,line.B\n0,1.5,3.5\n1,2.5,4.5",
        "t,id,mw\n0,line a,1.5\n0,LINE B,3.5\n1,Line A,2.5\n1,line b,4.5",
    ],
)
def test_ids_need_not_match_in_case(file, net, text):
    ends = file("name,from,to\nLine A,a,b\nLine B,b,c\nT,c,a")
    assert net(text, links=ends) == {"a>b": [1.5, 2.5], "b>c": [3.5, 4.5]}
    table = wsc.read_flows(file(text), links=ends, edge_weights={"line b": 3})
    assert table.links.names == ("Line A", "Line B")
    assert table.complex.weights[1].tolist() == [1, 3]


def test_ids_that_differ_only_in_case_stay_apart(net):
    assert net("t,x,X,Y\n0,1,2,3", links={"x": "ab", "X": "bc", "y": "cd"}) == {
        "a>b": 1,
        "b>c": 2,
        "c>d": 3,
    }


def test_a_square_table_by_line_id_is_no_matrix(net):
    gross = "0,1,2\n0,4,7,2\n1,5,8,3\n2,6,9,1\n"
    signed = gross.replace("7", "-7")
    for text in ("," + signed, "name," + signed, "hour," + gross, "line," + gross):
        with pytest.raises(ValueError, match="if those are times and lines, set `links`"):
            net(text)
        assert len(net(text, shape="matrix")) == 3
    assert net("," + gross) == net("zone," + gross) == {"0>1": 2, "2>0": 4, "2>1": 6}
    assert net(",0,1,2\n0,0,-7,2\n1,7,0,3\n2,-2,-3,0") == {"1>0": 7, "0>2": 2, "1>2": 3}


def test_power_flow_results_open_with_no_options(net):
    text = ",from_bus,to_bus,p_from_mw,p_to_mw,pl_mw\n0,0,1,12.5,-12.4,.1\n4,0,1,12.5,-12.4,.1\n"
    frame = pd.read_csv(io.StringIO(text), index_col=0)
    assert net(text) == net(frame) == net(frame.to_csv(index=False)) == {"0>1": 25}
    with pytest.raises(ValueError, match="does not say where"):
        net(frame.iloc[:, 2:])
    assert wsc.read_flows(frame).links.names == ("0", "4")
    assert net("F_BUS,T_BUS,BR_X,PF,PT\n1,2,.1,7.5,-7\n1,2,.1,7.5,-7") == {"1>2": 15}


@pytest.mark.parametrize(
    ("text", "name"),
    [
        ("function mpc = case9\n%CASE9, a grid\nmpc.version = '2';", "MATPOWER"),
        ("; a town\r\n[JUNCTIONS]\r\n;ID Elev\r\n 10 147\r\n", "EPANET"),
        ('{"_module": "pandapower.auxiliary", "_class": "pandapowerNet"}', "pandapower"),
        ("clear\nNew Circuit.feeder basekv=12.47\n", "OpenDSS"),
    ],
)
def test_models_of_networks_are_refused_by_name(net, text, name):
    with pytest.raises(ValueError, match=f"{name}.*solve it with"):
        net(text)
