"""Tables that would be misread, the warnings on them, and merging and dropping nodes."""

import numpy as np
import pytest

import wscjax as wsc

TWINS = "from,to,x\nNew York,St..Paul,5\nSt. Paul,New.York,2\nSt. Paul,Reno,1\n"
WORLD = "from,to,x\na,b,3\na,c,4\na,{0},7\nb,c,2\nb,{0},2\n"


@pytest.mark.parametrize(
    ("text", "doubt", "options", "right"),
    [
        (TWINS, "twins", {"merge": "twins"}, {"New York>St. Paul": 3, "St. Paul>Reno": 1}),
        ("Ab,c,1\nab,c,2", "'Ab', 'ab'", {"merge": {"ab": "Ab"}}, {"Ab>c": 3}),
        ("a,b,4\nb,a,-4\nb,c,1\nc,b,-1", "listed twice", {"repeats": "mean"}, {"a>b": 4, "b>c": 1}),
        ("a,b,4\nb,c,1\na,b,4\nb,c,1", "listed twice", {"repeats": "mean"}, {"a>b": 4, "b>c": 1}),
        ("a,b,4\nb,a,4", "every flow cancelled", {"directed": True}, None),
        (
            WORLD.format("World"),
            "'World'.*total",
            {"drop": "World"},
            {"a>b": 3, "a>c": 4, "b>c": 2},
        ),
        (WORLD.format("Welt"), "'Welt'.*total", {"drop": ["Welt", "c"]}, {"a>b": 3}),
        ("from,to,x\na,b,3\na,c,4\na,World,90", "'World'", {"drop": "World"}, None),
        (
            "from,to,nr\n" + "".join(f"a,{i % 2},{500 + i}\n" for i in range(10)),
            "look like ids",
            {"count": True},
            {"a>0": 5, "a>1": 5},
        ),
    ],
)
def test_a_doubt_warns_and_its_option_settles_it(net, text, doubt, options, right):
    with pytest.warns(UserWarning, match=doubt):
        net(text)
    found = net(text, **options)
    assert right is None or found == right


def test_ordinary_tables_raise_no_doubt(file):
    """Warnings are errors here. Small whole numbers make coincidences likely."""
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
    ("text", "doubt"),
    [
        ("Elm,Oak,1\nElm.,Ash,2", "twins"),
        ("Elm,Oak,1\n\uff25\uff4c\uff4d,Ash,2", "twins"),
        ("t,a>b,b>c\n1,2,3\n2,4,5\nTotal,6,8", "'Total' is read as a snapshot"),
    ],
)
def test_stray_spellings_and_totals_get_a_warning(file, text, doubt):
    with pytest.warns(UserWarning, match=doubt):
        wsc.read_flows(file(text))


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
        ("Malmo", "Malm\u00f6"),
    ],
)
def test_respelt_labels_are_twins(net, one, other):
    text = f"start_id,end_id\n{one},p\np,q\nq,{other}"
    with pytest.warns(UserWarning, match="twins"):
        assert len(net(text)) == 3
    assert net(text, merge="twins") == {f"{one}>p": 1, "p>q": 1, f"q>{one}": 1}
    assert len(net("6.5,6.05,1\n60,600,2\nS1,S10,3\n6,0,4")) == 4
