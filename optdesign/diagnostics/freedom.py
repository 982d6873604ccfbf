"""Degrees of freedom: of the residuals, of pure error, and of tests among random blocks.

Pure error comes from runs of one treatment, after any blocks (Gilmour and Trinca, Applied
Statistics 61, 345-401, 2012). The rest of the residuals can show that the model does not fit.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from optdesign._util.arrays import Array, Index
from optdesign._util.parallel import numerics
from optdesign.design import Design
from optdesign.diagnostics.subjects import freedom_of_batches
from optdesign.errors import InputError
from optdesign.solve.compiled import CompiledProblem
from optdesign.solve.ranks import rank, spanning_basis
from optdesign.solve.subjects import SubjectSpace
from optdesign.structure.base import indicators
from optdesign.structure.strata import Strata
from optdesign.symbolic import likelihood_of, to_spec
from optdesign.symbolic.likelihoods.categorical import Categorical
from optdesign.symbolic.model import population_of

_SAME_SETTING = 1e-6  # of a factor's range
_LEAST_CELL = 1e-12  # for a factor that has no range
_UNKNOWN_VARIANCE = 1e-10  # the information on a variance for which no freedom is left
_NO_FREEDOM = 1e-3  # fewer degrees than this count as none


class Freedom(NamedTuple):
    """Without a number of runs, only `lack_of_fit` is known."""

    lack_of_fit: int
    residual: int | None = None
    pure_error: int | None = None
    between: int | None = None
    """Those of the residuals that lie between random blocks."""


def freedom(compiled: CompiledProblem, design: Design, runs: float | None) -> Freedom | None:
    """Those of so many new runs with any existing ones; None for a model that has no such count."""
    on_region = compiled.models.single.afresh()
    if population_of(model := on_region.model):
        return None
    if isinstance(compiled.units, SubjectSpace):
        counts = freedom_of_batches(compiled, design, runs)
        return None if counts is None else Freedom(*counts)
    if on_region.existing is not None or compiled.layout is not None:
        design = design._dialled().design  # on the run sheet, more settings may be the same
    x = compiled.encode(design, inside=False)[0]
    x = x if on_region.existing is None else np.vstack([x, on_region.existing[0]])
    treatment = _treatments(compiled, x)
    x = x[np.unique(treatment, return_index=True)[1][treatment]]
    try:
        with numerics():
            slopes = on_region.kernel.gradient(x, compiled.models.central[None])[0]
    except InputError:  # a kernel of the user's own need not have a mean
        return None
    each = slopes.shape[1] - isinstance(likelihood_of(model), Categorical)
    slopes = np.nan_to_num(slopes[:, :each])
    total = None if runs is None else each * (round(runs) + compiled.existing_runs)
    points, fitted = each * (treatment.max() + 1), rank(np.concatenate(slopes))
    between, apart, hidden = None, points, 0
    if on_region.prior is None and np.isfinite(compiled.covariance(design).diagonal()).all():
        # Rounding hides the last columns of a polynomial whose range lies far from 0.
        hidden = min(slopes.any((0, 1)).sum(), points) - fitted
    if isinstance(structure := compiled.layout, Strata):
        fixed, random = structure.effects()
        blocks = indicators(structure.strata[-1].block)
        treated = indicators(treatment)
        fitted, points = _rank_with(slopes, fixed), each * rank(np.hstack([treated, fixed]))
        apart = each * rank(np.hstack([treated, blocks]))
        between = _rank_with(slopes, blocks) - fitted if random else None
    if total is None:
        return Freedom(int(points - fitted - hidden))
    residual = int(max(total - fitted - hidden, 0))
    lack_of_fit = int(min(points - fitted - hidden, residual))
    return Freedom(lack_of_fit, residual, int(max(total - apart, 0)), between)


def _rank_with(slopes: Array, columns: Array) -> int:
    """Of the slopes (n, responses, p) beside columns (n, ·) that each response has for itself."""
    return rank(np.hstack([np.concatenate(slopes), np.kron(columns, np.eye(slopes.shape[1]))]))


def _treatments(compiled: CompiledProblem, x: Array) -> Index:
    """Number the points that the model can tell apart."""
    on_region = compiled.models.single
    space, unused = on_region.space, to_spec(on_region.model).get("unused", ())
    widths = np.maximum(_SAME_SETTING * (space.high - space.low), _LEAST_CELL)
    cells = np.round((x - space.low) / widths)
    used = [name not in unused for name in space.names]
    return np.unique(cells[:, used], axis=0, return_inverse=True)[1].ravel()


def satterthwaite(structure: Strata, rows: Array, loadings: Array, gradients: Array) -> Array:
    """Those of the standard errors of estimates with the `gradients` (p, q), among random blocks.

    `rows` (n, p) are the information factors of the runs. The variances are estimated by REML, and
    taken at their true ratios (Giesbrecht and Burns, Biometrics 41, 477-486, 1985). There are none
    where an estimate depends on a variance that the runs cannot estimate.
    """
    fixed, effects = structure.effects()
    matrix, change = spanning_basis(np.hstack([rows, loadings[:, None] * fixed]))
    shared = (np.outer(loadings, loadings) * (block[:, None] == block) for _, block in effects)
    parts, ratios = np.array([np.eye(len(rows)), *shared]), [1, *(ratio for ratio, _ in effects)]
    precision = np.linalg.inv(np.tensordot(ratios, parts, 1))
    estimator = np.linalg.solve(matrix.T @ precision @ matrix, matrix.T @ precision)
    residual = (precision - precision @ matrix @ estimator) @ parts
    information = np.einsum("aij,bji->ab", residual, residual) / 2
    contrasts = (change[:, : len(gradients)] @ gradients).T @ estimator
    slopes = ((contrasts @ parts) * contrasts).sum(-1).T
    spread = np.linalg.inv(information + _UNKNOWN_VARIANCE * np.eye(len(parts)))
    found = 2 * (slopes @ ratios) ** 2 / ((slopes @ spread) * slopes).sum(1)
    return np.where(found < _NO_FREEDOM, 0, np.maximum(found, 1))
