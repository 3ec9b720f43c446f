"""Parquet, as a header and then rows of values."""

import io
import json
from collections.abc import Iterable, Iterator
from typing import Any

from wscjax.core.optional import require
from wscjax.files.limits import require_few, require_size
from wscjax.files.tables.unusable import unusable
from wscjax.files.text import parsing, quote

_REMEDY = "export it again, or as CSV"
_ROWS_AT_ONCE = 1024
_DELTA_ENCODINGS = {"DELTA_BYTE_ARRAY", "DELTA_LENGTH_BYTE_ARRAY"}


def parquet_values(data: bytes, name: str, max_bytes: int) -> Iterator[Iterable[object]]:
    """The columns of a Parquet file, with the index that pandas may have put there first."""
    parquet = require("pyarrow.parquet", "reading Parquet", "parquet")
    with parsing(name, "Parquet", _REMEDY):
        facts = parquet.read_metadata(io.BytesIO(data))
        _require_room(facts, name, max_bytes)
        file = parquet.ParquetFile(io.BytesIO(data), read_dictionary=_repeating_columns(facts))
        schema = file.schema_arrow
        columns = list(zip(schema.names, _read_columns(file, name, max_bytes), strict=True))
        index = (schema.pandas_metadata or {}).get("index_columns", [])
        columns.sort(key=lambda column: column[0] not in index)
        for level in index:  # Of evenly spaced whole numbers, pandas stores only the range.
            if isinstance(level, dict) and level["name"] is not None:
                numbers = range(level["start"], level["stop"], level["step"])
                if len(numbers) == facts.num_rows:
                    columns.insert(0, (str(level["name"]), list(numbers)))
    yield ["" if title.startswith("__index_level_") else title for title, _ in columns]
    yield from zip(*(values for _, values in columns), strict=True)


def _require_room(facts: Any, name: str, max_bytes: int) -> None:
    groups = [facts.row_group(i) for i in range(facts.num_row_groups)]
    rows = max(facts.num_rows, sum(group.num_rows for group in groups))
    row_bytes = sum(max(8, facts.schema.column(j).length) for j in range(facts.num_columns))
    size = max(rows * row_bytes, sum(group.total_byte_size for group in groups))
    require_size(f"{name}, unpacked,", size, max_bytes)
    require_few(name, rows * facts.num_columns, "cells", max_bytes)


def _repeating_columns(facts: Any) -> list[int]:
    """Those to read as dictionaries, in which a long text that many rows repeat is held once."""
    groups = [facts.row_group(i) for i in range(facts.num_row_groups)]
    return [
        j
        for j in range(facts.num_columns)
        if all(_DELTA_ENCODINGS.isdisjoint(group.column(j).encodings) for group in groups)
    ]


def _read_columns(file: Any, name: str, max_bytes: int) -> list[list]:
    """The values of each column. Lists and records have no bounded size, and are not unpacked."""
    fields = list(file.schema_arrow)
    flat = [field.name for field in fields if not _is_nested(field)]
    found: dict[str, list[list]] = {title: [[] for _ in range(flat.count(title))] for title in flat}
    size = 0
    for batch in file.iter_batches(_ROWS_AT_ONCE, columns=list(found), use_threads=False):
        for title, namesakes in found.items():
            for values, j in zip(namesakes, batch.schema.get_all_field_indices(title), strict=True):
                cells, cell_bytes = _python(batch.column(j), batch.field(j))
                values += cells
                size += cell_bytes
                require_size(f"{name}, only partly unpacked,", size, max_bytes)
    columns = []
    for field in fields:
        if _is_nested(field):
            problem = (
                f"{name}: the column {quote(field.name)} holds lists or records, which cannot be "
                "labels; convert it to text"
            )
            columns.append([unusable("[...]", problem)] * file.metadata.num_rows)
        else:
            columns.append(found[field.name].pop(0))
    return columns


def _is_nested(field: Any) -> bool:
    return getattr(field.type, "storage_type", field.type).num_fields > 0


def _python(array: Any, field: Any) -> tuple[list, int]:
    """The values of an Arrow array, and the bytes that they take."""
    if hasattr(array, "dictionary"):
        used = array.indices.drop_null().unique()
        distinct, size = _python(array.dictionary.take(used), field)
        values = dict(zip(used.to_pylist(), distinct, strict=True))
        return list(map(values.get, array.indices.to_pylist())), size
    if frequency := _frequency(array, field):
        period = require("pandas", "reading periods from Parquet").Period
        ordinals = array.to_pylist()
        texts = {n: str(period(ordinal=n, freq=frequency)) for n in set(ordinals) - {None}}
        return list(map(texts.get, ordinals)), array.nbytes
    return [as_text(v) if isinstance(v, bytes) else v for v in array.to_pylist()], array.nbytes


def _frequency(array: Any, field: Any) -> str | None:
    """That of pandas' periods. Their type is known to Arrow only once pandas has used it."""
    marks = field.metadata or {}
    if marks.get(b"ARROW:extension:name") == b"pandas.period":
        return json.loads(marks[b"ARROW:extension:metadata"])["freq"]
    return getattr(array.type, "freq", None)


def as_text(value: bytes) -> str:
    """Bytes as the text that they spell in UTF-8, or else in hexadecimal."""
    try:
        return value.decode()
    except UnicodeDecodeError:
        return value.hex()
