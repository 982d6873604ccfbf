"""The divergence of a rival model from a true one, as a sum of squared residuals.

A scenario holds the parameters of the true model and then those of the rival. The "information" of
a run is its divergence, in the first entry, so a dual of the criterion T is a dual like any other.
"""

from __future__ import annotations

import copy
from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property, lru_cache

import numpy as np
import sympy as sp

from optdesign._util.arrays import Array, Index, Mask
from optdesign.intervals.formulas import Formulas
from optdesign.notes import Note
from optdesign.symbolic.compile import primitives as fn
from optdesign.symbolic.compile.calculus import symbols_in
from optdesign.symbolic.compile.program import Program
from optdesign.symbolic.kernels.base import Kernel
from optdesign.symbolic.kernels.formula import FormulaKernel
from optdesign.symbolic.likelihoods.base import Likelihood, Term


class _Compiled:
    """The programs of a pair of models; `free` are the parameters in which they are linearised."""

    def __init__(
        self, true: FormulaKernel, rival: FormulaKernel, likelihood: Likelihood, free: Sequence[int]
    ) -> None:
        kernels = true, rival
        own = [[*k.input_symbols()[len(k.factors) :], *k.coefficients] for k in kernels]
        apart = [{symbol: sp.Dummy() for symbol in some} for some in own]

        def by_response(*names: dict[sp.Symbol, sp.Dummy]) -> list[list[Term]]:
            sides = [
                [[value.xreplace(new) for value in values] for values in kernel.distributions()]
                for kernel, new in zip(kernels, names, strict=True)
            ]
            return [likelihood.divergence(*pair) for pair in zip(*sides, strict=True)]

        def terms(*names: dict[sp.Symbol, sp.Dummy]) -> list[Term]:
            return [term for own in by_response(*names) for term in own]

        self.owner = np.array([i for i, own in enumerate(by_response(*apart)) for _ in own])
        self.terms = terms(*apart)
        slopes: list[list[sp.Expr]] = [[] for _ in self.terms]
        for side, kernel in enumerate(kernels):
            wanted = side or min(free, default=np.inf) < len(true.parameters)
            plain = terms(*({} if other == side else apart[other] for other in (0, 1)))
            for row, term in zip(slopes, plain, strict=True):
                found = kernel.differentiate(_root(term)) if wanted else [sp.S.Zero] * len(own[0])
                row += [slope.xreplace(apart[side]) for slope in found[: len(kernel.parameters)]]
        parameters = [new[c] for k, new in zip(kernels, apart, strict=True) for c in k.coefficients]
        computed = [symbol for new in apart for symbol in new.values() if symbol not in parameters]
        self._symbols = [*true.input_symbols()[: len(true.factors)], *computed], parameters
        self.roots = Program([_root(term) for term in self.terms], *self._symbols)
        rows = [[row[i] for i in free] for row in slopes]
        entries = [
            e for row, term in zip(rows, self.terms, strict=True) for e in (*row, _root(term))
        ]
        self.linearised = Program(entries, *self._symbols)
        moving = symbols_in(sp.Tuple(*(slope for row in rows for slope in row)))
        self.linear = not computed and moving.isdisjoint(parameters[i] for i in free)

    @cached_property
    def parts(self) -> Program:
        """The weights of the terms, and then their gaps."""
        weights, gaps, _ = zip(*self.terms, strict=True)
        return Program([*weights, *gaps], *self._symbols)


_compiled = lru_cache(maxsize=32)(_Compiled)


def _root(term: Term) -> sp.Expr:
    return sp.sqrt(term.weight) * (term.gap if term.squared else fn.DevianceRoot(term.gap))


class Divergence(Kernel):
    """What the criterion T asks of a pair of models."""

    free: Index
    """The entries of a scenario over which the best fit is sought."""
    linear: bool
    """Whether the residuals are linear in the free parameters, so that a fit is convex."""
    closed_form: bool
    """Whether no numerical method adds its error to that of rounding."""
    squared: Mask
    """For a proof, whether the gap of each of the `terms` is squared."""

    @abstractmethod
    def residuals(self, x: Array, theta: Array) -> Array:
        """The residuals (s, n, terms), whose squares add up to the divergence."""

    @abstractmethod
    def linearised(self, x: Array, theta: Array) -> Array:
        """The slopes of each residual in the free parameters, and then itself: (s, n, terms, ·)."""

    @abstractmethod
    def means(self, x: Array, theta: Array) -> tuple[Array, Array]:
        """The means (s, n, responses) of the true model and of the rival, at single runs."""

    def terms(self) -> Formulas | None:
        """The weights of the terms and then their gaps, if there are such formulas for a proof."""
        return None

    def gaps(self, x: Array, theta: Array) -> Array:
        """The gap (terms, s, n) of each `Term`, if there are `terms`."""
        raise NotImplementedError("No proof is tried without formulas.")

    def information(self, x: Array, theta: Array) -> Array:
        residuals = self.residuals(x, theta)
        found = np.zeros((*residuals.shape, theta.shape[1]))
        found[..., 0] = residuals
        return found


