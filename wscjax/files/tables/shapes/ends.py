"""Where a list of edges has its sources and targets: in two columns, or together in one."""

import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from wscjax.files.tables.cells import Table
from wscjax.files.tables.columns import Search
from wscjax.files.tables.labels import as_label
from wscjax.files.tables.links import code_ends
from wscjax.files.tables.numbers import parse_number
from wscjax.files.tables.options import Column, Options, Unsettled, listed
from wscjax.files.tables.unusable import require_usable
from wscjax.files.tables.vocabulary import (
    BUS_PAIRS,
    END_WORDS,
    ID_WORDS,
    LAST_RESORT_ENDS,
    LINK_WORDS,
    PAIRED_ENDS,
    PLACE_WORDS,
    SCORES,
    TIME_WORDS,
    VALUE_NAMES,
    has_word,
    is_total,
    words,
)
from wscjax.files.text import count, quote

ARROW = re.compile(r"\s*(?:-+>|=+>|>|\u2192|\u21d2|\u27f6)\s*")
_MARKS = (ARROW, re.compile(r"(?i)[_ .-]to[_ .-]"))
# These join other things too, so they need more evidence.
_WEAK_MARKS = tuple(
    map(re.compile, (r"\s+[-\u2013]\s+", "\u2013", "-", "__", "_", "/", r"\|", ":"))
)
_WIDEST = 100  # Ends are suggested from among this many columns.
_OTHER_SHAPES = (
    ", or set `link` to a column with both ends, `links` to the ends of lines that it names by id, "
    "or `shape` if it is no list of edges"
)


class Ends(NamedTuple):
    rows: Table  # Those that have both ends.
    labels: list[str]
    places: np.ndarray  # (R, 2) in `labels`.


def split_links(cells: Iterable[str], weak: bool) -> dict[str, tuple[str, str]] | None:
    """The two ends in each cell, if one mark splits them all.

    >>> split_links(["AT->CH", "DE-LU -> AT"], weak=False)
    {'AT->CH': ('AT', 'CH'), 'DE-LU -> AT': ('DE-LU', 'AT')}
    """
    cells = list(dict.fromkeys(cells))
    for mark in _MARKS + _WEAK_MARKS * weak:
        found = {}
        for cell in cells:
            parts = [part.strip() for part in mark.split(cell)]
            if len(parts) != 2 or not all(parts):
                break
            require_usable(cell)
            found[cell] = as_label(parts[0]), as_label(parts[1])
        else:
            return found or None
    return None


def are_named(search: Search) -> bool:
    """Whether two different columns are named as ends."""
    sources, targets = _candidates(search, set(END_WORDS)).values()
    return bool(set(sources) - set(targets) and set(targets) - set(sources))


def named_ends(search: Search) -> list[int]:
    """The columns of the source and the target, if their names leave no doubt."""
    sources, targets = _candidates(search, set(END_WORDS)).values()
    return sources + targets if len(sources) == len(targets) == 1 and sources != targets else []


def take_given(search: Search, options: Options) -> None:
    """Give their roles to the columns that the user names as ends."""
    if options.link is not None and options.given() & END_WORDS.keys():
        raise ValueError("`link` holds both ends; drop it, or drop `source` and `target`")
    for role in ("source", "target", "link"):
        if (column := getattr(options, role)) is not None:
            search.take(role, column)


def find(search: Search) -> None:
    """Give roles to the ends that have none yet, by the names of the columns."""
    missing = END_WORDS.keys() - search.roles.keys()
    if "link" in search.roles or not missing:
        return
    candidates = _candidates(search, missing)
    if len(missing) == 2 and not all(candidates.values()) and (joined := link_columns(search)):
        search.choose("link", joined)
        return
    for role, columns in candidates.items():
        if not columns:
            _refuse_amounts(search)
        columns = [j for j in columns if j in search.free]
        likeliest = {} if len(columns) == 1 else suggest(search, role, columns)
        search.choose(role, columns, _OTHER_SHAPES, likeliest)


def suggest(search: Search, role: str, candidates: list[int]) -> dict[str, Column]:
    """The column that is likeliest to hold an end: one of text, whose labels recur in another."""
    taken = [j for end in END_WORDS for j in search.roles.get(end, ())]
    columns = [j for j in search.free[:_WIDEST] if not search.holds_dates(j)]
    cells = {j: set(search.sample(j)) for j in (*columns, *taken, *candidates)}

    def evidence(j: int) -> tuple[bool, int]:
        others = taken or [other for other in columns if other != j]
        shared = max((len(cells[j] & cells[other]) for other in others), default=0)
        return not search.holds_numbers(j), shared

    likely = candidates or [j for j in columns if cells[j] and any(evidence(j))]
    # A header that recurs below is a row of data, which naming its cells would lose.
    recurs = any(search.names[j] in column for j in likely for column in cells.values())
    if recurs or len(likely) < (1 if candidates or taken else 2):
        return {}
    return {role: search.name(max(likely, key=evidence))}


