"""How a case can end, and the table of many cases."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

STATUSES = {
    "certified": "Certified, and confirmed by the oracle",
    "cut short": "Cut short by their own time_limit, with a bound that the oracle confirms",
    "uncertified": "Uncertified, with a bound that the oracle confirms",
    "twin differs": "A twin's loss differs by over 1%, which both bounds allow",
    "unidentified": "Refused, and the oracle finds no answer either",
    "refused": "Refused for another reason",
    "false bound": "Bound above the truth",
    "broken rule": "Broken rule",
    "wrong loss": "Wrong loss",
    "idle feature": "An idle feature changes the loss",
    "renaming": "Renaming changes the loss",
    "overran": "Overran a time limit",
    "crashed": "Crashed",
    "over the cap": "Stopped at the cap on time",
}
SOUND = "certified", "cut short", "unidentified"
"""The others deserve a look."""

Fault = tuple[str, str]
"""A status, and what was found."""


@dataclass
class Outcome:
    """How a case ended. `seconds` are those of its solve, and `total` those of its checks too."""

    case: str
    status: str
    seconds: float
    detail: str = ""
    twin: str = ""
    kind: str = ""
    total: float = 0.0

    def __str__(self) -> str:
        return f"{self.status:12} {self.seconds:5.1f} s  {self.case}: {self.detail}"


def refusal(case: object, error: Exception, well_posed: bool) -> Outcome:
    """The outcome of an error of the library's own. One that owns to a fault counts as a crash."""
    status = "refused" if well_posed else "unidentified"
    return Outcome(
        str(case), "crashed" if "fault in optdesign" in str(error) else status, 0, str(error)
    )


def tables(outcomes: Sequence[Outcome], slow: float) -> Iterator[str]:
    """The lines of the totals, by status and by kind."""
    counts = Counter(outcome.status for outcome in outcomes)
    yield "\n| Outcome | Cases |\n|---|---|"
    yield from (f"| {words} | {counts[status]} |" for status, words in STATUSES.items())
    yield "\n| Kind | Cases | Renamed twins | Idle twins | Mean solve, s | With its checks, s |"
    yield "|---" * 6 + "|"
    for kind in [*sorted({outcome.kind for outcome in outcomes}), "all"]:
        some = [outcome for outcome in outcomes if kind in (outcome.kind, "all")]
        twins = Counter(outcome.twin for outcome in some)
        solve, total = np.mean([(outcome.seconds, outcome.total) for outcome in some], axis=0)
        counted = f"{len(some)} | {twins['renaming']} | {twins['idle feature']}"
        yield f"| {kind} | {counted} | {solve:.2f} | {total:.2f} |"
    if seconds := [o.seconds for o in outcomes if o.status not in ("unidentified", "refused")]:
        quick = sum(each <= slow for each in seconds)
        median, high, most = np.percentile(seconds, [50, 90, 100])
        share = quick / len(seconds)
        yield f"\n{quick} of {len(seconds)} solves ({share:.1%}) took {slow:g} s or less."
        yield f"Seconds: median {median:.2f}, 90th percentile {high:.1f}, longest {most:.0f}."
