"""Snapshots in time order, and their steps."""

import pytest

import wscjax as wsc


@pytest.fixture
def read(file):
    def read(labels, header="date", **options):
        rows = [f"{label};a;b;{i}\n" for i, label in enumerate(labels)]
        table = wsc.read_flows(file(f"{header};from;to;flow\n" + "".join(rows[::-1])), **options)
        return table.flows[:, 0].tolist(), None if table.times is None else table.times.tolist()

    return read


@pytest.mark.parametrize(
    "labels",
    [
        "31/12/2023|01/01/2024|02/01/2024",
        "12/31/2023|1/1/2024|1/2/2024",
        "01.12.2023|01.01.2024|01.02.2024",
        "31/12/23|31/01/24|29/02/24",
        "31-Dec-23|1-Jan-24|2-Jan-24",
        "December 31st, 2023|January 1st, 2024|January 2nd, 2024",
        "Sun, 31 Dec 2023|Mon, 01 Jan 2024|Tue, 02 Jan 2024",
        "20231231|20240101|20240102",
        "March|April|May",
        "Aug|Sept|Oct",
        "Dec 2023|Jan 2024|Feb 2024",
        "Dec-23|Jan-24|Feb-24",
        "12/2023|01/2024|02/2024",
        "2023M12|2024M01|2024M02",
        "Q4 2023|Q1 2024|Q2 2024",
        "2023Q4|2024Q1|2024Q2",
        "2023-W52|2024-W01|2024-W02",
        "Wednesday|Thursday|Friday",
        "11:00 AM|12:00 PM|1:00 PM",
        "1/13/2024 11:30 PM|1/14/2024 12:00 AM|1/14/2024 12:30 AM",
        "2024-10-27T02:30+02:00|2024-10-27T02:00+01:00|2024-10-27T02:30+01:00",
        "2024-10-27 02:30 CEST|2024-10-27 02:00 CET|2024-10-27 02:30 CET",
        "2024-01-01T23:00:00Z|2024-01-01T24:00:00Z|2024-01-02T01:00:00.000Z",
        "13.01.2024 23:00 - 14.01.2024 00:00|14.01.2024 00:00 - 14.01.2024 01:00|14.01.2024 01:00",
        "8|10|12",
        "Januar|Februar|M\u00e4rz",
        "d\u00e9cembre 2023|janvier 2024|f\u00e9vrier 2024",
        "08/01/2024|05/02/2024|04/03/2024",
        "01/08/2024|02/05/2024|03/04/2024",
        "2024-01-31|1 Feb 2024|February 2, 2024",
        "30.01.2024|2024-01-31|20240201",
        "2023-12|Jan 2024|02/2024",
        "2024-01-01T00:00+01:00|2024-01-01T01:00|2024-01-01T02:00+01:00",
        "202311|202312|202401",
        "2023.11|2023.12|2024.01",
        "202311.0|202312.0|202401.0",
        "202351|202352|202401",
        "20233|20234|20241",
        "2024013123|2024020100|2024020101",
        "2024013123|2024013124|2024020101",
        "202401312330|202402010000|202402010030",
        "20240131235959|20240201000000|20240201000001",
        "2024-01-31T23|2024-02-01T00|2024-02-01T01",
        "2024-01-31 23h|2024-02-01 00h|2024-02-01 01h",
        "20240131T2300|20240201T0000|20240201T0100",
        "20240131T233000Z|20240201T000000Z|20240201T003000Z",
        "20240131 23:00|20240201 00:00|20240201 01:00",
        "20240131_23|20240201_00|20240201_01",
        "2024-03-31T01+01|2024-03-31T03+02|2024-03-31T04+02",
        "1706742000|1706745600|1706749200",
        "2024-03-30 00:00+01:00|2024-03-31 00:00+01:00|2024-04-01 00:00+02:00",
        "2024-03-29T23:00Z|2024-03-30T23:00Z|2024-03-31T22:00Z",
        "2024-02-01 00:00+01:00|2024-03-01 00:00+01:00|2024-04-01 00:00+02:00",
        "2024-01-31T23:00Z|2024-02-29T23:00Z|2024-03-31T22:00Z",
        "2024-10-28 00:00-04:00|2024-11-04 00:00-05:00|2024-11-11 00:00-05:00",
        "2024-03-30 18:00+01:00|2024-03-31 00:00+01:00|2024-03-31 06:00+02:00",
        "2024-11-03 01:00 EDT|2024-11-03 01:00 EST|2024-11-03 02:00 EST",
    ],
)
def test_usual_spellings(read, labels):
    assert read(labels.split("|")) == ([0, 1, 2], [0, 1, 2])


