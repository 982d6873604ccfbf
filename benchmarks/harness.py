"""What the benchmarks share: jobs in fresh processes, their time and memory, and tables.

Only the standard library is imported here, so a job can time its own imports, and can run in an
environment that has no optdesign. Memory is measured on Linux and macOS.
"""

from __future__ import annotations

import json
import os
import platform
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from importlib import import_module, metadata
from pathlib import Path
from typing import Any, TypeVar

T = TypeVar("T")
ROOT = Path(__file__).resolve().parents[1]
THREAD_LIMITS = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMBA_NUM_THREADS",
    "RAYON_NUM_THREADS",
)


class JobError(RuntimeError):
    """A job failed or ran out of time. The message holds the end of its output."""


@dataclass(frozen=True)
class Measurement:
    """What a job returned, and what its whole process cost, start-up and imports included."""

    value: Any
    seconds: float
    cpu_seconds: float
    peak_mb: float


def run_job(
    job: str, /, *, python: str | None = None, timeout: float | None = None, **arguments: Any
) -> Measurement:
    """Call the function ``"module:name"`` in a fresh Python process, on one thread.

    The arguments and the returned value travel as JSON, so arrays come back as lists.

    Examples
    --------
    >>> run_job("statistics:median", data=[1, 5, 9]).value
    5
    """
    return run_command([python or sys.executable, *_entry("_serve"), job], arguments, timeout)


def run_command(
    command: Sequence[str], request: Mapping[str, Any], timeout: float | None = None
) -> Measurement:
    """Run any program on one thread, in an empty folder that is removed afterwards.

    The program finds `request` in ``request.json``, and writes its answer to ``reply.json``.
    """
    path = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
    environment = os.environ | dict.fromkeys(THREAD_LIMITS, "1") | {"PYTHONPATH": path}
    # An installed package has its bytecode; without it a checkout is compiled at every import.
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        _write(folder / "request.json", request)
        done = subprocess.run(
            [sys.executable, *_entry("_supervise"), json.dumps(timeout), *command],
            cwd=folder,
            env=environment,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            errors="replace",
            check=False,
        )
        if done.returncode:
            raise JobError("\n".join(done.stdout.splitlines()[-20:]) or "The job was killed.")
        return Measurement(_read(folder / "reply.json"), **_read(folder / "cost.json"))


def timed(function: Callable[..., T], /, *arguments: Any, **options: Any) -> tuple[T, float]:
    """Return what a call returns, and the seconds that it took by the clock."""
    start = time.perf_counter()
    value = function(*arguments, **options)
    return value, time.perf_counter() - start


def machine() -> str:
    """Describe the hardware, and the versions of Python and of the numerical libraries."""
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 1e9
    libraries = (
        f"{name} {metadata.version(name)}" for name in ("NumPy", "SciPy", "SymPy", "pandas")
    )
    return (
        f"{_processor()}, {os.cpu_count()} cores, {memory:.0f} GB, {platform.system()}; "
        f"Python {platform.python_version()}, {', '.join(libraries)}."
    )


def show(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table, each row as soon as it is known."""
    print(f"\n{title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def figure(value: float) -> str:
    """Write a time or a ratio to three significant digits, with no exponent when it is large.

    Examples
    --------
    >>> figure(0.012345), figure(1.5), figure(1234.5)
    ('0.0123', '1.50', '1,234')
    """
    return f"{value:,.0f}" if abs(value) >= 99.95 else f"{value:#.3g}"


def _processor() -> str:
    listing = Path("/proc/cpuinfo")
    for line in listing.read_text().splitlines() if listing.exists() else []:
        if line.startswith("model name"):
            return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()


def _entry(function: str) -> list[str]:
    return ["-c", f"from benchmarks.harness import {function}; {function}()"]


def _read(path: Path) -> Any:
    return json.loads(path.read_text())


def _write(path: Path, value: object) -> None:
    path.write_text(json.dumps(value, default=lambda array: array.tolist()))


def _serve() -> None:
    module, name = sys.argv[1].split(":")
    function = getattr(import_module(module), name)
    _write(Path("reply.json"), function(**_read(Path("request.json"))))


def _supervise() -> None:
    """Run a command and record its cost.

    A child's peak memory starts from that of its parent, so the parent is this small process.
    """
    timeout, *command = sys.argv[1:]
    try:
        _, seconds = timed(subprocess.run, command, timeout=json.loads(timeout), check=True)
    except subprocess.CalledProcessError as error:
        sys.exit(f"The job ended with status {error.returncode}.")
    except (subprocess.TimeoutExpired, OSError) as error:
        sys.exit(str(error))
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    peak_mb = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6
    cpu_seconds = usage.ru_utime + usage.ru_stime
    _write(Path("cost.json"), {"seconds": seconds, "cpu_seconds": cpu_seconds, "peak_mb": peak_mb})
