"""Losses by brute force, in plain SymPy and NumPy: nothing here calls the library."""

from __future__ import annotations

import numpy as np
import sympy
from scipy.optimize import minimize
from scipy.spatial import KDTree
from scipy.stats import qmc

from benchmarks.robustness.generate import DISPERSION, Case

_VARIANCES = {
    "gaussian": np.ones_like,
    "binomial": lambda mu: mu * (1 - mu),
    "poisson": lambda mu: mu,
    "gamma": np.square,
    "negative_binomial": lambda mu: mu + DISPERSION * mu**2,
}
_CLIMBS = 10  # from high points of the scan, beside those from the design's points
_MARGIN = 1e-9  # by which a climb stays inside a constraint


def _grid(axes: list[np.ndarray]) -> np.ndarray:
    return np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(axes))


class Oracle:
    """The level of a design (the log of its loss, of degree −1 in M) at any parameter values."""

    def __init__(self, case: Case) -> None:
        self.case = case
        self._measures: dict = {}
        x, theta = (
            [sympy.Symbol(n, real=True) for n in ns] for ns in (case.factors, case.parameters)
        )
        outputs = [case.mean, *(case.mean.diff(t) for t in theta)]
        self._function = sympy.lambdify([*x, *theta], outputs, ["scipy", "numpy"], cse=True)
        self.points = self._scan()
        self.degree = {"D": len(theta), "Ds": len(case.targets), "Compound": 1}.get(case.criterion)
        # One fixed change of basis keeps the algebra well conditioned.
        rows = self._raw(self.points[:: 1 + len(self.points) // 3000], case.theta[None])[1][0]
        units = np.abs(rows).max(0) + 1e-300
        _, spectrum, directions = np.linalg.svd(
            rows / units / np.sqrt(len(rows)), full_matrices=False
        )
        kept = spectrum > 1e-12 * spectrum[0]
        self.basis = directions[kept].T / spectrum[kept] / units[:, None]
        self.identified = kept.sum() == len(theta)

    def _scan(self) -> np.ndarray:
        """A dense set of points of the region."""
        case, count = self.case, len(self.case.factors)
        if case.table is not None:
            return case.table
        side = {1: 8001, 2: 161, 3: 33, 4: 15}[count]
        line = np.union1d(np.linspace(0, 1, side), [0.37])  # with the kink of the random models
        line = np.union1d(line, np.geomspace(1e-7, 0.02, side // 4)) if count < 3 else line
        span = case.high - case.low
        u = _grid(
            [
                (case.levels[a] - case.low[a]) / span[a] if a in case.levels else line
                for a in range(count)
            ]
        )
        if case.region == "mixture":
            u = u[u.sum(1) > 0] / u[u.sum(1) > 0].sum(1, keepdims=True)
        elif case.region in ("polytope", "curved"):
            inside = case.constraint(u.T) <= 0
            u = np.vstack([u[inside], self._edge(u[inside], u[~inside], 1.01 / (side - 1))])
        return case.low + span * u

    def _edge(self, inside: np.ndarray, outside: np.ndarray, reach: float) -> np.ndarray:
        """Points on the constraint, by bisection between neighbours on its two sides."""
        nearest = KDTree(inside).query(outside, distance_upper_bound=reach)[1]
        inner, outer = inside[nearest[nearest < len(inside)]], outside[nearest < len(inside)]
        for _ in range(30):
            middle = (inner + outer) / 2
            allowed = (self.case.constraint(middle.T) <= 0)[:, None]
            inner, outer = np.where(allowed, middle, inner), np.where(allowed, outer, middle)
        return inner

    def _raw(self, x: np.ndarray, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Gradients of the mean and information factors (s, n, p), in natural units."""
        x = np.where(x == 0, 1e-60, x)
        values = self._function(*x.T[:, None], *theta.T[..., None])
        mean, *slopes = (np.broadcast_to(v, (len(theta), len(x))) for v in values)
        gradient = np.nan_to_num(np.stack(slopes, -1).astype(float))
        variance = _VARIANCES[self.case.family](mean)
        return gradient, gradient / np.sqrt(np.where(variance > 0, variance, np.inf))[..., None]

    def factors(self, x: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """Information factors (s, n, p), in the oracle's basis."""
        return self._raw(x, theta)[1] @ self.basis

    def climb_variance(self, x: np.ndarray, w: np.ndarray, theta: np.ndarray) -> None:
        """Add to the scan the peaks of a design's variance at one θ, which lie between nodes."""
        case = self.case
        if case.table is not None:
            return
        factors, span = self.factors(x, theta[None])[0], case.high - case.low
        inverse = np.linalg.pinv(factors.T * w @ factors, hermitian=True)

        def placed(u: np.ndarray) -> np.ndarray:
            return case.low + span * (u / u.sum() if case.region == "mixture" else u)

        def log_variances(points: np.ndarray) -> np.ndarray:
            gradients = self._raw(points, theta[None])[0][0] @ self.basis
            return np.log((gradients @ inverse * gradients).sum(1) + 1e-300)

        cut = case.region in ("polytope", "curved")
        within = [{"type": "ineq", "fun": lambda u: -_MARGIN - case.constraint(u)}] * cut
        high = np.argsort(-log_variances(self.points))[: _CLIMBS**3 : _CLIMBS**2]
        peaks = []
        for start in (np.vstack([x, self.points[high]]) - case.low) / span:
            u = minimize(
                lambda u: -log_variances(placed(u)[None])[0],
                start.clip(0, 1),
                method="SLSQP",
                bounds=[(v, v) if a in case.levels else (0, 1) for a, v in enumerate(start)],
                constraints=within,
                tol=1e-12,
            ).x
            if np.isfinite(placed(u)).all() and not (cut and case.constraint(u) > 0):
                peaks.append(placed(u))
        self.points, self._measures = np.vstack([self.points, *peaks]), {}

    def _prediction(self) -> tuple[np.ndarray, np.ndarray]:
        """Nodes and weights of the uniform measure on the region."""
        case, count = self.case, len(self.case.factors)
        if case.region in ("table", "levels"):
            return self.points, np.full(len(self.points), 1 / len(self.points))
        u = qmc.Sobol(count, seed=1).random(2**15)
        if case.region == "mixture":
            u = np.diff(np.sort(u[:, 1:], axis=1), prepend=0, append=1)
        elif case.region in ("polytope", "curved"):
            u = u[case.constraint(u.T) <= 0]
        x = case.low + (case.high - case.low) * u
        for axis, levels in case.levels.items():
            x[:, axis] = levels[(u[:, axis] * len(levels)).astype(int)]
        return x, np.full(len(x), 1 / len(x))

    def measure(self, theta: np.ndarray, criterion: str | None = None):
        """Return a function from the rows (s, n, p) of √w F to the levels (s,)."""
        case, basis = self.case, self.basis
        criterion = criterion or case.criterion
        if criterion == "Compound":
            d, c = self.measure(theta, "D"), self.measure(theta, "c")
            return lambda rows: 0.6 * d(rows) + 0.4 * c(rows)
        whole = basis.T * case.theta_units  # the gradients of the library's parameters
        wanted = whole @ case.targets.T if criterion in ("c", "L", "Ds") else whole
        if criterion == "I":
            nodes, weights = self._prediction()
            parts = [
                self._raw(nodes, row[None])[0][0] @ basis * np.sqrt(weights)[:, None]
                for row in theta
            ]
            wanted = np.array([np.linalg.qr(part, mode="r").T for part in parts])
        elif criterion == "G":
            wanted = (self._raw(self.points, theta)[0] @ basis).swapaxes(1, 2)

        def levels(rows: np.ndarray) -> np.ndarray:
            rows = np.concatenate([rows, np.zeros((len(rows), basis.shape[1], basis.shape[1]))], 1)
            _, spectrum, directions = np.linalg.svd(np.linalg.qr(rows, mode="r"))
            kept = spectrum > 1e-11 * spectrum[:, :1]
            turned = directions @ wanted
            missed = np.abs(turned * ~kept[..., None]).max(1) > 1e-6 * np.abs(turned).max(1)
            images = turned / np.where(kept, spectrum, np.inf)[..., None]
            return np.where(missed.any(1), np.inf, _level(images, criterion, case.power))

        return levels

    def levels(self, x: np.ndarray, w: np.ndarray, theta: np.ndarray, criterion: str | None = None):
        """The level of one design at each θ."""
        levels = []
        for part in np.array_split(theta, 1 + len(theta) // 40):
            key = part.tobytes(), criterion
            if key not in self._measures:
                self._measures[key] = self.measure(part, criterion)
            levels.append(self._measures[key](self.factors(x, part) * np.sqrt(w)[:, None]))
        return np.concatenate(levels)

    def scenarios(self) -> tuple[np.ndarray, np.ndarray]:
        """A dense scan of a box, or a Gauss rule for a uniform prior, with weights."""
        case = self.case
        if case.rows is not None:
            return case.rows, np.full(len(case.rows), 1 / len(case.rows))
        varied = int((case.spread > 0).sum())
        slow = case.criterion in ("I", "G")
        if case.uncertainty == "bayes":
            nodes, weights = np.polynomial.legendre.leggauss(
                ([1, 24, 12, 9] if slow else [1, 48, 20, 10])[varied]
            )
        else:
            nodes = np.linspace(-1, 1, ([1, 41, 9, 5] if slow else [1, 801, 61, 15])[varied])
            weights = np.ones(len(nodes))
        u = _grid([nodes if s else np.zeros(1) for s in case.spread])
        weights = _grid([weights if s else np.ones(1) for s in case.spread]).prod(1)
        return case.theta + case.spread * u, weights / weights.sum()


def _level(images: np.ndarray, criterion: str, power: float) -> np.ndarray:
    """From Y (s, p, q), with YᵀY the covariance of what the criterion wants."""
    if criterion in ("D", "Ds"):
        units = np.abs(images).max(1, keepdims=True)
        logs = np.log(np.linalg.svd(images / units, compute_uv=False)) + np.log(units[:, 0])
        return 2 * logs.mean(1)
    if criterion in ("E", "Phi"):
        values = np.linalg.svd(images, compute_uv=False) ** 2
        mean = ((values / values[:, :1]) ** power).mean(1) ** (1 / power)
        return np.log(values[:, 0] * (1 if criterion == "E" else mean))
    variances = np.square(images).sum(1)
    return np.log(variances.max(1) if criterion == "G" else variances.sum(1))
