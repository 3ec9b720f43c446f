"""Rows and steps that a time series lacks, or has twice."""

import numpy as np
import pytest

import wscjax as wsc


def long(rows):
    return "time,from,to,mw\n" + "".join(f"2025-06-01 0{h}:00,{a},{b},{x}\n" for h, a, b, x in rows)


def hours(source, target, values):
    return [(h, source, target, x) for h, x in enumerate(values) if x is not None]


def test_the_absent_rows_of_a_meter_are_gaps(net, file):
    text = long(hours("a", "b", [7, 8, 9, 6, 6]) + hours("b", "c", [3, None, 4, None, 2]))
    assert net(text) == {"a>b": [7, 8, 9, 6, 6], "b>c": [3, None, 4, None, 2]}
    assert "lacks 2 rows" in " ".join(wsc.read_flows(file(text)).notes)
    assert net(text, absent="zero")["b>c"] == [3, 0, 4, 0, 2]
    assert net(text, absent="unobserved") == {"a>b": [7, 8, 9, 6, 6], "b>c": [3, None, 4, None, 2]}
    assert net(text, absent="unobserved", directed=True)["b>c"] == [3, None, 4, None, 2]
    with pytest.raises(ValueError, match=r"\('b', 'c'\) has no value in .*01:00.*`absent`"):
        wsc.read_flows(file(text), absent="unobserved").require_complete()


def test_one_absent_way_is_a_gap_only_where_both_are_usual(net):
    both = long(hours("a", "b", [70, 80, None, 60]) + hours("b", "a", [1, 2, 3, 4]))
    assert net(both) == net(both, absent="unobserved") == {"a>b": [69, 78, None, 56]}
    either = long(hours("a", "b", [7, None, 9, None]) + hours("b", "a", [None, 2, None, 4]))
    assert net(either) == net(either, absent="unobserved") == {"a>b": [7, -2, 9, -4]}


def patchy(header, times, values):
    """A link that is always there, and one with these values."""
    rows = (
        f"{t},a,b,{40 + 7 * m}\n" + f"{t},b,c,{x}\n" * (x is not None)
        for m, (t, x) in enumerate(zip(times, values, strict=True))
    )
    return header + "\n" + "".join(rows)


DAYS = [f"2025-06-0{day}" for day in range(2, 8)]
YEARS = range(2015, 2021)


@pytest.mark.parametrize(
    ("header", "times", "values", "absent"),
    [
        ("date,from,to,flow", DAYS, [50, 51, None, 53, 54, 55], None),
        ("date,from,to,flow", DAYS, [50, None, None, None, 54, 55], None),
        ("date,from,to,flow", DAYS, [-50, None, None, None, 4, 55], None),
        ("date,from,to,flow", DAYS, [0, None, None, None, 4, 55], None),
        ("date,from,to,count", DAYS, [500, 510, None, 480, 490, 505], None),
        ("date,from,to,Q (m3/s)", DAYS, [None, None, None, None, 4, 55], None),
        ("year,from,to,flow", YEARS, [50, 51, None, 53, 54, 55], None),
        ("year,from,to,value", YEARS, [900, None, None, None, 4, 55], 0),
        ("year,exporter,importer,value", YEARS, [50, 51, None, 53, 54, 55], 0),
        ("date,from,to,trips", DAYS, [50, 51, None, 53, 54, 55], 0),
        ("date,from,to,count", DAYS, [1, 3, None, 2, 1, 1], 0),
    ],
)
def test_the_kind_of_table_says_what_an_absent_row_is(net, header, times, values, absent):
    sign = -1 if values[0] == -50 else 1
    found = net(patchy(header, times, values))["b>c" if sign > 0 else "c>b"]
    assert found == [absent if x is None else sign * x for x in values]


def test_absent_rows_that_may_be_either(settled):
    text = patchy("date,from,to,flow", DAYS, [900, None, None, None, 4.5, 55])
    assert settled(text, "lacks 3 rows.*`absent`")["b>c"] == [900, 0, 0, 0, 4.5, 55]


def test_samples_and_trips_lack_nothing(net):
    rows = "1,a,b,5\n1,b,c,1\n2,a,b,4\n3,a,b,2\n3,b,c,6\n5,a,b,1\n"
    assert net("scenario,from,to,x\n" + rows)["b>c"] == [1, 0, 6, 0]
    assert net("day,from,to,x\n" + 2 * rows, count=True)["b>c"] == [2, 0, 2, 0]


@pytest.mark.parametrize(
    "labels",
    [
        "2025-06-01 22:00|2025-06-01 23:00|2025-06-02 00:00|2025-06-02 01:00|2025-06-02 02:00",
        "2025-06-01T00:00:00Z|2025-06-01T00:15:00Z|2025-06-01T00:30:00Z|2025-06-01T00:45:00Z"
        "|2025-06-01T01:00:00Z",
        "2025-03-27 00:00+01:00|2025-03-28 00:00+01:00|2025-03-29 00:00+01:00"
        "|2025-03-30 00:00+01:00|2025-03-31 00:00+02:00",
        "2023-10-31|2023-11-30|2023-12-31|2024-01-31|2024-02-29",
        "2023-10|2023-11|2023-12|2024-01|2024-02",
        "202310|202311|202312|202401|202402",
        "28.01.2025|29.01.2025|30.01.2025|31.01.2025|01.02.2025",
        "2000|2005|2010|2015|2020",
    ],
)
def test_absent_steps_are_named_and_are_gaps(file, labels):
    names = labels.split("|")
    path = file("time,a>b\n" + "".join(f"{names[m]},{m + 1}\n" for m in (0, 1, 2, 4)))
    assert wsc.read_flows(path, absent="zero").flows.tolist() == [[1], [2], [3], [5]]
    table = wsc.read_flows(path)
    assert table.snapshots == tuple(names)
    assert table.times.tolist() == [0, 1, 2, 3, 4]
    np.testing.assert_array_equal(table.flows[:, 0], [1, 2, 3, np.nan, 5])


