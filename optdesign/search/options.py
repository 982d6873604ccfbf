"""The arguments of `Problem.solve`, checked."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from optdesign._util.columns import is_number
from optdesign._util.parallel import check_jobs
from optdesign._util.progress import check_progress
from optdesign.design import as_size
from optdesign.errors import InputError
from optdesign.search.context import CERTIFIED
from optdesign.search.proving import check_prove
from optdesign.search.swarms.whole_design import is_automatic


@dataclass(frozen=True)
class Options:
    """The arguments of `Problem.solve`."""

    n: int | str | None = None
    method: Any = "auto"
    efficiency: float = CERTIFIED
    seed: int | None = 0
    time_limit: float | None = None
    n_jobs: int = 1
    progress: bool | str = "auto"
    support: int | None = None
    polish: bool = True
    max_replicates: int | None = None
    spacing: Mapping[str, float] | None = None
    prove: bool | str = "auto"

    def __post_init__(self) -> None:
        check_jobs(self.n_jobs)
        check_prove(self.prove)
        check_progress(self.progress)
        for name, (is_fine, wanted) in _CHECKS.items():
            if not is_fine(value := getattr(self, name)):
                raise InputError(f"{name} must {wanted}; got {value!r}.")
        if is_automatic(self.method) and not self.polish:
            raise InputError(
                "polish=False belongs to the swarm methods, such as method='cso-ma'. The default "
                "method always polishes, so leave it out."
            )

    @property
    def runs(self) -> int | None:
        """The number of runs, if one is given; a search may yet refuse it."""
        return None if self.n in (None, "auto") else max(int(as_size(self.n)), 1)

    def chosen(self) -> dict[str, Any]:
        """The seed, and what else shapes the result and differs from its default."""
        values = {f.name: v for f in fields(self) if (v := getattr(self, f.name)) != f.default}
        values = {name: v for name, v in values.items() if name not in ("n_jobs", "progress")}
        changed = {name: v.item() if isinstance(v, np.generic) else v for name, v in values.items()}
        return changed | {"seed": None if self.seed is None else int(self.seed)}


def _is_whole_or_none(value: Any, least: int, most: int = 2**128) -> bool:
    whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    return value is None or (whole and least <= value <= most)


_CHECKS: dict[str, tuple[Callable[[Any], bool], str]] = {
    "efficiency": (lambda v: is_number(v) and 0 < v < 1, "lie between 0 and 1, such as 0.9999"),
    "seed": (lambda v: _is_whole_or_none(v, 0), "be a whole number of at least 0, or None"),
    "time_limit": (
        lambda v: v is None or (is_number(v) and v >= 0),
        "be a number of seconds, or None",
    ),
    "support": (
        lambda v: _is_whole_or_none(v, 1, 1000),
        "be a whole number of points from 1 to 1,000",
    ),
    "max_replicates": (lambda v: _is_whole_or_none(v, 1), "be whole and at least 1"),
}
