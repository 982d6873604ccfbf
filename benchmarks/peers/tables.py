"""Judge each row against its target, and print the tables."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from statistics import median

from benchmarks.harness import figure, show
from benchmarks.peers.cases import COUNTS_D
from benchmarks.peers.measure import Absent, Outcome, Side
from benchmarks.peers.repeats import RULE
from benchmarks.peers.rows import Row

IMPORT_RATIO = 1.2
AGREEMENT = 1e-5  # between the loss that we report and the recomputed one
METHOD = (
    f"Each solver runs on one thread in its own process, with up to {RULE['most']} seeds, or for "
    f"{RULE['seconds']} s once it has had the fewest seeds that its row asks for. Times "
    "and recomputed losses are medians. Bounds "
    "are the lowest that each solver reported; OptimalDesign's hold on its grid only. Memory is "
    "the peak of the whole process. The ratio is the peer's time over ours."
)


def show_comparison(outcomes: Iterable[Outcome]) -> None:
    """Print the main table, each row as soon as it is measured."""
    header = ["Row", "Problem", "Peer", "Our s", "Peer s", "Ratio", "Target", "Met"]
    header += [f"{who} {what}" for what in ("loss", "bound", "MB") for who in ("Our", "Peer")]
    show(METHOD, header, map(_comparison, outcomes))


def show_details(outcomes: Sequence[Outcome]) -> None:
    """Print what our times leave out, and how the calls of each side varied."""
    header = ["Row", "Import s", "Declaration s", "First call s", "With the proof, s"]
    header += [
        "Our calls, s",
        "Peer's calls, s",
        "Our seeds at the loss",
        "Peer's seeds at the loss",
    ]
    show("Start-up and spread", header, map(_details, outcomes))
    versions = {
        f"{outcome.row.peer.package} {outcome.peer.version}": None
        for outcome in outcomes
        if isinstance(outcome.peer, Side)
    }
    if versions:
        print(f"\nPeers: {', '.join(versions)}.")


def show_earlier(outcomes: Sequence[Outcome]) -> None:
    """Print our times beside those of another version."""
    pairs = [(o.row.name, *o.versions) for o in outcomes if o.versions]
    rows = ([name, *map(figure, (ours, other, ours / other))] for name, ours, other in pairs)
    show("Against the other checkout", ["Row", "Our s", "Its s", "Ours over its"], rows)


def show_overheads(outcomes: Sequence[Outcome], imports: Mapping[str, list[float]]) -> None:
    """Print the time of the import, and of declaring the largest model, where they were run."""
    rows = list(_overheads(outcomes, imports))
    if rows:
        show("Overheads", ["Step", "s", "Against", "s", "Ratio", "Target", "Met"], rows)


def _overheads(
    outcomes: Sequence[Outcome], imports: Mapping[str, list[float]]
) -> Iterator[list[str]]:
    def line(step: str, seconds: float, against: str, other: float, limit: float) -> list[str]:
        ratio = seconds / other
        verdict = [f"at most {limit:g}", "yes" if ratio <= limit else "**no**"]
        return [step, figure(seconds), against, figure(other), figure(ratio), *verdict]

    if imports:
        ours, libraries = median(imports["ours"]), median(imports["libraries"])
        against = "NumPy, SymPy, pandas and `scipy.optimize`"
        yield line("`from optdesign import Problem`", ours, against, libraries, IMPORT_RATIO)
    for outcome in outcomes:
        side = outcome.ours
        if outcome.row.case is COUNTS_D and isinstance(side, Side) and side.declaration_seconds:
            step = "Declaring the 16-parameter model"
            yield line(step, side.declaration_seconds, "solving it for D", side.seconds, 1)


def _comparison(outcome: Outcome) -> list[str]:
    row, ours, peer = outcome.row, _figures(outcome.ours), _figures(outcome.peer)
    ratio = _ratio(outcome)
    return [
        *(row.name, row.case.title, row.peer.label, ours[0], peer[0]),
        *("" if ratio is None else figure(ratio), _target(row), _verdict(outcome)),
        *(cell for pair in zip(ours[1:], peer[1:], strict=True) for cell in pair),
    ]


def _figures(side: Side | Absent) -> list[str]:
    """Return the time, loss, bound and memory."""
    if isinstance(side, Absent):
        return [side.reason, "", "", ""]
    bounds = side.all("bound")
    bound = f"{math.floor(min(bounds) * 1e7) / 1e7:.7f}" if bounds else "none"
    return [figure(side.seconds), f"{median(side.all('loss')):.6f}", bound, f"{side.peak_mb:,.0f}"]


def _ratio(outcome: Outcome) -> float | None:
    if isinstance(outcome.ours, Side) and isinstance(outcome.peer, Side):
        return outcome.peer.seconds / outcome.ours.seconds
    return None


def _target(row: Row) -> str:
    parts = [
        row.speed and f"{row.speed:g}×",
        row.loss and f"loss {row.loss}",
        not row.case.n and f"bound {row.efficiency}",
    ]
    return ", ".join(part for part in parts if part)


def _hits(side: Side, loss: str) -> int:
    """Count the calls that reach a loss, to the digits in which it is written."""
    digits = len(loss.partition(".")[2])
    return sum(round(value, digits) <= float(loss) for value in side.all("loss"))


def _verdict(outcome: Outcome) -> str:
    row, ours, ratio = outcome.row, outcome.ours, _ratio(outcome)
    if isinstance(ours, Absent):
        return f"**no**: {ours.reason}"
    misses = {
        "time": row.speed and ratio is not None and ratio < row.speed,
        "loss": row.loss and 10 * _hits(ours, row.loss) < 9 * len(ours.calls),
        "bound": not row.case.n and min(ours.all("bound")) < row.efficiency,
        "misreported loss": not all(
            math.isclose(call["loss"], call["reported_loss"], rel_tol=AGREEMENT)
            for call in ours.calls
        ),
    }
    if any(misses.values()):
        return f"**no**: {', '.join(name for name, missed in misses.items() if missed)}"
    return "yes, time not compared" if row.speed and ratio is None else "yes"


def _details(outcome: Outcome) -> list[str]:
    ours, loss = outcome.ours, outcome.row.loss
    start: list[float | None] = [None] * 4
    if isinstance(ours, Side):
        start = [ours.import_seconds, ours.declaration_seconds, ours.all("seconds")[0]]
        start += ours.all("seconds_with_proof")
    sides = [side if isinstance(side, Side) else None for side in (ours, outcome.peer)]
    return [
        outcome.row.name,
        *("" if seconds is None else figure(seconds) for seconds in start),
        *(_spread(side.all("seconds")) if side else "" for side in sides),
        *(f"{_hits(side, loss)} of {len(side.calls)}" if side and loss else "" for side in sides),
    ]


def _spread(seconds: list[float]) -> str:
    ends = dict.fromkeys([figure(min(seconds)), figure(max(seconds))])
    return f"{len(seconds)}: {'–'.join(ends)}"
