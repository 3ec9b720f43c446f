"""Merging and dropping the nodes of a table."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np

from wscjax.files.tables.labels import as_label, as_seen, twin_key
from wscjax.files.tables.links import Links
from wscjax.files.tables.options import NONE, Unsettled, listed
from wscjax.files.text import count, quote

TWINS = "twins"
_PIECES = re.compile(r"[^\W\d_]+|\d+(?:\.\d+)*")  # The words and numbers of a label.

Renaming = dict[str, str | None]
"""The new name of each label that changes; None for one that is dropped."""


class Naming:
    """What other tables may call the nodes or lines of one table."""

    def __init__(self, labels: Iterable[str], merge: Any, renaming: Renaming | None = None) -> None:
        self.renaming = {label: label for label in labels} | (renaming or {})
        self.twins = NONE not in listed(merge)

    @cached_property
    def _by_key(self) -> dict[str, set[str | None]]:
        found = defaultdict(set)
        for label, name in self.renaming.items():
            found[twin_key(label)].add(name)
        return found

    def knows(self, label: str) -> bool:
        return label in self.renaming or self(label) != label

    def spell(self, label: str) -> str:
        """What a label or its only twin stands for; itself if nothing, and "" if it is dropped."""
        if label in self.renaming or not self.twins:
            return self.renaming.get(label, label) or ""
        names = self._by_key.get(twin_key(label), set())
        return (next(iter(names)) or "") if len(names) == 1 else label

    def __call__(self, label: str) -> str:
        """The same, but a letter may be a heading, as t or a is beside the nodes T and A."""
        is_heading = len(label) == 1 and label.isalpha() and label not in self.renaming
        return label if is_heading else self.spell(label)


def find_renaming(links: Links, merge: Any, drop: Any, others: Collection[str]) -> Renaming:
    """What the user asks for, and the spellings of one node. `drop` may name `others` too."""
    notes = links.rows.notes
    labels = sorted(set(compress(links.labels, np.bincount(links.ends.ravel()))))
    new: Renaming = {}

    def change(option: str, label: str, known: list[str], name: str | None) -> None:
        if (old := as_label(label)) not in known:
            alike = [other for other in known if twin_key(other) == twin_key(label)]
            raise ValueError(
                f"{links.rows.name} has no node {quote(label)}; give `{option}` one such as "
                f"{quote(*(alike or known[:3]))}"
            )
        new.update({other: name for other in labels if old in (other, new.get(other))})

    def join(groups: list[list[str]], why: str) -> None:
        merged: dict[Any, str] = {old: name for name, *others in groups for old in others}
        new.update({label: merged[name] for label, name in new.items() if name in merged} | merged)
        if groups:
            notes.append(f"Merged labels {why} into {quote(*(group[0] for group in groups))}.")

    join(_groups(labels, as_seen), "that differ only in invisible characters")
    if pairs := _merge_requests(merge):
        for old, name in pairs:
            change("merge", old, labels, as_label(name))
        notes.append(f"Renamed {quote(*(old for old, _ in pairs))}.")
    names = [*labels, *filter(None, new.values())]
    for label in map(str, listed(drop)):
        if as_label(label) in names or (label != NONE and label not in others):
            change("drop", label, names, None)
    if NONE not in listed(merge):
        twins = _groups({new.get(label, label) or "" for label in labels} - {""}, twin_key)
        as_told = TWINS in listed(merge) or not twins
        join(twins if as_told else _of_one_node(twins, links, labels), "that are twins")
    return new


def rename(links: Links, new: Mapping[str, str | None]) -> Links:
    """The links under their new labels, without those of dropped nodes and without self-loops."""
    names = [new.get(label, label) for label in links.labels]
    numbers = {name: i for i, name in enumerate(dict.fromkeys(filter(None, names)))}
    ends = np.array([numbers.get(name or "", -1) for name in names])[links.ends]
    dropped = np.minimum(*ends.T) < 0
    loops = ~dropped & np.equal(*ends.T)
    kept = ~(dropped | loops)
    if dropped.any():
        gone = [label for label, name in new.items() if name is None]
        links.rows.notes.append(f"Dropped {quote(*gone)}, with {count(dropped.sum(), 'row')}.")
    if not kept.any() and dropped.any():
        raise ValueError(f"{links.rows.name} has no rows left; change `drop`")
    if not kept.any():
        raise ValueError(f"{links.rows.name} has only self-loops; check `source` and `target`")
    if loops.any():
        links.rows.notes.append(f"Dropped {count(loops.sum(), 'self-loop')}.")
    links = replace(links, labels=list(numbers), ends=ends)
    return links if kept.all() else links.take(kept)


def _of_one_node(groups: list[list[str]], links: Links, labels: list[str]) -> list[list[str]]:
    """The twins that differ only in case or punctuation. Others are two nodes, or are refused."""
    numbers = {label: g for g, twins in enumerate(groups) for label in twins}
    group = np.array([numbers.get(label, -1) for label in links.labels])
    tail, head = links.ends.T
    joined = set(group[tail[(group[tail] == group[head]) & (tail != head)]].tolist())
    # A program that respells one column leaves each twin on one side only.
    two_sided = set(group[np.intersect1d(tail, head)].tolist())
    # A spreadsheet drops the zeros of 007 only in a column of numbers.
    others = [label for label in labels if label not in numbers]
    numbered = 2 * sum(map(str.isdecimal, others)) > len(others)

    same = []
    for g, twins in enumerate(groups):
        folded = (unicodedata.normalize("NFKC", twin).casefold() for twin in twins)
        worded = len({tuple(_PIECES.findall(twin)) for twin in folded}) == 1
        # Several pairs such as a and A, or x1 and X1, may be a way of naming.
        worded &= re.search(r"[^\W\d_]" * min(len(groups), 2), twins[0]) is not None
        padded = all(map(str.isdecimal, twins))
        if worded and g not in joined:
            same.append(twins)
        elif (g in joined and (g in two_sided or not others)) or (padded and not numbered):
            links.rows.notes.append(f"Labels are text, so {quote(*twins)} are different nodes.")
        else:
            raise Unsettled(
                f"{links.rows.name}: {quote(*twins)} may be one node in two spellings; set `merge` "
                f"to {TWINS} if such labels are one, or to {NONE} if they differ",
                {"merge": [TWINS]},
            )
    return same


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


def _merge_requests(merge: Any) -> list[tuple[str, str]]:
    """The pairs of an old and a new label."""
    if isinstance(merge, Mapping):
        return [(str(old), str(name)) for old, name in merge.items()]
    requests = [str(request) for request in listed(merge) if request not in (TWINS, NONE)]
    pairs = [request.partition("=")[::2] for request in requests]
    for old, _ in (pair for pair in pairs if not all(pair)):
        raise ValueError(f"`merge` has {quote(old)}; write OLD=NEW, {TWINS} or {NONE}")
    return [(old.strip(), name.strip()) for old, name in pairs]
