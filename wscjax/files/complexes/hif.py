"""The Hypergraph Interchange Format, HIF: JSON with nodes, edges and their incidences."""

import json
import os
import sys
import warnings
from collections import defaultdict
from collections.abc import Hashable, Iterator
from contextlib import suppress
from itertools import chain, count
from typing import Any

import numpy as np

from wscjax.core.atomic import atomic_file
from wscjax.files.complexes.contents import Contents, Source, by_size
from wscjax.files.limits import require_json_values
from wscjax.files.tables.labels import number_labels
from wscjax.files.text import decode, quote
from wscjax.topology.labelling import node_labels, node_rows, simplices
from wscjax.topology.record import Complex, refuse_polygons

_LABEL = "wscjax-label"  # The attribute for labels that are not text.
WEIGHT_MARK = "wscjax-weight"
"""The node attribute that names the attribute of the weights. XGI drops a complex's metadata."""


def write_hif(path: str | os.PathLike[str], cx: Complex) -> None:
    """Write a complex as HIF JSON, atomically, with its labels, weights and positions.

    Each simplex of two or more vertices is a HIF edge. `read_complex` gives back the same
    simplices in the same order. Labels may be text, numbers or tuples of those. Unless all
    weights are 1, they are repeated in `attrs`, which is all that XGI reads.
    """
    refuse_polygons(cx, "write_hif")
    ids, names = simplices(cx, 0)[:, 0].tolist(), [_plain(label) for label in node_labels(cx)]
    if all(type(name) in (str, int) for name in names):
        ids = names
    rows = [node_rows(cx, k) for k in range(1, cx.order + 1)]
    weights = [np.asarray(w)[:n].tolist() for w, n in zip(cx.weights, cx.counts, strict=True)]
    attributes = {}
    if cx.labels is not None and not all(isinstance(name, str) for name in names):
        attributes[_LABEL] = names
    if cx.positions is not None:
        attributes["position"] = np.asarray(cx.positions).tolist()
    weighted = any(w != 1 for w in chain(*weights))
    if weighted:
        attributes |= {"weight": weights[0], WEIGHT_MARK: ["weight"] * len(ids)}
    sections = {
        "nodes": (
            {"node": v, "weight": w, "attrs": {key: got[i] for key, got in attributes.items()}}
            for i, (v, w) in enumerate(zip(ids, weights[0], strict=True))
        ),
        "edges": (
            {"edge": e, "weight": w} | ({"attrs": {"weight": w}} if weighted else {})
            for e, w in enumerate(chain(*weights[1:]))
        ),
        "incidences": (
            {"edge": e, "node": ids[v]} for e, row in enumerate(chain(*rows)) for v in row.tolist()
        ),
    }
    dump = json.JSONEncoder(allow_nan=False).encode
    with atomic_file(path) as temporary, temporary.open("w", encoding="ascii") as file:
        file.write('{"network-type": "asc"')
        for name, entries in sections.items():
            file.write(f',\n"{name}": [')
            file.writelines(f"{',' * bool(i)}\n{dump(entry)}" for i, entry in enumerate(entries))
            file.write("]")
        file.write("}\n")


def read_hif(source: Source) -> Contents:
    """Each edge as a simplex. Nodes are vertex ids if all are integers, and otherwise labels."""
    document = _parse(source)
    members, qualified = defaultdict[Any, list](list), False
    for place, entry in _entries(source, document, "incidences"):
        members[_name(place, entry, "edge")].append(_name(place, entry, "node"))
        qualified |= "direction" in entry or entry.get("weight", 1) != 1
    if qualified:
        remark = "gives incidences directions or weights, which were left out."
        warnings.warn(f"{source.name} {remark}", stacklevel=4)
    listed = [(_name(p, e, "node"), p, e) for p, e in _entries(source, document, "nodes")]
    attributes = {node: entry.get("attrs") or {} for node, _, entry in listed}
    others = set(chain(*members.values())).difference(attributes)
    ranks = number_labels(map(str, others))
    nodes = [*attributes, *sorted(others, key=lambda node: (ranks[str(node)], repr(node)))]
    source.require_count(len(nodes), "nodes")

    given = [attributes.get(node, {}) for node in nodes]
    labels = [_label(source, a.get(_LABEL, node)) for node, a in zip(nodes, given, strict=True)]
    numbered = all(type(v) is int and abs(v) < 2**63 for v in nodes)
    numbered &= not any(_LABEL in attrs for attrs in given)
    ids: dict[Any, Any] = dict(zip(nodes, nodes if numbered else count(), strict=False))
    edges = {edge: tuple(sorted({ids[v] for v in run})) for edge, run in members.items()}

    described: list[tuple] = [((ids[node],), place, entry) for node, place, entry in listed]
    for place, entry in _entries(source, document, "edges"):
        if simplex := edges.get(_name(place, entry, "edge")):
            described.append((simplex, place, entry))
    weights = _weights(described) if source.weights else {}
    vertices = np.fromiter(chain(ids.values(), *edges.values()), np.int64)
    sizes = np.array([1] * len(ids) + [len(simplex) for simplex in edges.values()], int)
    positions = _positions(source, given)
    if positions is not None:
        positions = positions[np.argsort(list(ids.values()))]
    groups = [rows for rows, _ in by_size(vertices, sizes)]
    return Contents(groups, None if numbered else labels, positions, weights)


