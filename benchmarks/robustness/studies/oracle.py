"""A study's losses and rules by brute force: nothing here calls the library.

A level is the log of a loss, scaled so that a design's efficiency is exp(best level − its level).
"""

from __future__ import annotations

import copy
import itertools
from collections.abc import Iterator

import numpy as np
import pandas as pd

from benchmarks.robustness.studies.generate import STRUCTURES, Study
from benchmarks.robustness.studies.models import Array, Model, Schedule

RIVALS = {"line": "r0 + r1*x1", "emax": "r0 + r1*x1/(r2 + x1)"}
HALF_EFFECT = 0.05, 5.0
"""The range of r2."""
PRECISION = 0.5
"""The prior information on the first target."""
_MOST_CANDIDATES = 1500
_RIDGE = 1e-9  # the share that every design gives to all the candidates, so that M has an inverse
_NO_DIRECTION = 1e-13  # relative to the largest
_SLACK, _ROUNDING = 1e-9, 1e-15
_MATCHING = 16  # the level under T of a rival that fits exactly, as far as its grid can tell


def _least(values: Array) -> Array:
    """The minima (b, 1) of smooth curves on a grid (b, s), from a parabola at each lowest node."""
    if values.shape[1] == 1:
        return values
    lowest = values.argmin(1)[:, None]
    middle = lowest.clip(1, values.shape[1] - 2)
    before, at, after = (np.take_along_axis(values, middle + k, 1) for k in (-1, 0, 1))
    slope, bend = (after - before) / 2, before - 2 * at + after
    step = np.where(bend > 0, (-slope / bend).clip(-1, 1), lowest - middle)
    return at + slope * step + bend * step**2 / 2


def _roots(matrices: Array) -> Array:
    """R with RᵀR each matrix (..., p, p), by Cholesky's method with pivoting."""
    floor, rows = _NO_DIRECTION * np.einsum("...ii", matrices)[..., None], []
    for _ in range(matrices.shape[-1]):
        diagonal = np.einsum("...ii->...i", matrices)
        pivot = diagonal.max(-1, keepdims=True)
        row = np.take_along_axis(matrices, diagonal.argmax(-1)[..., None, None], -2)[..., 0, :]
        rows.append(row := row / np.sqrt(np.where(pivot > floor, pivot, np.inf)))
        matrices = matrices - row[..., None] * row[..., None, :]
    return np.stack(rows, -2)


