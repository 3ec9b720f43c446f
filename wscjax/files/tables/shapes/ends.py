"""Where a list of edges has its sources and targets: in two columns, or together in one."""

import re
from collections.abc import Iterable
from operator import itemgetter
from typing import Any

import numpy as np

from wscjax.files.tables import vocabulary as vocab
from wscjax.files.tables.columns import Search
from wscjax.files.tables.labels import as_label
from wscjax.files.tables.links import Links
from wscjax.files.tables.numbers import parse_number
from wscjax.files.tables.options import Column, Options, Unsettled, listed
from wscjax.files.tables.vocabulary import has_word, is_total, words
from wscjax.files.text import count

ARROW = re.compile(r"\s*(?:-+>|=+>|>|\u2192|\u21d2|\u27f6)\s*")
_MARKS = (ARROW, r"(?i)[_ .-]to[_ .-]")
# These join other things too, so they need more evidence.
_WEAK_MARKS = (r"\s+[-\u2013]\s+", "\u2013", "-", "__", "_", "/", r"\|", ":")
_TIME = re.compile(":|[-/].*[-/]")
_WIDEST = 100  # Ends are suggested from among this many columns.
_OTHER_SHAPES = (
    ", or set `link` to a column with both ends, `links` to the ends of lines that it names by id, "
    "or `shape` if it is no list of edges"
)


def split_links(cells: Iterable[str], weak: bool) -> dict[str, tuple[str, str]] | None:
    """The two ends in each cell, if one mark splits them all.

    >>> split_links(["AT->CH", "DE-LU -> AT"], weak=False)
    {'AT->CH': ('AT', 'CH'), 'DE-LU -> AT': ('DE-LU', 'AT')}
    """
    cells = list(dict.fromkeys(cells))
    for mark in _MARKS + _WEAK_MARKS * weak:
        found = {}
        for cell in cells:
            parts = [part.strip() for part in re.split(mark, cell)]
            if len(parts) != 2 or not all(parts):
                break
            as_label(cell)  # A formula is refused.
            found[cell] = as_label(parts[0]), as_label(parts[1])
        else:
            return found or None
    return None


def are_named(search: Search) -> bool:
    """Whether two different columns are named as ends."""
    sources, targets = _candidates(search, vocab.END_WORDS).values()
    return bool(set(sources) - set(targets) and set(targets) - set(sources))


def named_ends(search: Search) -> list[int]:
    """The columns of the source and the target, if their names leave no doubt."""
    sources, targets = _candidates(search, vocab.END_WORDS).values()
    return sources + targets if len(sources) == len(targets) == 1 and sources != targets else []


def take_given(search: Search, options: Options) -> None:
    """Give their roles to the columns that the user names as ends."""
    if options.link is not None and options.given() & vocab.END_WORDS.keys():
        raise ValueError("`link` holds both ends; drop it, or drop `source` and `target`")
    search.take_given(options, "source", "target", "link")


def find(search: Search) -> None:
    """Give roles to the ends that have none yet, by the names of the columns."""
    missing = vocab.END_WORDS.keys() - search.roles.keys()
    if "link" in search.roles or not missing:
        return
    candidates = _candidates(search, missing)
    if len(missing) == 2 and not all(candidates.values()) and (joined := link_columns(search)):
        search.choose("link", joined)
        return
    for role, columns in candidates.items():
        named = [] if columns else search.worded(vocab.ANY_END)
        if amounts := [j for j in named if _is_amount(search, j)]:
            raise ValueError(
                f"{search.rows.name}: {search.describe(*amounts)} hold amounts, not nodes; name "
                "each such column after its link, as A>B, or set `source` and `target` if they "
                "are nodes"
            )
        columns = [j for j in columns if j in search.free]
        likeliest = {} if len(columns) == 1 else suggest(search, role, columns)
        search.choose(role, columns, _OTHER_SHAPES, likeliest)


def suggest(search: Search, role: str, candidates: list[int]) -> dict[str, Column]:
    """The column that is likeliest to hold an end: one of text, whose labels recur in another."""
    taken = search.having(*vocab.END_WORDS)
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
    named = search.worded(vocab.LINK_WORDS)
    joined = (j for j in search.free if split_links(search.sample(j), weak=j in named))
    return [j for j in joined if not search.holds_dates(j)]


