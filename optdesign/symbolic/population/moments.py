"""A subject's responses to first order, and their information.

Around random effects of 0, the responses are taken to be N(f, V) with V = LΩLᵀ + R (Mentré, Mallet
and Baccar, Biometrika 84, 429-442, 1997). Their information is JᵀV⁻¹J + ½ tr(V⁻¹ ∂V V⁻¹ ∂V). The
reduced one leaves out that V depends on the fixed effects. With V = CCᵀ, its factors are C⁻¹J and
the entries of C⁻¹ ∂V C⁻ᵀ / √2.

The matrices are small and many, so the axes of the scenarios and the subjects, (s, n), come last
here, and each step runs over all of them at once.
"""

from __future__ import annotations

import math
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, logit, ndtr

from optdesign._util.arrays import Array, Index, Mask
from optdesign._util.columns import distinct_rows
from optdesign.symbolic.population.declaration import PopulationDeclaration
from optdesign.symbolic.population.variability import ERROR_DEVIATIONS, ERRORS

_LEAST_EIGENVALUE = 1e-14  # of the correlations of the random effects
_STEP, _STEP_OF_AN_INTEGRATOR = 2e-5, 3e-4  # relative, for the slopes of L in the fixed effects


class Observations(NamedTuple):
    """The m observations of each of n subjects; each is one response at one of its runs."""

    runs: Array
    """(1 or s, n, runs, k), as the individual model takes them."""
    run: Index
    response: Index
    made: Mask
    """(1 or s, n, m): which of them each subject has."""

    @property
    def single_runs(self) -> Array:
        """The runs of one subject after another, as (n × runs, k) or (s, n × runs, k)."""
        scenarios, subjects, count, width = self.runs.shape
        runs = self.runs.reshape(scenarios, subjects * count, width)
        return runs[0] if scenarios == 1 else runs


class Scenarios(NamedTuple):
    """What all subjects share at s values of the parameters."""

    typical: Array
    """(s, ·): the parameters of the individual model where the random effects are 0."""
    root: Array
    """(q, q, s, 1): the Cholesky factor of the covariance of the random effects."""
    impossible: Mask
    """(s,): where that is no covariance, or another value is out of its range."""
    errors: Array
    """(kinds, responses, s, 1): the parameters of the residual errors, in the order of `ERRORS`."""


