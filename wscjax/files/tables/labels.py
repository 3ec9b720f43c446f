"""The text that names vertices and snapshots."""

import re
import unicodedata
from collections.abc import Iterable
from decimal import Decimal

from wscjax.files.tables.cells import Table, Unusable
from wscjax.files.tables.codes import Coded
from wscjax.files.tables.writing import unescape

_DECIMAL = re.compile(r"-?[0-9]+(?:\.[0-9]+)?")
_NUMBER = re.compile(r"-?[0-9]+(?:\.[0-9]+)?(?:e[+-][0-9]{1,2})?")
_ACCENTS = re.compile("(?<=[A-Za-z])[\u0300-\u036f]+")
_INVISIBLE = re.compile("[\u00ad\u200b\u200e\u200f\u2060\ufeff]")
_DIGITS = re.compile(r"0*([0-9]+)")


def as_label(cell: str) -> str:
    """The label in a cell: accents composed, and without the apostrophe of `write_table`."""
    if isinstance(cell, Unusable):
        raise ValueError(cell.problem)
    return unicodedata.normalize("NFC", unescape(str(cell)))


def label_column(table: Table, j: int, what: str) -> Coded:
    """The labels in column `j`, of which none may be empty."""
    if "" in (cells := table.coded(j)).texts:
        raise ValueError(
            f"{table.where(cells.row_of(''))}: the {what} is empty; "
            "fill it in, or delete the row if it holds totals, units or a remark"
        )
    return cells.map(as_label)


def number_labels(labels: Iterable[str]) -> dict[str, int]:
    """Number the distinct labels in natural order: numbers by value, then text.

    >>> list(number_labels(["n10", "n2", "10", "0.5", "2", "n2"]))
    ['0.5', '2', '10', 'n2', 'n10']
    """
    return {label: i for i, label in enumerate(sorted(set(labels), key=_natural))}


def as_seen(label: str) -> str:
    r"""A label without the differences that no one can see.

    >>> as_seen("Red\u00a0Hill\u200b")
    'Red Hill'
    """
    return label if label.isascii() else " ".join(_INVISIBLE.sub("", label).split())


def twin_key(label: str) -> str:
    """What is left of a label without letter case, accents, punctuation or a number's spelling.

    >>> twin_key("41.10") == twin_key("041.1"), twin_key("1.2E+5"), twin_key("Z\u00fcrich 01")
    (True, '120000', 'zurich 1')
    >>> twin_key("St. Louis") == twin_key("st..louis"), twin_key("X7"), twin_key("7.0")
    (True, '7', '7')
    """
    label = re.sub(r"^X(?=\d)|(?<=\d)\.0$", "", as_seen(as_label(label)))
    label = _ACCENTS.sub("", unicodedata.normalize("NFKD", label)).casefold()
    label = unicodedata.normalize("NFC", label)
    if _NUMBER.fullmatch(label):
        whole, _, fraction = f"{Decimal(label):f}".partition(".")
        return f"{whole}.{fraction.rstrip('0')}".removesuffix(".")
    label = re.sub(r"(?<![\d.,])0+(?=\d)", "", label)
    # A sign, as in the point (1, -2), is no punctuation.
    label = re.sub(r"(?:(?!\B-\d)[^\w+#]|_)+", " ", label.removesuffix(".") or label)
    return re.sub(r"(?<=[a-z]{2}) (?=[a-z]{2})", "", label)


def _natural(label: str) -> tuple[int, Decimal | str, str]:
    if _DECIMAL.fullmatch(label):
        return 0, Decimal(label), label
    # A run of digits behind its length sorts as the number does.
    return 1, _DIGITS.sub(lambda run: f"0{len(run[1]):06}{run[1]}", label.casefold()), label
