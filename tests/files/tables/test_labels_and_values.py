"""Labels in two spellings, values that are no flows, and merging and dropping nodes."""

import numpy as np
import pytest

import wscjax as wsc

IDS = "".join(f"a,{i % 2},{5000 + 2 * i}\n" for i in range(10))


@pytest.mark.parametrize(
    ("text", "cause", "right"),
    [
        ("a,b,4\nb,c,1\na,b,4\nb,c,1", "listed twice", {"a>b": 4, "b>c": 1}),
        ("a,b,41.7\nb,c,1\nc,d,8\na,b,41.7", "listed twice", {"a>b": 41.7, "b>c": 1, "c>d": 8}),
        ("from,to,n\n" + IDS, "look like ids", {"a>0": 5, "a>1": 5}),
        ("from,to,ticket_no\na,b,77\na,b,31", "look like ids", {"a>b": 2}),
        ("from,to,x\na,b,1\n,c,5\nb,c,2", "line 3: the source is empty", {"a>b": 1, "b>c": 2}),
        ("from,to,rate\nEUR,USD,2.718281828459", "rates of exchange", {"EUR>USD": 1}),
    ],
)
def test_values_in_doubt_are_refused_until_an_option_settles_them(settled, text, cause, right):
    assert settled(text, cause) == right


@pytest.mark.parametrize(
    ("text", "right"),
    [
        ("a,b,5\na,b,5", {"a>b": 10}),
        ("a,b,1\nb,c,1\na,b,1\nb,c,1", {"a>b": 2, "b>c": 2}),
        ("from,to,passengers\na,b,1\nb,c,2\na,b,1\nb,c,2", {"a>b": 2, "b>c": 4}),
        ("id,from,to,x\n7,a,b,41.7\n8,a,b,41.7\n9,b,c,3", {"a>b": 83.4, "b>c": 3}),
        ("from,to,amount\nEUR,USD,5\nUSD,GBP,2", {"EUR>USD": 5, "USD>GBP": 2}),
        ("from,to,flow\n" + IDS, {"a>0": 25040, "a>1": 25050}),
        ("a,b,4\nb,a,4", {"a>b": 0}),
        ("from,to,flow\na,b,1\nb,c,2\nTotal,,3\nSource: a census,,", {"a>b": 1, "b>c": 2}),
    ],
)
def test_values_like_those_that_are_flows(net, text, right):
    assert net(text) == right


def test_symmetric_values_are_no_net_flows(net, settled):
    text = ",a,b,c\na,0,4,7\nb,4,0,2\nc,7,2,0"
    assert settled(text, "equals its reverse.*`directed`")["a>b"] == 4
    assert set(net(text, repeats="sum").values()) == {0}
    assert net(",a,b,c\na,0,4,-7\nb,-4,0,2\nc,7,-2,0") == {"a>b": 4, "c>a": 7, "b>c": 2}


def test_ordinary_tables_raise_no_doubt(file):
    """Small whole numbers make coincidences likely."""
    rng = np.random.default_rng(0)
    for _ in range(30):
        pairs = [(a, b) for a in "pqrstu" for b in "pqrstu" if a != b and rng.random() < 0.7]
        text = "".join(f"{a},{b},{rng.integers(1, 20)}\n" for a, b in pairs)
        assert wsc.read_flows(file(text)).complex.sizes[0] == 6
    assert len(wsc.read_flows(file("-1,1,1\n1.5,15,2\nC,C++,3")).labels) == 6


def test_labels_that_look_the_same_are_one(net):
    assert net("Le Mans,x,1\nLe\u00a0Mans,x,2\nLe Mans\u200b,x,4") == {"Le Mans>x": 7}
    assert net("Le\u00a0Mans,x,2") == {"Le\u00a0Mans>x": 2}


