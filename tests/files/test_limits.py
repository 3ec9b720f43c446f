"""Small files that unfold into more than memory holds, and large ones that must still be read."""

import csv
import gzip
import io
import json
import struct
import tracemalloc
import zipfile

import numpy as np
import pandas as pd
import pytest

import wscjax as wsc
from wscjax.files.tables.formats import read_table

LIMIT = 25_000_000  # As `max_bytes`, it allows a million cells.
METHODS = [zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA]
PLY = (
    b"ply\nformat binary_little_endian 1.0\nelement face %d\nproperty list %s uchar v\nend_header\n"
)


def refusal(reader, path, message, **options):
    """The peak of Python's memory while the reader refuses the file."""
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=message):
            reader(path, **options)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def zipped(members, method):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", method) as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return buffer.getvalue()


CROWDED = {
    "rows.csv": ("from,to,flow\n", "a,b,1\n", 400_000, "cells"),
    "spaces.txt": ("", "a b 1\n", 400_000, "cells"),
    "empty-cells.csv": ("from,to,flow\n", "," * 99 + "\n", 20_000, "cells"),
    "empty-lines.csv": ("", "\n", 2_000_000, "lines"),
    "old-mac.csv": ("", "\r", 2_000_000, "lines"),
    "one-line.csv": ('5" pipe', ",", 2_000_000, "length"),
    "net.tntp": ("<END OF METADATA>\n", "1:2;3\n", 400_000, "cells"),
    "rows.json": ('[["\\""]', ",[1,2,3]", 400_000, "values"),
    "lines.jsonl": ("", '{"a":1,"b":2,"c":3}\n', 400_000, "values"),
    "hif.json": ('{"incidences":[', "{},", 600_000, "values"),
    "faces.obj": ("", "f 1 2 3\n", 600_000, "words"),
    "empty.off": ("OFF\n", "\n", 2_000_000, "lines"),
    "list.simplices": ("", "1 2 3\n", 400_000, "cells"),
}


@pytest.mark.parametrize("name", CROWDED)
def test_crowded_files_are_refused_before_they_are_parsed(tmp_path, name):
    head, row, rows, things = CROWDED[name]
    path = tmp_path / f"{name}.gz"
    path.write_bytes(gzip.compress((head + row * rows).encode(), 1))
    is_complex = name.endswith(("hif.json", ".obj", ".off", ".simplices"))
    reader = wsc.read_complex if is_complex else wsc.read_flows
    assert refusal(reader, path, f"{things}.* limit .*`max_bytes`", max_bytes=LIMIT) < 1.5 * LIMIT


def test_a_stray_quotation_mark_hides_no_cells(tmp_path):
    (tmp_path / "t.csv").write_text('from,to,flow\n5" pipe,b,1\n' + ("," * 99 + "\n") * 20_000)
    with pytest.raises(ValueError, match="cells or more, over the limit of 1,000,000"):
        wsc.read_flows(tmp_path / "t.csv", max_bytes=LIMIT)


def test_the_cells_of_parquet_are_counted(tmp_path):
    pd.DataFrame(np.ones((400_000, 3)), columns=[*"abc"]).to_parquet(tmp_path / "t")
    assert refusal(wsc.read_flows, tmp_path / "t", "1,200,000 cells", max_bytes=LIMIT) < LIMIT


@pytest.mark.parametrize(
    "data",
    [
        PLY % (3_000_000, b"uchar") + bytes(3_000_000),
        PLY % (1, b"uint") + struct.pack("<I", 3_000_000) + bytes(3_000_000),
    ],
    ids=["many rows", "one long row"],
)
def test_the_numbers_of_a_binary_mesh_are_counted(tmp_path, data):
    (tmp_path / "m.ply").write_bytes(data)
    assert refusal(wsc.read_complex, tmp_path / "m.ply", "`max_bytes`", max_bytes=LIMIT) < LIMIT


def test_a_limit_just_above_the_size_of_a_file_still_reads_it(tmp_path):
    size = (tmp_path / "t.csv").write_text("from,to,flow\n" + "a,b,1\n" * 1000)
    assert wsc.read_flows(tmp_path / "t.csv", max_bytes=size).flows.tolist() == [[1000]]


