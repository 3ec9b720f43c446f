"""Matrices, wide tables, trips, paths and comparisons."""

import math

import numpy as np
import pandas as pd
import pytest

import wscjax as wsc

NET = {"Bay>Cove": 6, "Cove>Dale": 1, "Dale>Bay": 3}
GRID = [[0, 8, 1], [2, 0, 4], [4, 3, 0]]
NAMES = ["Bay", "Cove", "Dale"]
BODY = "Bay,0,8,1\nCove,2,0,4\nDale,4,3,0\n"
MATRICES = {
    "corner": "origin,Bay,Cove,Dale\n" + BODY,
    "no corner": ",Bay,Cove,Dale\n" + BODY,
    "R's table": '"Bay" "Cove" "Dale"\n' + BODY.replace(",", " "),
    "R's CSV": "Bay,Cove,Dale\n" + BODY,
    "title and footnote": "Moves in 2020\n\n,Bay,Cove,Dale\n" + BODY + "Source: a census\n",
    "crosstab": "to,Bay,Cove,Dale\nfrom,,,\n" + BODY,
    "other order": "o/d,Dale,Bay,Cove\nBay,1,0,8\nDale,0,4,3\nCove,4,2,0\n",
    "empty diagonal": ",Bay,Cove,Dale\n" + BODY.replace("0", ""),
    "marked diagonal": ",Bay,Cove,Dale\n" + BODY.replace("0", "x"),
    "stayers": ",Bay,Cove,Dale\n" + BODY.replace("0", "99"),
    "totals": ",Bay,Cove,Dale,Total\nBay,0,8,1,9\nCove,2,0,4,6\nDale,4,3,0,7\nTotal,6,11,5,22\n",
    "totals first": ",All,Bay,Cove,Dale\nAll,22,6,11,5\nBay,9,0,8,1\nCove,6,2,0,4\nDale,7,4,3,0\n",
    "totals by sum": ",Bay,Cove,Dale,Tot.\nBay,,8,1,9\nCove,2,,4,6\nDale,4,3,,7\nAlle,6,11,5,22\n",
    "rows are targets": "to\\from,Bay,Cove,Dale\nBay,0,2,4\nCove,8,0,3\nDale,1,4,0\n",
    "one half": ",Bay,Cove,Dale\nBay,,6,-3\nCove,,,1\nDale,,,\n",
    "codes beside names": "code,name,Bay,Cove,Dale\nb,Bay,0,8,1\nc,Cove,2,0,4\nd,Dale,4,3,0\n",
    "decimal commas": ";Bay;Cove;Dale\nBay;0;8,5;1\nCove;2,5;0;4\nDale;4;3;0\n",
    "frame": pd.DataFrame(GRID, NAMES, NAMES),
}


@pytest.mark.parametrize("form", MATRICES)
def test_matrices(net, form):
    assert net(MATRICES[form]) == NET


def test_matrices_with_numbers_or_mangled_names_as_labels(net):
    expected = {"1>2": 6, "2>3": 1, "3>1": 3}
    rows = "1,0,8,1\n2,2,0,4\n3,4,3,0\n"
    for header in (",1,2,3\n", "zone,1,2,3\n", "1,2,3\n", '"","X1","X2","X3"\n'):
        assert net(header + rows) == expected
    assert net(",Old.Town,Port\nOld Town,0,5\nPort,1,0") == {"Old Town>Port": 4}


def test_a_bare_square_of_numbers(net):
    text = "0,8,1\n2,0,4\n4,3,0"
    with pytest.raises(ValueError, match=r"ambiguous.*`shape`"):
        net(text)
    assert net(text, shape="matrix") == {"0>1": 6, "1>2": 1, "2>0": 3}
    assert net(text, shape="edges") == {"0>8": 1, "2>0": 4, "3>4": 0}
    assert net("0,1,5\n1,2,3\n2,0,4") == {"0>1": 5, "1>2": 3, "2>0": 4}
    assert net("0,1,0,0\n0,0,2,0\n0,0,0,3\n0,0,0,0") == {"0>1": 1, "1>2": 2, "2>3": 3}