def test_the_tables_beside_the_flows_follow_merges_and_drops(file):
    table = wsc.read_flows(
        file("a,b,1\nb,C2,1\nc,a,1\nc,z,1\nb,z,1"),
        merge="C2=c",
        drop="z",
        triangles=[("a", "b", "C2"), ("b", "c", "z")],
        edge_weights={("b", "C2"): 3, ("c", "z"): 2},
        positions=file("name,lat,lon\nc,5,6\nb,3,4\na,1,2\nfar,0,0"),
    )
    assert table.complex.sizes == (3, 3, 1) and table.complex.weights[1].tolist() == [1, 1, 3]
    assert table.complex.positions.tolist() == [[2, 1], [4, 3], [6, 5]]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"drop": "reno"}, "no node 'reno'; give `drop` one such as 'Reno'"),
        ({"merge": "Reno"}, "write OLD=NEW"),
        ({"merge": {"Rome": "Reno"}}, "no node 'Rome'"),
        ({"drop": ["Reno", "Ely"]}, "no rows left"),
        ({"positions": {"Reno": (0, 0)}}, "no place for 'Ely'"),
    ],
)
def test_bad_requests(net, options, message):
    with pytest.raises(ValueError, match=message):
        net("Reno,Ely,1", **options)


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ("Elm", "ELM"),
        ("A", "a"),
        ("Elm", "Elm."),
        ("Elm", "\uff25\uff4c\uff4d"),
        ("St Paul 2", "st._paul_2"),
    ],
)
def test_one_word_in_two_spellings_is_one_node(net, one, other):
    text = f"{one},p,1\np,q,2\nq,{other},3"
    assert net(text) == {f"{one}>p": 1, "p>q": 2, f"q>{one}": 3}
    assert f"q>{other}" in net(text, merge="none")


def test_the_rows_of_merged_nodes_are_no_repeats(net):
    text = "t,a>x,b>x\n1,50,50\n2,60,61\n3,70,70"
    assert net(text, merge="b=a") == {"a>x": [100, 121, 140]}


def test_twins_that_are_different_nodes(net, settled):
    assert settled("a,b,1\nA,B,2", "two spellings") == {"A>B": 3}
    assert net("a,A,1\nA,b,2") == {"a>A": 1, "A>b": 2}
    assert net("007,x,1\n7,x,2") == {"007>x": 1, "7>x": 2}


def test_the_tables_beside_the_flows_may_spell_a_node_otherwise(file):
    path = file("Elm,Oak,1\nOak,Ash,2\nAsh,Elm,3")
    table = wsc.read_flows(
        path,
        triangles=file("ELM,OAK,ASH"),
        edge_weights={("elm", "oak"): 2},
        supply=file("ELM,Oak,ash\n1,2,-3"),
    )
    assert table.complex.sizes == (3, 3, 1) and table.complex.weights[1].tolist() == [1, 1, 2]
    assert table.supply.tolist() == [[-3, 1, 2]]
    assert wsc.read_flows(path, cells=file("ELM,OAK,ASH")).complex.sizes == (3, 3, 1)
    with pytest.raises(ValueError, match=r"'Elms', which may be a slip for 'Elm'.*`merge`"):
        wsc.read_flows(path, triangles=[("Elms", "Oak", "Ash")])
    assert len(wsc.read_flows(path, triangles=[("Elms", "Oak", "Ash")], merge="none").labels) == 4


@pytest.mark.parametrize("step", ["n/a", "NaN", "inf", "#DIV/0!", "\uff11"])
def test_a_step_that_is_no_number_does_not_reorder_its_path(file, step):
    with pytest.raises(ValueError, match=r"line 2: the step .* is no number"):
        wsc.read_flows(file(f"id,step,node\n1,{step},a\n1,2,b\n1,3,c"))


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ("6.5", "6.50"),
        ("72", "072"),
        ("31000000", "3.1E+07"),
        ("S1", "S01"),
        ("NewYork", "New York"),
        ("Malmo", "Malm\u00f6"),
    ],
)
def test_respelt_labels_are_refused_as_twins(net, settled, one, other):
    text = f"start_id,end_id\n{one},8\n8,9\n9,{other}"
    assert settled(text, "two spellings") == {f"{one}>8": 1, "8>9": 1, f"9>{one}": 1}
    assert f"9>{other}" in net(text, merge="none")
    assert len(net("6.5,6.05,1\n60,600,2\nS1,S10,3\n6,0,4")) == 4
