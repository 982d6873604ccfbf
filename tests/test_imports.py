import ast
import gc
import subprocess
import sys
from pathlib import Path

import pytest

import optdesign as od
from optdesign.cli import main

PACKAGE = Path(od.__file__).parent
EXAMPLE = Path(__file__).parents[1] / "examples" / "michaelis_menten.toml"


def loaded_after(code):
    script = f"import sys\n{code}\nprint('\\nloaded:', *sys.modules)"
    output = subprocess.check_output([sys.executable, "-c", script], text=True)
    return set(output.rpartition("loaded:")[2].split())


@pytest.mark.parametrize("line", ["--help", "solve --help", "--version", "solve --no-such-flag"])
def test_reading_the_command_line_loads_no_numerical_library(line):
    loaded = loaded_after(f"from optdesign.cli import main; main({line.split()})")
    assert not loaded & {"numpy", "scipy", "sympy", "pandas"}


def test_the_command_solves_without_the_edge_and_leaves_the_collector_on():
    loaded = loaded_after(
        f"sys.argv[1:] = ['solve', {str(EXAMPLE)!r}, '--n', '12']\n"
        "import gc; from optdesign.cli import main\n"
        "assert main() == 0 and gc.isenabled() and gc.get_freeze_count()"
    )
    assert "optdesign.problem" in loaded
    assert not loaded & {"matplotlib", "scipy.stats", "scipy.integrate", "optdesign.analysis"}


def test_a_call_with_arguments_leaves_the_collector_alone():
    before = gc.isenabled(), gc.get_freeze_count()
    assert main(["models", "emax"]) == 0
    assert (gc.isenabled(), gc.get_freeze_count()) == before


def test_every_public_name_is_the_one_that_type_checkers_see():
    source = ast.parse((PACKAGE / "__init__.py").read_text("utf-8"))
    (block,) = (node for node in source.body if isinstance(node, ast.If))
    seen = {}
    exec(compile(ast.Module(block.body, []), "", "exec"), {}, seen)
    assert seen == {name: getattr(od, name) for name in od.__all__}
    assert set(od.__all__) <= set(dir(od))
    assert not any(hasattr(od, name) for name in ("no_such_name", "criteria.no.such", ""))


def test_submodules_are_attributes():
    assert "optdesign.swarm" in loaded_after("import optdesign as od; od.swarm.PSO; od.errors.warn")


def test_no_cycle_whichever_module_is_imported_first():
    """Follow the imports as Python would, since a process for each module would take minutes."""
    files = {
        ".".join(file.relative_to(PACKAGE.parent).with_suffix("").parts): file
        for file in PACKAGE.rglob("*.py")
    }
    files = {name.removesuffix(".__init__"): file for name, file in files.items()}
    needs = {name: [] for name in files}
    for name, file in files.items():
        for node in ast.parse(file.read_text("utf-8")).body:
            if isinstance(node, ast.ImportFrom) and node.module in files:
                inner = (f"{node.module}.{alias.name}" for alias in node.names)
                needs[name] += dict.fromkeys(m if m in files else node.module for m in inner)

    def load(name, begun, finished):
        if name and name not in begun:
            load(name.rpartition(".")[0], begun, finished)
        if name and name not in begun:
            begun.add(name)
            for needed in needs[name]:
                load(needed, begun, finished)
                assert needed in finished, f"{name} needs {needed}, which is only half loaded"
            finished.add(name)

    for first in files:
        load(first, set(), set())
