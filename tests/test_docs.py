"""The README, the manual and the notebooks run, and say what the code does."""

import json
import re
from pathlib import Path

import pytest
from matplotlib import pyplot as plt

import wscjax as wsc
from scripts import api_reference

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
NOTEBOOKS = [
    pytest.param(path, marks=pytest.mark.slow) for path in sorted(ROOT.glob("experiments/*.ipynb"))
]


def blocks(path):
    text = path.read_text("utf-8")
    if path.suffix == ".md":
        return re.findall(r"^```python\n(.*?)^```", text, re.M | re.S)
    return ["".join(c["source"]) for c in json.loads(text)["cells"] if c["cell_type"] == "code"]


@pytest.mark.parametrize(
    "path",
    [*filter(blocks, PAGES), *NOTEBOOKS],
    ids=lambda p: p.name,
)
def test_code_runs_and_prints_what_it_says(path, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {}
    for code in blocks(path):
        exec(compile(code, path.name, "exec"), names)
        printed = capsys.readouterr().out
        for expected in re.findall(r"# -> (.*)", code):
            assert expected in printed
    plt.close("all")
    assert names["wsc"] is wsc


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([\w./-]+)(?:#[\w-]+)?\)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_api_reference_is_whole_and_current():
    page = (ROOT / "docs/api.md").read_text("utf-8")
    assert page == api_reference.reference(), "run python scripts/api_reference.py"
    assert set(re.findall(r"^### `(\w+)`", page, re.M)) == set(wsc.__all__)


def test_experiments_and_benchmarks_use_only_public_names():
    for path in [*ROOT.glob("experiments/*.*"), *ROOT.glob("scripts/benchmarks/*.py")]:
        text = path.read_text("utf-8")
        assert not re.search(r"from wscjax|import wscjax\.|\.(pivots|faces|holes)\b", text), path
        assert set(re.findall(r"\bwsc\.(\w+)", text)) <= set(wsc.__all__), path


def test_the_files_that_the_manual_names_exist():
    for page in PAGES:
        named = re.findall(
            r"`((?:wscjax|tests|experiments|scripts)/[\w/.]+)`", page.read_text("utf-8")
        )
        assert [name for name in named if not (ROOT / name).exists()] == [], page