class Subjects:
    """A population model in numbers. A scenario holds the estimated parameters."""

    def __init__(self, declaration: PopulationDeclaration, time: str) -> None:
        kernel = declaration.subject(time)
        self.kernel, self.variability = kernel, declaration.variability
        self.time = kernel.factors.index(time)
        self.dropout: float = declaration.arguments.get("dropout", 0.0)
        self.parameters, self._fixed = declaration.parameters, declaration.fixed
        self.full = declaration.arguments.get("information") == "full"
        limits = declaration.arguments.get("quantification_limit")
        self.limits = limits and np.array([-np.inf if v == "none" else v for v in limits])
        self._own = own = declaration.individual.parameters
        self.fixed_effects = [own.index(name) for name in self.parameters if name in own]
        """The places of those that are estimated, among the parameters of `kernel`."""
        self.variances = self.parameters[len(self.fixed_effects) :]
        further = iter(range(len(own), len(kernel.parameters)))
        effects = self.variability.effects
        self.carriers = [
            own.index(e.parameter) if e.occasion is None else next(further) for e in effects
        ]
        """The parameter of `kernel` on which each random effect acts."""
        # The effect of an occasion has a parameter of its own, to which it is simply added.
        kinds = np.array([e.distribution if e.occasion is None else "normal" for e in effects], str)
        self._lognormal, self._logit = kinds == "lognormal", kinds == "logit"
        self._responses = len(declaration.individual.responses)
        self._latest: tuple[bytes, Scenarios] | None = None
        self.step = _STEP if kernel.closed_form else _STEP_OF_AN_INTEGRATOR

    def named(self, theta: Array) -> dict[str, Array]:
        """The values (s,) of every parameter, known or not."""
        known = {name: np.full(len(theta), value) for name, value in self._fixed.items()}
        return known | dict(zip(self.parameters, theta.T, strict=True))

    def typical(self, theta: Array) -> Array:
        """The parameters of `kernel` for a subject whose random effects are 0."""
        values, found = self.named(theta), np.zeros((len(theta), len(self.kernel.parameters)))
        found[:, : len(self._own)] = np.transpose([values[name] for name in self._own])
        return found

    def individuals(self, theta: Array, effects: Array) -> Array:
        """The parameters of `kernel` for subjects with the random effects (n, q), at one θ."""
        found = self.typical(theta[None]).repeat(len(effects), axis=0)
        typical = found[:, self.carriers]
        own = np.where(self._lognormal, typical * np.exp(effects), typical + effects)
        own[:, self._logit] = expit(logit(typical[:, self._logit]) + effects[:, self._logit])
        found[:, self.carriers] = own
        return found

    def deviation(self, mean: Array, response: Index, theta: Array) -> Array:
        """The residual standard deviation of observations with the means (m, s, n)."""
        additive, proportional, *linear = self.scenarios(theta).errors[:, response]
        found = _hypotenuse(np.sqrt(additive), np.sqrt(proportional) * mean)
        # A response has either variances or standard deviations, so one of the two terms is 0.
        return found + linear[0] + linear[1] * np.abs(mean) if np.any(linear) else found

    def omega(self, theta: Array) -> Array:
        """The covariance (s, q, q) of the random effects."""
        return self.variability.covariance(self.named(theta))

    def scenarios(self, theta: Array) -> Scenarios:
        """What all subjects share at `theta`. It is kept, as a search asks thousands of times."""
        key, latest = theta.tobytes(), self._latest
        if latest is None or latest[0] != key:
            values = self.named(theta)
            errors = np.zeros((len(ERRORS), self._responses, len(theta), 1))
            for name, (response, kind) in self.variability.errors.items():
                errors[ERRORS.index(kind), response, :, 0] = values[name]
            root, impossible = _roots(self.omega(theta))
            impossible |= (errors < 0).any((0, 1, 3))
            for name in self.variability.shares:
                impossible |= (values[name] <= 0) | (values[name] >= 1)
            found = Scenarios(self.typical(theta), root, impossible, errors)
            self._latest = latest = key, found
        return latest[1]

    def linearised(self, seen: Observations, typical: Array) -> tuple[Array, Array, Array]:
        """The means (m, s, n), and their slopes (·, m, s, n) in the fixed and random effects."""
        _, subjects, count, width = seen.runs.shape
        runs = seen.runs.swapaxes(1, 2).reshape(-1, count * subjects, width)
        places: Index = np.arange(count * subjects)
        if len(runs) == 1 and not self.kernel.closed_form:  # schedules share most of their runs
            first, places = distinct_rows(dict(zip(self.kernel.factors, runs[0].T, strict=True)))
            runs = runs[:, first]
        mean, gradient = self.kernel.mean_and_gradient(runs[0] if len(runs) == 1 else runs, typical)
        places = places.reshape(count, 1, subjects)[seen.run] + runs.shape[1] * (
            seen.response[:, None, None] * len(mean) + np.arange(len(mean))[:, None]
        )
        slopes = gradient.transpose(3, 2, 0, 1)[[*self.fixed_effects, *self.carriers]]
        slopes, first_random = slopes.reshape(len(slopes), -1), len(self.fixed_effects)
        slopes = slopes.take(places, axis=1)
        own = typical[:, self.carriers]
        scales = np.where(self._lognormal, own, np.where(self._logit, own * (1 - own), 1))
        slopes[first_random:] *= scales.T[:, None, :, None]
        return mean.transpose(2, 0, 1).take(places), slopes[:first_random], slopes[first_random:]


class Factors(NamedTuple):
    """The factors of the information, each as (columns, rows, s, n)."""

    of_mean: Array
    """In the fixed effects, with a row for each observation."""
    of_variance: Array
    """In the parameters on which V may depend, with a row for each of `entries`."""
    whitener: Array
    """C⁻¹ of the scaled observations, with columns of zeros for those that are not kept."""