class DivergenceKernel(Divergence):
    """That of single runs."""

    def __init__(
        self, true: FormulaKernel, rival: FormulaKernel, likelihood: Likelihood, free: Index
    ) -> None:
        self.true, self.rival, self.free = true, rival, free
        self.factors = true.factors
        self.parameters = (*true.parameters, *(f"{name} (rival)" for name in rival.parameters))
        self.columns_of_rival = [true.factors.index(name) for name in rival.factors]
        self._compiled = _compiled(true, rival, likelihood, tuple(free.tolist()))
        self.linear = self._compiled.linear
        self.owner = self._compiled.owner
        """The response of each term."""
        self.squared = np.array([term.squared for term in self._compiled.terms])
        self.noise, self.costly = max(true.noise, rival.noise), true.costly or rival.costly
        self.smooth_error = true.smooth_error or rival.smooth_error
        self.landmarks = (*true.landmarks, *rival.landmarks)
        self.closed_form = true.closed_form and rival.closed_form

    def fresh(self) -> Kernel:
        other = copy.copy(self)
        vars(other).update(true=self.true.fresh(), rival=self.rival.fresh())
        return other

    def residuals(self, x: Array, theta: Array) -> Array:
        return self._compiled.roots(self._inputs(x, theta), theta).transpose(1, 2, 0)

    def linearised(self, x: Array, theta: Array) -> Array:
        found = self._compiled.linearised(self._inputs(x, theta), theta)
        return found.reshape(-1, len(self.free) + 1, *found.shape[1:]).transpose(2, 3, 0, 1)

    def gaps(self, x: Array, theta: Array) -> Array:
        return self._compiled.parts(self._inputs(x, theta), theta)[len(self.squared) :]

    def terms(self) -> Formulas | None:
        return self._compiled.parts.formulas if self.closed_form else None

    def means(self, x: Array, theta: Array) -> tuple[Array, Array]:
        true, rival = (kernel.mean(*at) for kernel, at in self._sides(x, theta))
        return true, rival

    def shape_of_mean(self, x: Array, theta: Array) -> Array:
        return np.concatenate(self.means(x, theta), axis=-1)

    def switches(self, x: Array, theta: Array) -> Array | None:
        found = [kernel.switches(*at) for kernel, at in self._sides(x, theta)]
        some = [each for each in found if each is not None]
        return np.concatenate(some, axis=-1) if some else None

    def explain(self, x: Array, theta: Array) -> str:
        (_, true), (_, rival) = self._sides(x[None], theta[None])
        if not np.isfinite(self.true.information(*true)).all():
            return self.true.explain(true[0][0], true[1][0])
        if np.isfinite(self.rival.information(*rival)).all():
            return "the rival rules out a response that the model allows; narrow the rival's box"
        why = self.rival.explain(rival[0][0], rival[1][0]).partition(";")[0]
        return f"in the rival, {why}; narrow the rival's box, or the region"

    def notes(self) -> list[Note]:
        return [*self.true.notes(), *self.rival.notes()]

    def _sides(self, x: Array, theta: Array) -> list[tuple[FormulaKernel, tuple[Array, Array]]]:
        size = len(self.true.parameters)
        rival = x[..., self.columns_of_rival], theta[:, size:]
        return [(self.true, (x, theta[:, :size])), (self.rival, rival)]

    def _inputs(self, x: Array, theta: Array) -> Array:
        if self.closed_form:
            return x
        parts = [x, *(k.inputs(*at)[..., len(k.factors) :] for k, at in self._sides(x, theta))]
        shape = len(theta), x.shape[-2]
        return np.concatenate([np.broadcast_to(p, (*shape, p.shape[-1])) for p in parts], axis=-1)
