"""The column that names each row's line, and so tells parallel lines from a row sent twice."""

from dataclasses import replace

import numpy as np

from wscjax.files.tables.columns import Search
from wscjax.files.tables.labels import as_label, encode
from wscjax.files.tables.links import Links, occurrence
from wscjax.files.tables.nature import are_readings, are_tallies
from wscjax.files.tables.options import NONE, Options
from wscjax.files.tables.vocabulary import (
    DROP_WORDS,
    INDEX_NAMES,
    LINE_RESULTS,
    TALLY_WORDS,
    has_word,
    is_total,
    key,
    may_name_line,
    names_line,
)


def identify(links: Links, search: Search, options: Options) -> Links:
    """The links with their lines, if the table names any. Each stamp must be listed once."""
    if "line" in search.roles:
        if links.counted or links.contest or options.log:
            raise ValueError("lines carry flows, not trips, matches or rates; drop `line`")
        return with_lines(links, links.rows.column(search.roles["line"][0]))
    if options.line == NONE or not _may_be_lines(links, options):
        return links

    # A power flow's results have a row for each line, so that even their index is an id.
    are_results = key(links.header("value")) in LINE_RESULTS
    named = search.where(names_line)
    others = search.where(may_name_line) + search.named(INDEX_NAMES) * are_results
    found = links
    for j in dict.fromkeys(named + others):
        ids = links.rows.column(j)
        if not any(ids) or any(map(is_total, set(ids))):
            continue
        if found.line is not None:  # As in a column of circuits beside one of lines.
            ids = [
                f"{found.line_names[i]} / {cell}" for i, cell in zip(found.line, ids, strict=True)
            ]
        trial = with_lines(links, ids)
        is_stated = j in named or (are_results and all(ids))
        tells_more = trial.edge.max() > found.edge.max() or (is_stated and found.line is None)
        if tells_more and _are_ids(links, trial, is_stated):
            search.take("line", j)
            found = trial
    if are_results and found.line is None:
        snapshot = links.stamp * bool(links.stamps.columns)
        circuit = 1 + occurrence(snapshot * len(links) + links.edge)
        trial = with_lines(links, list(map(str, circuit)))
        if circuit.max() > 1 and (np.bincount(trial.edge) == snapshot.max() + 1).all():
            return trial
    return found


def with_lines(links: Links, ids: list[str]) -> Links:
    numbers = {name: i for i, name in enumerate(dict.fromkeys(ids))}
    return replace(links, line=encode(ids, numbers), line_names=list(map(as_label, numbers)))


def _may_be_lines(links: Links, options: Options) -> bool:
    """Whether the values are flows, which add up over parallel lines."""
    if links.counted or links.contest or links.timed_rows or links.imports is not None:
        return False
    pooled = options.repeats is not None or options.snapshot == NONE
    other_amount = has_word(links.header("value"), TALLY_WORDS | DROP_WORDS)
    return not (options.log or other_amount or (options.directed and pooled))


def _are_ids(links: Links, lines: Links, is_stated: bool) -> bool:
    """Whether the names are of lines, and neither numbers of rows nor routes of a timetable."""
    total = lines.edge.max() + 1
    each_on_one_edge = total == len(lines.line_names)
    if not each_on_one_edge and (are_tallies(links) or not is_stated):
        return False
    if links.stamps.columns and links.stamp.max() > 0:
        recur = 2 * total <= len(links) + links.edge.max() + 1
        return recur and (is_stated or not are_tallies(links))
    numbered = all(map(str.isdecimal, lines.line_names))
    return (
        is_stated or are_readings(links) or (key(links.header("value")) == "flow" and not numbered)
    )
