"""Which reader a graph needs; GML through NetworkX, and Matrix Market through SciPy."""

import io
import re

from scipy import sparse

from wscjax.core.optional import require
from wscjax.files.graphs.graph import Graph, named_graph
from wscjax.files.graphs.graphml import read_graphml
from wscjax.files.graphs.pajek import read_pajek
from wscjax.files.limits import Refusal, require_few, require_lines, require_words
from wscjax.files.text import decode, parsing

KINDS = {"graphml": "GraphML", "gml": "GML", "pajek": "Pajek", "mtx": "Matrix Market"}
_SIGNATURES = {
    "graphml": r"\s*(<.*?)?<(\w+:)?graphml",
    "gml": r"\s*((#|creator|version)[^\n]*\n\s*)*graph\s*\[",
    "pajek": r"\s*(%[^\n]*\n\s*)*\*(vertices|network|partition|vector|permutation|cluster)\b",
    "mtx": r"%%MatrixMarket",
}
_GML_TOKEN = re.compile(
    r"""
    "[^"]*" | \#.*
    | \b(?P<setting>directed|multigraph)\s+(?P<on>[01])\b
    | \b(?P<graph>graph\s*\[)
    | (?<![\w.])(?P<mantissa>[0-9]+)(?=[eE][-+]?[0-9])
    | \b(?P<special>NaN|Inf)\b
    """,
    re.VERBOSE,
)


def graph_format(data: bytes) -> str | None:
    """The key in `KINDS` of the format that these bytes begin like."""
    head = data[:5000].replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe").decode("latin-1")
    flags = re.IGNORECASE | re.DOTALL
    return next((kind for kind, form in _SIGNATURES.items() if re.match(form, head, flags)), None)


def read_graph(data: bytes, name: str, kind: str, encoding: str | None, max_bytes: int) -> Graph:
    """The graph in a file. Its nodes are named by their labels if these are distinct."""
    if declared := re.match(rb"<\?xml[^>]*encoding=.([\w-]+)", data):
        encoding = encoding or declared[1].decode()
    require_lines(name, data, max_bytes)
    text = decode(data, name, encoding)
    readers = {"graphml": read_graphml, "gml": _gml, "pajek": read_pajek, "mtx": _matrix_market}
    with parsing(name, KINDS[kind], "export it again, or as a CSV list of edges"):
        return readers[kind](text, name, max_bytes)


def _gml(text: str, name: str, max_bytes: int) -> Graph:
    networkx = require("networkx", "reading GML")
    require_few(name, text.count("["), "nodes and edges", max_bytes)
    require_words(name, text, max_bytes, "keys and values")
    graphs = 0
    directed = False

    def rewrite(token: re.Match[str]) -> str:
        nonlocal graphs, directed
        if token["graph"]:  # NetworkX forgets which way an undirected edge was written.
            graphs += 1
            return "graph [ directed 1 multigraph 1 "
        if token["setting"]:
            directed |= token["setting"] == "directed" and token["on"] == "1"
            return ""
        if token["mantissa"]:  # Without a point, it takes 1e-05 for 1 and an attribute e.
            return token[0] + ".0"
        return token[0].upper() if token["special"] else token[0]

    text = _GML_TOKEN.sub(rewrite, text)
    if graphs > 1:
        raise Refusal(f"{name} holds {graphs} graphs; save each in a file of its own")
    graph = networkx.parse_gml(text, label=None)
    nodes = dict(graph.nodes(data=True))
    for given in nodes.values():
        if isinstance(drawn := given.get("graphics"), dict):
            given |= {key: drawn[key] for key in drawn if key not in ("label", "name")}
    edges = [
        (tail, head, {key: x for key, x in given.items() if not isinstance(x, dict | list)})
        for tail, head, given in graph.edges(data=True)
    ]
    return named_graph(nodes, edges, directed)


def _matrix_market(text: str, name: str, max_bytes: int) -> Graph:
    from scipy import io as matrix_files

    data = text.encode()
    rows, columns, entries, _, field, symmetry = matrix_files.mminfo(io.BytesIO(data))
    if rows != columns or field == "complex":
        raise Refusal(
            f"{name} holds a {field} matrix of {rows:,} by {columns:,}, but that of a graph is "
            "square and real; export a list of edges"
        )
    if entries > len(text):
        raise ValueError("it declares more than it holds")
    require_few(name, rows + entries, "nodes and edges", max_bytes)
    matrix = sparse.coo_array(matrix_files.mmread(io.BytesIO(data)))
    listed = (matrix.row >= matrix.col) | (symmetry == "general")  # SciPy adds the mirror images.
    tails, heads = (map(str, (end[listed] + 1).tolist()) for end in (matrix.row, matrix.col))
    values = [{} if field == "pattern" else {"value": x} for x in matrix.data[listed].tolist()]
    edges = list(zip(tails, heads, values, strict=True))
    return Graph([str(i + 1) for i in range(rows)], edges, symmetry != "symmetric", None)
