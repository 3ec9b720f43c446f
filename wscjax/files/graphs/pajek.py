"""Pajek's networks. NetworkX's reader joins nodes of one label, and takes headings for edges."""

import re
from collections import Counter
from collections.abc import Iterator

from wscjax.files.graphs.graph import Attributes, Edges, Graph, named_graph, with_ends
from wscjax.files.limits import Refusal, require_few, require_short_lines, require_words
from wscjax.files.text import lines, quote

_WORD = re.compile(r""""((?:\\"(?=.*")|[^"])*)"|'([^']*)'(?!\S)|(\S+)""")
_NUMBER = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|(?i:nan|[-+]?inf)")
_HEADING = re.compile(r"^[ \t]*\*(\w+)", re.MULTILINE)
_PROJECT_PARTS = {"partition", "vector", "permutation", "cluster", "hierarchy"}


def read_pajek(text: str, name: str, max_bytes: int) -> Graph:
    """The vertices of one network, and its arcs, edges and matrices."""
    require_short_lines(name, text, max_bytes)
    require_words(name, text, max_bytes)
    require_few(name, text.count("\n"), "nodes and edges", max_bytes)
    _require_one_network(text, name)
    nodes: dict[str, Attributes] = {}
    edges: Edges = []
    directed = True
    size = 0
    first_mode = 0  # A two-mode network's matrix has a row for each of these first vertices.
    for heading, row, words in _rows(text):
        section = heading[0].lower()
        if section == "*vertices" and row == 0:
            size = int(heading[1])
            first_mode = int(heading[2]) if heading[2:] else 0
            require_few(name, size, "nodes and edges", max_bytes)
        elif row == 0:
            continue
        elif section == "*vertices":
            nodes[words[0]] = dict(zip(("label", "x", "y"), words[1:], strict=False))
        elif section in ("*arcs", "*edges"):
            edges.append((words[0], words[1], _link(words[2:]) | _relation(heading)))
            directed &= section == "*arcs"
        elif section == "*matrix":
            if len(words) != size - first_mode:
                raise ValueError(f"row {row} of the matrix has {len(words)} cells")
            for column, weight in enumerate(map(float, words), first_mode + 1):
                if weight:
                    edges.append((str(row), str(column), {"weight": weight} | _relation(heading)))
            require_few(name, len(edges), "nodes and edges", max_bytes)
        elif section != "*network":
            raise ValueError(f"{heading[0]} is no section")
    if any("weight" in given for _, _, given in edges):
        edges = [(tail, head, {"weight": 1.0} | given) for tail, head, given in edges]
    return _graph(nodes, edges, size, directed)


def _require_one_network(text: str, name: str) -> None:
    headings = Counter(match[1].lower() for match in _HEADING.finditer(text))
    if headings["vertices"] > 1 or not _PROJECT_PARTS.isdisjoint(headings):
        raise Refusal(
            f"{name} is a Pajek project, which is not read as it holds more than one network or "
            "partition; save the network alone as a .net file"
        )
    if lists := [f"*{heading}" for heading in ("arcslist", "edgeslist") if heading in headings]:
        raise Refusal(
            f"{name} has Pajek's neighbour lists ({quote(*lists)}), which are not read; "
            "save the network with *Arcs or *Edges, a pair on each line"
        )


def _rows(text: str) -> Iterator[tuple[list[str], int, list[str]]]:
    """For each line, its section's heading, its number below that from 0, and its words."""
    heading = ["*network"]
    row = 0
    for line in map(str.strip, lines(text)):
        if not line or line.startswith("%"):
            continue
        words = ["".join(parts).replace('\\"', '"') for parts in _WORD.findall(line)]
        row += 1
        if line.startswith("*"):
            heading = words
            row = 0
        yield heading, row, words


def _link(words: list[str]) -> Attributes:
    """After its ends, a link may have a weight, and then pairs of a name and a value."""
    weight = {"weight": float(words[0])} if words and _NUMBER.fullmatch(words[0]) else {}
    if len(words) % 2 and not weight:  # Such as 1,5, which the table's reader understands.
        return {"weight": words[0]} | _link(words[1:])
    pairs = words[len(weight) :]
    return weight | dict(zip(pairs[::2], pairs[1::2], strict=False))


def _relation(heading: list[str]) -> Attributes:
    """A heading such as `*Arcs :2 "advice"` names one of several kinds of link."""
    return {"relation": heading[-1]} if heading[1:] and heading[1].startswith(":") else {}


def _graph(nodes: dict[str, Attributes], edges: Edges, size: int, directed: bool) -> Graph:
    """Add the vertices that have no line of their own, which their numbers then label."""
    ids = {given["label"]: node for node, given in nodes.items() if "label" in given}
    ids |= {node: node for node in nodes}  # Some programs write labels as the ends of links.
    edges = [(ids.get(tail, tail), ids.get(head, head), given) for tail, head, given in edges]
    nodes = with_ends(nodes, edges)
    if all(node.isdecimal() and 0 < int(node) <= size for node in nodes):
        for number in range(1, size + 1):
            nodes.setdefault(str(number), {})
    for node, given in nodes.items():
        given.setdefault("label", node)
    return named_graph(nodes, edges, directed)
