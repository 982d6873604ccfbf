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
from optdesign.solve.ranks import marks_of, rank, rank_beside, rank_of_groups, spanning_basis
from optdesign.solve.subjects import SubjectSpace
from optdesign.structure.effects import Effects
from optdesign.structure.kinds import MOST_DISTINCT
from optdesign.structure.strata import Strata
from optdesign.symbolic import likelihood_of, to_spec
from optdesign.symbolic.likelihoods.categorical import Categorical
from optdesign.symbolic.model import population_of

_SAME_SETTING = 1e-6  # of a factor's range
_LEAST_CELL = 1e-12  # for a factor that has no range
UNKNOWN_VARIANCE = 1e-10
"""The information on a variance for which no freedom is left."""
AS_GOOD_AS_KNOWN = 1e9
"""Degrees of freedom of a variance, beyond which t is normal to 9 digits."""
_NO_FREEDOM = 1e-3  # fewer degrees than this count as none


class Freedom(NamedTuple):
    """Without a number of runs, only `lack_of_fit` is known."""

    lack_of_fit: int
    residual: int | None = None
    pure_error: int | None = None
    between: int | None = None
    """The residual degrees of freedom that lie between random blocks."""


def freedom(compiled: CompiledProblem, design: Design, runs: float | None) -> Freedom | None:
    """Count them for so many new runs with any existing ones; None where they are not defined."""
    on_region = compiled.models.single.afresh()
    if population_of(model := on_region.model) or compiled.units.kind is not None:
        return None
    if isinstance(compiled.units, SubjectSpace):
        counts = freedom_of_batches(compiled, design, runs)
        return None if counts is None else Freedom(*counts)
    if on_region.existing is not None or compiled.layout is not None:
        design = design._dialled().design  # on the run sheet, more settings may be the same
    x = compiled.encode(design, inside=False)[0]
    x = compiled.with_existing(x, np.ones(len(x)))[0]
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
    if isinstance(compiled.layout, Strata):
        effects, at = compiled.layout.of_all_runs, (x, compiled.models.central[None])
        rows, loadings = on_region.kernel.information(*at)[0], on_region.kernel.loadings(*at)[0]

        def beyond_the_model(blocks: list[Index]) -> int:
            return rank_beside(rows, loadings, blocks) - rank_beside(rows, loadings, [])

        def beyond_the_treatments(blocks: list[Index]) -> int:
            return loadings.shape[-1] * (rank_of_groups([treatment, *blocks]) - treatment.max() - 1)

        fitted += (absorbed := beyond_the_model(effects.fixed))
        points += beyond_the_treatments(effects.fixed)
        apart += beyond_the_treatments(effects.blocks)
        between = beyond_the_model(effects.blocks) - absorbed if effects.random else None
    if total is None:
        return Freedom(int(points - fitted - hidden))
    residual = int(max(total - fitted - hidden, 0))
    lack_of_fit = int(min(points - fitted - hidden, residual))
    return Freedom(lack_of_fit, residual, int(max(total - apart, 0)), between)


def _treatments(compiled: CompiledProblem, x: Array) -> Index:
    """Number the points that the model can tell apart."""
    on_region = compiled.models.single
    space, unused = on_region.space, to_spec(on_region.model).get("unused", ())
    widths = np.maximum(_SAME_SETTING * (space.high - space.low), _LEAST_CELL)
    cells = np.round((x - space.low) / widths)
    used = [name not in unused for name in space.names]
    return np.unique(cells[:, used], axis=0, return_inverse=True)[1].ravel()


def satterthwaite(
    effects: Effects, centred: bool, rows: Array, loadings: Array, gradients: Array
) -> Array:
    """The degrees of freedom for estimates with the `gradients` (p, q), among random blocks.

    `rows` (n, p) are the information factors of the runs. The variances are estimated by REML, and
    taken at their true ratios (Giesbrecht and Burns, Biometrics 41, 477-486, 1985). There are none
    where an estimate depends on a variance that the runs cannot estimate.
    """
    ratios, blocks = zip(*effects.random, strict=True)
    counts = [block.max() + 1 for block in blocks]
    size = sum(block.max() + 1 for block in effects.fixed)
    if max(sum(counts) ** 2, size * len(rows)) > MOST_DISTINCT**2:  # take the least there can be
        return np.full(gradients.shape[1], max(min(counts) - rows.shape[1], 1))
    if effects.fixed:
        fixed = marks_of(effects.fixed).toarray()
        rows = np.hstack([rows, loadings[:, None] * (fixed - centred * fixed.mean(0))])
    matrix, change = spanning_basis(rows)
    # With the random effects Z and their ratios G, every matrix below has a row for each block.
    marks = marks_of(blocks).multiply(loadings[:, None]).tocsr()
    own, ratio = np.eye(len(counts)).repeat(counts, axis=1), np.repeat(ratios, counts)
    fitted = marks.T @ matrix
    left = (marks.T @ marks).toarray() - fitted @ fitted.T  # ZᵀZ, after the model
    shrink = np.linalg.inv(np.eye(len(ratio)) + left * ratio)
    information = np.empty((len(counts) + 1,) * 2)
    information[0, 0] = len(rows) - matrix.shape[1] - len(ratio) + (shrink * shrink.T).sum()
    information[0, 1:] = information[1:, 0] = own @ (shrink @ left * shrink).sum(1)
    information[1:, 1:] = own @ (shrink @ left) ** 2 @ own.T
    ordinary = change[:, : len(gradients)] @ gradients  # the weights of ordinary least squares
    in_blocks = shrink @ fitted @ ordinary
    shift = ratio[:, None] * in_blocks
    within = (ordinary**2).sum(0) + (left @ shift * shift).sum(0)
    slopes = np.vstack([within, own @ in_blocks**2]).T
    spread = np.linalg.inv(information / 2 + UNKNOWN_VARIANCE * np.eye(len(information)))
    return one_or_none(2 * (slopes @ [1, *ratios]) ** 2 / ((slopes @ spread) * slopes).sum(1))


def one_or_none(found: Array) -> Array:
    """Satterthwaite's degrees of freedom, raised to 1 unless there are none at all."""
    return np.where(found < _NO_FREEDOM, 0, np.maximum(found, 1))


def joint_freedom(each: Array) -> float:
    """The denominator's degrees of freedom in an F test, from those of its uncorrelated parts.

    They give F its right mean (Fai and Cornelius, Journal of Statistical Computation and Simulation
    54, 363-378, 1996). With 2 or fewer F has no mean, and the least is taken.
    """
    if not 2 < each.min() < AS_GOOD_AS_KNOWN or each.min() == each.max():
        return float(each.min())
    total = (1 / (1 - 2 / each)).sum()
    return float(2 * total / (total - len(each)))