@pytest.mark.parametrize(
    ("header", "labels"),
    [
        ("year;month", ["2023;Dec", "2024;Jan", "2024;Feb"]),
        ("year;quarter", ["2023;4", "2024;1", "2024;2"]),
        ("date;time", ["31/01/2024;23:00", "01/02/2024;0:00", "01/02/2024;1:00"]),
        ("year;quarter", ["2023;Q4", "2024;Q1", "2024;Q2"]),
        ("year;week", ["2020;52", "2020;53", "2021;1"]),
        ("year;month;day", ["2024;1;1", "2024;2;1", "2024;3;1"]),
        ("date;time", ["2024-01-31;23:00", "2024-01-31;24:00", "2024-02-01;01:00"]),
        ("date;time", ["20240131;2330", "20240201;0", "20240201;30"]),
        (
            "date;time",
            ["2024-10-27;02:00+02:00", "2024-10-27;02:00+01:00", "2024-10-27;03:00+01:00"],
        ),
        ("year;month;day;hour", ["2023;12;31;23", "2024;1;1;0", "2024;1;1;1"]),
    ],
)
def test_columns_that_make_one_time(read, header, labels):
    assert read(labels, header) == ([0, 1, 2], [0, 1, 2])


def test_ambiguous_days_and_months(read):
    labels = ["05/01/2024", "03/02/2024", "04/03/2024"]
    with pytest.raises(ValueError, match=r"ambiguous.*`dates` to day-first or month-first"):
        read(labels)
    assert read(labels, dates="day-first")[0] == [0, 1, 2]
    assert read(labels, dates="month-first")[0] == read(labels, dates="text")[0] == [1, 2, 0]
    with pytest.raises(ValueError, match="not all month-first dates"):
        read(["13/01/2024"], dates="month-first")
    with pytest.raises(ValueError, match="`dates` to text"):
        read(["13/01/2024", "01/14/2024"])


def test_missing_steps_and_names_that_are_no_times(read):
    days = ["2024-01-01", "2024-01-02", "2024-01-03", "2024-01-06"]
    assert read(days, absent="zero")[1] == [0, 1, 2, 5]
    assert read(["run2", "run10", "test"]) == ([0, 1, 2], None)


@pytest.mark.parametrize(
    "spellings",
    [
        ("2024-05-01T1{}:00+01:00", "2024-05-01T0{}:00-09:00"),
        ("2024-05-01 1{}:00", "2024-05-01T1{}:00:00"),
        ("2024-05-01 1{}:00 CEST", "2024-05-01 0{}:00 PST"),
    ],
)
def test_one_instant_is_one_snapshot(net, spellings):
    here, there = spellings
    rows = [f"{here.format(h)},a,b,{50 + h}\n{there.format(h)},b,a,20\n" for h in range(3)]
    assert net("time,from,to,mw\n" + "".join(rows)) == {"a>b": [30, 31, 32]}


def test_labels_that_differ_in_more_than_spelling_stay_apart(read):
    assert read(["2024-01-01 (dry)", "2024-01-01 (wet)"]) == ([0, 1], None)
    with pytest.raises(ValueError, match=r"has an offset from UTC, but .* has none"):
        read(["2024-01-01 00:00+01:00", "2024-01-01 00:00"])


def test_uneven_times_are_true_times(read):
    clocks = ["00:00", "00:10", "00:20", "00:45", "01:02"]
    assert read([f"2024-01-01 {clock}" for clock in clocks])[1] == [0, 1, 2, 4.5, 6.2]
    days = [f"2024-01-0{day} 0{8 + day % 2}:00" for day in range(1, 5)]
    assert read(days)[1] == pytest.approx([0, 1, 48 / 23, 71 / 23], abs=1e-4)


@pytest.mark.parametrize("stray", ["NaN", "#REF!", "2024-01-04?", "2024-Q1"])
def test_a_stray_cell_among_times_is_named(read, stray):
    labels = ["2024-01-01", "2024-01-02", "2024-01-03", stray]
    with pytest.raises(ValueError, match=r"not spelt like the other times.*`dates`"):
        read(labels)
    assert read(labels, dates="text")[1] is None


def test_the_option_reaches_a_later_column_and_the_steps_of_paths(settled):
    rows = "dry,05/01/2024,a,b,1\ndry,03/02/2024,a,b,2"
    text = "scenario,date,from,to,flow\n" + rows
    assert settled(text, "ambiguous", snapshot="scenario,date") == {"a>b": [1, 2]}
    assert settled("user,date,page\np,05/01/2024,a\np,03/02/2024,b", "ambiguous") == {"a>b": 1}
