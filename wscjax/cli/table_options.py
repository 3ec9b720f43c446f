"""The flags that say how to read a table of flows."""

from typing import Any

SWITCH: dict[str, Any] = {"action": "store_true", "default": None}
TABLE_OPTIONS: dict[str, dict[str, Any]] = {
    "source": {"help": "the column where flows start, by name or 0-based position"},
    "target": {"help": "the column where flows end"},
    "value": {"help": "the column of amounts"},
    "snapshot": {"help": "the column, or columns, that name snapshots; 'none' adds all rows up"},
    "shape": {
        "choices": ("edges", "matrix", "links", "periods", "paths"),
        "help": "a row for each edge, a matrix, a column for each link or for each period, or "
        "sequences of nodes (default: detected)",
    },
    "rows": {
        "choices": ("sources", "targets"),
        "help": "what the rows of a matrix are (default: sources, or as its corner or margins say)",
    },
    "link": {"help": "the column that holds both ends, as in 'A -> B'"},
    "line": {"metavar": "COLUMN", "help": "the column of line ids, or 'none'"},
    "links": {
        "metavar": "TABLE",
        "help": "rows of id, source, target, for flows that name their lines by id alone",
    },
    "node": {"help": "for paths, the column of each step's node, or of whole sequences"},
    "route": {"help": "for paths, the column that names each path"},
    "step": {"help": "for paths, the column that orders the steps (default: the rows' order)"},
    "count": SWITCH | {"help": "each row is one unit of flow"},
    "minus": {"metavar": "COLUMN", "help": "subtract this column from the value"},
    "outcome": {
        "metavar": "COLUMN",
        "help": "the column that says who won: a score such as 2-0, a name, a side or 'draw'",
    },
    "direction": {"metavar": "COLUMN", "help": "the column that says import or export, or 'none'"},
    "log": SWITCH | {"help": "take the logarithms of the values, as for exchange rates"},
    "repeats": {"choices": ("sum", "mean"), "help": "how the rows of one pair combine"},
    "empty": {"choices": ("unobserved", "zero"), "help": "what an empty value stands for"},
    "absent": {
        "choices": ("unobserved", "zero"),
        "help": "what an absent row stands for; 'unobserved' also makes gaps of absent steps",
    },
    "missing": {
        "action": "append",
        "metavar": "MARK",
        "help": "a mark that stands for an empty value, such as -999 or '<5', or 'none' if such "
        "numbers are real; may be repeated",
    },
    "dates": {
        "choices": ("day-first", "month-first", "year-first", "text"),
        "help": "how to read dates such as 01/02/2024",
    },
    "merge": {
        "action": "append",
        "metavar": "OLD=NEW",
        "help": "give a node another's name; or 'twins' or 'none', to say whether labels such as "
        "41.1 and 41.10 are one node; may be repeated",
    },
    "drop": {
        "action": "append",
        "metavar": "NAME",
        "help": "leave out a node, a snapshot or a wide table's column, or 'none' if nothing is a "
        "total; may be repeated",
    },
    "where": {
        "action": "append",
        "metavar": "COLUMN=TEXT",
        "help": "keep only the rows that have this text; may be repeated",
    },
    "directed": SWITCH | {"help": "each row is a one-way link; opposite rows are not netted"},
    "features": {
        "metavar": "A,B,...",
        "help": "columns that describe each edge; * matches any text",
    },
    "positions": {"metavar": "FILE", "help": "rows of node, x, y, for the pictures"},
    "triangles": {"metavar": "FILE", "help": "the triangles to fill (default: all 3-cliques)"},
    "cells": {
        "metavar": "FILE",
        "help": "polygons to fill instead: a file with a loop on each row, or 'cycles' for a short "
        "basis of all cycles",
    },
    "edge_weights": {
        "metavar": "FILE",
        "help": "rows of source, target, weight, or of line, weight",
    },
    "triangle_weights": {"metavar": "FILE", "help": "rows of a, b, c, weight"},
    "encoding": {"help": "the text encoding, such as cp1252 (default: UTF-8)"},
    "delimiter": {"help": "one character, 'tab' or 'space' (default: detected)"},
    "decimal": {"help": "the decimal mark, '.' or ',' (default: detected)"},
    "sheet": {"help": "the title or position of a workbook's sheet or a zip's file"},
    "max_bytes": {
        "type": int,
        "metavar": "N",
        "help": "the limit on a file's size, of which each cell takes 25",
    },
    "max_simplices": {"type": int, "metavar": "N", "help": "the limit on the complex's size"},
}


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")
