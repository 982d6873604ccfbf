"""The mean, variance and information factor of one response, as expressions fit to evaluate."""

from __future__ import annotations

from collections.abc import Callable, Collection
from functools import cached_property, lru_cache

import sympy as sp

from optdesign.symbolic.compile import primitives as fn
from optdesign.symbolic.compile.calculus import derivative
from optdesign.symbolic.compile.stable import stabilise
from optdesign.symbolic.likelihoods.family import LINKS, Family, find_link
from optdesign.symbolic.settings import MU

ETA = sp.Dummy("eta")
"""Stands for the predictor."""

_PARTIAL = (
    *(fn.Log, fn.Log1p, fn.LogPlogis, fn.LogPnorm, fn.Log1mExp),
    *(fn.Asin, fn.Acos, fn.Acosh, fn.Atanh, fn.Qnorm, fn.Gamma, fn.LogGamma, fn.Digamma, fn.Zeta),
)


class Response:
    """The information factor is ∇μ/√V, worked out as (μ′/√V) ∇η through the link."""

    def __init__(
        self,
        predictor: sp.Expr,
        known_variance: sp.Expr,
        family: Family,
        factors: Collection[sp.Symbol],
        differentiate: Callable[[sp.Expr], list[sp.Expr]],
    ) -> None:
        link, predictor = family.link, stabilise(predictor, factors)
        if link == "identity":
            link, predictor = find_link(predictor)
        self._family, self._link, self.predictor = family, link, predictor
        self.slopes = [stabilise(slope) for slope in differentiate(predictor)]
        self.mean, self.complement = family.likelihood.with_complement(LINKS[link](predictor))
        self._terms = family.likelihood.variance_terms(self.mean, self.complement)
        self._known_variance = known_variance
        self._known = known_variance.xreplace({MU: self.mean})
        self.variance = sp.Mul(*self._terms, self._known)
        # A variance like μ^k with k < 2 vanishes more slowly than the squared gradient.
        base, power = known_variance.as_independent(MU, as_Add=False)[1].as_base_exp()
        is_low_power = base == MU and power.is_number and bool(0 < power < 2)
        self._may_vanish = family.is_plain and is_low_power

    @cached_property
    def gradient(self) -> list[sp.Expr]:
        """The gradient of the mean."""
        outer = derivative(LINKS[self._link](ETA), ETA).xreplace({ETA: self.predictor})
        return [outer * slope for slope in self.slopes]

    @property
    def means(self) -> list[sp.Expr]:
        """Its one mean."""
        return [self.mean]

    @property
    def constant_variance(self) -> float | None:
        """The variance, if the response is normal and that is a number."""
        return float(self.variance) if self._family.is_plain and self.variance.is_number else None

    def information(self) -> tuple[list[sp.Expr], list[sp.Expr]]:
        """Return the information factor, and what else must be finite for it to hold."""
        likelihood = self._family.likelihood
        checks: list[sp.Expr] = []
        if (weight := likelihood.weight(self._link, self.predictor)) is not None:
            row = [weight * slope for slope in self.slopes]
        else:
            row, checks = likelihood.row(self.gradient, self.mean, self._terms)
        if self._may_vanish:
            row = [fn.Ratio(entry, sp.sqrt(self._known)) for entry in row]
        elif self._known != 1:
            row = [entry / sp.sqrt(self._known) for entry in row]
            checks.append(fn.Log(self._known))
        return row, checks + self.domain_checks(row)

    def weights(self) -> tuple[sp.Expr, sp.Expr]:
        """What multiplies the slopes in the information factor and in the gradient, in `ETA`."""
        family = Family(self._family.likelihood, self._link)
        bare = Response(ETA, self._known_variance, family, (), lambda eta: [sp.S.One])
        return bare.information()[0][0], bare.gradient[0]

    def loadings(self) -> sp.Matrix:
        """The factor of a shift on the scale of the link; for a normal mean, on its own scale."""
        if self._family.is_plain and self._family.link == "identity":
            return sp.Matrix([1 / sp.sqrt(self.variance)])
        return sp.Matrix([self.weights()[0].xreplace({ETA: self.predictor})])

    def domain_checks(self, row: list[sp.Expr]) -> list[sp.Expr]:
        """Return the mean if it can be undefined where `row` is not, as a + log(x − b) can."""
        return [self.mean] if undefined_beside(self.mean, row) else []


def undefined_beside(value: sp.Expr, row: list[sp.Expr]) -> bool:
    """Whether a value can be undefined where `row` is not."""
    hazards = _hazards(value)
    return bool(hazards and hazards - set().union(*map(_hazards, row)))


@lru_cache(maxsize=20_000)
def _hazards(node: sp.Expr) -> frozenset[sp.Expr]:
    """The parts that are not defined everywhere; a shared subexpression is visited only once."""
    found = frozenset().union(*map(_hazards, node.args))
    if node.is_Pow and not (node.base.is_number or (node.exp.is_Integer and node.exp > 0)):
        return found | {node.base**-1 if node.exp.is_Integer else node}
    return found | {node} if isinstance(node, _PARTIAL) else found