def _parse(source: Source) -> dict[str, Any]:
    text = decode(source.read(), source.name, source.encoding)
    require_json_values(source.name, text, source.max_bytes)
    try:
        document = json.loads(text)
    except json.JSONDecodeError as error:
        raise ValueError(
            f"{source.at(error.lineno)}: not valid JSON at column {error.colno} ({error.msg}); "
            "correct it, or export the file again"
        ) from None
    except (RecursionError, ValueError):
        raise ValueError(
            f"{source.name} has JSON nested too deeply, or too long a number; export it again"
        ) from None
    if not isinstance(document, dict) or "incidences" not in document:
        raise ValueError(f"{source.name} has no 'incidences', so it is not HIF; export it as HIF")
    return document


def _entries(source: Source, document: dict[str, Any], section: str) -> Iterator[tuple[str, dict]]:
    """The objects in a section, each with its place."""
    if not isinstance(entries := document.get(section, []), list):
        raise ValueError(f"{source.name}: '{section}' is not a list; export the file as HIF")
    for i, entry in enumerate(entries):
        place = f"{source.name}, {section}[{i}]"
        if not isinstance(entry, dict) or not isinstance(entry.get("attrs") or {}, dict):
            raise ValueError(f"{place}: it or its 'attrs' is not a JSON object; correct it")
        yield place, entry


def _name(place: str, entry: dict[str, Any], key: str) -> str | int:
    name: Any = entry.get(key)
    if isinstance(name, float) and name.is_integer():
        return int(name)
    if type(name) not in (str, int):
        raise ValueError(f"{place}: '{key}' is missing or unusable; give text or an integer")
    return name


def _weights(entries: list[tuple[tuple[int, ...], str, dict]]) -> dict[tuple[int, ...], float]:
    """Each simplex's weight: HIF's own field, or else the attribute."""
    weights: dict[tuple[int, ...], float] = {}
    for simplex, place, entry in entries:
        given = (entry.get("weight"), (entry.get("attrs") or {}).get("weight"))
        if (weight := next((w for w in given if w is not None), None)) is None:
            continue
        if type(weight) not in (int, float) or not 0 < weight <= sys.float_info.max:
            shown = quote(str(weight)) if isinstance(weight, str | int | float) else "not a number"
            raise ValueError(
                f"{place}: the weight is {shown}; give a positive, finite number, or set "
                "`weights` to False to leave all weights out"
            )
        if weights.setdefault(simplex, float(weight)) != float(weight):
            raise ValueError(
                f"{place}: the same nodes already have weight {weights[simplex]:g}; "
                "keep one of the two"
            )
    return weights


def _positions(source: Source, attributes: list[dict[str, Any]]) -> np.ndarray | None:
    """The coordinates, if every node has a list of them."""
    points = [attrs.get("position", attrs.get("pos")) for attrs in attributes]
    if not any(isinstance(point, list) for point in points):
        return None
    with suppress(ValueError, TypeError, OverflowError):
        if (array := np.array(points, float)).ndim == 2 and array.size and np.isfinite(array).all():
            return array
    remark = "has positions that are missing or unusable, so all were left out."
    warnings.warn(f"{source.name} {remark}", stacklevel=5)
    return None


def _plain(label: Any) -> Any:
    """A label as JSON holds it."""
    if isinstance(label, tuple):
        return [_plain(part) for part in label]
    label = label.item() if isinstance(label, np.generic) else label
    if not isinstance(label, str | int | float):
        raise TypeError(f"cannot write the label {label!r}; use text, numbers or tuples of those")
    return label


def _label(source: Source, value: Any, depth: int = 0) -> Hashable:
    """Undo `_plain`."""
    if isinstance(value, dict) or depth > 32:
        raise ValueError(f"{source.name}: a '{_LABEL}' is not a label; delete that attribute")
    return tuple(_label(source, v, depth + 1) for v in value) if isinstance(value, list) else value
