"""The commands only read, call public names, and write. So a notebook can do all that they do."""

import ast
from pathlib import Path

import pytest

import wscjax as wsc

FILES = sorted(Path(wsc.__file__).parent.glob("cli/*.py"))
PUBLIC = {
    "wscjax",
    "wscjax.__version__",
    *(f"wscjax.{name}" for name in wsc.__all__),
    *(f"wscjax.gaps.{name}" for name in wsc.gaps.__all__),
}
PLUMBING = {
    "wscjax.core.atomic.PARTIAL": "unfinished files and folders have one prefix",
    "wscjax.files.complexes.reading.holds_complex": "says which public reader a file needs",
    "wscjax.files.complexes.reading.holds_graph": "likewise",
    "wscjax.files.tables.options.Unsettled": "a refusal's suggestions are reworded as flags",
    "wscjax.files.text.count": "the commands word their messages as the library does",
    "wscjax.topology.record.plural": "likewise",
}
OF_ANY_RECORD = {"_asdict", "_fields", "_make", "_replace", "__name__"}


def private_names(source):
    """What the code takes from the package, or from any object, that is not public."""
    nodes = list(ast.walk(ast.parse(source)))
    taken = set()
    for node in nodes:
        if isinstance(node, ast.Import):
            taken |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            module = "wscjax" + "." * node.level if node.level else node.module
            taken |= {f"{module}.{alias.name}" for alias in node.names}
        elif isinstance(node, ast.Attribute):
            taken.add("." + node.attr)
            owner = ast.unparse(node.value).removeprefix("wscjax").removeprefix("wsc")
            if owner in ("", "gaps", ".gaps"):
                taken.add(f"wscjax{owner and '.gaps'}.{node.attr}")
    of_package = {name for name in taken if name.split(".")[0] == "wscjax"}
    of_library = {name for name in of_package if name.split(".")[1:2] != ["cli"]}
    hidden = {name[1:] for name in taken if name.startswith("._")}
    return (of_library - PUBLIC) | (hidden - OF_ANY_RECORD)


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.name)
def test_a_command_uses_only_public_names(path):
    assert private_names(path.read_text("utf-8")) - PLUMBING.keys() == set()


def test_each_exception_is_needed():
    assert PLUMBING.keys() <= set().union(*(private_names(p.read_text("utf-8")) for p in FILES))


@pytest.mark.parametrize(
    "line",
    [
        "from wscjax.paper.q1 import q1",
        "from wscjax import paper",
        "from wscjax.gaps import model",
        "from ..paper import q1",
        "import wscjax.paper",
        "def later():\n    from wscjax.plots.canvas import BLUE",
        "wsc.paper.q1",
        "wsc.gaps.model.throughout",
        "gaps.model",
        "table._hidden",
    ],
)
def test_a_private_name_is_found(line):
    assert private_names(line)
