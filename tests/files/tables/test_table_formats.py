"""The forms in which people and programs save one and the same table."""

import datetime
import gzip
import subprocess
import sys
import unicodedata
import zipfile

import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import wscjax as wsc
from wscjax.files.tables import delimited

CLEAN = "day,from,to,flow\n2024-01-31,Genève,NA,1207.5\n2024-01-31,Zürich,NA,-98\n"
EXPECTED = (("Genève", "NA", "Zürich"), ("2024-01-31",), [[1207.5, 98]])
SEMICOLONS = CLEAN.replace(",", ";")
DAY = datetime.date(2024, 1, 31)
ROWS = [["day", "from", "to", "flow"], [DAY, "Genève", "NA", 1207.5], [DAY, "Zürich", "NA", -98]]


@pytest.fixture
def read(tmp_path):
    def read(content, name="flows.csv", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        table = wsc.read_flows(tmp_path / name, **options)
        return table.labels, table.snapshots, table.flows.tolist()

    return read


@pytest.fixture
def workbook(tmp_path):
    def save(edit=None, **sheets):
        """The bytes of a workbook; `edit` replaces a piece of the XML of its sheets."""
        book = openpyxl.Workbook()
        book.remove(book.active)
        for title, rows in sheets.items():
            page = book.create_sheet(title)
            for row in rows:
                page.append(row)
        book.save(tmp_path / "saved")
        with (
            zipfile.ZipFile(tmp_path / "saved") as saved,
            zipfile.ZipFile(tmp_path / "edited", "w", zipfile.ZIP_DEFLATED) as edited,
        ):
            for name in saved.namelist():
                xml = saved.read(name).replace(b" />", b"/>").replace(b"<v></v>", b"<v/>")
                if edit and "worksheets/" in name:
                    assert edit[0] in xml
                    xml = xml.replace(*edit)
                edited.writestr(name, xml)
        return (tmp_path / "edited").read_bytes()

    return save


FORMS = {
    **{codec: CLEAN.encode(codec) for codec in ("utf-8", "utf-8-sig")},
    **{f"separator {mark!r}": CLEAN.replace(",", mark) for mark in (";", "\t", "|", "  ", ", ")},
    **{f"line end {end!r}": CLEAN.replace("\n", end) for end in ("\r\n", "\r", ",\n", "\n \n,,\n")},
    "decomposed accents": unicodedata.normalize("NFD", CLEAN),
    "quoted": '"' + CLEAN.strip().replace(",", '","').replace("\n", '"\n"') + '"',
    "declared separator": "sep=:\n" + CLEAN.replace(",", ":"),
    "title": "Flows from A to B in 2024,,,\nExported,2024\n\n" + CLEAN,
    "title and spaces": "All flows from here to there\n" + CLEAN.replace(",", " "),
    "group names": "when,where,where,what\n" + CLEAN,
    "comments": "# made up, by hand, today\n" + CLEAN + "% the end\n",
    "code fence": f"```csv\n{CLEAN}```\n",
    "decimal comma": SEMICOLONS.replace("1207.5", "1207,5"),
    "thousands points": SEMICOLONS.replace("1207.5", "1.207,5"),
    "thousands spaces": SEMICOLONS.replace("1207.5", "1\u202f207,5"),
    "thousands apostrophes": SEMICOLONS.replace("1207.5", "1'207.5"),
    "thousands commas": CLEAN.replace("1207.5", '"1,207.5"'),
    **{f"minus {m}": CLEAN.replace("-98", m) for m in ("\u221298", "(98)", "98-", "-9.8E+01")},
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_result(read, form):
    assert read(FORMS[form]) == EXPECTED


@pytest.mark.parametrize(
    ("text", "labels", "flow"),
    [
        ("New York City,Los Angeles,1.5", ("Los Angeles", "New York City"), -1.5),
        ("a;b;1,5", ("a", "b"), 1.5),
        ("a\tb\t1,5", ("a", "b"), 1.5),
        ('"a z" b 1.125', ("a z", "b"), 1.125),
        ("Trips\n#a,b,2", ("#a", "b"), 2),
    ],
)
def test_files_without_a_header(read, text, labels, flow):
    assert read(text) == (labels, ("0",), [[flow]])


@pytest.mark.parametrize(
    "text",
    [
        "From To Volume Capacity Cost\n2 1 4.5 6\n",
        "<NUMBER OF NODES> 9\n<END OF METADATA>\n\n~ Tail Head Volume Cost ;\n 2 1 : 4.5 6 ;\n",
    ],
)
def test_tntp(read, text):
    assert read(text, "x.TNTP") == (("1", "2"), ("0",), [[-4.5]])
    with pytest.raises(ValueError, match="3 cells where the first link has 4"):
        read(text + "3 4.5 6\n", "x.tntp")


def test_terminal_colours_shift_no_column(read):
    text = "\x1b[1;32mFrom To Volume Cost\x1b[0m\n1 2 4.5 9\n"
    assert read(text, "x.tntp") == (("1", "2"), ("0",), [[4.5]])


@pytest.mark.parametrize(
    ("encoding", "places"),
    [
        ("cp1252", "Zürich Conceição Århus"),
        ("cp1250", "Łódź Gdańsk Wrocław"),
        ("cp1251", "Москва Казань Самара"),
        ("gbk", "北京 上海 广州"),
        ("cp932", "さいたま 横浜 札幌"),
        ("cp949", "서울 부산 대구"),
        ("cp950", "臺北 高雄 新竹"),
        ("utf-16-le", "a b c"),
        ("utf-16", "a b c"),
    ],
)
def test_another_encoding_is_refused_until_it_is_given(read, encoding, places):
    a, b, c = places.split()
    data = f"from,to,flow\n{a},{b},1\n{b},{c},2\n".encode(encoding)
    with pytest.raises(ValueError, match=r'line \d: .*set `encoding`.*"CSV UTF-8"'):
        read(data)
    assert set(read(data, encoding=encoding)[0]) == {a, b, c}


@pytest.mark.parametrize(
    ("cell", "point", "comma"), [("1,234", 1234, 1.234), ("1.234", 1.234, 1234)]
)
def test_an_ambiguous_number_needs_decimal(read, cell, point, comma):
    text = f"a;b;7\nb;c;{cell}"
    with pytest.raises(ValueError, match=f"line 2: '{cell}' may be .* set `decimal`"):
        read(text)
    assert [read(text, decimal=mark)[2] for mark in ".,"] == [[[7, point]], [[7, comma]]]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "is empty"),
        ("# nothing\n", {}, "no rows of data"),
        ("from,to,flow\n", {}, "no rows of data"),
        ("from,to,flow\na,b,1,5", {}, "line 2: 4 cells .* quotation marks"),
        ("from,to,flow,\na,b,1,5,", {}, "line 2: 5 cells"),
        ("a, b, 1\nb, c, 1,5", {}, "line 2: 4 cells"),
        ("day,from,to,flow\n1,2,3", {}, "line 2: 3 cells .* the header has 4"),
        ("a,b\nb,c,1\nc,d,1", {}, "line 2: 3 cells"),
        ("a,b,1\nfrom,to,flow\nb,c,2", {}, "line 1: data above the header"),
        (CLEAN + CLEAN, {}, "line 4: 'flow' is not a number"),
        ('a,b,1\n"b,c,2\nc,d,3', {}, "line 2: .* quotation mark"),
        ("a;b;1,5\nb;c;2.5", {}, "line 2: '2.5' has another decimal mark than '1,5' on line 1"),
        ("a;b;1,5", {"decimal": "."}, "change `decimal`"),
        *[
            (f"from,to,flow\na,b,{cell}", {}, "line 2: .* is not (a number|finite)")
            for cell in ("inf", "1e999", "#DIV/0!", "12 kg", "1_0", "10²", "1 2", "-", "(-1)")
        ],
        (CLEAN.encode() + b"2024,\xe9,b,1", {}, "line 4: byte 0xe9 is not valid utf-8"),
        ("a,b,1\nb\0,c,1", {}, "line 2: a NUL"),
        (gzip.compress(b"a,b,1", mtime=0)[:-6], {}, "damaged"),
        (b"PK\x03\x04 cut short", {}, "damaged"),
        (CLEAN, {"encoding": "klingon"}, "`encoding` 'klingon' is unknown"),
        (CLEAN, {"decimal": "comma"}, "`decimal` must be"),
        (CLEAN, {"delimiter": "::"}, "`delimiter` must be"),
        (CLEAN, {"sheet": 0}, "not a workbook"),
    ],
)
def test_what_cannot_be_read_is_refused(read, content, options, message):
    with pytest.raises(ValueError, match=message) as error:
        read(content, **options)
    assert "\n" not in str(error.value)