def test_gaps_zeros_rectangles_and_stacks_of_matrices(net):
    assert net(",a,b,c\na,0,,0\nb,1,0,2\nc,0,-,0") == {"a>b": None, "b>c": 2}
    assert net(",a,b,c\na,0,,0\nb,1,0,2\nc,0,-,0", empty="zero") == {"b>a": 1, "b>c": 2}
    assert net(",x,y\na,1,2\nb,3,0", shape="matrix") == {"a>x": 1, "a>y": 2, "b>x": 3}
    stack = "year,from,a,b\n2020,a,0,5\n2020,b,1,0\n2021,a,0,2\n2021,b,0,0"
    assert net(stack) == {"a>b": [4, 2]}
    assert net(stack, snapshot="none") == {"a>b": 6}


WIDE = {"A>B": [1, 4], "B>C": [2, 5], "C>A": [3, 6]}
ROWS = "2024-03-01,1,2,3\n2024-03-02,4,5,6\n"


@pytest.mark.parametrize(
    "source",
    [
        *(f"day,A{m}B,B{m}C,C{m}A\n{ROWS}" for m in (">", " -> ", "_to_", "→", "-", "_", " - ")),
        "when,A>B [MW],B>C [MW],C>A [MW]\n" + ROWS,
        ",flow_A_to_B,flow_B_to_C,flow_C_to_A\n" + ROWS,
        "A>B,B>C,C>A\n1,2,3\n4,5,6",
        "year,month,A>B,B>C,C>A\n2025,1,4,5,6\n2024,12,1,2,3",
        pd.DataFrame(WIDE, pd.date_range("2024-03-01", periods=2)),
        "from,to,2019,2020\nA,B,1,4\nB,C,2,5\nC,A,3,6",
        "exporter name,importer name,unit,X2019,X2020\nA,B,t,1,4\nB,C,t,2,5\nC,A,t,3,6",
        "from,to,Feb,Jan\nA,B,4,1\nB,C,5,2\nC,A,6,3",
        "link,2019,2020\nA-B,1,4\nB-C,2,5\nC-A,3,6",
        "border,day,mw\nA-B,1,1\nB-C,1,2\nC-A,1,3\nA-B,2,4\nB-C,2,5\nC-A,2,6",
    ],
    ids=lambda source: source[:24] if isinstance(source, str) else "frame",
)
def test_wide_tables_and_links_in_one_column(net, source):
    assert net(source) == WIDE


def test_more_ways_to_hold_a_link(net):
    assert net("A->B,5\nB->C,2") == {"A>B": 5, "B>C": 2}
    assert net("t,AT>DE_LU\n1,5\n2,") == {"AT>DE_LU": [5, None]}
    assert net("name,x\nA/B,5", link="name") == {"A>B": 5}
    assert net("t,A-X,B-X\n1,5,6", shape="links") == {"A>X": 5, "B>X": 6}
    assert net("from,to,peak,night\nA,B,5,1", shape="periods") == {"A>B": [1, 5]}
    with pytest.raises(ValueError, match="several rows at '1'"):
        net("t,A>B,B>C\n1,5,6\n1,7,8")
    assert net("t,A>B,B>C\n1,5,6\n1,7,8", repeats="mean") == {"A>B": 6, "B>C": 7}


def test_a_column_that_is_spelt_unlike_the_other_links(net, settled):
    text = "t,A>B,B>C,{}\n1,5,6,7"
    links = {"A>B": 5, "B>C": 6}
    for name in ("A-C", "A_C", "A to C", "a / c", "C<-A", "A C [MW]"):
        assert net(text.format(name)) == links | {"A>C": 7}
    for name in ("price", "Total", "load_A", "wind speed"):
        assert net(text.format(name)) == links
    for name in ("A-E", "D-E", "AC"):
        assert settled(text.format(name), "may be a link") == links
    with pytest.raises(ValueError, match="'7 MW' is not a number"):
        net(text.format("A>C") + " MW")
    assert net("t,A-B,B-C,C>D\n1,5,6,7") == links | {"C>D": 7}
    assert net("from,to,2020,2021,2022*\nA,B,1,2,3") == {"A>B": [1, 2, 3]}


def test_hourly_flows(shared):
    table = wsc.read_flows(shared / "data/hourly/europe.csv")
    assert table.complex.sizes == (44, 85, 35)
    np.testing.assert_array_equal(table.times, np.arange(2688))


