"""Drawing and fitting replicates of an experiment."""

from __future__ import annotations

import numpy as np

from optdesign._util.arrays import Array, Mask
from optdesign.analysis.estimation import estimate, examine
from optdesign.analysis.families import exponential_family, vector_likelihood
from optdesign.analysis.runs import Estimate, Responses, Runs
from optdesign.analysis.scoring import scored_together
from optdesign.analysis.targets import Target, delta_method
from optdesign.analysis.vector_fits import draw_each_run
from optdesign.errors import InputError
from optdesign.symbolic import likelihood_of
from optdesign.symbolic.ode.kernel import OdeKernel


def replicate(
    runs: Runs,
    truth: Array,
    targets: list[Target],
    sigma: float,
    count: int,
    seed: np.random.SeedSequence,
) -> tuple[Array, Array, Mask]:
    """Return the estimates and standard errors (count, p + q), and which data were separated."""
    rng, runs = np.random.default_rng(seed), runs.afresh()
    mean, precision = runs.mean(truth), runs.weights(truth) / sigma**2
    estimates = np.full((count, len(truth)), np.nan)
    roots = np.full((count, len(truth), len(truth)), np.nan)
    separated = np.zeros(count, dtype=bool)
    seen: dict[bytes, Estimate] = {}  # small counts repeat themselves
    vector = vector_likelihood(runs.model) is not None
    drawn = [
        draw_each_run(runs, truth, rng) if vector else draw(runs, mean, precision, rng)
        for _ in range(count)
    ]
    if isinstance(runs.kernel, OdeKernel) and not vector and exponential_family(runs.model):
        averages, squares = np.array([(y.average, y.squares) for y in drawn]).swapaxes(0, 1)
        with np.errstate(all="ignore"):
            thetas = scored_together(runs, averages, squares, truth)
            judged = [examine(runs, *each) for each in zip(drawn, thetas, strict=True)]
        seen = {y.key: e for y, e in zip(drawn, judged, strict=True) if e.status == "converged"}
    for row, responses in enumerate(drawn):
        key = responses.key
        found = seen[key] = seen.get(key) or estimate(runs, responses, truth)
        separated[row] = found.status == "separated"
        if found.root is not None:
            spread = sigma if np.isnan(found.scale) else np.sqrt(found.scale)
            estimates[row], roots[row] = found.theta, spread * found.root
    return *delta_method(targets, runs.model, estimates, roots), separated


def draw(runs: Runs, mean: Array, precision: Array, rng: np.random.Generator) -> Responses:
    """Draw one experiment. `precision` (n, r) is 0 where a response has no variance."""
    if (family := exponential_family(runs.model)) is None:
        return _draw_each_run(runs, mean, rng)
    counts = np.broadcast_to(runs.counts[:, None], mean.shape)
    average, squares, random = mean.copy(), np.zeros(mean.shape), precision > 0
    drawn = family.replicates(rng, mean[random], counts[random], precision[random])
    average[random], squares[random] = drawn
    return Responses(average, squares)


def _draw_each_run(runs: Runs, mean: Array, rng: np.random.Generator) -> Responses:
    likelihood = likelihood_of(runs.model)
    point = np.repeat(np.arange(len(mean)), runs.counts.astype(int))
    y = np.asarray(likelihood.draw(rng, mean[point]), dtype=float)
    if y.shape != mean[point].shape:
        raise InputError(
            f"{likelihood.name}.draw must return one response for each mean, an array of the "
            f"shape {mean[point].shape}; got {y.shape}."
        )
    return Responses.of(point, y, np.ones(len(y)))
