"""Benson's two files: the sizes of the simplices, and all their vertices in a row."""

import dataclasses
import os
import re
from array import array

import numpy as np

from wscjax.files.complexes.contents import Contents, Source, distinct_by_size, worded_lines
from wscjax.files.complexes.simplex_lists import read_list
from wscjax.files.text import quote

BENSON_NAME = re.compile(r"(?<![a-z])(nverts|simplices)(?=\.txt$)", re.IGNORECASE)


def read_benson(source: Source) -> Contents:
    """The simplices, given either file. Without its partner, a file of rows is a plain list."""
    if not (match := BENSON_NAME.search(source.name)):
        raise ValueError(f"{source.name} must be named NAME-nverts.txt or NAME-simplices.txt")
    case = str.upper if match[0].isupper() else str.lower
    names = [BENSON_NAME.sub(case(part), source.name) for part in ("nverts", "simplices")]
    given = match[0].lower() == "simplices"
    names[given] = source.name
    if os.path.exists(source.name) and not os.path.exists(partner := names[not given]):
        plain = read_list(source)
        if given and any(rows.shape[1] > 1 for rows in plain.simplices):
            return plain
        raise ValueError(f"{source.name} needs {partner}, which is missing; put it there")
    counts, members = (dataclasses.replace(source, name=name) for name in names)
    (sizes, size_lines), (vertices, lines) = _integers(counts), _integers(members)
    for i in np.flatnonzero((sizes < 1) | (sizes > len(vertices)))[:1]:
        raise ValueError(
            f"{counts.at(size_lines[i])}: a simplex cannot have {sizes[i]} of the "
            f"{len(vertices):,} vertices in {members.name}; copy both files again"
        )
    if sizes.sum() != len(vertices):
        raise ValueError(
            f"{counts.name} counts {sizes.sum():,} vertices but {members.name} has "
            f"{len(vertices):,}; copy both files again"
        )
    return Contents(distinct_by_size(vertices, sizes, lambda i: members.at(lines[sizes[:i].sum()])))


def _integers(source: Source) -> tuple[np.ndarray, array]:
    """The numbers in a file, and the line of each."""
    values, lines = array("q"), array("q")
    for line, words in worded_lines(source.text(source.read())):
        try:
            values.extend(map(int, words))
        except (ValueError, OverflowError):
            raise ValueError(
                f"{source.at(line)}: {quote(' '.join(words))} is not a whole number of up to "
                "18 digits; correct or delete the line"
            ) from None
        lines.extend([line] * len(words))
    return np.asarray(values), lines
