"""The arguments of `Problem.solve`, checked."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from optdesign._util.columns import is_number
from optdesign._util.parallel import check_jobs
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
        exact, automatic = self.n is not None, is_automatic(self.method)
        limit = self.time_limit
        for fine, message in (
            (
                is_number(self.efficiency) and 0 < self.efficiency < 1,
                f"efficiency must lie between 0 and 1, such as 0.9999; got {self.efficiency!r}.",
            ),
            (
                self.seed is None or _is_whole(self.seed, 0),
                f"seed must be a whole number of at least 0, or None; got {self.seed!r}.",
            ),
            (
                limit is None or (is_number(limit) and limit >= 0),
                f"time_limit must be a number of seconds, or None; got {limit!r}.",
            ),
            (
                self.progress in ("auto", True, False),
                f"progress must be 'auto', True or False; got {self.progress!r}.",
            ),
            (
                self.support is None or (_is_whole(self.support, 1) and self.support <= 1000),
                f"support must be a whole number of points from 1 to 1,000; got {self.support!r}.",
            ),
            (
                self.max_replicates is None or _is_whole(self.max_replicates, 1),
                f"max_replicates must be whole and at least 1; got {self.max_replicates!r}.",
            ),
            (
                not automatic or self.polish,
                "polish=False belongs to the swarm methods, such as method='cso-ma'. The default "
                "method always polishes, so leave it out.",
            ),
            (
                exact or (self.max_replicates is None and self.spacing is None),
                "max_replicates= and spacing= restrict an exact design. Give n, its size.",
            ),
        ):
            if not fine:
                raise InputError(message)

    @property
    def runs(self) -> int | None:
        """The number of runs, if one is given; a search may yet refuse it."""
        return None if self.n in (None, "auto") else max(int(as_size(self.n)), 1)

    def chosen(self) -> dict[str, Any]:
        """The seed, and what else shapes the result and differs from its default."""
        changed = {
            f.name: value.item() if isinstance(value, np.generic) else value
            for f in fields(self)
            if f.name not in ("n_jobs", "progress")
            and (value := getattr(self, f.name)) != f.default
        }
        return changed | {"seed": None if self.seed is None else int(self.seed)}


def _is_whole(value: Any, least: int) -> bool:
    whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    return whole and least <= value < 2**128