class Moments:
    """The means and slopes of some observations. Slopes are in residual standard deviations.

    An observation whose residual variance is 0, such as a placebo's concentration under a
    proportional error, is dropped.
    """

    def __init__(self, subjects: Subjects, seen: Observations, theta: Array) -> None:
        self._subjects, self._seen, self._theta = subjects, seen, theta
        typical, self._root, impossible, self._errors = subjects.scenarios(theta)
        self.mean, slopes, loadings = subjects.linearised(seen, typical)
        self.deviation = subjects.deviation(self.mean, seen.response, theta)
        self.undefined = ~np.isfinite(self.deviation + slopes.sum(0) + loadings.sum(0)).all(0)
        self.undefined |= impossible[:, None]
        varies = self.deviation > np.finfo(float).tiny
        self.counted = seen.made.transpose(2, 0, 1) & varies & ~self.undefined
        self.precision = np.where(self.counted, 1 / self.deviation, 0)
        """One over the residual standard deviation; 0 for what is dropped."""
        if self.undefined.any():
            for each in (self.mean, slopes, loadings):
                each[..., self.undefined] = 0
        self.slopes, self.loadings = slopes * self.precision, loadings * self.precision

    @property
    def spread(self) -> Array:
        """The standard deviation (m, s, n) of an observation over subjects."""
        return np.asarray(self.deviation * np.sqrt(1 + (self._between**2).sum(0)))

    @cached_property
    def _between(self) -> Array:
        """The loadings (q, m, s, n) of independent random effects with a variance of 1."""
        return np.einsum("am...,ab...->bm...", self.loadings, self._root)

    def factors(self, kept: Mask) -> Factors:
        """The factors of the information in the observations (m, s, n) that are `kept`."""
        subjects, count = self._subjects, len(kept)
        variability, fixed = subjects.variability, len(self.slopes)
        columns = [self.slopes, self.loadings, *self._changes]
        given, of_variance = _in_one_block(
            (sum(map(len, columns)) + count, *kept.shape),
            (len(self._changes) + len(subjects.variances), len(entries(count)[0]), *kept.shape[1:]),
        )
        np.concatenate(columns, out=given[:-count])
        whitener = given[-count:]
        whitener[...] = 0
        whitener[range(count), range(count)] = kept
        if kept is not self.counted:
            given *= kept
        _whiten(given, self._between * kept)
        shape = 1 + len(self._changes), *self.loadings.shape
        effects, *changes = given[fixed:-count].reshape(shape)

        products: list[tuple[Array, Array] | None] = []
        diagonals: dict[int, Array] = {}
        for k, change in enumerate(changes):
            moved = np.einsum("am...,ac...,bc...->bm...", change, self._root, self._root)
            products.append((np.r_[moved, effects], np.r_[effects, moved]))
            diagonals[k] = self._slope_in_mean() * self.slopes[k]
        for name in subjects.variances:
            if name in variability.errors:
                response, kind = variability.errors[name]
                size = self.precision * (self.mean if "proportional" in kind else 1)
                slope = 2 * np.abs(size) if kind in ERROR_DEVIATIONS else size**2
                own = self._seen.response == response
                diagonals[len(products)] = slope * own[:, None, None]
                products.append(None)
            else:
                its = [k for k, each in enumerate(variability.effects) if each.variance == name]
                its = list(variability.pairs.get(name, its))
                left = effects[its]
                products.append((left, left[::-1] if name in variability.pairs else left))
        _slopes_of_covariance(products, diagonals, whitener, out=of_variance)
        return Factors(given[:fixed], of_variance, whitener)

    def _slope_in_mean(self) -> Array:
        """The slope of the residual variance in the mean, over the residual standard deviation."""
        _, proportional, _, proportional_sd = self._errors[:, self._seen.response]
        return 2 * (
            proportional * self.mean * self.precision + proportional_sd * np.sign(self.mean)
        )

    def whitened(self, columns: Array, kept: Mask) -> Array:
        """C⁻¹ times columns (·, m, s, n), of which only the observations that are `kept` count."""
        given = np.where(kept, columns * self.precision, 0)
        _whiten(given, self._between * kept, triangle=False)
        return given

    def patterns(self) -> list[tuple[Any, Mask]]:
        """The chance (s, n) of each set of observations that a subject may give.

        Dropping out is taken to be independent of the responses.
        """
        quantified = self.quantified()
        return [(a * b, made & kept) for a, made in self.attended() for b, kept in quantified]

    def attended(self) -> list[tuple[Any, Mask]]:
        """The chance (s, n) that each sample is a subject's last, and the observations up to it.

        A subject is still there at the time t with the chance exp(−dropout × t). What the chances
        leave of 1 is that of giving no sample at all.
        """
        if not (rate := self._subjects.dropout):
            return [(1.0, self.counted)]
        times = np.moveaxis(self._seen.runs[..., self._subjects.time], -1, 0)
        rising = np.sort(times, axis=0)
        chances = np.exp(-rate * rising) * -np.expm1(-rate * np.diff(rising, axis=0, append=np.inf))
        own = times[self._seen.run]
        return [(p, self.counted & (own <= last)) for p, last in zip(chances, rising, strict=True)]

    def quantified(self) -> list[tuple[Any, Mask]]:
        """The chance (s, n) of each set of observations that may be quantifiable.

        Each observation has its own chance, and a subject's observations are taken to rise and fall
        together. So the sets are nested.
        """
        if (limits := self._subjects.limits) is None:
            return [(1.0, self.counted)]
        chances = ndtr((self.mean - limits[self._seen.response, None, None]) / self.spread)
        chances = np.where(self.counted, chances, 0)
        rank = np.argsort(np.argsort(-chances, 0, kind="stable"), 0)
        shares = np.diff(np.sort(chances, 0), axis=0, prepend=0)[::-1]
        return [(share, self.counted & (rank <= k)) for k, share in enumerate(shares)]

    @cached_property
    def _changes(self) -> list[Array]:
        """For the full information, the slope of the loadings in each fixed effect."""
        subjects, found = self._subjects, []
        typical = subjects.typical(self._theta)
        for place in subjects.fixed_effects if subjects.full else ():
            step = np.zeros_like(typical)
            step[:, place] = subjects.step * np.where(typical[:, place], typical[:, place], 1)
            above, below = (subjects.linearised(self._seen, typical + s * step)[2] for s in (1, -1))
            slope = (above - below) / (2 * step[:, place, None])
            found.append(np.where(self.counted, slope * self.precision, 0))
        return found


