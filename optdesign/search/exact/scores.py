"""What each exchange of a run would do to the loss, kept up to date as exchanges are made.

A batch of b designs has n runs each, of which the first m may move. Each of those has c rivals:
its own, or a list that all share. Factors are (b, s, n, 1, p) for the runs, and (b, s, m, c, p) or
(1, 1, 1, c, p) for the rivals.
"""

from __future__ import annotations

from typing import Protocol

import numpy as np

from optdesign._util.arrays import Array, Index
from optdesign.criteria.swaps import trace_change_from
from optdesign.objective.base import Objective, PlainForm

_SIGNS = np.diag([1.0, -1.0])  # one row comes, and one goes
_NEARLY_SINGULAR = 1e-4  # an exchange that shrinks the determinant more would spoil the updates
_GUARD, _NO_RIDGE = 1e-13, 1e-100  # only keep a matrix invertible: relative, and for zeros
_SINGULAR = 1e7  # the size of an inverse, relative to the matrix
_RIDGE = 1e-3  # of one run's information


class Scores(Protocol):
    """Scores (b, m, c) rise with the log loss that an exchange leads to."""

    def all(self) -> Array:
        """The score of each exchange; not a number, or infinite, where it cannot be made."""

    def log_losses(self, scores: Array) -> Array:
        """The log losses (b,) behind one score of each design."""

    def replace(self, run: Index, rival: Index, log_losses: Array, rivals: Array | None) -> None:
        """Make one exchange in each design; the new run has its own `rivals` (b, s, c, p)."""


class Recomputed:
    """Scores from the objective's formula for one exchange, at a cost of p² each."""

    def __init__(self, objective: Objective, runs: Array, rivals: Array) -> None:
        self._objective, self._runs, self._rivals = objective, runs.copy(), rivals

    def all(self) -> Array:
        scores = self._objective.replacements(self._runs, self._rivals)
        assert scores is not None
        return scores

    def log_losses(self, scores: Array) -> Array:
        return scores

    def replace(self, run: Index, rival: Index, log_losses: Array, rivals: Array | None) -> None:
        every = np.arange(len(run))
        self._runs[every, :, run, 0] = self._rivals[every, :, run, rival]
        self._rivals[every, :, run] = rivals


class Updated:
    """Scores of a determinant or a trace, at a cost of p each, or of 1 where rivals are shared.

    They follow from products of rows under M⁻¹, and for a trace under M⁻¹KKᵀM⁻¹ too. An exchange
    changes these matrices by a low rank (Sherman, Morrison and Woodbury), and so the products.
    """

    def __init__(self, form: PlainForm, runs: Array, rivals: Array, m: int, shared: bool) -> None:
        n, self._size, self._count = runs.shape[2], runs.shape[-1], rivals.shape[3]
        self._scale, self._targets, self._shared = 1 / np.sqrt(n), form.targets, shared
        rows = runs[:, 0, :, 0] * self._scale
        self._old = rows[:, :m].copy()
        new = rivals.reshape(len(rivals), -1, self._size).swapaxes(1, 2)
        self._new = np.ascontiguousarray(new) * self._scale
        inverse = _inverse(rows.swapaxes(1, 2) @ rows + form.in_hand, n)
        self._metrics = [inverse]
        if form.targets is None:
            self._now = form.constant + np.linalg.slogdet(inverse)[1] / self._size
        else:
            image = inverse @ form.targets
            self._metrics.append(image @ image.swapaxes(1, 2))
            self._now = form.constant + np.log((image * form.targets).sum((1, 2)))
            self._constant = form.constant
        self._products = [self._under(metric) for metric in self._metrics]

    def all(self) -> Array:
        (uu, vv, uv), *others = self._products
        ratio = uv * uv
        ratio += (1 - uu) * (1 + vv)
        if not others:
            return np.negative(ratio, out=ratio)
        change = trace_change_from(uu, vv, uv, *others[0])
        change[ratio < _NEARLY_SINGULAR] = np.inf
        return change

    def log_losses(self, scores: Array) -> Array:
        if self._targets is None:
            fine = -scores > _NEARLY_SINGULAR
            return np.where(fine, self._now - np.log(np.abs(scores)) / self._size, np.inf)
        return self._now + np.log1p(scores * np.exp(self._constant - self._now))

    def replace(self, run: Index, rival: Index, log_losses: Array, rivals: Array | None) -> None:
        every, self._now = np.arange(len(run)), log_losses
        row = (
            self._new[0].T[rival]
            if self._shared
            else self._new[every, :, run * self._count + rival]
        )
        pair = np.stack([row, self._old[every, run]], axis=1)
        images = [pair @ metric for metric in self._metrics]
        core = np.linalg.inv(_SIGNS + images[0] @ pair.swapaxes(1, 2))
        self._lower(0, images[0], core)
        if len(images) > 1:
            wider = np.zeros((len(run), 4, 4))
            wider[:, :2, :2] = -core @ images[1] @ pair.swapaxes(1, 2) @ core
            wider[:, :2, 2:] = wider[:, 2:, :2] = core
            self._lower(1, np.hstack(images), wider)
        self._old[every, run], new = row, self._new
        if rivals is not None:
            new = rivals[:, 0].swapaxes(1, 2) * self._scale
            self._new.reshape(len(run), self._size, -1, self._count)[every, :, run] = new
        for metric, (uu, vv, uv) in zip(self._metrics, self._products, strict=True):
            image = row[:, None] @ metric
            uu[every, run, 0], uv[every, run] = (image[:, 0] * row).sum(1), (image @ new)[:, 0]
            if rivals is not None:
                vv[every, run] = (metric @ new * new).sum(1)

    def _under(self, metric: Array) -> tuple[Array, Array, Array]:
        image = self._old @ metric
        uu, vv = (image * self._old).sum(2, keepdims=True), (metric @ self._new * self._new).sum(1)
        return uu, vv.reshape(len(uu), -1, self._count), self._across(image, self._new)

    def _lower(self, which: int, rows: Array, core: Array) -> None:
        """Take rowsᵀ core rows from one of the metrics."""
        uu, vv, uv = self._products[which]
        self._metrics[which] -= rows.swapaxes(1, 2) @ (core @ rows)
        old, new = self._old @ rows.swapaxes(1, 2), rows @ self._new
        mixed = old @ core
        uu -= (mixed * old).sum(2, keepdims=True)
        vv -= np.einsum("brc,brc->bc", core @ new, new).reshape(vv.shape)
        uv -= self._across(mixed, new)

    def _across(self, old: Array, new: Array) -> Array:
        """The product of each of `old (b, m, r)` with its rivals among `new (·, r, ·)`."""
        if self._shared:
            return old @ new
        return np.einsum("bmr,brmc->bmc", old, new.reshape(*new.shape[:2], -1, self._count))


def _inverse(information: Array, n: int) -> Array:
    """Where a design is singular, a ridge lets exchanges mend it."""
    eye = np.eye(information.shape[-1])
    size = np.einsum("bii->b", information)[:, None, None] / len(eye)
    inverse = np.linalg.inv(information + (_GUARD * size + _NO_RIDGE) * eye)
    lost = ~(np.abs(inverse * size).max((1, 2)) < _SINGULAR)
    if lost.any():
        inverse[lost] = np.linalg.inv((information + (size + _NO_RIDGE) * _RIDGE / n * eye)[lost])
    return inverse
