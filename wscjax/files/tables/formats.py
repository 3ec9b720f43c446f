"""From a file of any format that is read, or from a pandas frame, to a `Table`."""

import io
import os
from dataclasses import replace
from typing import Any

import numpy as np

from wscjax.core.optional import require
from wscjax.files.graphs.reading import graph_format, read_graph
from wscjax.files.limits import MAX_BYTES, require_few, require_lines, require_size
from wscjax.files.tables.cells import Table, Unusable, as_cell, table_of
from wscjax.files.tables.delimited import read_delimited, read_tntp
from wscjax.files.tables.records import is_json, read_json, record_table
from wscjax.files.tables.vocabulary import END_WORDS, words
from wscjax.files.tables.workbooks import read_sheet
from wscjax.files.text import decode, parsing, quote
from wscjax.files.unpacking import File, is_zip, open_file, plain_name
from wscjax.files.unsupported import refuse_known

_MESHES = (".obj", ".off", ".ply", ".stl", ".msh", ".vtk", ".vtu", ".vtp")


def is_table(source: object) -> bool:
    """Whether `read_table` takes `source`: a path, or a pandas frame or series."""
    return isinstance(source, str | os.PathLike) or hasattr(source, "reset_index")


def read_table(
    source: Any,
    notes: list[str],
    max_bytes: int = MAX_BYTES,
    encoding: str | None = None,
    delimiter: str | None = None,
    sheet: str | int | None = None,
) -> Table:
    """Read a file, whose content tells its kind, or a frame."""
    if isinstance(source, str | os.PathLike):
        source = open_file(source, max_bytes, sheet)
        if source.suffix in _MESHES:
            raise ValueError(
                f"{source.name} is a mesh, which holds no flows; read it with read_complex"
            )
    if isinstance(source, File):
        return replace(_file_table(source, notes, max_bytes, encoding, delimiter), notes=notes)
    if not is_table(source):
        raise TypeError(f"expected a path or a pandas frame, but got {type(source).__name__}")
    return replace(_frame_table("the frame", source), notes=notes)


def _file_table(
    file: File, notes: list[str], max_bytes: int, encoding: str | None, delimiter: str | None
) -> Table:
    name, data, sheet = file
    if not (kind := graph_format(data)):
        refuse_known(plain_name(name), data)
    if is_zip(data):
        return read_sheet(file, notes, max_bytes)
    if sheet is not None:
        raise ValueError(f"{name} is not a workbook; leave `sheet` out")
    if kind:
        graph = read_graph(data, name, kind, encoding, max_bytes)
        edges = [given | {"source": tail, "target": head} for tail, head, given in graph.edges]
        points = () if graph.positions is None else zip(graph.nodes, graph.positions, strict=True)
        table = record_table(edges, name, max_bytes)
        return replace(table, undirected=not graph.directed, positions=dict(points) or None)
    if data.startswith(b"PAR1\x15"):
        return _frame_table(name, _read_parquet(data, name, max_bytes))
    require_lines(name, data, max_bytes)
    text = decode(data, name, encoding)
    if delimiter is None and is_json(text, name):
        return read_json(text, name, notes, max_bytes)
    if delimiter is None and (file.suffix == ".tntp" or "<END OF METADATA>" in text[:9999]):
        return read_tntp(text, name, max_bytes)
    return read_delimited(text, name, delimiter, max_bytes)


def _read_parquet(data: bytes, name: str, max_bytes: int) -> Any:
    """The frame in a file, unless the file declares more than `max_bytes` allows."""
    parquet = require("pyarrow.parquet", "reading Parquet", "parquet")
    pandas = require("pandas", "reading Parquet", "parquet")
    with parsing(name, "Parquet", "export it again, or as CSV"):
        facts = parquet.read_metadata(io.BytesIO(data))
        groups = [facts.row_group(i) for i in range(facts.num_row_groups)]
        columns = [facts.schema.column(j) for j in range(facts.num_columns)]
        values = [group.column(j) for group in groups for j in range(len(columns))]
        size = facts.num_rows * sum(max(8, column.length) for column in columns)
        size = max(size, sum(group.total_byte_size for group in groups))
        require_size(f"{name}, unpacked,", size, max_bytes)
        require_few(name, sum(chunk.num_values for chunk in values), "cells", max_bytes)
        # As a dictionary, a long text that many rows repeat is held once.
        coded = [chunk.path_in_schema for chunk in values if chunk.has_dictionary_page]
        frame = pandas.read_parquet(io.BytesIO(data), read_dictionary=coded)
    for title in {column.path.split(".")[0] for column in columns if column.path != column.name}:
        if title in frame:
            problem = f"{name}: the column {quote(title)} holds lists or records; make it text"
            frame[title] = pandas.Series(Unusable("[...]", problem), frame.index, object)
    return frame


def _frame_table(name: str, frame: Any) -> Table:
    """The names of the columns, if they have any, then the rows.

    The index counts too if it has a name or dates, or labels the rows of a matrix, a wide table
    or pandapower's results.
    """
    if frame.ndim == 1 or any(frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    elif _has_names(frame) and _has_labels_in_index(frame):
        frame = frame.rename_axis(index="").reset_index(allow_duplicates=True)
    elif _has_names(frame) and (
        frame.index.dtype.name.startswith(("datetime", "period")) or "p_from_mw" in frame.columns
    ):
        frame = frame.assign(**{"": frame.index})  # Last, so that the columns keep their positions.
    texts: list[str] = []
    codes = np.empty((1 + len(frame), frame.shape[1]), int)
    is_named = _has_names(frame)
    for j, (title, column) in enumerate(frame.items()):
        if column.dtype.kind != "O" or column.dtype.name in ("str", "string", "category"):
            places, values = column.factorize()  # A missing value has the place -1.
        else:
            places, values = np.where(column.notna(), np.arange(len(frame)), -1), column
        codes[:, j] = len(texts) + np.r_[0, places + 2]
        texts += [str(title).strip() * is_named, "", *map(as_cell, values.astype(object))]
    widths = np.full(len(codes), frame.shape[1])
    return table_of(name, texts, codes.ravel(), widths, np.arange(-1, len(frame)))


def _has_names(frame: Any) -> bool:
    return list(frame.columns) != list(range(frame.shape[1]))


def _has_labels_in_index(frame: Any) -> bool:
    if frame.index.nlevels > 1:
        return False
    numeric = all(dtype.kind in "iuf" for dtype in frame.dtypes)
    has_ends = any(not END_WORDS["source"].isdisjoint(words(str(name))) for name in frame.columns)
    is_matrix = frame.index.isin(frame.columns).sum() > 1
    return is_matrix or (numeric and frame.index.dtype.kind not in "iu" and not has_ends)
