"""Merging and dropping the nodes of a table."""

import difflib
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from wscjax.files.tables.labels import as_label, as_seen, twin_key
from wscjax.files.tables.links import Links
from wscjax.files.tables.options import listed
from wscjax.files.text import count, quote, warn

TWINS = "twins"

Renaming = dict[str, str | None]
"""The new name of each label that changes; None for one that is dropped."""


def find_renaming(links: Links, merge: Any, drop: Any, notes: list[str]) -> Renaming:
    """What the user asks for. Labels that differ in nothing visible are always merged."""
    labels = sorted({links.labels[i] for i in np.unique(links.ends)})
    new: Renaming = {}
    _merge_groups(_groups(labels, as_seen), new, "that differ only in invisible characters", notes)
    pairs, twins = _merge_requests(merge)
    for old, name in pairs:
        _rename(labels, new, _known(old, labels, "merge", links.rows.name), as_label(name))
    if pairs:
        notes.append(f"Renamed {quote(*(old for old, _ in pairs))}.")
    if twins:
        left = {new.get(label, label) or "" for label in labels}
        _merge_groups(_groups(left, twin_key), new, "that are twins", notes)
    names = [*labels, *filter(None, new.values())]
    for label in listed(drop):
        _rename(labels, new, _known(str(label), names, "drop", links.rows.name), None)
    return new


def rename(links: Links, new: Renaming, notes: list[str]) -> Links:
    """The links under their new labels, without those of dropped nodes and without self-loops."""
    names = [new.get(label, label) for label in links.labels]
    numbers = {name: i for i, name in enumerate(dict.fromkeys(filter(None, names)))}
    ends = np.array([numbers.get(name or "", -1) for name in names])[links.ends]
    dropped = (ends < 0).any(1)
    loops = ~dropped & (ends[:, 0] == ends[:, 1])
    if dropped.any():
        gone = [label for label, name in new.items() if name is None]
        notes.append(f"Dropped {quote(*gone)}, with {count(int(dropped.sum()), 'row')}.")
    if (dropped | loops).all():
        cause = (
            "no rows left; change `drop`"
            if dropped.any()
            else "only self-loops; check `source` and `target`"
        )
        raise ValueError(f"{links.rows.name} has {cause}")
    if loops.any():
        notes.append(f"Dropped {count(int(loops.sum()), 'self-loop')}.")
    links = replace(links, labels=list(numbers), ends=ends)
    return links.take(~(dropped | loops)) if (dropped | loops).any() else links


def doubt_twins(name: str, labels: Sequence[str], notes: list[str]) -> None:
    """Warn of labels that may be one node in two spellings."""
    if not (groups := _groups(labels, twin_key)):
        return
    shown = "; ".join(quote(*group) for group in groups[:5])
    more = f", and {len(groups) - 5:,} more such" if len(groups) > 5 else ""
    sentence = (
        f"{name}: labels are text, so these twins are two vertices: {shown}{more}. "
        f"Set `merge` to {TWINS} if they are one."
    )
    # A spreadsheet drops the zeros of 007 only in a column of numbers.
    numbered = 2 * sum(label.isdecimal() for label in labels) >= len(labels)
    if numbered or not all(label.isdecimal() for group in groups for label in group):
        warn(notes, sentence)
    else:
        notes.append(sentence)


def doubt_sides(links: Links, new: Renaming, confirmed: bool, notes: list[str]) -> None:
    """Warn of labels on one side of a matrix only: a mistyped node, or a column that is none."""
    if links.sides is None:
        return
    rows, columns = ({new.get(label, label) or "" for label in side} - {""} for side in links.sides)
    lone = {"row": sorted(rows - columns), "column": sorted(columns - rows)}
    found = [f"{quote(*labels)} only as a {side}" for side, labels in lone.items() if labels]
    if not found:
        return
    remedy = "set `drop` to a label that is no node, or `merge` to OLD=NEW for a mistyped one"
    for label in lone["row"][:1]:
        for alike in difflib.get_close_matches(label, lone["column"], 1):
            remedy = f"set `merge` to {quote(f'{label}={alike}')} if those are one node"
    sentence = f"{links.rows.name}: the matrix has {' and '.join(found)}; {remedy}"
    if confirmed:
        notes.append(f"{sentence}.")
    else:
        warn(notes, f"{sentence}, or `shape` to matrix to keep each as a node.")


def _groups(labels: Iterable[str], key: Callable[[str], str]) -> list[list[str]]:
    """The labels that share a key, the plainest spelling first."""
    groups = defaultdict(list)
    for label in labels:
        groups[key(label)].append(label)
    return sorted(sorted(group, key=_mangling) for group in groups.values() if len(group) > 1)


def _mangling(label: str) -> tuple:
    padded = re.match(r"0\d", label) is not None
    marks = label.count(".") + label.count("_")
    one_case = label.isupper() or label.islower()
    return as_seen(label) != label, padded, marks, one_case, len(label), label


def _merge_groups(groups: list[list[str]], new: Renaming, why: str, notes: list[str]) -> None:
    merged: dict[str | None, str] = {old: name for name, *others in groups for old in others}
    new |= {label: merged[name] for label, name in new.items() if name in merged}
    new |= {old: name for old, name in merged.items() if old}
    if groups:
        notes.append(f"Merged labels {why} into {quote(*(group[0] for group in groups))}.")


def _rename(labels: list[str], new: Renaming, old: str, name: str | None) -> None:
    new |= {label: name for label in labels if old in (label, new.get(label))}


def _merge_requests(merge: Any) -> tuple[list[tuple[str, str]], bool]:
    """The pairs of an old and a new label, and whether twins are to be merged."""
    if isinstance(merge, Mapping):
        return [(str(old), str(name)) for old, name in merge.items()], False
    requests = [str(request) for request in listed(merge)]
    pairs = [request.partition("=")[::2] for request in requests if request != TWINS]
    for old, _ in (pair for pair in pairs if not all(pair)):
        raise ValueError(f"`merge` has {quote(old)}; write OLD=NEW, or {TWINS}")
    return [(old.strip(), name.strip()) for old, name in pairs], TWINS in requests


def _known(label: str, labels: list[str], option: str, name: str) -> str:
    if as_label(label) not in labels:
        alike = [other for other in labels if twin_key(other) == twin_key(label)]
        raise ValueError(
            f"{name} has no node {quote(label)}; give `{option}` one such as "
            f"{quote(*(alike or labels[:3]))}"
        )
    return as_label(label)
