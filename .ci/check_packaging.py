"""Install the project in each supported way, and use it from there.

Run it with a Python that has the dependencies. Each install gets an empty environment that
borrows them, so only the build back end is downloaded. The checkout is left untouched.
With ``--examples``, a wheel and a git URL are installed with and without a compiler instead, and
each of the four solves every example and runs the README's code. That takes a few minutes.
"""

from __future__ import annotations

import os
import shutil
import subprocess
import sys
import sysconfig
import tempfile
import venv
import zipfile
from pathlib import Path
from unittest.mock import patch

ROOT = Path(__file__).resolve().parents[1]
PIP = [sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check"]
LOADERS = ("optdesign/examples/__init__.py", "optdesign/models/__init__.py")

PROBE = """
import importlib.metadata, importlib.util, pathlib, sys
import optdesign, optdesign.app.starts, optdesign.models

assert "shiny" not in sys.modules
assert optdesign.app.starts.start("example units").read().problem.structure is not None
home = pathlib.Path(sys.argv[1]).resolve()
for module in (optdesign, optdesign.models):
    assert pathlib.Path(module.__file__).resolve().is_relative_to(home), module.__file__
assert optdesign.models.michaelis_menten.__module__.startswith("optdesign.models.")
assert list(optdesign.models.michaelis_menten().parameters) == ["vmax", "km"]
assert importlib.metadata.version("optdesign-toolkit") == optdesign.__version__
if pathlib.Path.cwd().resolve() != home:
    assert importlib.util.find_spec("models") is None, "models is importable at the top level"

# With the extension or without it, the search finds Box and Draper's design of six runs.
compiled = importlib.util.find_spec("optdesign.search.exchange._kernel") is not None
assert str(compiled) == sys.argv[2], f"compiled is {compiled}"
model = optdesign.Model.glm("x*y + I(x^2) + I(y^2)")
found = optdesign.Problem(model, {"x": (-1, 1), "y": (-1, 1)}).solve(n=6, prove=False)
assert abs(found.loss - 5.1606) < 1e-3, found.loss
"""

EXAMPLES = """
import contextlib, io, pathlib, sys, warnings
import optdesign.examples
from optdesign.cli import main

warnings.simplefilter("error", optdesign.ConvergenceWarning)
files = sorted(pathlib.Path(optdesign.examples.__path__[0]).glob("*.toml"))
for file in files:
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        assert main(["solve", str(file)]) == 0 and "Loss" in printed.getvalue(), file
with contextlib.redirect_stdout(io.StringIO()):
    exec(pathlib.Path(sys.argv[1]).read_text("utf-8").split("```python")[1].split("```")[0])
print(len(files))
"""


def run(*command: str | Path, cwd: Path) -> str:
    """Run a command and return its output; stop with that output if it fails."""
    done = subprocess.run(command, cwd=cwd, capture_output=True, text=True, check=False)
    if done.returncode:
        sys.exit(f"Failed: {' '.join(map(str, command))}\n{done.stdout}{done.stderr}")
    return done.stdout


def copy_checkout(target: Path) -> Path:
    """Make a git repository of the files as they are now, committed or not."""
    listing = run("git", "ls-files", "-z", "--cached", "--others", "--exclude-standard", cwd=ROOT)
    for name in listing.split("\0"):
        if (ROOT / name).is_file():
            (target / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy2(ROOT / name, target / name)
    settings = ["-c", "user.name=check", "-c", "user.email=", "-c", "commit.gpgsign=false"]
    run("git", "init", cwd=target)
    run("git", "add", ".", cwd=target)
    run("git", *settings, "commit", "--no-verify", "-m", "Snapshot", cwd=target)
    return target


def build_wheel(checkout: Path, folder: Path) -> Path:
    """Build the source archive and, from that, the wheel."""
    run(sys.executable, "-m", "build", "--outdir", folder, checkout, cwd=folder.parent)
    return next(folder.glob("*.whl"))


def check_contents(wheel: Path, checkout: Path) -> None:
    """Check that the wheel holds the files of the three source folders, and nothing else."""
    sources = run("git", "ls-files", "optdesign", "examples", "models", cwd=checkout).splitlines()
    expected = {
        name if name.startswith("optdesign/") else f"optdesign/{name}": checkout / name
        for name in sources
        if name not in LOADERS
    }
    with zipfile.ZipFile(wheel) as archive:
        packed = {name: archive.read(name) for name in archive.namelist() if ".dist-" not in name}
    if not (built := [name for name in packed if name.endswith((".so", ".pyd"))]):
        sys.exit("The wheel lacks the compiled exchange. Install a C compiler.")
    del packed[built[0]]
    wrong = [name for name, file in expected.items() if packed.pop(name, None) != file.read_bytes()]
    if wrong or packed:
        sys.exit(f"Mend setup.cfg. The wheel lacks {wrong} and should not have {list(packed)}.")
    print("ok  contents of the wheel")


def install(folder: Path, *what: str | Path) -> Path:
    """Install the project alone in a new environment, and return its folder of programs."""
    venv.create(folder, symlinks=sys.platform != "win32")
    paths = sysconfig.get_paths("venv", vars={"base": str(folder), "platbase": str(folder)})
    programs = Path(paths["scripts"])
    run(*PIP, "--python", folder, "install", "--no-deps", "--no-compile", *what, cwd=folder)
    # A folder named in a .pth file is searched, but its own .pth files are not run, so an
    # editable install of the project in the lending environment stays out of sight.
    Path(paths["purelib"], "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    return programs


def probe(way: str, programs: Path, *, home: Path, cwd: Path, compiled: bool = True) -> None:
    """Check that optdesign and its catalogue come from `home` when Python starts in `cwd`."""
    run(programs / "python", "-E", "-c", PROBE, home, str(compiled), cwd=cwd)
    print(f"ok  {way}")


def solve_examples(scratch: Path, checkout: Path, elsewhere: Path) -> None:
    """Solve the installed examples, after each of four ways of installing."""
    for compiled in (True, False):
        with patch.dict(os.environ, {} if compiled else {"CC": "false"}):
            wheel = build_wheel(checkout, scratch / f"dist-{compiled}")
            ways = {"wheel": wheel, "git URL": f"git+{checkout.as_uri()}"}
            for way, source in ways.items():
                home = scratch / f"{way.split()[0]}-{compiled}"
                programs = install(home, "--no-cache-dir", source)
                way += " with a compiler" if compiled else " without a compiler"
                probe(way, programs, home=home, cwd=elsewhere, compiled=compiled)
                command = programs / "python", "-E", "-c", EXAMPLES, checkout / "README.md"
                print(f"ok  its {run(*command, cwd=elsewhere).strip()} examples and the README")


def main() -> None:
    os.environ["CFLAGS"] = "-O0 -g0"  # which builds in a third of the time
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        checkout = copy_checkout(scratch / "checkout")
        elsewhere = scratch / "elsewhere"
        elsewhere.mkdir()
        if "--examples" in sys.argv[1:]:
            solve_examples(scratch, checkout, elsewhere)
            return

        wheel = build_wheel(checkout, scratch / "dist")
        check_contents(wheel, checkout)
        programs = install(scratch / "wheel", wheel)
        probe("wheel", programs, home=scratch / "wheel", cwd=elsewhere)
        if "michaelis_menten" not in run(programs / "optdesign", "models", cwd=elsewhere):
            sys.exit("The command 'optdesign models' does not list the catalogue.")
        print("ok  command line")

        programs = install(scratch / "git", f"git+{checkout.as_uri()}")
        probe("git URL", programs, home=scratch / "git", cwd=elsewhere)

        with patch.dict(os.environ, CC="false"):
            programs = install(scratch / "plain", checkout)
        probe("no compiler", programs, home=scratch / "plain", cwd=elsewhere, compiled=False)
        probe("from the checkout's root", programs, home=checkout, cwd=checkout, compiled=False)

        programs = install(scratch / "editable", "--editable", checkout)
        probe("editable install", programs, home=checkout, cwd=elsewhere)


if __name__ == "__main__":
    main()