def test_a_given_delimiter(read):
    assert read("a,1,x\tb,2,y\t3", delimiter="tab") == (("a,1,x", "b,2,y"), ("0",), [[3]])


def test_a_missing_file(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"absent\.csv"):
        wsc.read_flows(tmp_path / "absent.csv")


def test_workbooks(read, workbook):
    assert read(workbook(data=ROWS), "flows.xlsx") == EXPECTED
    assert read(workbook(data=[["Title"], [], *([None, *row] for row in ROWS)])) == EXPECTED
    assert read(workbook(data=[["#", *row] for row in ROWS])) == EXPECTED
    assert read(workbook(about=[["Read me"]], data=ROWS)) == EXPECTED
    assert read(workbook((b'ref="A1:D3"', b'ref="A1:D2"'), data=ROWS)) == EXPECTED
    typed = workbook(data=[[1, 2, 1.234], [2, 3, "2,5"]])
    assert read(typed) == (("1", "2", "3"), ("0",), [[1.234, 2.5]])


def test_the_choice_of_a_sheet(read, workbook):
    book = workbook(one=ROWS, two=[["a", "b", 1]])
    assert read(book) == EXPECTED
    with pytest.raises(ValueError, match="sheets '2023', '2024'; set `sheet`"):
        read(workbook(**{"2023": ROWS, "2024": ROWS}))
    assert [read(book, sheet=sheet)[0] for sheet in ("two", 1, "1")] == [("a", "b")] * 3
    with pytest.raises(ValueError, match=r"no sheet 'three'.*'one', 'two'"):
        read(book, sheet="three")