class Member:
    """One model under one criterion, at each of its scenarios."""

    def __init__(
        self, study: Study, model: Model, candidates: pd.DataFrame, criterion: str
    ) -> None:
        self.study, self.model, self.criterion = study, model, criterion
        atoms = study.atoms if model is study.model else {}
        choices = [zip(*atoms.get(n, ([v], [1.0])), strict=True) for n, v in model.theta.items()]
        table = np.array(list(itertools.product(*choices)))
        self.theta, self.weights = table[..., 0], table[..., 1].prod(1)
        self.worst = bool(atoms) and study.uncertainty == "scenarios"
        self.kept = slice(int(study.plan == "fixed blocks"), None)
        names = list(model.theta)[self.kept]
        reference = self._moments(candidates).mean(0)
        self.identified, self.root = True, np.eye(reference.shape[-1])
        self.degree = {"D": len(names), "Ds": len(study.targets), "T": 1}.get(criterion)
        if criterion == "T":
            self.identified = self.levels(reference[None]).item() < _MATCHING
        else:
            units = np.sqrt(np.einsum("sii->si", reference))[..., None] + 1e-300
            values, vectors = np.linalg.eigh(reference / units / units.swapaxes(1, 2))
            self.identified = bool(values.min() > 1e-11)
            self.root = vectors / np.sqrt(values.clip(1e-11))[:, None] / units
            wanted = study.targets if criterion in ("c", "Ds") else names
            self.wanted = self.root.swapaxes(1, 2)[..., [names.index(name) for name in wanted]]

    def _moments(self, points: pd.DataFrame) -> Array:
        if self.criterion != "T":
            found = np.stack([self.model.information(points, row) for row in self.theta], 1)
            return found[..., self.kept, self.kept]
        assert self.model.mean is not None
        x, mean = points[["x1"]].to_numpy(float), self.model.mean(points, self.theta[0])[:, None]
        shape = x if self.study.rival == "line" else x / (x + np.geomspace(*HALF_EFFECT, 900))
        rows = np.stack(np.broadcast_arrays(1.0, shape, mean), -1)
        return rows[..., None] * rows[..., None, :]

    def whitened(self, matrices: Array) -> Array:
        """In the basis in which the candidates have the identity as their mean information."""
        return self.root.swapaxes(-1, -2) @ matrices @ self.root

    def moments(self, points: pd.DataFrame) -> Array:
        """(n, s, p, p), whitened."""
        return self.whitened(self._moments(points))

    def levels(self, matrices: Array) -> Array:
        """From whitened matrices (b, s, p, p) to the levels (b, k), of which the largest counts."""
        ridge = _RIDGE / (1e4 if self.criterion == "T" else 1)
        ridge += _ROUNDING * np.abs(matrices).max((-1, -2), keepdims=True)
        matrices = matrices + ridge * np.eye(matrices.shape[-1])
        if self.criterion == "T":
            return -np.log(_least(np.linalg.det(matrices) / np.linalg.det(matrices[..., :2, :2])))
        if self.criterion == "D":
            each = 2 * np.linalg.slogdet(self.wanted)[1] - np.linalg.slogdet(matrices)[1]
        else:
            covariance = self.wanted.swapaxes(1, 2) @ np.linalg.solve(matrices, self.wanted)
            each = (
                np.linalg.slogdet(covariance)[1] if self.degree else np.einsum("...ii", covariance)
            )
        each = each if self.worst else each @ self.weights[:, None]
        return each / self.degree if self.degree else np.log(np.abs(each))

    def faint_levels(self, parts: Array) -> Array:
        """The levels (1, k) of the sum of whitened matrices (n, s, p, p), with no ridge.

        It is found from their roots, which keep a direction that the sum would lose to rounding.
        """
        rows = np.concatenate(list(_roots(parts)), axis=1)
        _, spectrum, directions = np.linalg.svd(rows, full_matrices=False)
        spectrum[spectrum < _NO_DIRECTION * spectrum[:, :1]] = np.inf
        whitened = copy.copy(self)
        whitened.wanted = directions @ self.wanted / spectrum[..., None]
        return whitened.levels(np.broadcast_to(np.eye(parts.shape[-1]), parts[:1].shape))

    def among(self, runs: pd.DataFrame, inverse: Array, row: int, others: pd.DataFrame) -> Array:
        """The levels of correlated runs, with each of the `others` in the place of one."""
        assert self.model.slopes is not None
        matrices = []
        for theta in self.theta:
            x = np.repeat(self.model.slopes(runs, theta)[None, :, self.kept], len(others), 0)
            x[:, row] = self.model.slopes(others, theta)[:, self.kept]
            matrices.append(x.swapaxes(1, 2) @ inverse @ x / len(runs))
        return self.levels(self.whitened(np.stack(matrices, 1))).max(1)


