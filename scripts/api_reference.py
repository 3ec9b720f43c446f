"""Write docs/api.md from the docstrings of the public names."""

import ast
import re
import textwrap
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
SECTIONS = {
    "topology": "Complexes",
    "operators": "Operators",
    "solvers": "Solvers",
    "filters": "Filters",
    "dictionaries": "Sparse representation",
    "fields": "Vector fields",
    "estimators": "Estimators",
    "studies": "Sweeps and studies",
    "files": "Files",
    "interop": "Other libraries",
    "plots": "Pictures",
}


def signature(node: ast.FunctionDef) -> str:
    for argument in ast.walk(node.args):
        if isinstance(argument, ast.arg):
            argument.annotation = None
    returns = f" -> {ast.unparse(node.returns)}" if node.returns else ""
    text = f"{node.name}({ast.unparse(node.args)}){returns}"
    return "```text\n" + textwrap.fill(text, 96, subsequent_indent="    ") + "\n```"


def fields(node: ast.ClassDef, source: str) -> str:
    """A record's fields, a private base's first, with the shapes and meanings beside them."""
    private = {base.id for base in node.bases if isinstance(base, ast.Name) and base.id[0] == "_"}
    bases = [n for n in ast.parse(source).body if isinstance(n, ast.ClassDef) and n.name in private]
    lines, body = source.splitlines(), [n for kind in (*bases, node) for n in kind.body]
    own = [lines[n.lineno - 1 : n.end_lineno] for n in body if isinstance(n, ast.AnnAssign)]
    text = textwrap.dedent("\n".join(line for field in own for line in field))
    return (
        "```text\n"
        + re.sub(r" = (dataclasses\.)?field\(.*?\)(?=  #|$)", "", text, flags=re.M)
        + "\n```"
    )


def markdown(docstring: str) -> str:
    blocks = []
    for block in docstring.split("\n\n"):
        title, _, body = block.partition("\n")
        if block.startswith(">>>"):
            block = f"```pycon\n{block}\n```"
        elif title in ("Args:", "Raises:"):
            block = re.sub(r"^    (\w+):", r"- `\1`:", body, flags=re.M).replace(
                "\n        ", "\n  "
            )
            block = block if title == "Args:" else f"Raises:\n\n{block}"
        elif title == "Returns:":
            block = "Returns: " + textwrap.dedent(body)
        blocks.append(block)
    return "\n\n".join(blocks)


def exported(path: str) -> dict[str, set[str]]:
    """The names that a file imports, by their module within the package."""
    public: dict[str, set[str]] = {}
    for node in ast.parse((ROOT / path).read_text()).body:
        if isinstance(node, ast.ImportFrom) and node.module:
            module = node.module.removeprefix("wscjax.")
            public.setdefault(module, set()).update(name.name for name in node.names)
    return public


def entries(module: str, names: set[str], prefix: str = "") -> list[str]:
    source = (ROOT / "wscjax" / module.replace(".", "/")).with_suffix(".py").read_text("utf-8")
    parts = []
    for node in ast.parse(source).body:
        if isinstance(node, ast.FunctionDef | ast.ClassDef) and node.name in names:
            head = fields(node, source) if isinstance(node, ast.ClassDef) else signature(node)
            parts += [f"### `{prefix}{node.name}`", head, markdown(ast.get_docstring(node))]
    return parts


def reference() -> str:
    public = exported("wscjax/__init__.pyi")
    parts = [
        "# API reference",
        "All names come from `import wscjax as wsc`. Signals have simplices on the last axis, and "
        "`k` is\ntheir order. `scripts/api_reference.py` builds this page from the docstrings.",
    ]
    for package, title in SECTIONS.items():
        parts.append(f"## {title}")
        for module in (module for module in public if module.startswith(package)):
            parts += entries(module, public[module])
    parts += [
        "## Parts of the flow model",
        "### `gaps`",
        "[Filling gaps](gaps.md#parts) shows how these compose.",
    ]
    for module, names in exported("wscjax/gaps.py").items():
        parts += entries(module, names, "gaps.")
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    (ROOT / "docs/api.md").write_text(reference(), "utf-8")