def test_weekends_and_uneven_times_are_no_absent_steps(net):
    days = "date,a>b\n" + "".join(f"2025-06-{day:02},{day}\n" for day in (4, 5, 6, 9, 10))
    assert net(days) == {"a>b": [4, 5, 6, 9, 10]}
    assert net("t,a>b\n0,1\n7,2\n100,3\n111,4", absent="unobserved") == {"a>b": [1, 2, 3, 4]}


def test_nights_holidays_and_years_of_trade_are_no_absent_steps(net):
    office = [f"2025-06-0{day} {hour:02}:00" for day in (2, 3, 4) for hour in range(6, 22)]
    working = [f"2025-06-{day:02}" for day in (4, 5, 6, 10, 11, 12, 13, 16)]
    for times in (office, working):
        assert net("time,a>b\n" + "".join(f"{t},5\n" for t in times)) == {"a>b": [5] * len(times)}
    years = (2015, 2016, 2017, 2019)
    trade = "year,exporter,importer,value\n" + "".join(f"{year},a,b,{year}\n" for year in years)
    assert (
        net(trade)
        == net("from,to,2015,2016,2017,2019\na,b,2015,2016,2017,2019")
        == {"a>b": list(years)}
    )


def test_an_absent_step_does_not_stop_a_decomposition(file):
    table = wsc.read_flows(file(long(hours("a", "b", [7, 8, None, 6, 5]))))
    assert wsc.explain(table).edges.flow.tolist() == [7, 8, 6, 5]


def test_too_many_absent_steps_are_refused(net):
    with pytest.raises(ValueError, match="`max_bytes`"):
        net("t,a>b\n0,1\n1,2\n40000000,3", absent="unobserved")


@pytest.mark.parametrize("directed", [False, True])
def test_an_hour_that_comes_twice(net, settled, directed):
    text = long([*hours("a", "b", [10, 20, 30, 50]), (2, "a", "b", 40)])
    cause = "several rows at '2025-06-01 02:00'.*`repeats`"
    assert settled(text, cause, directed=directed) == {"a>b": [10, 20, 35, 50]}
    assert net(text, repeats="sum", directed=directed) == {"a>b": [10, 20, 70, 50]}


def test_overlapping_exports_count_once_and_further_trips_add_up(net):
    text = long(hours("a", "b", [10, 20, 30, 50]) + hours("a", "b", [None, None, 30, 50]))
    wide = "t,a>b\n1,10\n2,20\n3,30\n3,30\n4,50"
    assert net(text) == net(wide) == {"a>b": [10, 20, 30, 50]}
    trips = text.replace("mw", "passengers") + "2025-06-01 02:00,a,b,4"
    assert net(trips) == {"a>b": [10, 20, 64, 100]}


@pytest.mark.parametrize(
    "others",
    [
        hours("b", "c", [40, 44, 48]) + hours("c", "b", [-39, -42, -45]),
        hours("b", "c", [40, 44, 48]) + hours("c", "b", [-9, -80, 3]),
        [row for end in "cdef" for row in hours("b", end, [4, 5, 6])],
    ],
    ids=["all lines", "a bad meter", "one line of five"],
)
def test_both_ends_report(net, others):
    text = long(hours("a", "b", [105, 210, -95]) + hours("b", "a", [-95, -190, 105]) + others)
    assert net(text)["a>b"] == net(text, repeats="mean")["a>b"] == [100, 200, -100]
    assert net(text, repeats="sum")["a>b"] == [200, 400, -200]


def test_one_end_stands_in_for_the_other(net, file):
    text = long(
        hours("a", "b", [101, 102, "", 104, 105]) + hours("b", "a", [-99, -100, -98, None, -99])
    )
    assert net(text) == {"a>b": [100, 101, 98, 104, 102]}
    assert wsc.read_flows(file(text)).weights is None


def test_both_ends_report_in_one_direction(net, settled):
    text = long(hours("a", "b", [103, 206, 52]) + hours("a", "b", [97, 194, 48]))
    assert settled(text, "listed twice") == {"a>b": [100, 200, 50]}
    named = "t,from,to,by,mw\n1,a,b,a,103\n1,a,b,b,97\n2,a,b,a,52\n2,a,b,b,48"
    assert net(named) == {"a>b": [100, 50]}


def test_gross_flows_of_one_size_are_not_two_reports(net):
    text = long(hours("a", "b", [105, 210, 99]) + hours("b", "a", [95, 200, 98]))
    assert net(text) == {"a>b": [10, 10, 1]}


@pytest.mark.parametrize(
    "name",
    [
        "electricity/flows_2024.csv",
        "flights/flights-airport.csv",
        "grids/ieee30_flows.csv",
        "grids/ieee118_test.csv",
    ],
)
@pytest.mark.parametrize("directed", [False, True])
def test_clean_real_tables_raise_no_doubt(shared, name, directed):
    assert wsc.read_flows(shared / "data" / name, directed=directed).observed.all()