class Oracle:
    """The candidates, the members and the rules of a study."""

    def __init__(self, study: Study) -> None:
        self.study, self.rng = study, np.random.default_rng(study.seed)
        self.candidates = self._candidates()
        self.members = [Member(study, m, self.candidates, study.criterion) for m in study.models]
        self.guard = Member(study, study.model, self.candidates, "D")
        """What a least efficiency is about."""
        self.offsets, self.limit = np.zeros(len(self.members)), np.inf
        """The best level of each member alone, and the highest that the guard may have."""
        self.given = self.candidates.iloc[:0]
        if study.given is not None:
            self.given = self.candidates.iloc[(study.given * len(self.candidates)).astype(int)]

    @property
    def well_posed(self) -> bool:
        """Whether the parameters can be told apart on the region."""
        return all(member.identified for member in self.members)

    def _candidates(self) -> pd.DataFrame:
        extents, axes = self.study.model.extents, []
        side = 801 if len(extents) == 1 or self.study.model.call == "ode" else 41
        for extent in extents.values():
            values = getattr(extent, "times", extent)
            if isinstance(values, tuple):
                values = np.linspace(*values, side).round(12).tolist()
            if isinstance(extent, Schedule):
                values = {*map(tuple, np.sort(self.rng.choice(values, (3000, extent.size))))}
            axes.append(sorted(values))
        table = self.allowed(pd.DataFrame(itertools.product(*axes), columns=list(extents)))
        return table.sample(min(len(table), _MOST_CANDIDATES), random_state=0, ignore_index=True)

    def allowed(self, points: pd.DataFrame) -> pd.DataFrame:
        """Those of the points that lie in the region."""
        fine = np.ones(len(points), dtype=bool)
        for name, extent in self.study.model.extents.items():
            values, among = np.array(points[name].tolist()), getattr(extent, "times", extent)
            if isinstance(among, list):
                inside = np.isin(values, among)
            else:
                inside = (among[0] <= values) & (values <= among[1])
            if isinstance(extent, Schedule):
                apart = np.diff(values) >= (extent.spacing or 0) * (1 - 1e-12)
                inside = inside.all(1) & apart.all(1) & (values.shape[1] == extent.size)
            fine &= inside
        if self.study.constraint:
            fine &= np.asarray(self.study.constraint.at(points))
        return points[fine]

    def around(self, points: pd.DataFrame) -> pd.DataFrame:
        """Points of the region that differ from these in one continuous setting."""
        found = [points.iloc[:0]]
        for name, extent in self.study.model.extents.items():
            if isinstance(ends := getattr(extent, "times", extent), tuple):
                values = np.array(points[name].tolist()).reshape(len(points), -1)
                steps = (
                    np.ptp(ends) * np.r_[np.geomspace(1e-4, 0.5, 7), -np.geomspace(1e-4, 0.5, 7)]
                )
                for step, unit in itertools.product(steps, np.eye(values.shape[1])):
                    moved = np.sort((values + step * unit).clip(*ends))
                    cells = [*map(tuple, moved)] if isinstance(extent, Schedule) else moved[:, 0]
                    found.append(self.allowed(points.assign(**{name: cells})))
        return pd.concat(found)

    def quotas(self, points: pd.DataFrame) -> tuple[Array, Array]:
        """Rows and limits such that rows @ amounts ≤ limits; amounts are runs under a budget."""
        study, rows = self.study, [np.zeros(len(points))]
        for kind, share in study.share.items():
            excess = np.asarray(study.model.condition.at(points), dtype=float) - share
            rows += [excess] * (kind != "at_least") + [-excess] * (kind != "at_most")
        if cap := study.cap or (
            "max_replicates" in study.options and study.options["max_replicates"] / study.n
        ):
            rows += list(np.eye(len(points)) - cap)
        limits = [0.0] * len(rows)
        if study.budget:
            rows.append(np.asarray(study.model.cost.at(points), dtype=float) / study.budget)
        return np.array(rows), np.array(limits + [1.0] * bool(study.budget))

    def in_hand(self, member: Member) -> tuple[float, Array]:
        """The information of a design is `share` × its own, plus a matrix."""
        study, nothing = self.study, 0 * member.moments(self.candidates.iloc[:1])[0]
        if study.plan == "existing":
            total = study.n + len(self.given)
            return study.n / total, member.moments(self.given).sum(0) / total
        if study.plan == "prior information":
            precisions = [PRECISION * (name == study.targets[0]) for name in study.model.theta]
            return 1.0, member.whitened(np.diag(precisions) / study.n)
        return 1.0, nothing

    def combined(self, levels: list[Array]) -> Array:
        """From each member's levels (b, k) to those of the study, of which the largest counts."""
        each = [level - offset for level, offset in zip(levels, self.offsets, strict=True)]
        return sum(each) / len(each) if self.study.across == "average" else np.hstack(each)

    def inverse_covariance(self, runs: pd.DataFrame) -> Array:
        """Of the errors of runs under a structure."""
        study, unit = self.study, np.eye(len(runs))
        if study.plan == "correlated":
            x = runs["x1"].to_numpy()
            return np.linalg.inv(np.exp(-study.ratio * np.abs(x[:, None] - x)))
        if study.plan == "units":
            return unit
        same = runs["block"].to_numpy()[:, None] == runs["block"].to_numpy()
        fixed = study.plan == "fixed blocks"
        return unit - same / same.sum(1) if fixed else np.linalg.inv(unit + study.ratio * same)

    def breaches(self, points: pd.DataFrame, amounts: Array) -> Iterator[str]:
        """The rules that a design breaks. Under a structure it has a row for each run."""
        study, options = self.study, self.study.options
        if len(self.allowed(points)) < len(points):
            yield "a run lies outside the region"
        if isinstance(study.n, int) and amounts.sum() != study.n:
            yield f"there are {amounts.sum()} runs"
        if study.plan in STRUCTURES:
            yield from self._breaches_of_structure(points)
            return
        totals = points.assign(amount=amounts).groupby(list(points.columns))["amount"].sum()
        rows, limits = self.quotas(totals.index.to_frame(index=False))
        if (excess := (rows @ totals.to_numpy() - limits).max()) > _SLACK * amounts.sum():
            yield f"the allocation is exceeded by {excess:.3g}"
        if len(totals) > options.get("support", np.inf):
            yield f"there are {len(totals)} points"
        if totals.max() > options.get("max_replicates", np.inf):
            yield f"a point has {totals.max()} runs"

    def _breaches_of_structure(self, runs: pd.DataFrame) -> Iterator[str]:
        study, first = self.study, next(iter(self.study.model.extents))
        if study.blocks and sorted(runs["block"].value_counts()) != sorted(study.blocks):
            yield "the blocks have other sizes"
        if study.plan == "split plot" and runs.groupby("block")[first].nunique().max() > 1:
            yield "the hard factor changes in a whole plot"
        if study.plan == "units" and sorted(runs[first]) != sorted(self.given[first]):
            yield "the units have changed"
        if study.plan == "correlated" and runs[first].duplicated().any():
            yield "two correlated runs share a time"
