"""What is the sum of the others is left out, and what is only called so is kept."""

import numpy as np
import pandas as pd
import pytest

import wscjax as wsc

TRADE = "from,to,x\na,b,3\na,c,4\nb,c,2\nb,a,9\nc,a,11\nc,b,6\n"
NET = {"b>a": 6, "c>a": 7, "c>b": 4}
OUT = "a,{0},7\nb,{0},11\nc,{0},17\n"
IN = "{0},a,20\n{0},b,9\n{0},c,6\n"


@pytest.mark.parametrize("name", ["World", "Total", "All countries", "TOTAL (all)", "\u4e16\u754c"])
@pytest.mark.parametrize("rows", [OUT, IN, OUT + IN + "{0},{0},35\n"])
def test_a_node_that_is_the_sum_of_the_others(net, name, rows):
    assert net(TRADE + rows.format(name)) == NET
    assert len(net(TRADE + rows.format(name), drop="none")) == 6


def test_a_total_of_more_than_the_table_lists(net, settled):
    more = "a,{0},70\nb,{0},110\nc,{0},170\n"
    assert net(TRADE + more.format("World")) == NET
    assert settled(TRADE + more.format("Total"), "'Total' may be a node or the total") == NET
    assert len(net(TRADE + more.format("Rest of world"))) == 6


def test_the_world_of_a_reporter_with_imports_and_exports(net):
    rows = "a,b,{0},{1}\na,c,{0},{2}\na,World,{0},{3}\n"
    text = "reporter,partner,flow,usd\n" + rows.format("Export", 5, 7, 12)
    assert net(text + rows.format("Import", 1, 2, 3)) == {"a>b": 4, "a>c": 5}


@pytest.mark.parametrize("name", ["Total", "Total Harbour", "All Saints", "World", "Sum"])
def test_a_place_that_is_only_called_a_total(net, name):
    found = net(TRADE + f"a,{name},1\nb,{name},40\n{name},c,2\n")
    assert found == NET | {f"a>{name}": 1, f"b>{name}": 40, f"{name}>c": 2}
    assert len(net(f"from,to,x\na,{name},5\na,b,2\n{name},b,1\nb,a,1")) == 3
    matrix = f",a,{name},c\na,0,9,2\n{name},1,0,7\nc,6,5,0\n"
    assert net(matrix) == {f"a>{name}": 8, "c>a": 4, f"{name}>c": 2}


def test_the_supply_follows_a_total_that_is_left_out(file):
    table = wsc.read_flows(file(TRADE + OUT.format("World")), supply=file("a,b,c,World\n1,2,-3,0"))
    assert table.supply.tolist() == [[1, 2, -3]]


@pytest.mark.parametrize(
    "text",
    [
        "month,a>b,b>c\n2024-01,1,5\n2024-02,2,7\nTotal,3,12",
        "month,a>b,b>c\nGrand Total,3,12\n2024-01,1,5\n2024-02,2,7",
        "month,a>b,b>c\n2024-01,1,5\n2024-02,2,7\nTotal 2024,3,12",
        "year,month,a>b,b>c\n2023,12,1,5\n2023,Total,1,5\n2024,1,2,7\n2024,Total,2,7",
        "scenario,from,to,x\nday,a,b,1\nday,b,c,5\nnight,a,b,2\nnight,b,c,7\nAll,a,b,3\nAll,b,c,12",
        "from,to,2023,2024,Total\na,b,1,2,3\nb,c,5,7,12",
        "month,from,to,x\n1,a,b,1\n1,b,c,5\n2,a,b,2\n2,b,c,7\nTotal,,,15",
    ],
)
def test_a_snapshot_that_is_the_sum_of_the_others(net, text):
    assert net(text) == {"a>b": [1, 2], "b>c": [5, 7]}


def test_snapshots_that_are_no_total(net, settled):
    months = "month,a>b,b>c\n2024-01,1,5\n2024-02,2,7\n2024-03,3,12\n"
    right = {"a>b": [1, 2, 3], "b>c": [5, 7, 12]}
    assert net(months) == net(months + "2024,6,24") == net(months + "Jahr,6,24") == right
    assert settled(months + "Total,60,80", "'Total' is not spelt like the other times") == right
    assert net(months + "Mean,2,8", drop="Mean") == right
    assert net("scenario,a>b,b>c,c>d\nlow,1,2,3\nmid,2,4,6\ntop,3,6,9")["a>b"] == [1, 2, 3]
    assert net("year,a>b\n2020,1\n2021,2\n2022,4\n2020-2022,7") == {"a>b": [1, 2, 4]}
    assert net("scenario,a>b\nNone,1\nPartial,2\nTotal,9") == {"a>b": [1, 2, 9]}


def grouped(column, groups, years=(2020, 2021)):
    rows = (
        f"{year},{link},{group},{value * scale}\n"
        for year in years
        for link, scale in (("a,b", 1), ("b,c", 10))
        for group, value in groups.items()
    )
    return f"year,from,to,{column},value\n" + "".join(rows)


@pytest.mark.parametrize(
    ("column", "groups"),
    [
        ("sex", {"M": 5, "F": 7}),
        ("sex", {"M": 6, "F": 6}),
        ("sex", {"M": 5, "F": 7, "Total": 12}),
        ("sex", {"T": 12, "M": 5, "F": 7}),
        ("sex", {"Both sexes": 12, "M": 5}),
        ("product", {"All commodities": 12, "wheat": 5, "rice": 4}),
        ("sector", {"Total": 12, "farming": 5, "of which wheat": 4, "mining": 7}),
        ("line", {"1": 6, "2": 6}),
        ("sex,age", {"M,y": 2, "M,o": 3, "M,All": 5, "F,y": 3, "F,o": 4, "F,All": 7}
         | {"All,y": 5, "All,o": 7, "All,All": 12}),
    ],
)  # fmt: skip
def test_groups_add_up_once(net, column, groups):
    assert net(grouped(column, groups)) == {"a>b": [12, 12], "b>c": [120, 120]}


