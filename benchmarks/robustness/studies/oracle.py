"""A study's losses and rules by brute force: nothing here calls the library.

A level is the log of a loss, scaled so that a design's efficiency is exp(best level − its level).
"""

from __future__ import annotations

import copy
import itertools
import math
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import linprog

from benchmarks.robustness.studies.generate import Study
from benchmarks.robustness.studies.models import Array, Model, Places, Schedule, cells, values_of
from benchmarks.robustness.studies.units import samples_of

RIVALS = {"line": "r0 + r1*x1", "emax": "r0 + r1*x1/(r2 + x1)"}
HALF_EFFECT = 0.05, 5.0
"""The range of r2."""
PRECISION = 0.5
"""The prior information on the first target."""
_MOST_CANDIDATES = 1500
_MOST_LISTED = 8000  # beyond so many combinations of the factors, some are drawn at random
_NOISE = 1e-3  # of a first stage's results, relative to their size
_RIDGE = 1e-9  # the share that every design gives to all the candidates, so that M has an inverse
_NO_DIRECTION = 1e-13  # relative to the largest
_SLACK, _ROUNDING = 1e-9, 1e-15
_MATCHING = 16  # the level under T of a rival that fits exactly, as far as its grid can tell


def _rises(extent: Any) -> bool:
    return isinstance(extent, Schedule) or getattr(extent, "rising", False)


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
        self.kept = slice(int(any(stratum.ratio is None for stratum in study.strata)), None)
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
        samples = samples_of(points, "x1")
        x, mean = cells(samples, "x1"), self.model.mean(samples, self.theta[0])[:, None]
        shape = x if self.study.rival == "line" else x / (x + np.geomspace(*HALF_EFFECT, 900))
        rows = np.stack(np.broadcast_arrays(1.0, shape, mean), -1)
        rows = rows.reshape(len(points), -1, *rows.shape[1:])
        return np.einsum("nksi,nksj->nsij", rows, rows)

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

    def slopes(self, points: pd.DataFrame) -> Array:
        """(n, s, p): the whitened gradients of a normal mean."""
        assert self.model.slopes is not None
        found = np.stack([self.model.slopes(points, row)[:, self.kept] for row in self.theta], 1)
        return np.einsum("nsi,sij->nsj", found, self.root)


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
        given = self.candidates.iloc[:0]
        if study.given is not None:
            given = self.candidates.iloc[(study.given * len(self.candidates)).astype(int)]
        self.existing, self.units = (given[:0], given) if study.has("units") else (given, given[:0])

    @property
    def well_posed(self) -> bool:
        """Whether the parameters can be told apart on the region, and the quotas can be met."""
        rows, limits = self.quotas(self.candidates) if self.study.finite else ([[0]], [0])
        total = {} if self.study.budget else {"A_eq": np.ones((1, len(rows[0]))), "b_eq": [1]}
        feasible = linprog(np.zeros(len(rows[0])), rows, limits, **total).success
        return feasible and all(member.identified for member in self.members)

    def results(self) -> Array:
        """Responses to the existing runs, whose least-squares estimate is the model's own θ.

        That is so because their errors are at right angles to the gradient there.
        """
        model, theta = self.study.model, self.members[0].theta[0]
        assert model.slopes is not None
        slopes = model.slopes(self.existing, theta)
        mean = model.mean(self.existing, theta) if model.mean else slopes @ (1 + theta)
        errors = np.random.default_rng(0).normal(0, _NOISE * np.abs(mean).max(), len(mean))
        return mean + errors - slopes @ np.linalg.lstsq(slopes, errors)[0]

    def _candidates(self) -> pd.DataFrame:
        extents, axes = self.study.model.extents, []
        side = 801 if len(extents) == 1 or self.study.model.call == "ode" else 41
        for extent in extents.values():
            values = values_of(extent)
            if isinstance(values, tuple):
                values = np.linspace(*values, side).round(12).tolist()
            if isinstance(extent, Schedule | Places):
                drawn = self.rng.choice(values, (3000, extent.size))
                values = {*map(tuple, (np.sort(drawn) if _rises(extent) else drawn).tolist())}
            axes.append(sorted(values))
        rows: Any = itertools.product(*axes)
        if math.prod(map(len, axes)) > _MOST_LISTED:
            picks = [
                [a[i] for i in self.rng.integers(len(a), size=_MOST_LISTED // 2)] for a in axes
            ]
            rows = zip(*picks, strict=True)
        table = self.allowed(pd.DataFrame(rows, columns=list(extents)))
        table = self.named(table).drop_duplicates()
        return table.sample(min(len(table), _MOST_CANDIDATES), random_state=0, ignore_index=True)

    def named(self, points: pd.DataFrame) -> pd.DataFrame:
        """The factors alone, with one spelling for each choice set whose order does not count."""
        points = points[list(self.study.model.extents)]
        if not self.study.unordered:
            return points
        sets = (sorted(zip(*row, strict=True)) for row in points.itertuples(index=False))
        return pd.DataFrame([[*zip(*s, strict=True)] for s in sets], columns=points.columns)

    def allowed(self, points: pd.DataFrame) -> pd.DataFrame:
        """Those of the points that lie in the region."""
        model, fine = self.study.model, np.ones(len(points), dtype=bool)
        for name, extent in model.extents.items():
            values, among = cells(points, name), values_of(extent)
            if isinstance(among, list):
                fine &= np.isin(values, among).all(1)
            else:
                fine &= ((among[0] <= values) & (values <= among[1])).all(1)
            fine &= values.shape[1] == getattr(extent, "size", 1)
            if _rises(extent):
                gap = getattr(extent, "spacing", None) or 0
                fine &= (np.diff(values) >= gap * (1 - 1e-12)).all(1)
        if model.possible:
            fine &= model.possible(points)
        if self.study.constraint:
            fine &= np.asarray(self.study.constraint.at(points))
        return points[fine]

    def around(self, points: pd.DataFrame) -> pd.DataFrame:
        """Points of the region that differ from these in one continuous setting."""
        found = []
        for name, extent in self.study.model.extents.items():
            if isinstance(ends := values_of(extent), tuple):
                values, steps = cells(points, name), np.ptp(ends) * np.geomspace(1e-4, 0.5, 7)
                moves = np.kron(np.r_[steps, -steps][:, None], np.eye(values.shape[1]))
                moved = (values + moves[:, None]).clip(*ends).reshape(-1, values.shape[1])
                moved = np.sort(moved) if _rises(extent) else moved
                column = [*map(tuple, moved.tolist())] if hasattr(extent, "size") else moved[:, 0]
                copies = points.iloc[np.tile(np.arange(len(points)), len(moves))]
                found.append(self.allowed(copies.assign(**{name: column})))
        return pd.concat([points.iloc[:0], *found])

    def quotas(self, points: pd.DataFrame) -> tuple[Array, Array]:
        """Rows and limits such that rows @ amounts ≤ limits; amounts are runs under a budget."""
        study, model = self.study, self.study.model
        rows, limits = [np.zeros(len(points))], [0.0]
        for kind, share in study.share.items():
            excess, earlier = np.asarray(model.condition.at(points), dtype=float) - share, 0.0
            if study.share_of_all:
                earlier = (np.asarray(model.condition.at(self.existing)) - share).sum()
            for sign in [1] * (kind != "at_least") + [-1] * (kind != "at_most"):
                rows.append(sign * (excess if study.budget else excess + earlier / (study.n or 1)))
                limits.append(-sign * earlier if study.budget else 0.0)
        if study.budget:
            rows.append(np.asarray(model.cost.at(points), dtype=float) / study.budget)
            limits.append(1.0)
        caps = np.full(len(points), study.cap or 1.0)
        if most := study.options.get("max_replicates"):  # the existing runs count too
            made = Counter(self.named(self.existing).itertuples(index=False, name=None))
            taken = [made[row] for row in self.named(points).itertuples(index=False, name=None)]
            caps = np.minimum(caps, np.clip(most - np.array(taken), 0, None) / study.n)
        if study.cap or most:
            rows += list(np.eye(len(points)) - caps[:, None])
        return np.array(rows), np.pad(limits, (0, len(rows) - len(limits)))

    def in_hand(self, member: Member) -> tuple[float, Array]:
        """The information of a design is `share` × its own, plus a matrix."""
        study, base = self.study, self.prior_information(member)
        if len(self.existing):
            base = base + member.moments(self.existing).sum(0)
        if study.budget or not study.n:
            return 1.0, base
        total = study.n + len(self.existing)
        return study.n / total, base / total

    def prior_information(self, member: Member) -> Array:
        """(s, p, p), whitened."""
        if not self.study.has("prior information"):
            return 0 * member.root
        precisions = [PRECISION * (name == self.study.targets[0]) for name in member.model.theta]
        return member.whitened(np.diag(precisions[member.kept]))

    def combined(self, levels: list[Array]) -> Array:
        """From each member's levels (b, k) to those of the study, of which the largest counts."""
        each = [level - offset for level, offset in zip(levels, self.offsets, strict=True)]
        return sum(each) / len(each) if self.study.across == "average" else np.hstack(each)

    def inverse_covariance(self, runs: pd.DataFrame) -> Array:
        """Of the errors of these runs and then the existing ones, less any fixed blocks."""
        study, covariance = self.study, np.eye(len(runs) + len(self.existing))
        if study.structure == "correlated":
            x = runs["x1"].to_numpy()
            covariance = np.exp(-study.rate * np.abs(x[:, None] - x))
        fixed = covariance[:, :0]
        for stratum in study.strata:
            labels = np.r_[runs[stratum.name], np.full(len(self.existing), -1)]
            marks = labels[:, None] == np.unique(labels)
            if stratum.ratio is None:
                fixed = np.hstack([fixed, marks])
            else:
                covariance = covariance + stratum.ratio * (marks @ marks.T)
        inverse = np.linalg.inv(covariance)
        solved = inverse @ fixed
        return inverse - solved @ np.linalg.pinv(fixed.T @ solved, 1e-10, True) @ solved.T

    def breaches(self, points: pd.DataFrame, amounts: Array) -> Iterator[str]:
        """The rules that a design breaks. Under a structure it has a row for each run."""
        study = self.study
        if len(self.allowed(points)) < len(points):
            yield "a run lies outside the region"
        if isinstance(study.n, int) and amounts.sum() != study.n:
            yield f"there are {amounts.sum()} runs"
        yield from self._breaches_of_structure(points)
        factors = list(study.model.extents)
        totals = self.named(points).assign(amount=amounts).groupby(factors)["amount"].sum()
        rows, limits = self.quotas(totals.index.to_frame(index=False))
        if (excess := (rows @ totals.to_numpy() - limits).max()) > _SLACK * amounts.sum():
            yield f"the allocation or the replicates are exceeded by {excess:.3g}"
        if len(totals) > study.options.get("support", np.inf):
            yield f"there are {len(totals)} points"

    def _breaches_of_structure(self, runs: pd.DataFrame) -> Iterator[str]:
        study, first = self.study, next(iter(self.study.model.extents))
        for stratum in study.strata:
            if sorted(runs[stratum.name].value_counts()) != sorted(stratum.sizes):
                yield f"each {stratum.name} should have another size"
            if any(runs.groupby(stratum.name)[name].nunique().max() > 1 for name in stratum.hard):
                yield f"a hard factor changes in a {stratum.name}"
        if study.structure == "nested" and runs.groupby("block2")["block"].nunique().max() > 1:
            yield "the blocks are not nested"
        if study.structure == "crossed":
            counts = pd.crosstab(runs["row"], runs["column"]).to_numpy()
            if not np.array_equal(counts, study.cells or np.ones_like(counts)):
                yield "the cells have other sizes"
        if study.structure == "units" and sorted(runs[first]) != sorted(self.units[first]):
            yield "the units have changed"
        if study.structure == "correlated" and runs[first].duplicated().any():
            yield "two correlated runs share a time"
