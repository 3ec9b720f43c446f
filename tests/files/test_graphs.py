"""Valid files of graphs, of which no part may be lost."""

import re

import networkx as nx
import pytest

import wscjax as wsc

WEIGHT = '<key id="w" for="edge" attr.name="weight" attr.type="double"/>'
TRIANGLE = {"A>B": 5, "B>C": 1, "C>A": 1}
TREES = '*Vertices 3\n1 "A"\n2 "B"\n3 "C"\n'


@pytest.fixture
def path(tmp_path):
    def write(text):
        (tmp_path / "graph").write_text(text, encoding="utf-8")
        return tmp_path / "graph"

    return write


def arcs(path, **options):
    """Each edge's flow, by its ends in the direction of the flow."""
    table = wsc.read_flows(path, **options)
    found = {}
    for ends, flow in zip(wsc.simplices(table.complex, 1), table.flows[0], strict=True):
        found[">".join(table.labels[v] for v in ends[:: 1 if flow > 0 else -1])] = abs(flow)
    return found


def graphml(body, keys=WEIGHT):
    return f'<graphml xmlns="http://graphml.graphdrawing.org/xmlns">{keys}{body}</graphml>'


def graph(*parts):
    return f'<graph edgedefault="directed">{"".join(parts)}</graph>'


def edge(ends, weight=None, more=""):
    data = "" if weight is None else f'<data key="w">{weight}</data>'
    return f'<edge source="{ends[0]}" target="{ends[1]}" {more}>{data}</edge>'


AB, BC, CA = edge("AB", 5), edge("BC", 1), edge("CA", 1)
DEFAULT = WEIGHT.replace("/>", "><default> 1 </default></key>")
WHOLE = {
    "nested in a node": graphml(graph(AB, f'<node id="G">{graph(BC, CA)}</node>')),
    "nested in an edge": graphml(graph(AB.replace("</edge>", graph(BC) + "</edge>"), CA)),
    "two graphs": graphml(graph(AB) + graph(BC, CA)),
    "default": graphml(graph(AB, edge("BC"), edge("CA")), DEFAULT),
    "default for all": graphml(graph(AB, edge("BC"), CA), DEFAULT.replace('for="edge"', "")),
    "padded": graphml(
        graph('<node id="A"><data key="o">\n false\n</data></node>', edge("AB", " 5\n"), BC, CA),
        WEIGHT + '<key id="o" for="node" attr.name="open" attr.type="boolean"/>',
    ),
    "one id twice": graphml(graph(edge("AB", 2, 'id="0"'), edge("AB", 3, 'id="0"'), BC, CA)),
    "a key without a name": graphml(graph(AB, BC, CA), WEIGHT + '<key id="x" for="node"/>'),
    "arcs in an undirected graph": graphml(graph(AB, BC, CA))
    .replace('"directed"', '"undirected"')
    .replace("<edge ", '<edge directed="true" '),
    "prefixes": re.sub("<(/?)", r"<\1g:", graphml(graph(AB, BC, CA))).replace("xmlns=", "xmlns:g="),
    "pajek, default weights": TREES + "*Arcs\n1 2 5\n2 3\n3 1 c Blue\n",
    "pajek, matrix": TREES + "*Matrix\n0 5.0 0\n0 0 1.0\n1.0 0 0\n",
    "pajek, matrix and arcs": TREES + "*Matrix\n0 5 0\n0 0 1\n0 0 0\n*Arcs\n3 1 1\n",
    "gml, exponents": 'Creator "graph [ x ]"\ngraph [ directed 1 '
    + "".join(f'node [ id {i} label "{label}" x Inf ] ' for i, label in enumerate("ABC"))
    + "edge [ source 0 target 1 weight 50e-1 ] edge [ source 1 target 2 weight 1E0 ] "
    + "edge [ source 2 target 0 weight 0.1e1 ] ]",
}


@pytest.mark.parametrize("form", WHOLE)
def test_every_edge_is_read(path, form):
    assert arcs(path(WHOLE[form])) == TRIANGLE
    assert wsc.read_complex(path(WHOLE[form])).sizes[1:] == (3, 1)


