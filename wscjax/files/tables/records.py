"""Tables in JSON."""

import json
import re
from collections.abc import Iterable
from datetime import datetime, timedelta
from itertools import chain
from typing import Any

from wscjax.files.limits import require_few, require_json_values, require_size
from wscjax.files.tables.cells import Table, typed_table
from wscjax.files.tables.vocabulary import END_WORDS, has_word
from wscjax.files.text import parsing, quote

_JSON_START = re.compile(r'\s*(\[\s*[{\[]|\{\s*"[^"\n]*"\s*:)')
KEYED_MATRIX = "The matrix's outer keys were taken as its columns, as pandas writes by default."
_EDGE_LISTS = ("links", "edges", "flows", "data", "records")
_REMARK = re.compile(r"\s*(?:```|//|/\*).*\n")
_LINK = re.compile(r"\S\s*(?:[->→]|_to_)\s*\S")
_ROW_KEY = re.compile(r"-?\d|\(")  # A number, a date, or the levels of an index.
_EPOCH_MILLISECONDS = range(10**11, 10**13)  # From 1973 to 2286.


def is_json(text: str, name: str) -> bool:
    """Whether text begins as JSON does. JSON below a comment or a code fence is refused."""
    if (remark := _REMARK.match(text)) and _JSON_START.match(text, remark.end()):
        raise ValueError(f"{name} is JSON, which cannot hold {quote(remark[0].strip())}; delete it")
    return _JSON_START.match(text) is not None


def read_json(text: str, name: str, notes: list[str], max_bytes: int) -> Table:
    """A list of records, a record on each line, a graph with `links`, or what pandas writes."""
    require_json_values(name, text, max_bytes)
    with parsing(name, "JSON", "export it again, or as CSV"):
        try:
            document = json.loads(text)
        except json.JSONDecodeError as error:
            if error.msg != "Extra data":
                raise
            document = [json.loads(line) for line in text.split("\n") if line.strip()]
    if isinstance(document, dict) and _is_split(document):
        with parsing(name, "JSON as pandas splits it", "export it again, or as CSV"):
            rows = _split_rows(document)
        return typed_table(name, rows)
    records = _records(document, name, notes) if isinstance(document, dict) else document
    if _is_list_of(records, list):
        has_header = [_is_list_of(row, str) for row in records[:2]] == [True, False]
        return typed_table(name, records, first=-1 if has_header else 0)
    if not _is_list_of(records, dict):
        raise ValueError(f"{name} holds no list of records; export its edges as CSV")
    return record_table(records, name, max_bytes)


def record_table(records: list[dict], name: str, max_bytes: int) -> Table:
    """A row for each record, and a column for each key that any has."""
    columns = list(dict.fromkeys(chain.from_iterable(records)))
    require_size(f"{name}, as a table,", 8 * len(columns) * len(records), max_bytes)
    require_few(name, len(columns) * len(records), "cells", max_bytes)
    return typed_table(name, chain([columns], (map(record.get, columns) for record in records)))


def _records(document: dict, name: str, notes: list[str]) -> Any:
    if "incidences" in document:
        raise ValueError(f"{name} is HIF, which holds a complex but no flows; pass a table")
    if document.get("type") == "FeatureCollection":
        raise ValueError(f"{name} is GeoJSON, which is not read; export it with ogr2ogr -f CSV")
    lists = [key for key, value in document.items() if _is_list_of(value, dict)]
    lists = [key for key in lists if key in _EDGE_LISTS] or lists
    if len(lists) > 1:
        raise ValueError(f"{name} has the lists {quote(*lists)}; save that of the flows alone")
    if lists:
        return _with_names(document[lists[0]], document.get("nodes"))
    columns = list(document.values())
    if _is_list_of(columns, list) and len(set(map(len, columns))) == 1:
        return [dict(zip(document, row, strict=True)) for row in zip(*columns, strict=True)]
    if _is_list_of(columns, dict) and all(c.keys() == columns[0].keys() for c in columns):
        return _keyed_records(document, notes)
    return [document] if not any(isinstance(c, list | dict) for c in columns) else None


def _is_split(document: dict) -> bool:
    """Whether this is a frame or a series with its names, index and data apart."""
    if "columns" in document:
        return _is_list_of(document.get("data"), list)
    return document.keys() == {"name", "index", "data"} and isinstance(document["index"], list)


def _split_rows(document: dict) -> list[list]:
    """The header and the rows, with the index if it says more than the number of each row."""
    columns = document.get("columns", [document.get("name") or "value"])
    rows = document["data"] if "columns" in document else [[value] for value in document["data"]]
    index = document.get("index") or []
    # Sorting and filtering leave the numbers of the rows in any order.
    are_numbers = all(type(key) is int and key not in _EPOCH_MILLISECONDS for key in index)
    may_label = set(map(str, index)) == set(map(str, columns)) or _names_links(columns)
    if not index or index == list(range(len(rows))) or (are_numbers and not may_label):
        return [[] if columns == list(range(len(columns))) else columns, *rows]
    levels = [key if isinstance(key, list) else [key] for key in _with_dates(index)]
    pairs = zip(levels, rows, strict=True)
    if _names_ends(columns):  # Last, so that the columns keep their positions.
        return [[*columns, *[""] * len(levels[0])], *([*row, *key] for key, row in pairs)]
    header = [] if len(levels[0]) == 2 and len(columns) == 1 else [*[""] * len(levels[0]), *columns]
    return [header, *([*key, *row] for key, row in pairs)]


def _with_dates(index: list) -> list:
    """By default pandas writes a date as the milliseconds since 1970."""
    counts = [int(key) if str(key).isdecimal() else 0 for key in index]
    if not all(count in _EPOCH_MILLISECONDS and count % 60_000 == 0 for count in counts):
        return index
    return [datetime(1970, 1, 1) + timedelta(milliseconds=count) for count in counts]


def _keyed_records(document: dict, notes: list[str]) -> list[dict]:
    """An object of objects: as pandas writes by default, one for each column, or else each row."""

    def as_columns(keys: list[str]) -> int:  # How much like their names.
        return 2 if _names_ends(keys) or _names_links(keys) else not all(map(_ROW_KEY.match, keys))

    inner = list(next(iter(document.values())))
    if as_columns(inner) > as_columns(list(document)):
        rows = zip(_with_dates(list(document)), document.values(), strict=True)
        return [{"": key} | row for key, row in rows]
    if len(document.keys() & inner) > 1 and list(document) != ["0", "1", "2"]:
        notes.append(KEYED_MATRIX)
    return [
        {"": label} | {title: column[key] for title, column in document.items()}
        for label, key in zip(_with_dates(inner), inner, strict=True)
    ]


def _names_ends(columns: Iterable) -> bool:
    return all(any(has_word(str(c), end) for c in columns) for end in END_WORDS.values())


def _names_links(columns: list) -> bool:
    return 2 * sum(bool(_LINK.search(str(column))) for column in columns) > len(columns)


def _with_names(links: list[dict], nodes: Any) -> list[dict]:
    """D3 names the ends of a link by their places among the nodes, unless those have ids."""
    if not _is_list_of(nodes, dict) or any("id" in node or "name" not in node for node in nodes):
        return links
    names = {i: node["name"] for i, node in enumerate(nodes)}
    if len(set(map(str, names.values()))) < len(names):
        return links
    ends = ("source", "target")
    return [
        link | {end: names.get(link[end], link[end]) for end in ends if type(link.get(end)) is int}
        for link in links
    ]


def _is_list_of(value: Any, kind: type) -> bool:
    return isinstance(value, list) and bool(value) and all(isinstance(v, kind) for v in value)
