"""The rules of an allocation, as a user writes them down."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal, TypeAlias

from optdesign._util.columns import is_finite_number
from optdesign.errors import InputError
from optdesign.region.constraints.statements import check_syntax


@dataclass(frozen=True)
class Share:
    """Limit the share of the runs at which a condition holds.

    Parameters
    ----------
    condition : str
        Written like a constraint, such as ``"dose == 0"``.
    at_least, at_most, exactly : float, optional
        Between 0 and 1. Give one of them, or the first two.
    of : {"new", "all"}
        Whether it is a share of the new runs, or of those and the ``existing`` ones together.

    Examples
    --------
    >>> import optdesign as od
    >>> rule = od.Share("x == 0", at_least=0.2)
    >>> line = od.Problem(od.Model("a + b*x", factors=["x"]), {"x": [-1, 0, 1]}, allocation=[rule])
    >>> line.solve(n=10).design.counts
    array([4, 2, 4])

    After four runs at the ends, three of six more must go to the centre for 30% of all ten:

    >>> rule, made = od.Share("x == 0", at_least=0.3, of="all"), od.Design({"x": [-1, -1, -1, 1]})
    >>> second = od.Problem(line.model, {"x": [-1, 0, 1]}, existing=made, allocation=[rule])
    >>> second.solve(n=6).design.runs()["x"].eq(0).sum().item()
    3
    """

    condition: str
    _: KW_ONLY
    at_least: float | None = None
    at_most: float | None = None
    exactly: float | None = None
    of: Literal["new", "all"] = "new"

    def __post_init__(self) -> None:
        if not isinstance(self.condition, str):
            raise InputError(
                f"A Share begins with a condition such as 'dose == 0'; got {self.condition!r}."
            )
        check_syntax(self.condition)
        if not (isinstance(self.of, str) and self.of in ("new", "all")):
            raise InputError(
                f"A Share is of='new' runs, or of='all' with the existing ones; got {self.of!r}."
            )
        if self.of == "new":  # files and scripts list `vars`, and must leave the default out
            object.__delattr__(self, "of")
        given = self._given
        if not given or ("exactly" in given and len(given) > 1):
            raise InputError(
                f"Give the share of {self.condition!r} exactly=, or at_least=, at_most= or both."
            )
        for name, value in given.items():
            if not is_finite_number(value) or not 0 <= value <= 1:
                raise InputError(f"{name} is a share between 0 and 1, such as 0.25; got {value!r}.")
            object.__setattr__(self, name, float(value))

    @property
    def _given(self) -> dict[str, Any]:
        values = {name: getattr(self, name) for name in ("at_least", "at_most", "exactly")}
        return {name: value for name, value in values.items() if value is not None}

    @property
    def limits(self) -> tuple[float, float]:
        """The least and the largest share."""
        if self.exactly is not None:
            return self.exactly, self.exactly
        return self.at_least or 0.0, 1.0 if self.at_most is None else self.at_most

    def __str__(self) -> str:
        given = self._given.items()
        words = " and ".join(f"{k.replace('_', ' ')} {100 * v:.4g}%" for k, v in given)
        runs = "all the runs, existing and new," if self.of == "all" else "the runs"
        return f"{words} of {runs} where {self.condition}"


@dataclass(frozen=True)
class Cap:
    """Limit the share of the runs at any one point of a finite region.

    Parameters
    ----------
    limit : float or str
        A share, or a formula in the factors or in the columns of a table of candidates.

    Examples
    --------
    >>> import optdesign as od
    >>> levels = {"x": [-1, -0.5, 0, 0.5, 1]}
    >>> line = od.Problem(od.Model("a + b*x", factors=["x"]), levels, allocation=[od.Cap(0.25)])
    >>> line.solve().design.points["x"].tolist()
    [-1.0, -0.5, 0.5, 1.0]
    """

    limit: float | str

    def __post_init__(self) -> None:
        if isinstance(self.limit, str):
            check_syntax(self.limit)
        elif is_finite_number(self.limit) and 0 < self.limit <= 1:
            object.__setattr__(self, "limit", float(self.limit))
        else:
            raise InputError(
                f"A Cap is a share above 0 and at most 1, or a formula; got {self.limit!r}. For a "
                "number of runs at a point, use solve(max_replicates=...)."
            )

    def __str__(self) -> str:
        limit = self.limit if isinstance(self.limit, str) else f"{self.limit:.6g}"
        return f"a share of at most {limit} at any point"


@dataclass(frozen=True)
class Budget:
    """Limit the total cost. The number of runs is then free, and the loss uses all of them.

    Parameters
    ----------
    cost : str or float
        Of one run, as a formula in the factors. ``"1"`` limits the number of runs.
    total : float

    Examples
    --------
    >>> import optdesign as od
    >>> money = od.Budget("1 + 3*x", 24)
    >>> line = od.Problem(od.Model("a + b*x", factors=["x"]), {"x": (0, 1)}, allocation=[money])
    >>> line.solve(n="auto").design.counts
    array([12,  3])
    """

    cost: str
    total: float

    def __post_init__(self) -> None:
        if is_finite_number(self.cost):
            object.__setattr__(self, "cost", repr(float(self.cost)))
        if not isinstance(self.cost, str):
            raise InputError(f"The cost of a run is a formula such as '5 + x'; got {self.cost!r}.")
        check_syntax(self.cost)
        if not is_finite_number(self.total) or not self.total > 0:
            raise InputError(
                f"The total of a Budget must be a positive number; got {self.total!r}."
            )
        object.__setattr__(self, "total", float(self.total))

    def __str__(self) -> str:
        return f"a budget of {self.total:.10g} at {self.cost} a run"


Rule: TypeAlias = Share | Cap | Budget


def as_rules(allocation: Any) -> tuple[Rule, ...]:
    """Check a user's `allocation`: a list of rules, one rule, or None."""
    rules = [] if allocation is None else allocation
    rules = [rules] if isinstance(rules, Rule) else rules
    rules = tuple(rules) if isinstance(rules, Iterable) else (rules,)
    if not all(isinstance(rule, Rule) for rule in rules):
        raise InputError(
            "allocation is a list of od.Share, od.Cap and od.Budget, such as "
            f"[od.Share('dose == 0', at_least=0.25)]; got {allocation!r:.80}."
        )
    return rules