def test_the_labels_and_positions_of_yed(path):
    nodes = [
        f'<node id="{i}"><data key="g"><y:ShapeNode xmlns:y="http://www.yworks.com/xml/graphml">'
        f'<y:Geometry x="{i}" y="7"/><y:NodeLabel>{label}</y:NodeLabel></y:ShapeNode></data></node>'
        for i, label in enumerate("AB")
    ]
    keys = WEIGHT + '<key id="g" for="node" yfiles.type="nodegraphics"/>'
    table = wsc.read_flows(path(graphml(graph(*nodes, edge("01", 5)), keys)))
    assert table.labels == ("A", "B")
    assert table.complex.positions.tolist() == [[0, 7], [1, 7]]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ('*Vertices 3\n1 "A"\n2 "B"\n3 "A"\n*Arcs\n1 2 5\n2 3 1\n', {"1>2": 5, "2>3": 1}),
        ("*Vertices 3\n1 O'Hare\n3 \"St. John's\"\n*Arcs\n1 2 5\n3 2 1\n", None),
        ("*Vertices 3 1\n*Matrix\n5 1\n", {"1>2": 5, "1>3": 1}),
    ],
    ids=["one label twice", "some labels", "two modes"],
)
def test_the_vertices_of_pajek(path, text, expected):
    assert arcs(path(text)) == (expected or {"O'Hare>2": 5, "St. John's>2": 1})


def test_pajek_keeps_lone_vertices_and_kinds_of_link(path):
    assert wsc.read_complex(path("*Vertices 4\n*Edges\n1 2\n")).sizes == (4, 1)
    text = TREES + '*Arcs :1 "rail"\n1 2 5\n*Arcs :2 "road"\n1 2 3\n'
    assert wsc.read_flows(path(text), snapshot="relation").flows.tolist() == [[5], [3]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("*partition p\n*vertices 1\n1\n*network n\n" + TREES, "is a Pajek project"),
        (TREES + "*Arcs\n1 2 5\n*Vector v\n*Vertices 3\n1\n2\n3\n", "is a Pajek project"),
        (2 * ("*Network n\n" + TREES + "*Arcs\n1 2 5\n"), "is a Pajek project"),
        (TREES + "*Arcslist\n1 2 3\n", "Pajek's neighbour lists"),
        (TREES + "*Edgeslist\n1 2 3\n", "Pajek's neighbour lists"),
        (graphml(2 * graph('<node id="A"/>', AB)), "several graphs that each have the node 'A'"),
        (graphml(graph("<hyperedge/>")), "has hyperedges"),
        (2 * "graph [ node [ id 0 ] ]\n", "holds 2 graphs"),
        ("%%MatrixMarket matrix coordinate real general\n2 3 0\n", "matrix of 2 by 3"),
        ("%%MatrixMarket matrix coordinate real general\n9000000 9000000 0\n", "`max_bytes`"),
        ("*Vertices 900000000\n*Arcs\n1 2\n", "`max_bytes`"),
    ],
)
@pytest.mark.parametrize("reader", [wsc.read_flows, wsc.read_complex])
def test_what_is_not_read_is_named_and_not_called_damaged(path, reader, text, message):
    with pytest.raises(ValueError, match=message) as error:
        reader(path(text))
    assert "is damaged" not in str(error.value)


@pytest.mark.parametrize(
    ("head", "row"), [("<graphml>", "<edge />"), ("graph [", " node [ ]"), ("*Vertices 1", "\n1 2")]
)
def test_edges_are_counted_before_they_are_parsed(path, head, row):
    with pytest.raises(ValueError, match="nodes and edges or more, over the limit of 125,000"):
        wsc.read_flows(path(head + row * 130_000), max_bytes=25_000_000)


def test_the_advice_for_gexf_keeps_flows_and_positions(tmp_path, monkeypatch):
    network = nx.DiGraph([("A", "B", {"weight": 5})])
    for x, node in enumerate(network):
        viz = {"position": {"x": x, "y": 7, "z": 0}, "color": {"r": 1, "g": 2, "b": 3}, "size": 1}
        network.add_node(node, viz=viz, **{"Modularity Class": x})
    monkeypatch.chdir(tmp_path)
    nx.write_gexf(network, "in.gexf")
    with pytest.raises(ValueError, match="GEXF") as error:
        wsc.read_flows("in.gexf")
    exec(str(error.value).partition("in Python: ")[2], {})
    table = wsc.read_flows("out.graphml")
    assert table.flows.tolist() == [[5]]
    assert table.complex.positions.tolist() == [[0, 7], [1, 7]]
