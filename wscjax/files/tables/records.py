"""JSON records, Parquet and the edges of a graph, as a header and then rows of values."""

import io
import json
import re
from collections.abc import Iterable, Iterator
from typing import Any

from wscjax.files.graphs import Graph
from wscjax.files.text import parsing, quote, require_size
from wscjax.optional import require

Values = Iterator[Iterable[object]]

JSON_START = re.compile(r'\s*(\[\s*[{\[]|\{\s*"[^"\n]*"\s*:)')
_EDGE_LISTS = ("links", "edges", "flows", "data", "records")


def json_values(text: str, name: str, max_bytes: int) -> Values:
    """A list of records, a record on each line, a graph with `links`, or what pandas writes."""
    with parsing(name, "JSON", "export it again, or as CSV"):
        try:
            document = json.loads(text)
        except json.JSONDecodeError as error:
            if error.msg != "Extra data":
                raise
            document = [json.loads(line) for line in text.split("\n") if line.strip()]
    records = _records(document, name) if isinstance(document, dict) else document
    if _is_list_of(records, list):
        return iter([records[0], *records[1:]] if _is_header(records) else [(), *records])
    if not _is_list_of(records, dict):
        raise ValueError(f"{name} holds no list of records; export its edges as CSV")
    return _record_values(records, name, max_bytes)


def graph_values(graph: Graph, name: str, max_bytes: int) -> Values:
    """A row for each edge, with its attributes."""
    records = [given | {"source": u, "target": v} for u, v, given in graph.edges]
    return _record_values(records, name, max_bytes)


def parquet_values(data: bytes, name: str, max_bytes: int) -> Values:
    """The columns of a Parquet file, with the index that pandas may have put there first."""
    parquet = require("pyarrow.parquet", "reading Parquet", "parquet")
    remedy = "export it again, or as CSV"
    with parsing(name, "Parquet", remedy):
        facts = parquet.read_metadata(io.BytesIO(data))
        packed = sum(facts.row_group(i).total_byte_size for i in range(facts.num_row_groups))
    size = max(packed, 8 * facts.num_rows * facts.num_columns)
    require_size(f"{name}, unpacked,", size, max_bytes)
    with parsing(name, "Parquet", remedy):
        # As dictionaries, a long text that many rows repeat is held once.
        table = parquet.ParquetFile(io.BytesIO(data), read_dictionary=facts.schema.names).read()
        index = (table.schema.pandas_metadata or {}).get("index_columns", [])
        names = sorted(table.column_names, key=lambda column: column not in index)
        columns = [[v for chunk in table[n].chunks for v in _python(chunk)] for n in names]
    yield ["" if n.startswith("__index_level_") else n for n in names]
    yield from zip(*columns, strict=True)


def _python(chunk: Any) -> list:
    if not hasattr(chunk, "dictionary"):
        return chunk.to_pylist()
    distinct = chunk.dictionary.to_pylist()
    return [None if i is None else distinct[i] for i in chunk.indices.to_pylist()]


def _records(document: dict, name: str) -> Any:
    if "incidences" in document:
        raise ValueError(f"{name} is HIF, which holds a complex but no flows; pass a table")
    if document.get("type") == "FeatureCollection":
        raise ValueError(f"{name} is GeoJSON, which is not read; export it with ogr2ogr -f CSV")
    if _is_list_of(document.get("data"), list) and "columns" in document:
        return [document["columns"], *document["data"]]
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
        return [{"": i} | {key: c[i] for key, c in document.items()} for i in columns[0]]
    return [document] if not any(isinstance(c, list | dict) for c in columns) else None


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


def _record_values(records: list[dict], name: str, max_bytes: int) -> Values:
    columns = list(dict.fromkeys(key for record in records for key in record))
    require_size(f"{name}, as a table,", 8 * len(columns) * len(records), max_bytes)
    yield columns
    yield from (map(record.get, columns) for record in records)


def _is_list_of(value: Any, kind: type) -> bool:
    return isinstance(value, list) and bool(value) and all(isinstance(v, kind) for v in value)


def _is_header(rows: list[list]) -> bool:
    return len(rows) > 1 and _is_list_of(rows[0], str) and not _is_list_of(rows[1], str)
