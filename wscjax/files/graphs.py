"""GraphML, GML and Pajek through NetworkX, and Matrix Market through SciPy."""

import io
import re
from typing import Any, NamedTuple

import numpy as np

from wscjax.files.text import decode, parsing
from wscjax.optional import require

KINDS = {"graphml": "GraphML", "gml": "GML", "pajek": "Pajek", "mtx": "Matrix Market"}
_SIGNATURES = {
    "graphml": r"\s*<.*?<graphml|\s*<graphml",
    "gml": r"\s*((#|creator|version)[^\n]*\n\s*)*graph\s*\[",
    "pajek": r"\s*(%[^\n]*\n\s*)*\*(vertices|network)\b",
    "mtx": r"%%MatrixMarket",
}
_COORDINATES = (("x", "y"), ("lon", "lat"), ("longitude", "latitude"))


class Graph(NamedTuple):
    nodes: list[str]
    edges: list[tuple[str, str, dict[str, Any]]]  # As the file orients them, with attributes.
    directed: bool
    positions: np.ndarray | None  # (len(nodes), 2)


def graph_format(data: bytes) -> str | None:
    """The key in `KINDS` of the format that these bytes begin like."""
    head = data[:5000].replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe").decode("latin-1")
    flags = re.IGNORECASE | re.DOTALL
    return next((kind for kind, form in _SIGNATURES.items() if re.match(form, head, flags)), None)


def read_graph(
    data: bytes, name: str, kind: str, notes: list[str], encoding: str | None, max_nodes: int
) -> Graph:
    """The graph in a file. Its nodes are named by their labels if these are distinct."""
    if declared := re.match(rb"<\?xml[^>]*encoding=.([\w-]+)", data):
        encoding = encoding or declared[1].decode()
    text = decode(data, name, notes, encoding)
    with parsing(name, KINDS[kind], "export it again, or as a CSV list of edges"):
        if kind == "mtx":
            return _matrix_market(text, max_nodes)
        graph, directed = _parse(require("networkx", f"reading {KINDS[kind]}"), text, kind)
        names = _names(dict(graph.nodes(data=True)))
        edges = [(names[u], names[v], _plain(a)) for u, v, a in graph.edges(data=True)]
        return Graph(list(names.values()), edges, directed, _positions(graph))


def _parse(nx: Any, text: str, kind: str) -> tuple[Any, bool]:
    """NetworkX forgets which way an undirected edge was written, so we call them all arcs."""
    if kind == "graphml":
        text, changes = re.subn(r"""edgedefault=.undirected.""", 'edgedefault="directed"', text)
        text = re.sub(r"""\sdirected=.false.|^<\?xml.*?\?>""", "", text)
        return nx.parse_graphml(text, force_multigraph=True), not changes
    if kind == "gml":
        directed = bool(re.search(r"\bdirected\s+1\b", text))
        text = re.sub(r"\b(directed|multigraph)\s+[01]\b", "", text)
        text = re.sub(r"\bgraph\s*\[", "graph [ directed 1 multigraph 1 ", text, count=1)
        return nx.parse_gml(text, label=None), directed
    lines = [line.strip() for line in text.splitlines() if line.strip()[:1] not in ("", "%")]
    sections = [i for i, line in enumerate(lines) if re.match(r"(?i)\*(arcs|edges)", line)]
    if any(re.match(r"(?i)\*\w+list", line) for line in lines):
        raise ValueError("its lists of neighbours are not read")
    if sections and lines[sections[0] - 1].lower().startswith("*vertices"):
        lines[sections[0] - 1] = "*vertices 0"  # The arcs then name the nodes.
    directed = not any(
        lines[i].lower().startswith("*edges") and lines[i + 1 : i + 2] and i + 1 not in sections
        for i in sections
    )
    lines = [
        "*arcs" if i in sections else line for i, line in enumerate(lines) if i not in sections[1:]
    ]
    return nx.parse_pajek(lines), directed


def _names(nodes: dict[Any, dict]) -> dict[Any, str]:
    for attribute in ("label", "name"):
        labels = [str(given[attribute]) for given in nodes.values() if attribute in given]
        if len(set(labels) - {""}) == len(nodes):
            return dict(zip(nodes, labels, strict=True))
    return {node: str(node) for node in nodes}


def _plain(attributes: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in attributes.items() if not isinstance(value, dict | list)}


def _positions(graph: Any) -> np.ndarray | None:
    nodes = [given | given.get("graphics", {}) for _, given in graph.nodes(data=True)]
    nodes = [{key.lower(): value for key, value in given.items()} for given in nodes]
    for x, y in _COORDINATES:
        if nodes and all(x in given and y in given for given in nodes):
            points = np.array([(given[x], given[y]) for given in nodes], float)
            return points if np.isfinite(points).all() and np.ptp(points, axis=0).any() else None
    return None


def _matrix_market(text: str, max_nodes: int) -> Graph:
    from scipy import io as matrix_files
    from scipy import sparse

    rows, columns, entries, _, field, symmetry = matrix_files.mminfo(io.StringIO(text))
    if rows != columns or field == "complex":
        raise ValueError("the matrix is not square and real")
    if entries > len(text) or rows > max_nodes:
        raise ValueError("it declares more than it holds")
    matrix = sparse.coo_array(matrix_files.mmread(io.StringIO(text)))
    listed = (matrix.row >= matrix.col) | (symmetry == "general")  # SciPy adds the mirror images.
    tails, heads = (map(str, (end[listed] + 1).tolist()) for end in (matrix.row, matrix.col))
    values = [{} if field == "pattern" else {"value": x} for x in matrix.data[listed].tolist()]
    edges = list(zip(tails, heads, values, strict=True))
    return Graph([str(i + 1) for i in range(rows)], edges, symmetry != "symmetric", None)
