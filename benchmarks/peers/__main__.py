"""Time optdesign beside its peers, and recompute the loss of every design.

A peer runs where it is installed, and the table says where it is not. The peers in R are ICAOD,
OptimalDesign, AlgDesign, DoseFinding, rodd, idefix, PopED and PFIM (with jsonlite, deSolve and
Rsolnp). Those in Python are PySCIPOpt, and NLoed, pydex and pyoptex, which may each have an
environment of its own. The exit status is 1 if a solver failed, whatever the targets.
"""

from __future__ import annotations

import argparse
import json
import os
import sys
import time
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from pathlib import Path
from string import ascii_lowercase
from typing import Any

from benchmarks.harness import machine
from benchmarks.peers import tables
from benchmarks.peers.measure import (
    Absent,
    Outcome,
    both_versions,
    run_ours,
    run_peer,
    time_imports,
    warm_up,
)
from benchmarks.peers.python_peers import DRIVERS
from benchmarks.peers.rows import ROWS, Row
from benchmarks.peers.studies import STUDIES, show_studies

INTERPRETERS = {
    "rscript": ("RSCRIPT", "Rscript"),
    **{name: (f"{name.upper()}_PYTHON", sys.executable) for name in DRIVERS},
}


def main(arguments: list[str] | None = None) -> int:
    """Run the rows named on the command line."""
    options = _options(arguments)
    start = time.perf_counter()
    record: dict[str, Any] = {"machine": machine(), "rows": [], "imports": {}}
    outcomes: list[Outcome] = []

    def save() -> None:
        if options.json:
            options.json.write_text(json.dumps(record))

    def measured(rows: Sequence[Row]) -> Iterator[Outcome]:
        for row in rows:
            peer = Absent("skipped") if options.ours_only else run_peer(row, vars(options))
            ours = run_ours(row)
            versions = options.against and both_versions(row, ours, options.against)
            outcome = Outcome(row, ours, peer, versions)
            outcomes.append(outcome)
            stated = asdict(row) | {"case": row.case.statement()}
            record["rows"].append({"row": stated, "ours": vars(outcome.ours), "peer": vars(peer)})
            save()
            yield outcome

    print(record["machine"])
    warm_up()
    rows = [row for row in ROWS if not options.rows or _names(row.name) & set(options.rows)]
    if rows:
        tables.show_comparison(measured(rows))
        tables.show_details(outcomes)
        if options.against:
            tables.show_earlier(outcomes)
    if studies := [
        name for name in STUDIES if not options.rows or _names(name) & set(options.rows)
    ]:
        show_studies(studies, options.ours_only)
    if not options.rows or "import" in options.rows:
        record["imports"] = time_imports()
        save()
    tables.show_overheads(outcomes, record["imports"])
    print(f"\nThe run took {time.perf_counter() - start:.0f} s.")
    errors = [
        f"\n{outcome.row.name}: {name} failed.\n{side.error}"
        for outcome in outcomes
        for name, side in (("optdesign", outcome.ours), (outcome.row.peer.package, outcome.peer))
        if isinstance(side, Absent) and side.error
    ]
    for error in errors:
        print(error, file=sys.stderr)
    return 1 if errors else 0


def _names(name: str) -> set[str]:
    return {name, name.rstrip(ascii_lowercase)}


def _options(arguments: list[str] | None) -> argparse.Namespace:
    every = [*(row.name for row in ROWS), *STUDIES]
    names = ", ".join(every)
    parser = argparse.ArgumentParser(prog="python -m benchmarks.peers", description=__doc__)
    parser.add_argument(
        "rows",
        nargs="*",
        metavar="ROW",
        help=f"{names} or import; P2 is P2a to P2d; by default all",
    )
    parser.add_argument("--ours-only", action="store_true", help="skip the peers")
    parser.add_argument("--against", type=Path, metavar="FOLDER", help="time another checkout too")
    parser.add_argument("--json", type=Path, metavar="FILE", help="keep every call's figures")
    for name, (variable, default) in INTERPRETERS.items():
        parser.add_argument(
            f"--{name}",
            metavar="PROGRAM",
            default=os.environ.get(variable, default),
            help=f"the interpreter; by default ${variable}, or else {Path(default).name}",
        )
    options = parser.parse_args(arguments)
    for name in sorted(set(options.rows).difference(["import"], *map(_names, every))):
        parser.error(f"there is no row {name!r}. The rows are {names} and import.")
    if options.against and not (options.against / "optdesign").is_dir():
        parser.error(f"--against needs a checkout of optdesign; got {str(options.against)!r}.")
    if options.json and (options.json.is_dir() or not options.json.parent.is_dir()):
        parser.error(f"--json needs a file in a folder that exists; got {str(options.json)!r}.")
    return options


if __name__ == "__main__":
    sys.exit(main())
