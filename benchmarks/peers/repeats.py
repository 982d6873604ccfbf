"""The rule by which every solver is repeated, ours and the peers alike."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

# A call holds `seconds`, `points`, `weights` (counts, for an exact design) and perhaps `bound`.
Call = dict[str, Any]

RULE = {"least": 1, "most": 10, "seconds": 10}


def repeat(call: Callable[[int], Call], rule: Mapping[str, float]) -> list[Call]:
    """Call a solver with the seeds 0, 1, ..., until there are enough calls or enough seconds."""
    calls: list[Call] = []
    while len(calls) < rule["least"] or (
        len(calls) < rule["most"] and sum(each["seconds"] for each in calls) < rule["seconds"]
    ):
        calls.append(call(len(calls)))
    return calls
