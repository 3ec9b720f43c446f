"""Which shape a table has."""

from wscjax.files.tables.cells import Table
from wscjax.files.tables.columns import Search, split_header
from wscjax.files.tables.links import Links
from wscjax.files.tables.numbers import is_number
from wscjax.files.tables.options import NONE, Options
from wscjax.files.tables.shapes import by_id, edges, ends, matrices, paths, wide
from wscjax.files.tables.shapes.by_id import identify
from wscjax.files.tables.vocabulary import (
    END_WORDS,
    LINK_WORDS,
    PAIRED_ENDS,
    SNAPSHOT_NAMES,
    VALUE_NAMES,
    has_word,
    is_short_header,
    key,
)

SHAPES = ("edges", "matrix", "links", "periods", "paths")


def find_links(table: Table, shape: str | None, options: Options, notes: list[str]) -> Links:
    """Read the table in the given shape, or in the only one that it can have."""
    if options.links is not None:
        links = by_id.read_by_id(table, options.links, options, notes)
        notes += [links.columns.note()] if links.columns else []
        return links
    unnamed = options.given() <= {"snapshot"}
    if shape is None and options.given() - {"snapshot"} == {"rows"}:
        shape = None if matrices.names_both_ends(table) else "matrix"
    may_be_matrix = shape == "matrix" or (shape is None and unnamed)
    if may_be_matrix and (matrix := matrices.find_matrix(table, insist=shape is not None)):
        return matrices.read_matrix(matrix, options, notes)
    if unnamed and shape in (None, "paths") and paths.is_row_per_path(table, shape is not None):
        return paths.read_rows(table, options, notes)

    search = _header(table, options, notes)
    search.keep(options.where)
    if options.line not in (None, NONE):
        search.take("line", options.line)
    shape = shape or _guess(search, options)
    readers = {
        "edges": edges.read_edges,
        "links": wide.read_link_columns,
        "periods": wide.read_period_columns,
        "paths": paths.read_paths,
    }
    links = readers[shape](search, options, notes)
    if shape in ("edges", "periods"):
        links = identify(links.with_stamps(), search, options)
    notes.append(search.note())
    return links


def _guess(search: Search, options: Options) -> str:
    given = options.given()
    if given & {"node", "route", "step"}:
        return "paths"
    results = [] if given & {"source", "target", "link"} else search.named(frozenset({"pfrommw"}))
    if results and (ends.named_ends(search) or results)[0] in results:
        raise by_id.without_ends(search)
    if not given & {"source", "target", "link", "outcome"} and not ends.are_named(search):
        if given <= {"snapshot"} and wide.has_link_columns(search):
            return "links"
        if paths.has_paths(search):
            return "paths"
        by_id.refuse_without_ends(search)
    if not given & {"value", "count", "outcome"} and wide.has_period_columns(search):
        return "periods"
    return "edges"


def _header(table: Table, options: Options, notes: list[str]) -> Search:
    given: tuple = (options.source, options.target, options.value, options.link, options.node)
    given += (options.outcome, options.line)
    expected = {key(c) for c in given if isinstance(c, str) and not c.isdecimal()}
    known = expected.union(VALUE_NAMES, SNAPSHOT_NAMES, *END_WORDS.values())
    names, rows = split_header(table, notes, known)
    if not any(names.values()) and len(rows) > 1 and _is_header(rows, expected):
        first = rows.row(0)
        names = {j: first[j] if j < len(first) else "" for j in names}
        rows = rows.take(slice(1, None))
    return Search(rows, names)


def _is_header(rows: Table, expected: set[str]) -> bool:
    """Whether the first row is a header that was missed, as it has two cells or holds years."""
    first, second = rows.row(0), rows.row(1)
    if has_word(first[0], LINK_WORDS) and ends.split_links([second[0]], weak=True):
        return True
    if len(first) == 3:
        return False  # As a rule a source, a target and a value.
    pairs = (tuple(END_WORDS.values()), *PAIRED_ENDS)
    named = any(all(any(has_word(c, end) for c in first) for end in pair) for pair in pairs)
    recurs = not set(first).isdisjoint(rows.cells[rows.starts[1] :])
    if ((named or is_short_header(first)) and not recurs) or not expected.isdisjoint(
        map(key, first)
    ):
        return True
    return len(first) < 3 and not any(map(is_number, first)) and is_number(second[-1])
