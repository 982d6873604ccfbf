"""A criterion at a stack of parameter values, and the exact loss of a design there."""

from __future__ import annotations

import numpy as np

from optdesign.arrays import Array, Mask, triangle
from optdesign.criteria.base import Aim
from optdesign.errors import NotEstimable
from optdesign.information.frame import Frame
from optdesign.information.setting import Setting
from optdesign.information.whitening import triangular_inverse
from optdesign.symbolic.model import is_linear_formula


class Scene:
    """Binds an aim to the parameter values `theta`, shaped as `Frame` describes."""

    def __init__(self, setting: Setting, aim: Aim, theta: Array, quick: bool = False) -> None:
        self.setting, self.theta = setting, theta
        self.frame = Frame(setting, theta, quick)
        self.target = aim.bind(self.frame)
        if self.frame.null is not None:
            self._refuse_the_inestimable(self.frame.null)

    def levels(self, x: Array, w: Array) -> Array:
        """The level (b, s) of designs `x (b, n, k)`, `w (b, n)`; inf where it cannot estimate."""
        root, estimable = self.covariance_root(self.frame.factors(x), w)
        return np.where(estimable, self.target.level(root), np.inf)

    def covariance_root(self, factors: Array, w: Array) -> tuple[Array, Mask]:
        """Return T with T Tᵀ = M⁻, and whether the target is estimable. No ridge enters."""
        return covariance_root(self.frame, factors, w, self.target.needs)

    def _refuse_the_inestimable(self, null: Array) -> None:
        needs, frame = self.target.needs, self.frame
        lost = null.any((-1, -2))
        if needs is not None:
            lost = np.abs(null @ frame.matrix @ needs).max((-1, -2)) > 1e-6
        if not lost.any():
            return
        where = tuple(np.argwhere(lost)[0])
        theta, rows = self.theta[where], null[where]
        units = np.abs(self.setting.evaluate(frame.reference, theta[None])).max((0, 1, 2))
        silent = ~(units > 1e-290)
        involved = np.abs(rows / np.where(silent, 1, units)).max(0) > 1e-6
        names = np.array(self.setting.model.parameters)
        at = self.setting.at(theta)
        silent |= involved & (involved.sum() == 1)  # seen only outside the design region
        within = ", to the accuracy of the integration" * self.setting.kernel.costly
        if silent.any():
            raise NotEstimable(
                f"The parameter{'s' * int(silent.sum() > 1)} {_listed(names[silent])} cannot be "
                f"estimated{at}: the mean does not depend on {'them' if silent.sum() > 1 else 'it'}"
                f" anywhere in the region{within}. Change the parameter values or the region, or "
                "fix the parameter with constants={...}."
            )
        mend = (
            "Fix one of them with constants={...}, rewrite the model with fewer parameters or "
            "centred factors, or give the region more levels."
        )
        if is_linear_formula(self.setting.model):
            mend = "Remove a term from the formula, centre the factors, or widen the region."
        if "Intercept" in names[involved] and self._is_mixture():
            mend = (
                "The factors of a mixture add up to a constant, so its model has no intercept: "
                "write '0 + a + b + c', or '(a + b + c)^2 - 1' for Scheffe's quadratic model."
            )
        raise NotEstimable(
            f"The parameters {_listed(names[involved])} cannot be told apart{at}: no design on "
            f"this region separates their effects. {mend}"
        )

    def _is_mixture(self) -> bool:
        """Whether some of the numeric factors that vary have a constant weighted sum."""
        space, x = self.setting.space, self.setting.atlas.points
        x = x[:, [name not in space.labels for name in space.names] & (np.ptp(x, axis=0) > 0)]
        coded = (x - x.mean(0)) / np.ptp(x, axis=0)
        return bool(x.shape[1] > 1 and np.linalg.matrix_rank(coded, rtol=1e-6) < x.shape[1])


def covariance_root(
    frame: Frame, factors: Array, w: Array, needs: Array | None
) -> tuple[Array, Mask]:
    """Factor the information by QR, and look closely only where it is nearly singular."""
    size = frame.size
    rows = factors * np.sqrt(w)[:, None, :, None, None]
    rows = rows.reshape(*rows.shape[:2], -1, size)
    if frame.made is not None:
        made = np.broadcast_to(frame.made, (*rows.shape[:2], *frame.made.shape[2:]))
        rows = np.concatenate([rows, made], axis=2)
    if rows.shape[2] < size:
        rows = np.concatenate([rows, np.zeros((*rows.shape[:2], size - rows.shape[2], size))], 2)
    rows = np.where(np.isfinite(rows), rows, 0)
    upper = triangle(rows)
    root = triangular_inverse(upper)
    largest = np.abs(upper).max((-1, -2))
    tiny = max(1e-13, 30 * frame.noise)
    estimable = np.abs(root).max((-1, -2)) * largest < min(1e6, 0.01 / tiny)
    estimable &= largest > 1e-150
    if not estimable.all():
        close = ~estimable
        if needs is None:
            root[close], estimable[close] = _graded_root(rows[close], tiny)
        else:
            wanted = np.broadcast_to(needs, (*close.shape, *needs.shape[2:]))[close]
            root[close], estimable[close] = _singular_root(upper[close], wanted, tiny)
        root[~estimable] = np.eye(size)
    return root, estimable


def _graded_root(rows: Array, tiny: float) -> tuple[Array, Mask]:
    """Runs may differ in information by many decades and still span every parameter."""
    lengths = np.abs(rows).max(-1, keepdims=True)
    spectrum = np.linalg.svd(rows / np.where(lengths > 1e-150, lengths, np.inf), compute_uv=False)
    ordered = np.take_along_axis(rows, np.argsort(-lengths, axis=1), axis=1)
    upper = triangle(ordered)
    spans = spectrum[:, -1] > tiny * spectrum[:, 0]
    spans &= np.abs(np.diagonal(upper, axis1=1, axis2=2)).min(1) > 1e-150
    upper[~spans] = np.eye(rows.shape[-1])
    return np.linalg.inv(upper), spans


def _singular_root(upper: Array, needs: Array, tiny: float) -> tuple[Array, Mask]:
    """The pseudo-inverse serves where the target lies in the range of the information."""
    _, spectrum, directions = np.linalg.svd(upper)
    kept = spectrum > np.maximum(tiny * spectrum[:, :1], 1e-150)
    missed = np.abs((directions * ~kept[..., None]) @ needs).max((1, 2))
    root = directions.swapaxes(1, 2) / np.where(kept, spectrum, np.inf)[:, None, :]
    return root, missed < 1e-8 + tiny


def _listed(names: Array) -> str:
    quoted = [repr(str(name)) for name in names]
    return " and ".join(filter(None, [", ".join(quoted[:-1]), quoted[-1]]))
