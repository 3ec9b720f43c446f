"""Marks of missing values."""

import numpy as np
import pandas as pd
import pytest

import wscjax as wsc


def series(mark, first=(120, 135, 110, 128, 140), second=(-40, 25, 31, -12, 8, 17)):
    cells = [*first[:2], mark, *first[2:]]
    return "t;a>b;b>c\n" + "".join(
        f"{t};{x};{y}\n" for t, (x, y) in enumerate(zip(cells, second, strict=True))
    )


@pytest.mark.parametrize(
    ("cell", "mark"),
    [
        ("-999999.0", -999999),
        ("-999", "-999"),
        ("9999", 9999.0),
        ("-999,9", "-999.9"),
        ("-9998", -9998),
        ("-32768", -32768),
        ("1e+20", "1e20"),
        ("9.96921e36", 9.96921e36),
    ],
)
def test_a_code_among_small_numbers_is_a_gap(net, cell, mark):
    assert net(series(cell))["a>b"] == [120, 135, None, 110, 128, 140]
    assert net(series(cell), missing=mark)["a>b"] == [120, 135, None, 110, 128, 140]
    assert net(series(cell), missing=[mark], empty="zero")["a>b"] == [120, 135, 0, 110, 128, 140]
    assert None not in net(series(cell), missing="none")["a>b"]


def test_a_code_stands_out_on_its_own_edge_by_its_sign_or_by_recurring(net):
    assert net(series(-999, second=(-4000, 2500, 3100, -1200, 800, 1700)))["a>b"][2] is None
    assert net(series(-9999, first=(5000, 5300, 4800, 5100, 4900)))["a>b"][2] is None
    wide = series(-999, first=(1500, -999, -2100, -999, 800), second=(40, 2500, -1300, 12, 8, 17))
    assert net(wide)["a>b"] == [1500, None, None, -2100, None, 800]
    scores = "home,away,home_score,away_score\na,b,2,1\nb,c,0,3\nc,a,-99,-99"
    assert net(scores) == {"b>a": 1, "b>c": 3}
    assert net("a,b,5\nb,c,-9999") == {"a>b": 5, "b>c": None}
    both = net(series(-9999, second=(40, 25, -8888, -12, 8, 17)), missing=-9999)
    assert both["a>b"][2] is both["b>c"][2] is None


def test_a_code_that_may_be_an_amount_is_refused(settled):
    counts = "".join(f"hub,n{i},{100 * i}\n" for i in range(30))
    assert settled(counts + "a,b,-1", "line 31: -1 may be an amount")["a>b"] is None
    assert settled(series(999), "999 may be an amount")["a>b"][2] is None


@pytest.mark.parametrize("value", [250_000, 1e6, 3e12, -250_000, -1])
def test_a_large_value_that_is_no_code_is_real(net, value):
    assert net(series(value))["a>b"][2] == value


def test_a_code_among_its_like_is_real(net):
    assert net(series(999, first=(1200, 850, 1100, 930, 1010)))["a>b"][2] == 999
    assert net(series(-999, first=(1200, -850, -1100, 930, 10)))["a>b"][2] == -999
    assert net(series(999, second=(4, 2500, 31, 12, 8, 17)))["a>b"][2] == 999


@pytest.mark.parametrize("mark", ["<5", "*", "x", "(D)", "n.a.", "suppressed", "1-4", "\u226410"])
def test_suppressed_cells_of_a_matrix(net, mark):
    text = f",p,q,r\np,0,40,{mark}\nq,15,0,{mark}\nr,9,6,0"
    with pytest.raises(ValueError, match=r"line 2: .* is not a number.*`missing`") as refusal:
        net(text)
    assert repr(mark) in str(refusal.value)
    assert net(text, missing=mark) == {"p>q": 25, "p>r": None, "q>r": None}


def test_a_mark_is_no_mark_in_a_label_and_beats_the_dash_of_a_matrix(net, file):
    assert net("from,to,flow\n0,1,5\n1,2,0", missing=0) == {"0>1": 5, "1>2": None}
    assert net(",p,q,r\np,0,4,-\nq,1,0,2\nr,3,0,0", missing="-")["p>r"] is None
    frame = pd.DataFrame({"from": ["a", "b"], "to": ["b", "c"], "flow": [2.0, -7.0]})
    np.testing.assert_array_equal(wsc.read_flows(frame, missing=-7).flows, [[2, np.nan]])
    assert "No cell has the mark '-5'" in " ".join(wsc.read_flows(frame, missing=-5).notes)


def test_a_link_that_has_only_marks_is_not_dropped(net):
    text = "t,a>b,b>c,c>d\n1,4,7,M\n2,5,3,M"
    with pytest.raises(ValueError, match="'M' is not a number"):
        net(text)
    assert net(text, missing="M")["c>d"] == [None, None]