def test_a_formula_needs_a_saved_result(read, workbook):
    rows = [*ROWS[:2], [DAY, "Zürich", "NA", "=2-100"]]
    assert read(workbook((b"<v/>", b"<v>-98</v>"), data=rows)) == EXPECTED
    with pytest.raises(ValueError, match="row 3: '=2-100' is not a number"):
        read(workbook(data=rows))


def test_small_workbooks_that_unfold_into_large_ones(read, workbook):
    padded = workbook((b"<sheetData>", b"<sheetData>" + b" " * 1_000_000), data=ROWS)
    with pytest.raises(ValueError, match=r"unpacked.*`max_bytes`"):
        read(padded, max_bytes=100_000)
    with pytest.raises(ValueError, match=r"empty cells.*`max_bytes`"):
        read(workbook((b'r="D2"', b'r="XFD2"'), data=ROWS), max_bytes=100_000)


def test_libraries_load_only_when_they_are_used(tmp_path):
    """In a new process, where Parquet's periods also meet a pandas that has not been used."""
    (tmp_path / "f.csv").write_text("a,b,1")
    months = pd.period_range("2024-01", periods=2, freq="M")
    pd.DataFrame({"month": months, "a>b": [1, 2]}).to_parquet(tmp_path / "periods")
    code = """
import sys, wscjax.files.tables.writing
print("jax" in sys.modules)
wscjax.read_flows(sys.argv[1] + "/f.csv")
wscjax.extract_signal, wscjax.to_frame, wscjax.plot_complex
print(set(sys.modules) & {"pandas", "openpyxl", "networkx", "toponetx", "xgi", "gudhi"})
print(*wscjax.read_flows(sys.argv[1] + "/periods").snapshots)
"""
    output = subprocess.check_output([sys.executable, "-c", code, tmp_path], text=True)
    assert output.split() == ["False", "set()", "2024-01", "2024-02"]


@settings(derandomize=True, database=None, deadline=None)
@given(st.lists(st.sampled_from([*',;\t \n\n"#.-1a', "from,to,flow\n", "a,b,1\n"]), max_size=20))
def test_any_text_gives_numbers_or_a_one_line_refusal(tmp_path_factory, pieces):
    path = tmp_path_factory.getbasetemp() / "any.csv"
    path.write_text("".join(pieces))
    try:
        table = wsc.read_flows(path)
        assert table.flows.shape == (len(table.snapshots), table.complex.sizes[1])
    except ValueError as error:
        assert str(error).startswith(str(path)) and "\n" not in str(error)


def test_decimal_commas_between_spaces_need_no_header(net):
    assert net("a b 1,5\nb c 2,5\nc a 3,5\n") == {"a>b": 1.5, "b>c": 2.5, "c>a": 3.5}


def test_a_table_of_several_blocks(file, monkeypatch):
    """A text is numbered anew in each block, and a row may lie in two."""
    monkeypatch.setitem(vars(delimited), "_BLOCK", 7)
    rows = "".join(f'{t},"a\nz",b,{t + 0.5}\n{t}, b ,c,{t * t}\n' for t in range(9))
    table = wsc.read_flows(file("step,from,to,flow\n" + rows + '9,b,c,\n9,"a\nz",b,1'))
    assert table.flows[:9].tolist() == [[t + 0.5, t * t] for t in range(9)]
    assert table.first_gap.endswith("line 29")
