"""Workbooks, JSON, Parquet and TNTP, as pandas and others write them."""

import datetime
import decimal
import warnings
import zipfile

import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import parquet

import wscjax as wsc

EDGES = pd.DataFrame({"from": [*"ABC"], "to": [*"BCA"], "flow": [1.0, 2.0, 3.0]})
CYCLE = {"A>B": 1, "B>C": 2, "C>A": 3}
MONTHS = pd.to_datetime(["2024-01-01", "2024-02-01", "2024-05-01"])
WIDE = pd.DataFrame({"A>B": [1.0, 2, 3], "B>C": [4.0, 5, 6]}, MONTHS)
HEADER = ["from", "to", "flow"]


@pytest.fixture
def sheet(tmp_path):
    def save(rows, *merged):
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        for cells in merged:
            book.active.merge_cells(cells)
        book.save(tmp_path / "t.xlsx")
        return tmp_path / "t.xlsx"

    return save


@pytest.mark.parametrize("nodes", [["A", "B", "C"], [1, 2, 3]])
@pytest.mark.parametrize("corner", [0, 2])
def test_a_grouped_frame_in_a_workbook(tmp_path, nodes, corner):
    a, b, c = nodes
    pairs = [(year, *ends) for year in (2023, 2024) for ends in ((a, b), (a, c), (b, c))]
    index = pd.MultiIndex.from_tuples(pairs, names=["year", "from", "to"])
    flows = pd.DataFrame({"flow": [1, 2, 3, 4, None, 6]}, index)
    flows.to_excel(tmp_path / "t.xlsx", startrow=corner, startcol=corner)
    table = wsc.read_flows(tmp_path / "t.xlsx", empty="zero")
    assert table.snapshots == ("2023", "2024")
    assert table.flows.tolist() == [[1, 2, 3], [4, 0, 6]]


def test_merging_repeats_no_title_row_or_amount(net, sheet):
    rows = [["Flows"], HEADER, ["A", "B", 1], [], ["B", "C", 2], ["C", "A", 3]]
    assert net(sheet(rows, "A1:C1", "A3:A4", "B3:B4", "C3:C4")) == CYCLE
    rows = [[*HEADER, "remark"], ["A", "B", 1, "x"], [None, None, None, "y"], ["B", "C", 2]]
    assert net(sheet(rows, "A2:A3", "B2:B3", "C2:C3")) == {"A>B": 1, "B>C": 2}
    rows = [HEADER, ["A", "B", 1], ["B", "C"], ["C", "A", 3]]
    assert net(sheet(rows, "C2:C3")) == CYCLE | {"B>C": None}


def test_errors_and_formulas_do_no_harm_outside_labels(net, sheet):
    rows = [[*HEADER, "share"], ["A", "B", 1, "=C2/6"], ["B", "C", "#N/A", "#DIV/0!"]]
    assert net(sheet(rows)) == {"A>B": 1, "B>C": None}


@pytest.mark.parametrize("cell", ["=B2", "#N/A", "#REF!"])
@pytest.mark.parametrize("column", [0, 1, 3])
def test_an_error_or_formula_is_no_label(net, sheet, cell, column):
    rows = [[*HEADER, "year"], ["A", "B", 1, 2023], ["B", "C", 2, 2024]]
    rows[2][column] = cell
    with pytest.raises(ValueError, match=f"row 3: '{cell}' is (an error|a formula)"):
        net(sheet(rows))


@pytest.mark.parametrize(
    "rows",
    [
        [[None, *"ABC"], ["A", 0, 1, 2], ["B", 3, 0, 4], ["=D1", 5, 6, 0]],
        [["link", "flow"], ["A>B", 1], ["B>C", 2], ['=F1&">"&F2', 3]],
    ],
    ids=["matrix", "links"],
)
def test_a_formula_is_no_label_in_other_shapes(net, sheet, rows):
    with pytest.raises(ValueError, match=r"row 4: .* is a formula"):
        net(sheet(rows))


def test_a_list_is_no_label(net, tmp_path):
    EDGES.assign(to=[["B"], ["C"], ["A"]]).to_parquet(tmp_path / "t")
    with pytest.raises(ValueError, match="the column 'to' holds lists"):
        net(tmp_path / "t")


@pytest.mark.parametrize("cell", ["=B1", "#N/A"])
def test_an_error_or_formula_is_no_vertex_of_a_simplex(sheet, cell):
    with pytest.raises(ValueError, match=f"row 2: '{cell}' is (an error|a formula)"):
        wsc.read_complex(sheet([["A", "B", "C"], [cell, "C", "D"]]))


@pytest.mark.parametrize(
    ("part", "old", "new", "message"),
    [
        ("sheet1.xml", b"</row>", b"<c/>", "elements or more"),
        ("styles.xml", b"</fonts>", b"<font/>", "styles and names or more"),
    ],
)
def test_a_crowded_workbook_is_not_parsed(tmp_path, sheet, part, old, new, message):
    path = tmp_path / "crowded.xlsx"
    with zipfile.ZipFile(sheet([HEADER])) as saved, zipfile.ZipFile(path, "w") as crowded:
        for name in saved.namelist():
            more = new * 1_000_001 if name.endswith(part) else b""
            crowded.writestr(name, saved.read(name).replace(old, more + old))
    with pytest.raises(ValueError, match=f"{message}.*`max_bytes`"):
        wsc.read_flows(path, max_bytes=25_000_000)


def as_json(folder, frame, orient, dates="iso"):
    with warnings.catch_warnings(action="ignore"):  # pandas means to stop writing epochs
        frame.to_json(folder / "t.json", orient=orient, date_format=dates)
    return folder / "t.json"