def test_separators_within_text_are_no_cells(tmp_path):
    records = [{"from": "a", "to": "b", "flow": 1, "shape": '",' * 3000}] * 400
    (tmp_path / "t.json").write_text(json.dumps(records))
    pd.DataFrame(records).to_csv(tmp_path / "t.csv", index=False)
    for name in ("t.json", "t.csv"):
        assert len(read_table(tmp_path / name, [], max_bytes=LIMIT)) == 401


@pytest.mark.parametrize("delimiter", ",;\t")
@pytest.mark.parametrize("place", [0, 2, 3])
def test_a_long_cell(tmp_path, delimiter, place):
    frame = pd.DataFrame({"from": [*"ab"], "to": [*"bc"], "flow": [1.5, 2]})
    frame.insert(place, "geometry", "LINESTRING (" + "13.4050 52.5200, " * 9000 + "0 0)")
    frame.to_csv(tmp_path / "t.csv", sep=delimiter, index=False)
    usual = csv.field_size_limit()
    assert wsc.read_flows(tmp_path / "t.csv").flows.tolist() == [[1.5, 2]]
    assert csv.field_size_limit() == usual


@pytest.mark.parametrize("method", METHODS)
def test_every_method_of_zip_is_read_and_checked(tmp_path, method):
    data = zipped({"t.csv": "a,b,1\n" * 1000}, method)
    (tmp_path / "t.zip").write_bytes(data)
    assert wsc.read_flows(tmp_path / "t.zip").flows.tolist() == [[1000]]
    checksum = data[14:18]
    (tmp_path / "t.zip").write_bytes(data.replace(checksum, bytes(4)))
    with pytest.raises(ValueError, match="damaged"):
        wsc.read_flows(tmp_path / "t.zip")


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("reader", "member"),
    [(wsc.read_flows, "t.csv"), (wsc.load, "wscjax.json")],
    ids=["table", "record"],
)
def test_a_zip_takes_no_more_than_it_declares(tmp_path, method, reader, member):
    size = 20_000_000
    data = zipped({member: b"\n" * size}, method)
    path = tmp_path / "t.zip"
    path.write_bytes(data)
    assert refusal(reader, path, "unpacked, takes 20,000,000 bytes", max_bytes=10**6) < size / 10
    path.write_bytes(data.replace(struct.pack("<I", size), struct.pack("<I", 1000)))
    assert refusal(reader, path, "damaged", max_bytes=10**6) < size / 2


def saved(path, value, *arrays):
    members = {"wscjax.json": json.dumps({"version": 1, "value": value})}
    for number, array in enumerate(arrays):
        np.save(content := io.BytesIO(), array)
        members[f"{number}.npy"] = content.getvalue()
    path.write_bytes(zipped(members, zipfile.ZIP_DEFLATED))
    return path


def test_a_saved_document_of_too_many_values(tmp_path):
    path = saved(tmp_path / "r", [[]] * 600_000)
    assert refusal(wsc.load, path, "values or more.*`max_bytes`", max_bytes=LIMIT) < LIMIT


@pytest.mark.parametrize(
    ("counts", "table", "message"),
    [((10**9, 0), (1, 1), "stack of complexes.*`max_bytes`"), ((1,), (10**9, 0), "do not match")],
)
def test_empty_arrays_of_vast_length_in_a_saved_complex(tmp_path, counts, table, message):
    fields = {"counts": {"numpy": "0.npy"}, "simplices": [{"numpy": "1.npy"}], "labels": None}
    record = {"record": "Complex", "fields": fields}
    path = saved(tmp_path / "r", record, np.ones(counts, int), np.zeros(table, int))
    assert refusal(wsc.load, path, message) < LIMIT


def test_a_chunk_of_a_sweep_is_not_unpacked_without_a_bound(tmp_path):
    (tmp_path / "chunk-0.npz").write_bytes(zipped({"index.npy": ""}, zipfile.ZIP_BZIP2))
    with pytest.raises(ValueError, match="packed anew"):
        wsc.load(tmp_path)
