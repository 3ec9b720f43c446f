"""GraphML. NetworkX's reader leaves out nested and later graphs, and the defaults of keys."""

import io
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any
from xml.etree import ElementTree

from wscjax.files.graphs.graph import Attributes, Graph, named_graph, with_ends
from wscjax.files.limits import Refusal, count_elements, require_few

_TRUTH = {"true": True, "1": True, "false": False, "0": False}
_TYPES: dict[str, Callable[[str], Any]] = {"boolean": lambda text: _TRUTH[text.lower()]}
_TYPES |= dict.fromkeys(("int", "integer", "long"), int) | dict.fromkeys(("float", "double"), float)


def read_graphml(text: str, name: str, max_bytes: int) -> Graph:
    """The nodes and edges of all graphs in the file, at any depth."""
    require_few(name, text.count("<node ") + text.count("<edge "), "nodes and edges", max_bytes)
    xml = re.sub(r"\A\s*<\?xml.*?\?>", "", text, count=1).encode()  # It may name another encoding.
    require_few(name, count_elements(xml), "elements", max_bytes)
    keys: dict[str, tuple[str, str]] = {}  # The name and the type of each attribute.
    defaults: dict[str, Attributes] = {"node": {}, "edge": {}}
    nodes: dict[str, Attributes] = {}
    edges = []
    directed_by_default = []  # For each graph that is open.
    directed = True
    graphs_ended = 0
    graph_of: dict[str, int] = {}
    for event, tag, element in _events(xml):
        match event, tag:
            case "end", "key":
                title = element.get("attr.name") or element.attrib["id"]
                kind, default = element.get("attr.type", ""), element.findtext("{*}default")
                keys[element.attrib["id"]] = title, kind
                for owner, given in defaults.items():
                    if default is not None and element.get("for", "all") in (owner, "all"):
                        given[title] = _value(kind, default)
            case "start", "graph":
                directed_by_default.append(element.get("edgedefault") != "undirected")
            case "end", "graph":
                directed_by_default.pop()
                graphs_ended += not directed_by_default
            case "start", "node":
                node = element.attrib["id"]
                nodes.setdefault(node, {})
                if graph_of.setdefault(node, graphs_ended) != graphs_ended:
                    raise Refusal(
                        f"{name} holds several graphs that each have the node {node!r}; "
                        "save each graph in a file of its own"
                    )
            case "end", "node":
                nodes[element.attrib["id"]] |= defaults[tag] | _attributes(element, tag, keys)
                element.clear()
            case "end", "edge":
                given = defaults[tag] | _attributes(element, tag, keys)
                edges.append((element.attrib["source"], element.attrib["target"], given))
                directed &= _TRUTH.get(element.get("directed", ""), directed_by_default[-1])
                element.clear()
                require_few(name, len(nodes) + len(edges), "nodes and edges", max_bytes)
            case "start", "hyperedge":
                raise Refusal(f"{name} has hyperedges, which are not read; export it as HIF")
            case "start", "locator":
                raise Refusal(f"{name} keeps a part of its graph in another file; join the two")
    return named_graph(with_ends(nodes, edges), edges, directed)


def _events(xml: bytes) -> Iterator[tuple[str, str, ElementTree.Element]]:
    """The start and the end of each of GraphML's own elements, with its plain tag."""
    namespace = None
    for event, element in ElementTree.iterparse(io.BytesIO(xml), ("start", "end")):
        space, _, tag = element.tag.rpartition("}")
        namespace = space if namespace is None else namespace
        if space == namespace:
            yield event, tag, element


def _attributes(element: ElementTree.Element, tag: str, keys: dict) -> Attributes:
    """Those of a node or an edge, with what the editor yEd draws."""
    found: Attributes = {}
    for data in (child for child in element if child.tag.rpartition("}")[2] == "data"):
        title, kind = keys[data.attrib["key"]]
        if not len(data):
            found[title] = _value(kind, data.text or "")
            continue
        if (box := data.find(".//{*}Geometry")) is not None:
            found |= {"x": box.get("x"), "y": box.get("y")}
        if (label := data.findtext(f".//{{*}}{tag.title()}Label")) is not None:
            found["label"] = label
    return found


def _value(kind: str, text: str) -> Any:
    """What is not of its type, such as NA, stays text, and is judged only if it is used."""
    with suppress(KeyError, ValueError):
        return _TYPES[kind](text.strip())
    return text.strip()
