"""Print the tables that docs/reference/swarm-benchmarks.md summarises."""

from __future__ import annotations

import argparse
import time
from collections.abc import Callable
from functools import partial

from benchmarks.swarms import ali_kaelo, budgets, designs, earning, li_coster, speed, zhang
from optdesign.errors import nearest

# Each part takes the number of runs, or None for its own default.
PARTS: dict[str, Callable[[int | None], None]] = {
    "ali-kaelo-5": ali_kaelo.table_5,
    "ali-kaelo-6": ali_kaelo.table_6,
    "li-coster": li_coster.report,
    **{f"zhang-{dimension}": partial(zhang.report, dimension) for dimension in zhang.SETTINGS},
    "zhang-8": designs.table_8,
    **{job: partial(earning.report, job) for job in earning.JOBS},
    "budgets": budgets.report,
    "speed": speed.report,
}


def main(arguments: list[str] | None = None) -> None:
    """Run the parts named on the command line."""
    names = ", ".join(PARTS)
    parser = argparse.ArgumentParser(prog="python -m benchmarks.swarms", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="part", help=f"{names}; by default all")
    parser.add_argument("--runs", type=int, help="runs for each figure; by default as in the docs")
    options = parser.parse_args(arguments)
    for part in options.parts:
        if part not in PARTS:
            parser.error(f"there is no part {part!r}.{nearest(part, PARTS)} The parts are {names}.")
    if options.runs is not None and options.runs < 1:
        parser.error("--runs must be at least 1.")
    for part in options.parts or PARTS:
        start = time.process_time()
        PARTS[part](options.runs)
        print(f"\n{part} took {time.process_time() - start:.0f} s of processor time.")


if __name__ == "__main__":
    main()
