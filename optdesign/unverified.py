"""The result of a search whose time ran out before its design could be verified."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from optdesign.certificate.certificate import Certificate
from optdesign.conclude import history_of, scenario_table
from optdesign.design import Design
from optdesign.information.scene import Scene
from optdesign.result import UNVERIFIED, Result
from optdesign.search.exact.starts import rounded
from optdesign.search.run import Run
from optdesign.task import Task

if TYPE_CHECKING:
    from optdesign.problem import Problem


def unverified(problem: Problem, run: Run, n: int | None, options: Mapping[str, Any]) -> Result:
    """Return the last design with a bound of 0, and with a loss only if that takes no search."""
    task = problem._task
    setting, design = task.setting, _last_design(task, run, n)
    plain = len(setting.anchors) == 1 and not (task.aim.searched or task.aim.parts)
    loss = problem.loss(design) if plain else np.nan
    cases = scenario_table(setting.model.parameters, setting.anchors[:1], np.ones(1))
    certificate = Certificate(0.0, np.inf, cases, "search")
    history = history_of([], float)
    return Result(problem, design, loss, False, certificate, history, None, (UNVERIFIED,), options)


def _last_design(task: Task, run: Run, n: int | None) -> Design:
    """The best of the kind asked for; else the last draft, or points that span the model."""
    if run.answer is not None:
        x, amounts = run.answer
        return task.decode(x, amounts) if n is None else task.decode(x, counts=amounts)
    setting = task.setting.adding(n or 1)
    scene = Scene(setting, task.aim, setting.anchors[None])
    spanning = setting.start, np.full(len(setting.start), 1 / len(setting.start))
    options = [spanning] if run.draft is None else [run.draft, spanning]
    if n is not None:
        options = [(runs.x, runs.counts) for runs in (rounded(x, w, int(n)) for x, w in options)]
    factors = ((scene.frame.factors(x), w[None] / w.sum()) for x, w in options)
    fine = [scene.covariance_root(*each)[1].all() for each in factors]
    x, amounts = options[int(np.argmax(fine))]
    return task.decode(x, amounts) if n is None else task.decode(x, counts=amounts)