def read(search: Search, valued: list[int], drop: Any) -> Links:
    """A link for each row. One that lacks an end leaves the search, unless `valued` has a flow."""
    rows = search.rows
    if "link" in search.roles:
        cells = rows.coded(search["link"])
        filled = list(filter(None, cells.texts))
        if (pairs := split_links(filled, weak=True)) is None:
            odd = next((c for c in filled if not split_links([filled[0], c], weak=True)), "")
            raise ValueError(
                f"{rows.show(cells, odd)} does not split into two ends as the others do; write "
                "each link as A -> B"
            )
        both = cells.map(lambda cell: pairs.get(cell, ("", "")))
        tails, heads = both.map(itemgetter(0)), both.map(itemgetter(1))
    else:
        tails, heads = (rows.coded(search[role]).map(as_label) for role in vocab.END_WORDS)
    links = Links.between(rows, tails, heads)
    if "" not in links.labels:
        return links
    lacking = (links.ends == links.labels.index("")).any(1)
    nothing_left = lacking.all()
    for i, amounts in zip(np.flatnonzero(lacking), rows.take(lacking).cells(valued), strict=True):
        end = tails.at(i) + heads.at(i)
        flows = any(re.search("[1-9]", cell) for cell in amounts)
        if nothing_left or (end and flows and not is_total(end) and "" not in listed(drop)):
            raise Unsettled(
                f"{rows.where(i)}: the {'target' if tails.at(i) else 'source'} is empty; "
                "fill it in, or set `drop` to '' to leave such rows out",
                {"drop": [""]},
            )
    rows.notes.append(
        f"Skipped {count(lacking.sum(), 'row')} with no source or no target, from "
        f"{rows.where(lacking.argmax())}."
    )
    search.rows = rows.take(~lacking)
    return links.take(~lacking)


def _candidates(search: Search, missing: Iterable[str]) -> dict[str, list[int]]:
    roles = [role for role in vocab.END_WORDS if role in missing]
    # Beside from_node and to_node, a column called "source" may well be a citation.
    exact = {role: search.named(vocab.END_WORDS[role]) for role in roles}
    if all(exact.values()):
        return exact
    for buses in vocab.BUS_PAIRS:
        both = [search.named({bus}) for bus in buses]
        if len(roles) == 2 and all(both):
            return dict(zip(vocab.END_WORDS, both, strict=True))
    worded = {role: _places(search, vocab.END_WORDS[role]) for role in roles}
    worded = {role: worded[role] or search.named(vocab.LAST_RESORT_ENDS[role]) for role in roles}
    if all(worded.values()):
        return worded
    for pair in vocab.PAIRED_ENDS:
        paired = dict(zip(vocab.END_WORDS, pair, strict=True))
        if all(any(has_word(name, end) for name in search.names.values()) for end in pair):
            found = {role: _places(search, paired[role]) for role in roles}
            if all(found.values()):
                return found
    return worded


def _places(search: Search, end: frozenset[str]) -> list[int]:
    """The columns with a word for an end that can name places; of a name and its id, the name."""
    others = vocab.TIME_WORDS | vocab.PLACE_WORDS | vocab.SCORES | {"win", "won", "result"}
    columns = [j for j in search.worded(end) if not _is_amount(search, j)]
    if len(columns) > 1:
        columns = [j for j in columns if not has_word(search.names[j], others)]
    timed = [j for j in columns if any(map(_TIME.search, search.sample(j)[:1]))]
    columns = [j for j in columns if not (j in timed and search.holds_dates(j))]
    coded = [j for j in search.worded(vocab.ID_WORDS | {"code", "iso", "number"}) if j in columns]
    plain = [j for j in columns if j not in coded]
    for j in coded if len(plain) == 1 else ():
        both = search.rows.take((search.rows.cells([*plain, j]) != "").all(1))
        if not both.distinct([*plain, j]) == both.distinct(plain) == both.distinct([j]):
            return columns
    return plain if len(plain) == 1 else columns


def _is_amount(search: Search, j: int) -> bool:
    """Whether a column such as flow_from_A holds numbers, and is named as an amount."""
    cells = search.sample(j)
    if not cells or any(parse_number(cell) is None for cell in cells):
        return False
    name = set(words(search.names[j]))
    return bool(name & vocab.VALUE_NAMES) and name.isdisjoint(vocab.ID_WORDS | {"node"})
