"""Which shape a table has."""

from wscjax.files.tables import vocabulary as vocab
from wscjax.files.tables.cells import Table
from wscjax.files.tables.columns import Search, split_header
from wscjax.files.tables.links import Links
from wscjax.files.tables.numbers import is_number
from wscjax.files.tables.options import Options
from wscjax.files.tables.shapes import by_id, edges, ends, matrices, paths, wide
from wscjax.files.tables.vocabulary import has_word, is_short_header, key

_READERS = {
    "edges": edges.read_edges,
    "links": wide.read_link_columns,
    "periods": wide.read_period_columns,
    "paths": paths.read_paths,
}


def find_links(table: Table, options: Options) -> Links:
    """Read the table in the given shape, or in the only one that it can have."""
    if options.links is not None:
        return by_id.read_by_id(table, options)
    shape, given = options.shape, options.given() - {"snapshot"}
    if shape is None and given == {"rows"} and not matrices.names_both_ends(table):
        shape = "matrix"
    may_be_matrix = shape == "matrix" or (shape is None and not given)
    if may_be_matrix and (matrix := matrices.find_matrix(table, insist=shape is not None)):
        return matrices.read_matrix(matrix, options)
    if not given and shape in (None, "paths") and paths.is_row_per_path(table, shape is not None):
        return paths.read_rows(table, options)

    search = _below_header(table, options)
    search.keep(options.where)
    if "line" in given:
        search.take("line", options.line)
    shape = shape or _guess(search, given)
    links = _READERS[shape](search, options)
    if shape in ("edges", "periods"):
        links = by_id.identify(links, search, options)
    table.notes.append(search.note())
    return links


def _guess(search: Search, given: set[str]) -> str:
    if given & {"node", "route", "step"}:
        return "paths"
    results = [] if given & {"source", "target", "link"} else search.named({"pfrommw"})
    if results and (ends.named_ends(search) or results)[0] in results:
        raise by_id.without_ends(search)
    if not given & {"source", "target", "link", "outcome"} and not ends.are_named(search):
        if not given and wide.has_link_columns(search):
            return "links"
        if paths.has_paths(search):
            return "paths"
        by_id.refuse_without_ends(search)
    if not given & {"value", "count", "outcome"} and wide.has_period_columns(search):
        return "periods"
    return "edges"


def _below_header(table: Table, options: Options) -> Search:
    roles = ("source", "target", "value", "link", "node", "outcome", "line")
    given = (getattr(options, role) for role in roles)
    expected = {key(c) for c in given if isinstance(c, str) and not c.isdecimal()}
    usual = vocab.VALUE_NAMES | vocab.SNAPSHOT_NAMES | vocab.ANY_END
    search = split_header(table, expected | usual)
    if not search.has_header and len(search.rows) > 1 and _is_header(search.rows, expected):
        return search.below_first_row()
    return search


def _is_header(rows: Table, expected: set[str]) -> bool:
    """Whether the first row is a header that was missed, as it has two cells or holds years."""
    first, second = rows.top(2)
    if has_word(first[0], vocab.LINK_WORDS) and ends.split_links([second[0]], weak=True):
        return True
    if len(first) == 3:
        return False  # As a rule a source, a target and a value.
    pairs = (tuple(vocab.END_WORDS.values()), *vocab.PAIRED_ENDS)
    named = any(all(any(has_word(c, end) for c in first) for end in pair) for pair in pairs)
    if (named or is_short_header(first)) and (set(first) - {""}).isdisjoint(rows.below(0)):
        return True
    above_numbers = len(first) < 3 and not any(map(is_number, first)) and is_number(second[-1])
    return above_numbers or not expected.isdisjoint(map(key, first))
