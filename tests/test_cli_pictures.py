"""`--picture none`."""

import subprocess
import sys

import pytest
from test_cli import _no_cache, command  # noqa: F401

RUN_AND_REPORT = """
import sys
from wscjax.cli.main import main
main(sys.argv[1:])
print("matplotlib" in sys.modules)
"""


@pytest.fixture
def table(tmp_path):
    (tmp_path / "flows.csv").write_text("from,to,flow\na,b,1\nb,c,2\nc,a,4\n")
    return tmp_path / "flows.csv"


@pytest.mark.parametrize("words", [["decompose"], ["learn", "--method", "variation"]])
def test_a_command_without_pictures_writes_its_tables_alone(words, table, tmp_path):
    arguments = [*words, table, "--picture", "none", "--out", tmp_path / "out"]
    printed = subprocess.check_output([sys.executable, "-c", RUN_AND_REPORT, *arguments], text=True)
    assert printed.splitlines()[-1] == "False"
    assert {path.suffix for path in (tmp_path / "out").iterdir()} - {".json"} == {".csv"}


def test_an_option_for_the_pictures_is_refused_without_them(table, tmp_path, capsys):
    assert command("decompose", table, "--picture=none", "--strongest", 2, "--out", tmp_path) == 1
    assert "--strongest concerns the pictures" in capsys.readouterr().err
