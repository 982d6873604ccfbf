"""Drawing and fitting replicates of an experiment, through sufficient statistics."""

from __future__ import annotations

import numpy as np

from optdesign._util.arrays import Array, Mask
from optdesign.analysis.estimation import Estimate, estimate
from optdesign.analysis.families import family_of
from optdesign.analysis.runs import Responses, Runs
from optdesign.analysis.targets import delta_method
from optdesign.criteria.functions import Function

_MOST_DRAWN = 5000  # runs at a point that are drawn one by one


def replicate(
    runs: Runs,
    truth: Array,
    targets: list[Function],
    sigma: float,
    count: int,
    seed: np.random.SeedSequence,
) -> tuple[Array, Array, Mask]:
    """Return the estimates and standard errors (count, p + q), and which data were separated."""
    rng = np.random.default_rng(seed)
    mean, precision = runs.mean(truth), runs.weights(truth) / sigma**2
    estimates = np.full((count, len(truth)), np.nan)
    roots = np.full((count, len(truth), len(truth)), np.nan)
    separated = np.zeros(count, dtype=bool)
    seen: dict[bytes, Estimate] = {}  # small counts repeat themselves
    for row in range(count):
        responses = draw(runs, mean, precision, rng)
        key = responses.average.tobytes() + responses.squares.tobytes()
        found = seen[key] = seen.get(key) or estimate(runs, responses, truth)
        separated[row] = found.status == "separated"
        if found.root is not None:
            spread = sigma if np.isnan(found.scale) else np.sqrt(found.scale)
            estimates[row], roots[row] = found.theta, spread * found.root
    return *delta_method(targets, runs.model, estimates, roots), separated


def draw(runs: Runs, mean: Array, precision: Array, rng: np.random.Generator) -> Responses:
    """Draw one experiment. `precision` (n, r) is 0 where a response has no variance."""
    family, k = family_of(runs.model), runs.model.dispersion
    counts = np.broadcast_to(runs.counts[:, None], mean.shape)
    average, squares, random = mean.copy(), np.zeros(mean.shape), precision > 0
    mu, n, each = mean[random], counts[random], (precision / counts)[random]
    if runs.model.family in ("gamma", "inverse_gaussian"):
        average[random], squares[random] = _draw_skewed(runs, mu, n, each, rng)
        return Responses(average, squares)
    average[random] = family.average(rng, mu, precision[random], k)
    if family.scaled:
        squares[random] = 2 * rng.gamma((n - 1) / 2) / each
    return Responses(average, squares)


def _draw_skewed(
    runs: Runs, mean: Array, counts: Array, precision: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Draw runs one by one, for their sum of squares; beyond a limit, only the others' average."""
    average = family_of(runs.model).average
    drawn = np.minimum(counts, _MOST_DRAWN).astype(np.int64)
    point = np.repeat(np.arange(len(mean)), drawn)
    y = average(rng, mean[point], precision[point], None)
    totals, rest = np.bincount(point, y), counts - drawn
    squares = np.bincount(point, (y - (totals / drawn)[point]) ** 2)
    totals += rest * average(rng, mean, precision * np.maximum(rest, 1), None)
    return totals / counts, squares * (counts - 1) / np.maximum(drawn - 1, 1)
