"""A prior, restricted to the curves that reach a target dose: the others have none to estimate."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from optdesign._util.arrays import Array, Mask
from optdesign.quadrature.prior import Line, Prior, Product
from optdesign.quadrature.refine import Rungs
from optdesign.quadrature.region import sobol
from optdesign.uncertainty.priors import Bayes

_DRAWS = 1024  # of distributions; Gauss rules would converge slowly across the edge

Reaches = Callable[[Array], Mask]


class Reaching(Bayes):
    """The restricted prior. It is described as the whole one, with the share that is left out."""

    _whole: Bayes
    _reaches: Reaches
    _remark: str

    @staticmethod
    def of(whole: Bayes, parameters: Sequence[str], reaches: Reaches, target: str) -> Bayes:
        """Restrict a prior. It stays whole if all its curves reach the target, or none does."""
        measure, drawn = whole.measure(parameters), ""
        if isinstance(measure, Product) and not measure.exact:
            rows, weights = measure.at(sobol(measure.axes, _DRAWS)), np.full(_DRAWS, 1 / _DRAWS)
            drawn = f", taken as {_DRAWS:,} draws"
        else:
            rows, weights = measure.rule(measure.first() if isinstance(measure, Product) else (1,))
        if not (kept := reaches(rows)).any() or (kept.all() and not drawn):
            return whole
        found, remark = Reaching(**whole.arguments()), ""
        if not kept.all():
            found = Reaching(pd.DataFrame(rows[kept], columns=list(parameters)), weights[kept])
            share = f"{100 * weights[~kept].sum():.3g}%"
            remark = f"{drawn}; {share} of the prior never reaches {target}, and is left out"
        vars(found).update(_whole=whole, _reaches=reaches, _remark=remark)
        return found

    @property
    def given(self) -> Any:
        return self._whole

    def naming(self, parameters: Sequence[str]) -> Bayes:
        return self

    def measure(self, parameters: Sequence[str], matters: Mask | bool = True) -> Prior:
        found = super().measure(parameters, matters)
        return _WithoutTails(found, self._reaches) if isinstance(found, Product) else found

    def describe(self) -> tuple[str, str]:
        name, values = self._whole.describe()
        return name, values + self._remark


class _WithoutTails:
    """A prior whose draws all reach the target, without the far nodes of a rule that do not."""

    def __init__(self, prior: Product, reaches: Reaches) -> None:
        self._prior, self._reaches = prior, reaches
        self.exact, self.sampled, self.name = prior.exact, prior.sampled, prior.name
        self.first, self.size = prior.first, prior.size

    def rule(self, rungs: Rungs) -> tuple[Array, Array]:
        nodes, weights = self._prior.rule(rungs)
        kept = self._reaches(nodes)
        return nodes[kept], weights[kept] / weights[kept].sum()

    def sample(self) -> Array:
        return self._kept(self._prior.sample())

    def ends(self) -> Array:
        return self._kept(self._prior.ends())

    def lines(self) -> list[Line]:
        def within(line: Line) -> Line:
            def at(u: Array) -> Array:
                rows = line.at(u)
                return np.where(self._reaches(rows)[:, None], rows, line.at(np.array([0.5])))

            return line._replace(at=at)

        return list(map(within, self._prior.lines()))

    def _kept(self, rows: Array) -> Array:
        return rows[self._reaches(rows)] if len(rows) else rows
