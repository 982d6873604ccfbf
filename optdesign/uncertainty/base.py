"""What every kind of uncertainty provides, and the plainest one: known values."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol, TypeVar

import numpy as np
import pandas as pd

from optdesign._util.arrays import Array, Mask
from optdesign._util.columns import check_names, is_number
from optdesign.errors import InputError
from optdesign.quadrature.prior import Prior
from optdesign.region.space import Space
from optdesign.tables.deferred import read_for_later
from optdesign.tables.options import TableOptions

MOST_SCENARIOS = 1_000_000

S = TypeVar("S", covariant=True)
Entries = dict[Any, Any]
"""What a user gives for each parameter: a value, an interval, a distribution or draws."""


class SolverMenu(Protocol[S]):
    """The ways in which the search can treat parameter values."""

    def local(self) -> S:
        """Minimise the loss at one value."""

    def mean(self, prior: Prior) -> S:
        """Minimise the mean loss."""

    def worst_case(self, domain: Space, regret: bool) -> S:
        """Minimise the largest loss, or the largest excess over the local optimum."""

    def hurwicz(self, domain: Space, optimism: float) -> S:
        """Minimise a mean of the largest loss and the smallest."""


class Spread(NamedTuple):
    """Where the parameter values lie: between two corners, or at the `rows` of a table."""

    low: Array
    high: Array
    rows: Array | None = None
    strict: bool = True
    """False for the bulk of a prior, whose corners the model need not allow."""

    @staticmethod
    def of_rows(rows: Array) -> Spread:
        """The spread of a table."""
        return Spread(rows.min(0), rows.max(0), rows)


class Uncertainty(ABC):
    """The base of `Minimax`, `Regret`, `Hurwicz` and `Bayes`."""

    stance: ClassVar[str] = ""
    """How a design is judged, in a sentence for reports."""
    varies: ClassVar[bool] = True
    """Whether it is more than one value for each parameter."""
    relative: ClassVar[bool] = False
    """Whether a loss is measured against the local optima."""
    has_worst_cases: ClassVar[bool] = False
    """Whether a result lists the least favourable parameter values."""

    @property
    def given(self) -> Any:
        """What `Problem.theta` shows."""
        return self

    @property
    def convex(self) -> bool:
        """Whether a sensitivity function that stays below 0 proves a design optimal."""
        return True

    @abstractmethod
    def solver(self, menu: SolverMenu[S], parameters: Sequence[str], matters: Mask) -> S:
        """Choose the search; only the values of the parameters in `matters` change a loss."""

    @abstractmethod
    def anchors(self, parameters: Sequence[str]) -> Array:
        """A few parameter values (s, p) that spread over the rest; the first is central."""

    @abstractmethod
    def describe(self) -> tuple[str, str]:
        """Return a short name, and the parameter values in words."""

    def naming(self, parameters: Sequence[str]) -> Uncertainty:
        """Return it with the headers of its file matched to the parameters."""
        return self

    def scenarios_at_once(self, anchors: int) -> int:
        """About how many parameter values a search will carry, given the number of anchors."""
        return anchors

    def spread(self, parameters: Sequence[str]) -> Spread | None:
        """Where the values lie; None if there is only one."""
        return None

    def listed(self) -> list[str]:
        """The parameters in the order in which the user listed them, if that order matters."""
        return []

    def arguments(self) -> dict[str, Any]:
        """The arguments from which its class can build it again."""
        return {}

    def absolute(self) -> Uncertainty:
        """Return the variant whose losses are not measured against the local optima."""
        return self

    def cautious(self) -> Uncertainty:
        """Return `Minimax` for a set of values, and any other kind unchanged."""
        return self

    def loss_meaning(self, loss: str, logarithmic: bool) -> str:
        """Describe a criterion's `loss` under this uncertainty."""
        return loss

    def sensitivity_meaning(self) -> str:
        """A sentence on the sensitivity function under this uncertainty."""
        return ""

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.describe()[1]})"


@dataclass(frozen=True, repr=False)
class Known(Uncertainty):
    """One value for each parameter; None where the values make no difference."""

    values: dict[str, float] | None

    stance = "The best design depends on the unknown parameters, so it is tuned to a guess at them."
    varies = False

    @property
    def given(self) -> dict[str, float] | None:
        return None if self.values is None else dict(self.values)

    def solver(self, menu: SolverMenu[S], parameters: Sequence[str], matters: Mask) -> S:
        return menu.local()

    def anchors(self, parameters: Sequence[str]) -> Array:
        if self.values is None:
            return np.ones((1, len(parameters)))
        check_names(self.values, parameters, "theta", "parameter")
        return np.array([[self.values[name] for name in parameters]])

    def describe(self) -> tuple[str, str]:
        if self.values is None:
            return "", "any values"
        return "locally", ", ".join(f"{name} = {v:.6g}" for name, v in self.values.items())


def revised(uncertainty: Uncertainty, change: Callable[[Entries], Entries]) -> Uncertainty:
    """The same kind of uncertainty, with other entries for the parameters."""
    if isinstance(uncertainty, Known):
        return Known(change(uncertainty.given or {}))
    (key, given), *rest = uncertainty.arguments().items()
    entries: Any = change({name: given[name] for name in given})
    entries = pd.DataFrame(entries) if isinstance(given, pd.DataFrame) else entries
    return type(uncertainty)(**{key: entries}, **dict(rest))


def as_uncertainty(theta: Any) -> Uncertainty:
    """Interpret the `theta` of a problem."""
    if isinstance(theta, Uncertainty):
        return theta
    if theta is None:
        return Known(None)
    values = dict(theta.items()) if isinstance(theta, Mapping | pd.Series) else None
    if values is None or not all(map(is_number, values.values())):
        wrong = [f"{n!r} is {v!r:.60}" for n, v in (values or {}).items() if not is_number(v)]
        culprit = wrong[0] if wrong else f"got a {type(theta).__name__}"
        raise InputError(
            "theta must be a dict with one number for each parameter, such as {'a': 1, 'b': 2}; "
            f"{culprit}. "
            "For intervals, scenarios or distributions, say what to make of them: "
            "od.Minimax(box) guards against the worst loss, od.Regret(box) against the worst "
            "efficiency, od.Hurwicz(box, optimism=0.5) mixes the worst loss with the best, and "
            "od.Bayes(prior) averages the loss."
        )
    return Known({name: finite(name, value) for name, value in values.items()})


def finite(name: str, value: Any) -> float:
    """Check the value of one parameter."""
    if not np.isfinite(value):
        raise InputError(f"The parameter {name!r} is {value}. Give it a finite value.")
    return float(value)


def as_scenarios(table: Any, what: str, options: TableOptions) -> pd.DataFrame:
    """Take a private copy of a table of parameter values, reading it from a file if need be."""
    table = table if isinstance(table, pd.DataFrame) else read_for_later(table, options)
    if not 0 < len(table) <= MOST_SCENARIOS:
        raise InputError(f"{what} has {len(table):,} rows. Give from 1 to {MOST_SCENARIOS:,}.")
    return table.copy()


def spread_rows(rows: Array, count: int) -> Array:
    """The most central row, the extreme rows of each column, and some others."""
    spread = np.ptp(rows, axis=0)
    central = np.argmin((np.abs(rows - rows.mean(0)) / np.where(spread > 0, spread, 1)).sum(1))
    others = np.linspace(0, len(rows) - 1, min(count, len(rows))).astype(int)
    picks = dict.fromkeys([central, *rows.argmin(0), *rows.argmax(0), *others])
    return rows[list(picks)[:count]]
