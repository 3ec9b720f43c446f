"""Parquet, as a pandas frame."""

import io
from typing import Any

from wscjax.core.optional import require
from wscjax.files.limits import require_few, require_size
from wscjax.files.tables.unusable import unusable
from wscjax.files.text import parsing, quote


def read_parquet(data: bytes, name: str, max_bytes: int) -> Any:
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
            frame[title] = pandas.Series(unusable("[...]", problem), frame.index, object)
    return frame
