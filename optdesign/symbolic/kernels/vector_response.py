"""The information factors of a response whose distribution depends on several values."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from functools import cached_property

import sympy as sp

from optdesign.symbolic.compile import primitives as fn
from optdesign.symbolic.compile.calculus import derivative
from optdesign.symbolic.compile.stable import stabilise
from optdesign.symbolic.kernels.response import undefined_beside
from optdesign.symbolic.likelihoods.family import LINKS, Family
from optdesign.symbolic.likelihoods.vector import VectorLikelihood
from optdesign.symbolic.settings import MU


class VectorResponse:
    """Like `Response`, but with several rows and means, whose entries are in one flat list."""

    def __init__(
        self,
        predictors: Sequence[sp.Expr],
        settings: Sequence[sp.Expr],
        family: Family,
        factors: Collection[sp.Symbol],
        parameters: Sequence[sp.Symbol],
        differentiate: Callable[[sp.Expr], list[sp.Expr]],
    ) -> None:
        assert isinstance(family.likelihood, VectorLikelihood)
        self._likelihood, eta = family.likelihood, sp.Dummy()
        self.predictors = [stabilise(predictor, factors) for predictor in predictors]
        self.values: list[sp.Expr] = []
        self.slopes: list[list[sp.Expr]] = []
        """Those of each value, in each parameter."""
        self._shifts: list[list[sp.Expr]] = []
        """The same in the effects of a block."""
        shifts = self._likelihood.shifts(len(predictors))
        for predictor, shift in zip(self.predictors, shifts.tolist(), strict=True):
            outer = derivative(LINKS[family.link](eta), eta).xreplace({eta: predictor})
            self.values.append(LINKS[family.link](predictor))
            self.slopes.append([outer * stabilise(slope) for slope in differentiate(predictor)])
            self._shifts.append([outer * each for each in shift])
        mean = {MU: self.values[0]}
        for setting in settings:
            self.values.append(setting.xreplace(mean))
            in_mean = derivative(setting, MU).xreplace(mean)
            direct = [derivative(setting, parameter).xreplace(mean) for parameter in parameters]
            pairs = zip(direct, self.slopes[0], strict=True)
            self.slopes.append([own + in_mean * of_mean for own, of_mean in pairs])
            self._shifts.append([in_mean * of_mean for of_mean in self._shifts[0]])
        self.means = self._likelihood.means(self.values)
        self.conditions = self._likelihood.conditions(self.values)

    @cached_property
    def gradient(self) -> list[sp.Expr]:
        """That of each mean."""
        names = [sp.Dummy() for _ in self.values]
        back, means = dict(zip(names, self.values, strict=True)), self._likelihood.means(names)
        return self._times_slopes([[derivative(m, v).xreplace(back) for v in names] for m in means])

    @cached_property
    def _root(self) -> list[list[sp.Expr]]:
        """Without the rows that tell nothing about the parameters."""
        first, *others = self._likelihood.root(self.values)
        return [first, *(row for row in others if any(v != 0 for v in self._times_slopes([row])))]

    def loadings(self) -> sp.Matrix:
        """The information factors of the effects of a block."""
        return sp.Matrix([self._times_slopes([row], self._shifts) for row in self._root])

    def information(self) -> tuple[list[sp.Expr], list[sp.Expr]]:
        """Return the information factors, and what else must be finite for them to hold."""
        rows = self._times_slopes(self._root)
        margins = [fn.Log(condition.quantity) for condition in self.conditions]
        return rows, margins + self.domain_checks(rows)

    def domain_checks(self, row: list[sp.Expr]) -> list[sp.Expr]:
        """Return the values that can be undefined where `row` is not."""
        return [value for value in self.values if undefined_beside(value, row)]

    def _times_slopes(
        self, rows: Sequence[Sequence[sp.Expr]], slopes: Sequence[Sequence[sp.Expr]] = ()
    ) -> list[sp.Expr]:
        return [
            sp.Add(*(weight * slope for weight, slope in zip(row, column, strict=False)))
            for row in rows
            for column in zip(*(slopes or self.slopes), strict=True)
        ]
