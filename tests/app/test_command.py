"""What the command does before there is a page."""

import socket
import subprocess
import sys

from optdesign.app.starts import from_disk
from optdesign.cli import main


def test_without_shiny_the_library_works_and_the_command_says_what_to_install():
    code = "import sys; sys.modules['shiny'] = None; from optdesign.cli import main; main(['app'])"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert "pip install '.[app]'" in done.stderr


def test_a_port_in_use_and_a_missing_file_are_named(capsys):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = str(taken.getsockname()[1])
        assert main(["app", "--no-browser", "--port", port]) == 2
    assert f"Cannot use port {port}" in capsys.readouterr().err
    assert main(["app", "--no-browser", "nowhere.toml"]) == 2
    assert "There is no file nowhere.toml" in capsys.readouterr().err


def test_a_file_on_the_command_line_brings_the_tables_that_it_names_and_no_others(tmp_path):
    (tmp_path / "data").mkdir()
    for name in ("data/points.csv", "other.csv"):
        (tmp_path / name).write_text("x\n0\n1\n")
    (tmp_path / "p.toml").write_text(
        "[model]\nformula = 'x'\n[region]\ncandidates = 'data/points.csv'"
    )
    source = from_disk(tmp_path / "p.toml")
    assert source.read().problem.region.factors["x"].tolist() == [0, 1]
    assert list(source.tables) == ["data/points.csv"]