def test_a_total_group_needs_no_times_and_no_value(net):
    assert net("from,to,mode,x\na,b,rail,5\na,b,road,7\na,b,Total,12") == {"a>b": 12}
    text = grouped("sex", {"M": 5, "F": 7, "Total": 12}).replace("Total,120", "Total,")
    assert net(text)["b>c"] == [120, 120]


@pytest.mark.parametrize(
    ("column", "groups"),
    [
        ("unit", {"head": 5, "crates": 700}),
        ("kind", {"kg": 5, "EUR": 700}),
        ("element", {"Weight": 5, "Worth": 700}),
        ("type", {"actual": 5, "day-ahead forecast": 7}),
    ],
)
def test_measures_that_do_not_add_up(net, settled, column, groups):
    text = grouped(column, groups)
    assert settled(text, "do not add up; set `where`") == {"a>b": [5, 5], "b>c": [50, 50]}
    last, value = list(groups.items())[-1]
    assert net(text, where={column: last})["a>b"] == [value, value]


def test_units_that_differ_between_links(net, settled):
    assert settled("from,to,flow,unit\na,b,5,MW\nb,c,7000,kW", "units 'MW', 'kW'") == {"a>b": 5}
    assert settled("t,a>b [MW],b>c [MW],c>d [kW]\n1,5,6,7", "is not in MW") == {"a>b": 5, "b>c": 6}
    assert net("from,to,usd,currency\na,b,5,EUR\nb,c,7,GBP") == {"a>b": 5, "b>c": 7}


def test_where_chooses_rows_of_any_shape(net):
    text = "from,to,mode,x\na,b,rail,5\na,b,road,7\na,b,air,1"
    assert net(text, where=["mode=rail", "mode=air"], snapshot="none") == {"a>b": 6}
    assert net("unit,from,a,b\nt,a,0,5\nt,b,1,0\n$,a,0,70\n$,b,9,0", where="unit=t") == {"a>b": 4}
    for where, message in (("mode", "write COLUMN=TEXT"), ("mode=sea", "one such as 'rail'")):
        with pytest.raises(ValueError, match=message):
            net(text, where=where)


def test_random_sparse_trade_is_read_as_written(file):
    """Small whole numbers and heavy tails make coincidences likely."""
    rng = np.random.default_rng(0)
    for scale in (3, 30, 3000) * 8:
        amounts = np.ceil(scale * rng.lognormal(0, 1.5, (4, 5, 5))) * (rng.random((4, 5, 5)) < 0.4)
        rows = [f"{2020 + t},{a},{b},{x:.0f}\n" for (t, a, b), x in np.ndenumerate(amounts) if x]
        table = wsc.read_flows(file("year,exporter,importer,value\n" + "".join(rows)))
        a, b = np.array(table.labels, int)[wsc.simplices(table.complex, 1)].T
        np.testing.assert_array_equal(table.flows, amounts[:, a, b] - amounts[:, b, a])


def trade(flows, names):
    """The `(years, sources, targets)` array as a list of edges."""
    rows = (
        f"{2020 + t},{names[a]},{names[b]},{x}\n" for (t, a, b), x in np.ndenumerate(flows) if x
    )
    return "year,from,to,value\n" + "".join(rows)


PLACES = ["DE", "FR", "IT", "CH", "UK", "US", "EU27", "Core", "Total"]
MEMBERS = np.r_[np.eye(6), [[1, 1, 1, 0, 0, 0], [1, 1, 0, 0, 0, 0], [1] * 6]]
GROSS = np.random.default_rng(0).integers(20, 900, (3, 6, 6)) * (1 - np.eye(6))


@pytest.mark.parametrize(
    ("flows", "sources", "targets"),
    [
        (GROSS[:1], 7, 7),
        (GROSS, 6, 7),
        (GROSS, 7, 6),
        (GROSS, 6, 9),
        (GROSS - 400 * (1 - np.eye(6)), 6, 8),
        (GROSS / 7, 8, 8),
    ],
    ids=["one year", "as a target", "as a source", "nested", "signed", "fractions"],
)
def test_a_subtotal_is_left_out(net, flows, sources, targets):
    summed = MEMBERS[:sources] @ flows @ MEMBERS[:targets].T
    assert net(trade(summed, PLACES)) == net(trade(flows, PLACES))


def test_a_subtotal_in_a_matrix_or_with_few_sums(net, settled):
    summed = MEMBERS[:7] @ GROSS[0] @ MEMBERS[:7].T
    matrix = pd.DataFrame(summed, PLACES[:7], PLACES[:7])
    assert net(matrix) == net(matrix.iloc[:6, :6]) != net(matrix, drop="none")
    few = "us,de,40\nus,fr,9\nus,eu,49\ncn,de,7\ncn,fr,21\ncn,eu,28\njp,de,3\njp,fr,30\njp,eu,33\n"
    assert len(settled(few + "us,cn,70\njp,cn,50\ncn,us,90", "'eu' may be a node or the")) == 8


def test_flows_in_fixed_proportions_are_no_subtotal(net):
    supply = np.random.default_rng(0).integers(100, 900, 12)
    rows = [f"{t},{4 * x},{3 * x},{x},{9 * x + t}\n" for t, x in enumerate(supply)]
    assert len(net("t,dam>a,dam>b,dam>c,dam>d\n" + "".join(rows))) == 4