TRIPS = {"a>b": 2, "b>c": 1}


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("from,to\na,b\nb,c\na,b", {}),
        ("start_stop,end_stop\na,b\nb,c\na,b", {}),
        ("a,b\nb,c\na,b", {"count": True}),
        ("from here,to there\na,b\nb,c\na,b", {}),
        ("TripID,Origin,Destination\n7,a,b\n8,b,c\n9,a,b", {}),
        ("from,to,fare\na,b,9\nb,c,8\na,b,7", {"count": True}),
        ("from,to,rider\na,b,member\nb,c,member\na,b,casual", {}),
        ("time,from,to\n08:01,a,b\n08:02,b,c\n08:07,a,b", {}),
        (
            "ride_id,started_at,start_station_name,start_station_id,end_station_name,"
            "end_station_id,start_lat,end_lat\nA1,2024-01-01 08:00,a,1,b,2,1.5,2.5\n"
            "B2,2024-01-01 09:00,b,2,c,3,2.5,3.5\nC3,2024-01-02 07:00,a,1,b,2,1.5,2.5\n"
            "D4,2024-01-02 08:00,a,1,,,1.5,9.5",
            {},
        ),
    ],
)
def test_trips_are_counted(net, text, options):
    assert net(text, **options) == TRIPS


def test_durations_are_not_added_up_silently(net):
    text = "start_dock,end_dock,duration\na,b,300\nb,c,200\na,b,310"
    assert net(text) == TRIPS
    assert net(text, value="duration") == {"a>b": 610, "b>c": 200}


def test_rows_that_lack_an_end(file):
    table = wsc.read_flows(file("from,to\na,b\n,c\nb,\nb,c"))
    assert table.flows.tolist() == [[1, 1]] and "Skipped 2 rows" in " ".join(table.notes)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("id,step,node\np,1,b\nq,0,c\np,0,a\np,10,c\nq,1,b", {}),
        ("trip_id,stop_id,stop_sequence\np,a,1\np,b,2\np,c,3\nq,c,1\nq,b,2", {}),
        ("user,time,page\np,9:00,a\np,10:00,b\np,1:00 PM,c\nq,9:00,c\nq,9:05,b", {}),
        ("who,where\np,a\nq,c\np,b\nq,b\np,c", {"route": "who", "node": "where"}),
        ("id,path\np,a;b;c\nq,c;b", {}),
        ("id,stops\np,\"['a', 'b', 'c']\"\nq,\"['c', 'b']\"", {}),
        ("a > b > c\nc > b", {}),
        ("path\na->b->c\nc->b", {}),
        ("a,b,c\nc,b", {"shape": "paths"}),
    ],
)
def test_paths(net, text, options):
    assert net(text, **options) == {"a>b": [1, 0], "b>c": [1, -1]}
    assert net(text, snapshot="none", **options) == {"a>b": 1, "b>c": 0}


def test_paths_with_counts(net):
    assert net("path,count\na>b>c,5\nc>b,2", snapshot="none") == {"a>b": 5, "b>c": 3}


MATCHES = "date,home,away,home_goals,away_goals\n1,a,b,3,0\n2,b,a,1,0\n3,b,c,2,0\n4,a,c,,\n"


def test_margins_flow_to_the_winner_and_pairs_weigh_their_matches(net, file):
    assert net(MATCHES) == {"b>a": 1, "c>b": 2}
    assert wsc.read_flows(file(MATCHES)).complex.weights[1].tolist() == [2, 1]
    assert net(MATCHES, value="away_goals", minus="home_goals", repeats="sum") == {
        "b>a": 2,
        "c>b": 2,
    }
    given = {"source": "home", "target": "away", "value": "home_goals", "minus": "away_goals"}
    assert net(MATCHES, repeats="mean", **given) == {"a>b": 1, "b>c": 2}
    assert net("HomeTeam,AwayTeam,FTHG,FTAG,HS\na,b,0,2,9") == {"a>b": 2}
    assert net("winner,loser\na,b\na,b\nb,a", repeats="sum") == {"b>a": 1}


def test_means_leave_out_empty_values_and_absent_pairs(net, file):
    assert net("a,b,1\na,b,\nb,a,-3\nb,c,", repeats="mean") == {"a>b": 2, "b>c": None}
    weighed = wsc.read_flows(file("a,b,1\na,b,2"), repeats="mean", edge_weights={("a", "b"): 7})
    assert weighed.complex.weights[1].tolist() == [7]
    assert net("t,from,to,x\n1,a,b,1\n2,b,c,1", repeats="mean")["a>b"] == [1, None]


