"""`minimize`: one search of a user's function, in the manner of `scipy.optimize`."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import Bounds, OptimizeResult

from optdesign._util.arrays import Array, Index
from optdesign.errors import InputError
from optdesign.swarm.box import Box
from optdesign.swarm.loop import minimize_batch
from optdesign.swarm.methods import MethodLike
from optdesign.swarm.options import FLAG, Kind, whole
from optdesign.swarm.outcome import Ending, Objective
from optdesign.swarm.recorder import Recorder

FUNCTION = Kind(callable, "a function")
MESSAGES = {
    Ending.CONVERGED: "The method's stopping rule was met.",
    Ending.ITERATIONS: "The limit on iterations was reached.",
    Ending.EVALUATIONS: "The limit on evaluations was reached.",
    Ending.CALLBACK: "The callback stopped the run.",
}


def minimize(
    fun: Callable[[Array], Any],
    bounds: ArrayLike | Bounds,
    *,
    method: MethodLike,
    seed: int | np.random.Generator | None = None,
    max_evaluations: int | None = None,
    vectorized: bool = False,
    callback: Callable[[OptimizeResult], Any] | None = None,
    diameter: bool = False,
    snapshots: Iterable[int] = (),
) -> OptimizeResult:
    """Search a box for the global minimum of a function.

    Parameters
    ----------
    fun : callable
        Takes a point, as a 1-D array, and returns a number. It is never called outside the
        bounds. NaN, +inf and −inf lose every comparison.
    bounds : sequence of (low, high), or scipy.optimize.Bounds
        Finite bounds for each variable; equal bounds fix it.
    method : str or optimizer
        A name in `METHODS`, a configured optimizer such as ``CSO(size=40)``, an `Optimizer` of
        your own, or `scipy.optimize.differential_evolution`.
    seed : int or numpy.random.Generator, optional
        Makes the run repeatable.
    max_evaluations : int, optional
        The most points to evaluate. The method's own stopping rule may end the run sooner.
    vectorized : bool
        Whether `fun` takes one point a row and returns a value for each.
    callback : callable, optional
        Gets an `OptimizeResult` with `x`, `fun`, `nfev` and `nit` after each iteration, and
        stops the run by returning True or raising `StopIteration`.
    diameter : bool
        Record the largest distance between two particles, as a column of `history`.
    snapshots : iterable of int
        The iterations at which to record the particles; 0 is the start.

    Returns
    -------
    scipy.optimize.OptimizeResult
        `x` and `fun` are the best point evaluated and its value, `nfev` and `nit` count points
        and iterations, and `message` says why the run ended. `success` is False where no value
        was finite or the callback stopped the run. `history` is a `DataFrame` of `nfev` and
        the best `fun` by iteration. `snapshots`, if asked for, is a `DataFrame` of positions
        by iteration and particle.

    Examples
    --------
    >>> from optdesign.swarm import minimize
    >>> def bowl(x):
    ...     return ((x - [1, 2]) ** 2).sum(axis=1)
    >>> result = minimize(bowl, [(-5, 5), (-5, 5)], method="cso-ma", seed=0, vectorized=True)
    >>> result.x.round(4), result.nfev
    (array([1., 2.]), 10000)
    """
    FUNCTION.check("fun", fun)
    FUNCTION.or_none().check("callback", callback)
    FLAG.check("vectorized", vectorized)
    FLAG.check("diameter", diameter)
    if isinstance(max_evaluations, float) and max_evaluations.is_integer():
        max_evaluations = int(max_evaluations)
    whole(1).or_none().check("max_evaluations", max_evaluations)
    box = Box.from_bounds(bounds)
    recorder = Recorder(callback, diameter, snapshots)
    run = minimize_batch(
        _objective(fun, vectorized),
        box.low,
        box.high,
        method=method,
        swarms=1,
        rng=_generator(seed),
        max_evaluations=max_evaluations,
        watch=recorder,
    )
    ending, found = Ending(run.ending[0]), bool(np.isfinite(run.fun[0]))
    return OptimizeResult(
        x=run.x[0],
        fun=float(run.fun[0]),
        nfev=int(run.nfev[0]),
        nit=int(run.nit[0]),
        success=found and ending != Ending.CALLBACK,
        message=MESSAGES[ending] + ("" if found else " No point had a finite value."),
        **recorder.tables(),
    )


def _generator(seed: int | np.random.Generator | None) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise InputError(
            f"seed must be an integer of at least 0, a NumPy Generator or None; got {seed!r}."
        ) from None


def _objective(fun: Callable[[Array], Any], vectorized: bool) -> Objective:
    """Adapt `fun` to a batch of one swarm. It gets copies, which it may keep or change."""

    def objective(x: Array, which: Index) -> Array:
        points = x[0].copy()
        if vectorized:
            return _numbers(fun(points), len(points))[None]
        values = np.empty((1, len(points)))
        for i, point in enumerate(points):
            value = fun(point)
            values[0, i] = value if isinstance(value, float) else _numbers(value, None)[0]
        return values

    return objective


def _numbers(returned: Any, rows: int | None) -> Array:
    """Check what `fun` returned for so many `rows`, or for one point."""
    try:
        values = np.asarray(returned)
        if values.dtype.kind == "O":
            values = np.array([float(value) for value in values.flat])
        real = values.dtype.kind in "fiub"
    except (TypeError, ValueError):
        real = False
    if not real:
        raise InputError(f"fun must return real numbers; it returned {returned!r:.80}.")
    if values.size != (rows or 1):
        wanted = (
            f"With vectorized=True fun must return one value for each of its {rows} rows"
            if rows
            else "fun must return one number for a point"
        )
        raise InputError(f"{wanted}; it returned the shape {values.shape}.")
    return values.ravel()