def link_columns(search: Search) -> list[int]:
    """The free columns whose cells each hold two ends."""
    return [
        j
        for j in search.free
        if split_links(search.sample(j), weak=has_word(search.names[j], LINK_WORDS))
        and not search.holds_dates(j)
    ]


def read(search: Search, valued: list[int], drop: Any, notes: list[str]) -> Ends:
    """The labels at the ends. A row that lacks one is left out, unless `valued` has a flow."""
    rows = search.rows
    if "link" in search.roles:
        tails, heads = _split_column(search, search.roles["link"][0])
    else:
        tails, heads = (rows.column(search.roles[role][0]) for role in END_WORDS)
    cells, places = code_ends(tails, heads)
    if "" in cells:
        lacking = (places == cells.index("")).any(1)
        nothing_left = lacking.all()
        for i, amounts in zip(
            np.flatnonzero(lacking), rows.take(lacking).grid(valued), strict=True
        ):
            end = tails[i] + heads[i]
            flows = any(re.search("[1-9]", cell) for cell in amounts)
            if nothing_left or (end and flows and not is_total(end) and "" not in listed(drop)):
                raise Unsettled(
                    f"{rows.where(int(i))}: the {'target' if tails[i] else 'source'} is empty; "
                    "fill it in, or set `drop` to '' to leave such rows out",
                    {"drop": [""]},
                )
        notes.append(
            f"Skipped {count(int(lacking.sum()), 'row')} with no source or no target, from "
            f"{rows.where(int(lacking.argmax()))}."
        )
        rows, places = rows.take(~lacking), places[~lacking]
    return Ends(rows, list(map(as_label, cells)), places)


def _split_column(search: Search, j: int) -> tuple[list[str], list[str]]:
    cells = search.rows.column(j)
    filled = [cell for cell in dict.fromkeys(cells) if cell]
    if (pairs := split_links(filled, weak=True)) is None:
        odd = next((c for c in filled if not split_links([filled[0], c], weak=True)), cells[0])
        raise ValueError(
            f"{search.rows.where(cells.index(odd))}: {quote(odd)} does not split into two ends as "
            "the others do; write each link as A -> B"
        )
    tails, heads = zip(*(pairs.get(cell, ("", "")) for cell in cells), strict=True)
    return list(tails), list(heads)


def _candidates(search: Search, missing: Iterable[str]) -> dict[str, list[int]]:
    roles = [role for role in END_WORDS if role in missing]
    # Beside from_node and to_node, a column called "source" may well be a citation.
    exact = {role: search.named(END_WORDS[role]) for role in roles}
    if all(exact.values()):
        return exact
    for buses in BUS_PAIRS:
        both = [search.named(frozenset({bus})) for bus in buses]
        if len(roles) == 2 and all(both):
            return dict(zip(END_WORDS, both, strict=True))
    worded = {
        role: _places(search, search.worded(END_WORDS[role]))
        or search.named(LAST_RESORT_ENDS[role])
        for role in roles
    }
    if all(worded.values()):
        return worded
    for pair in PAIRED_ENDS:
        paired = dict(zip(END_WORDS, pair, strict=True))
        if all(any(has_word(name, end) for name in search.names.values()) for end in pair):
            found = {role: _places(search, search.worded(paired[role])) for role in roles}
            if all(found.values()):
                return found
    return worded


def _places(search: Search, columns: list[int]) -> list[int]:
    """Those of the columns that can name places; of a name and its id, the name."""
    others = TIME_WORDS | PLACE_WORDS | SCORES | {"win", "won", "result"}
    columns = [j for j in columns if not _holds_amounts(search, j)]
    if len(columns) > 1:
        columns = [j for j in columns if not has_word(search.names[j], others)]
    columns = [j for j in columns if not (_is_time(search, j) and search.holds_dates(j))]
    coded = [j for j in columns if has_word(search.names[j], ID_WORDS | {"code", "iso", "number"})]
    plain = [j for j in columns if j not in coded]
    if len(plain) == 1 and coded:
        names = search.rows.column(plain[0])
        pairs = (
            {p for p in zip(names, search.rows.column(j), strict=True) if all(p)} for j in coded
        )
        if all(len(dict(found)) == len(found) == len({c for _, c in found}) for found in pairs):
            return plain
    return columns


def _is_time(search: Search, j: int) -> bool:
    return any(
        ":" in cell or cell.count("-") + cell.count("/") > 1 for cell in search.sample(j)[:1]
    )


def _holds_amounts(search: Search, j: int) -> bool:
    """Whether a column such as flow_from_A holds numbers, and is named as an amount."""
    cells = search.sample(j)
    if not cells or any(parse_number(cell) is None for cell in cells):
        return False
    name = words(search.names[j])
    return not VALUE_NAMES.isdisjoint(name) and ID_WORDS.union({"node"}).isdisjoint(name)


def _refuse_amounts(search: Search) -> None:
    named = search.worded(END_WORDS["source"] | END_WORDS["target"])
    if amounts := [j for j in named if _holds_amounts(search, j)]:
        raise ValueError(
            f"{search.rows.name}: {search.describe(*amounts)} hold amounts, not nodes; name each "
            "such column after its link, as A>B, or set `source` and `target` if they are nodes"
        )