def test_rates(net):
    text = "from,to,rate\nx,y,2\ny,x,0.5\ny,z,5\nz,y,0.2"
    with pytest.raises(ValueError, match=r"rates of exchange.*`log`"):
        net(text)
    assert net(text, log=True) == pytest.approx({"x>y": math.log(2), "y>z": math.log(5)})


def test_imports_beside_exports(net):
    text = "Reporter,Partner,Flow,Value\na,b,Export,10\na,b,Import,30\n"
    assert net(text) == net(text, source="Partner", target="Reporter") == {"b>a": 20}
    assert net(text + "b,a,Exports,34\nb,a,Imports,10") == {"b>a": 22}
    assert net("reporter,partner,exports,imports\na,b,10,30\nb,a,34,10") == {"b>a": 22}
    only = "reporter,partner,flow,usd\na,b,Import,30"
    assert net(only) == net(only, source="partner", target="reporter", value="usd") == {"b>a": 30}
    unclear = "t,from,to,kind,x\n1,a,b,export,10\n1,b,c,import,30"
    with pytest.raises(ValueError, match="set `direction` to 'kind'"):
        net(unclear)
    assert net(unclear, direction="kind") == {"a>b": 10, "c>b": 30}
    assert net(unclear, direction="none") == {"a>b": 10, "b>c": 30}


def test_one_way_links_keep_their_rows(file):
    text = "from,to,flow,lanes,kind\nb,a,3,2,main\nb,c,,1,side\na,b,5,4,main\nb,a,7,,side"
    table = wsc.read_flows(file(text), directed=True, features="l*,kind")
    frame = wsc.to_frame(table).fillna(-1)
    assert frame[["source", "target", "flow"]].values.tolist() == [
        ["b", "a", 3],
        ["b", "c", -1],
        ["a", "b", 5],
        ["b", "a", 7],
    ]
    assert table.feature_names == ("lanes", "kind=main", "kind=side")
    np.testing.assert_array_equal(
        table.features[table.links.edge], [[2, 1, 0], [1, 0, 1], [4, 1, 0], [np.nan, 0, 1]]
    )
    inflow = wsc.divergence(table.complex, np.nan_to_num(table.flows[0]))
    assert inflow.tolist() == [5, -5, 0, 0, 0]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("t,flow_from_N,flow_to_N,net\n1,9,4,5\n2,8,1,7", {}, "hold amounts, not nodes"),
        ("day,temp_min,temp_max\n1,2,9", {}, "`link`.*`shape`"),
        (",x,y\na,1,2\nb,3,4", {}, "`shape`"),
        ("a,b\nb,c", {}, "`count`"),
        ("from,to,time\na,b,5", {}, "`value`.*`count`"),
        ("from,to,x\na,b,1", {"count": True, "value": "x"}, "drop it"),
        ("from,to,x\na,b,1", {"link": "x", "source": "from"}, "drop it"),
        ("from,to,x\na,b,1", {"shape": "tall"}, "choose from edges, matrix"),
        ("from,to,x\na,b,1", {"repeats": "max"}, "choose from sum, mean"),
        ("from,to,x\na,b,0", {"log": True}, "line 2: 0 has no logarithm"),
        ("from,to,x\na,b,1", {"shape": "links"}, "do not each name two ends"),
        ("from,to,k,x\na,b,up,1", {"direction": "k"}, "'up' is neither import nor export"),
        (",a,b\na,0,1\nb,2,0", {"shape": "matrix", "count": True}, "`count` does not apply"),
        (",a,b,c\na,0,1,1\nb,2,0\nc,1,1,0", {}, "line 3: 2 values where the matrix has 3"),
        ("link,x\nA>B,1\nAB,2", {"link": 0}, "line 3: 'AB' does not split"),
        ("id,node\n1,a\n2,b", {}, "no path has two nodes"),
    ],
)
def test_unclear_shapes_name_their_option(net, text, options, message):
    with pytest.raises(ValueError, match=message):
        net(text, **options)


def test_a_pattern_of_features_spares_the_ends_and_the_value(file):
    text = "from,to,flow,f0,f1\nb,a,3,2,1\nb,c,4,1,0"
    table = wsc.read_flows(file(text), directed=True, features="f*")
    assert table.feature_names == ("f0", "f1") and table.flows.tolist() == [[-3, 4]]
    assert not any("Subtracted" in note for note in table.notes)