@pytest.mark.parametrize("orient", ["split", "index", "columns", "table", "records", "values"])
@pytest.mark.parametrize("index", [[0, 1, 2], [9, 2, 5]])
def test_edges_in_every_orient(net, tmp_path, orient, index):
    assert net(as_json(tmp_path, EDGES.set_axis(index), orient)) == CYCLE


@pytest.mark.parametrize("orient", ["split", "index", "columns"])
@pytest.mark.parametrize(
    ("index", "dates"), [(MONTHS, "iso"), (MONTHS, "epoch"), ([2020, 2021, 2024], "iso")]
)
def test_the_times_of_an_index_in_json(tmp_path, orient, index, dates):
    table = wsc.read_flows(as_json(tmp_path, WIDE.set_axis(index), orient, dates))
    assert table.times.tolist() == [0, 1, 4]
    assert table.flows.tolist() == WIDE.to_numpy().tolist()


def test_dates_in_the_index_of_a_list_of_edges(net, tmp_path):
    frame = pd.concat([EDGES, EDGES]).set_axis(MONTHS[:2].repeat(3))
    twice = {edge: [flow, flow] for edge, flow in CYCLE.items()}
    assert net(frame) == twice
    assert net(as_json(tmp_path, frame, "split"), source=0, target=1, value=2) == twice


def test_other_frames_that_are_split(net, tmp_path):
    grouped = EDGES.set_index(["from", "to"])
    matrix = grouped["flow"].unstack(fill_value=0)
    for frame in (grouped, grouped["flow"], matrix, EDGES.set_axis([0, 1, 2], axis=1)):
        assert net(as_json(tmp_path, frame, "split")) == CYCLE


def test_a_matrix_of_objects_may_be_meant_either_way(net, tmp_path):
    matrix = EDGES.set_index(["from", "to"])["flow"].unstack(fill_value=0)
    with pytest.raises(ValueError, match=r"outer keys.*`rows`"):
        net(as_json(tmp_path, matrix, "columns"))
    assert net(as_json(tmp_path, matrix, "columns"), rows="sources") == CYCLE
    assert net(as_json(tmp_path, matrix, "index"), rows="targets") == CYCLE


OTHER_COLUMNS = {
    "list": pa.array([["a"], ["b", "c"], []]),
    "struct": pa.array([{"from": "x", "flow": 1}] * 3),
    "map": pa.array([[("k", 1)]] * 3, pa.map_(pa.string(), pa.int8())),
    "geometry": pa.array([b"\x01\x00\xff"] * 3),
    "nulls": pa.nulls(3),
    "clock": pa.array([datetime.time(1)] * 3),
    "interval": pa.array(pd.Series(pd.interval_range(0, 3))),
}


@pytest.mark.parametrize("kind", OTHER_COLUMNS)
def test_unused_columns_of_parquet(net, tmp_path, kind):
    table = pa.table(EDGES.to_dict("list")).add_column(0, "more", OTHER_COLUMNS[kind])
    parquet.write_table(table, tmp_path / "t", row_group_size=2)
    assert net(tmp_path / "t") == CYCLE
    assert net(tmp_path / "t", source=1, target=2, value=3) == CYCLE


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (pa.binary(), {}),
        (pa.binary(1), {}),
        (pa.large_string(), {}),
        (pa.string_view(), {}),
        (pa.dictionary(pa.int8(), pa.string()), {}),
        (pa.string(), {"use_dictionary": False, "column_encoding": {"from": "DELTA_BYTE_ARRAY"}}),
    ],
    ids=str,
)
def test_labels_of_every_type_in_parquet(net, tmp_path, kind, options):
    ends = {end: pa.array(list(EDGES[end])).cast(kind) for end in ("from", "to")}
    flows = [decimal.Decimal(f"{flow}.000") for flow in (1, 2, 3)]
    parquet.write_table(pa.table(ends | {"flow": flows}), tmp_path / "t", **options)
    assert net(tmp_path / "t") == CYCLE


def test_labels_that_are_no_text(net, tmp_path):
    parquet.write_table(pa.table({"from": [b"\xff"], "to": [b"\xfe"], "flow": [1]}), tmp_path / "t")
    assert net(tmp_path / "t") == {"ff>fe": 1}


@pytest.mark.parametrize(
    ("index", "first"),
    [
        (MONTHS.to_period("M"), "2024-01"),
        (pd.PeriodIndex(["2024Q1", "2024Q2", "2025Q1"], freq="Q", name="quarter"), "2024Q1"),
        (pd.RangeIndex(2020, 2023, name="year"), "2020"),
    ],
    ids=["months", "quarters", "range"],
)
def test_the_index_of_a_frame_in_parquet(tmp_path, index, first):
    WIDE.set_axis(index).to_parquet(tmp_path / "t")
    table = wsc.read_flows(tmp_path / "t")
    assert table.snapshots[0] == first
    assert table.flows.tolist() == WIDE.to_numpy().tolist()


TRIPS = "<NUMBER OF ZONES> 3\n<END OF METADATA>\n\nOrigin \t1\n 1 : 0.0; 2 : 8.0;\n 3 : 0.0;\n"


def test_the_trips_of_tntp(net):
    assert net(TRIPS + "~ remark\nOrigin 2\n1:2.5;3:6\n\nOrigin 3\n") == {"1>2": 5.5, "2>3": 6}
    with pytest.raises(ValueError, match="line 8: '3 :' is not like"):
        net(TRIPS + "Origin 2\n 1 : 2.0; 3 :")