@cache
def entries(count: int) -> tuple[Index, Index, Array]:
    """The rows, columns and weights that make half a trace of symmetric matrices a dot product."""
    i, j = np.tril_indices(count)
    return i, j, np.where(i == j, np.sqrt(0.5), 1)


def _in_one_block(first: tuple[int, ...], second: tuple[int, ...]) -> tuple[Array, Array]:
    """Empty arrays of two shapes.

    The C library keeps free memory up to twice the largest block that it has seen. If that block is
    most of what a call needs, the next call finds its pages in place, and does not fault them in.
    """
    size = math.prod(first)
    block = np.empty(size + math.prod(second))
    return block[:size].reshape(first), block[size:].reshape(second)


def _hypotenuse(a: Array, b: Array) -> Array:
    """As `np.hypot`, which is slow, and needed only where the squares may leave the doubles."""
    found = np.sqrt(a * a + b * b)
    return found if ((found > 1e-150) & (found < 1e150)).all() else np.hypot(a, b)


def _roots(omega: Array) -> tuple[Array, Mask]:
    """Cholesky factors (q, q, s, 1) of matrices (s, q, q), and which are no covariances."""
    deviations = np.sqrt(np.einsum("sii->si", omega))
    correlations = np.nan_to_num(omega / deviations[:, None] / deviations[..., None])
    wrong = np.asarray(~(np.linalg.eigvalsh(correlations) > _LEAST_EIGENVALUE).all(1))
    root = np.linalg.cholesky(np.where(wrong[:, None, None], np.eye(omega.shape[-1]), omega))
    return root.transpose(1, 2, 0)[..., None], wrong


def _whiten(columns: Array, between: Array, triangle: bool = True) -> None:
    """Multiply columns (·, m, s, n) by C⁻¹ in place. The last m may be a lower `triangle`.

    Here CCᵀ = I + BᵀB, where B (q, m, s, n) is `between`, which is overwritten. Householder's
    reflections of the stack of I and B give C a column at a time (Golub and Van Loan, Matrix
    Computations, section 5.2). BᵀB is never formed, so I is not lost however small the errors are.
    """
    count = columns.shape[1]
    cholesky = np.empty((count, *between.shape[1:]))
    for i in range(count):
        own, below = between[:, i], cholesky[i:, i]
        np.einsum("a...,aj...->j...", own, between[:, i:], out=below)
        pivot = np.sqrt(1 + below[0])
        live = columns[: len(columns) - count + i + 1] if triangle else columns
        if i:
            live[:, i] -= np.einsum("cj...,j...->c...", live[:, :i], cholesky[i, :i])
        live[:, i] /= pivot
        if i < count - 1:
            below /= pivot
            between[:, i + 1 :] -= (own / (1 + pivot))[:, None] * below[1:]


def _slopes_of_covariance(
    products: list[tuple[Array, Array] | None],
    diagonals: dict[int, Array],
    whitener: Array,
    out: Array,
) -> None:
    """Write the `entries` of C⁻¹ ∂V C⁻ᵀ for each parameter.

    Each is the sum of two parts, of which either may be missing: AᵀB for its pair (A, B) among the
    `products`, which are whitened already, and C⁻¹DC⁻ᵀ for its D among the `diagonals`.
    """
    rows, columns, weights = entries(len(whitener))
    for k, (slope, pair) in enumerate(zip(out, products, strict=True)):
        if pair is not None:
            np.einsum("k...,k...->...", pair[0].take(rows, 1), pair[1].take(columns, 1), out=slope)
        if k in diagonals:
            for i in range(1, len(whitener) + 1):
                row = slope[i * (i - 1) // 2 : i * (i + 1) // 2]
                terms = whitener[:i, i - 1] * diagonals[k][:i], whitener[:i, :i]
                if pair is None:
                    np.einsum("k...,kj...->j...", *terms, out=row)
                else:
                    row += np.einsum("k...,kj...->j...", *terms)
    out[:, rows == columns] *= weights[0]
