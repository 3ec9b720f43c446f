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
        ("year;month;day;hour", ["2023;12;31;23", "2024;1;1;0", "2024;1;1;1"]),
    ],
)
def test_columns_that_make_one_time(read, header, labels):
    assert read(labels, header) == ([0, 1, 2], [0, 1, 2])


def test_ambiguous_days_and_months(read):
    labels = ["05/01/2024", "03/02/2024", "04/03/2024"]
    with pytest.warns(UserWarning, match="ambiguous.*`dates` to day-first or month-first"):
        assert read(labels) == ([1, 2, 0], None)
    assert read(labels, dates="day-first")[0] == [0, 1, 2]
    assert read(labels, dates="month-first")[0] == read(labels, dates="text")[0] == [1, 2, 0]
    with pytest.raises(ValueError, match="not all month-first dates"):
        read(["13/01/2024"], dates="month-first")
    with pytest.warns(UserWarning, match="fit no one spelling"):
        read(["13/01/2024", "01/14/2024"])


def test_missing_steps_and_names_that_are_no_times(read):
    assert read(["2024-01-01", "2024-01-02", "2024-01-03", "2024-01-06"])[1] == [0, 1, 2, 5]
    assert read(["run2", "run10", "test"]) == ([0, 1, 2], None)
