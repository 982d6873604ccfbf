"""The `Model` class."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any, TypeAlias

import sympy as sp

from optdesign.symbolic import display
from optdesign.symbolic.declaration import Declaration
from optdesign.symbolic.kernels.formula import Kernel
from optdesign.symbolic.latex import latex
from optdesign.symbolic.levels import Levels

Expression: TypeAlias = str | float | sp.Expr
Expressions: TypeAlias = Expression | Sequence[Expression]
Names: TypeAlias = str | Sequence[str | sp.Symbol]


class Model:
    """A statistical model, declared by its mean. SymPy derives the rest.

    Parameters
    ----------
    mean : str, SymPy expression, or a list of them
        The mean, such as ``"rate ~ vmax * s / (km + s)"``; with `link`, the linear predictor.
        A list is a model with several independent responses. Text is parsed, never evaluated.
    factors : list of str
        The names that the experimenter sets. They must be given.
    parameters : list of str, optional
        The names to estimate. By default, all other names in order of first appearance.
    family : str or statsmodels family, default "gaussian"
        "gaussian", "binomial", "poisson", "gamma", "inverse_gaussian" or "negative_binomial".
        A statsmodels family brings its link.
    link : str, optional
        "identity", "log", "logit", "probit", "cloglog", "loglog", "cauchit", "inverse",
        "inverse_squared" or "sqrt".
    dispersion : float, optional
        For the negative binomial family, whose variance is ``mu + dispersion * mu^2``.
    variance : str or list of str, optional
        A known function of ``mu``, the factors and the constants, for each response. It
        multiplies the family's variance, which is 1 for the gaussian family.
    constants : dict, optional
        Names with known values, which are not estimated.

    See Also
    --------
    Model.glm : A model from an R formula.
    Model.ode : A model from differential equations.

    Examples
    --------
    >>> import optdesign as od
    >>> model = od.Model("rate ~ vmax * s / (km + s)", factors=["s"])
    >>> model.parameters
    ('vmax', 'km')
    >>> list(model.gradient)
    [s/(km + s), -s*vmax/(km + s)**2]
    """

    _declaration: Declaration

    def __init__(
        self,
        mean: Expressions,
        *,
        factors: Names | None = None,
        parameters: Names | None = None,
        family: Any = "gaussian",
        link: Any = None,
        dispersion: float | None = None,
        variance: Expressions | None = None,
        constants: Mapping[str, float] | None = None,
    ) -> None:
        arguments = {"mean": mean, "factors": factors, "parameters": parameters}
        shared = _shared(family, link, dispersion, variance, constants)
        object.__setattr__(self, "_declaration", Declaration.read("mean", arguments | shared))

    @classmethod
    def glm(
        cls,
        formula: str,
        family: Any = "gaussian",
        link: Any = None,
        *,
        dispersion: float | None = None,
        variance: Expression | None = None,
        constants: Mapping[str, float] | None = None,
        levels: Levels | None = None,
    ) -> Model:
        """Declare a linear or generalized linear model by an R formula.

        Parameters
        ----------
        formula : str
            Such as ``"x1 * x2 + I(x1^2) + C(lot)"``. Every name in it is a factor, unless it is
            among the constants. The parameters are named and ordered as in statsmodels.
        family, link, dispersion, variance, constants
            As for `Model`, but the link defaults to the usual one of the family.
        levels : dict, optional
            The levels of categorical factors, reference level first. By default they are the
            levels of the region, sorted or in the order of a ``pd.Categorical`` column, and the
            parameters are known once there is a problem.

        Examples
        --------
        >>> import optdesign as od
        >>> od.Model.glm("dose + lot", "binomial", levels={"lot": ["a", "b"]}).parameters
        ('Intercept', 'lot[T.b]', 'dose')
        """
        shared = _shared(family, link, dispersion, variance, constants)
        return model_of(Declaration.read("glm", {"formula": formula, "levels": levels} | shared))

    @classmethod
    def ode(
        cls,
        states: Mapping[str, Expression],
        initial: Mapping[str, Expression],
        observe: Expressions,
        *,
        time: str = "t",
        factors: Names | None = None,
        parameters: Names | None = None,
        family: Any = "gaussian",
        link: Any = None,
        dispersion: float | None = None,
        variance: Expressions | None = None,
        constants: Mapping[str, float] | None = None,
    ) -> Model:
        """Declare a model by ordinary differential equations, which start at time 0.

        Parameters
        ----------
        states : dict
            The rate of change of each state.
        initial : dict
            The value of each state at time 0; it may hold parameters and factors.
        observe : str or list of str
            The mean: a state, an expression in the states, or a list for several responses.
        time : str, default "t"
            The name of time, which is a factor.
        factors : list of str, optional
            The names that the experimenter sets; by default, time alone.
        parameters, family, link, dispersion, variance, constants
            As for `Model`.

        Examples
        --------
        >>> import optdesign as od
        >>> oral = od.Model.ode(
        ...     states={"a": "-ka * a", "c": "ka * a / v - ke * c"},
        ...     initial={"a": "dose", "c": 0},
        ...     observe="c",
        ...     constants={"dose": 100},
        ... )
        >>> oral.parameters
        ('ka', 'v', 'ke')
        """
        arguments = {"states": states, "initial": initial, "observe": observe, "time": time}
        names = {"factors": [time] if factors is None else factors, "parameters": parameters}
        shared = _shared(family, link, dispersion, variance, constants)
        return model_of(Declaration.read("ode", arguments | names | shared))

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of the parameters."""
        return self._declaration.definition.parameters

    @property
    def factors(self) -> tuple[str, ...]:
        """The names of the factors."""
        return self._declaration.factors

    @property
    def responses(self) -> tuple[str, ...]:
        """The names of the responses."""
        return self._declaration.responses

    @property
    def family(self) -> str:
        """The name of the family."""
        return self._declaration.family.name

    @property
    def link(self) -> str:
        """The name of the link: "identity" where the formula is the mean itself."""
        return self._declaration.family.link

    @property
    def dispersion(self) -> float | None:
        """The dispersion of the negative binomial family, otherwise None."""
        return self._declaration.family.dispersion

    @property
    def constants(self) -> Mapping[str, float]:
        """The names with known values."""
        return MappingProxyType(self._declaration.arguments.get("constants", {}))

    @property
    def mean(self) -> sp.Expr | sp.ImmutableMatrix:
        """The mean, with the constants put in; a column if there are several responses."""
        return display.mean(self._declaration.definition)

    @property
    def gradient(self) -> sp.ImmutableMatrix:
        """The gradient of the mean: a row for each parameter, a column for each response."""
        return display.gradient(self._declaration.definition)

    @property
    def information(self) -> sp.ImmutableMatrix:
        """The Fisher information matrix of one run."""
        return display.information(self._declaration.definition)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("A Model cannot be changed; declare a new one.")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)

    def __reduce__(self) -> tuple[Any, ...]:
        return model_of, (self._declaration,)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and self._declaration.key == other._declaration.key

    def __hash__(self) -> int:
        return hash(self._declaration.key)

    def __str__(self) -> str:
        return display.describe(self._declaration)

    def __repr__(self) -> str:
        return display.call(self._declaration)

    def _repr_latex_(self) -> str | None:
        return latex(self._declaration.definition) if self._declaration.is_defined else None


def _shared(*values: Any) -> dict[str, Any]:
    return dict(zip(("family", "link", "dispersion", "variance", "constants"), values, strict=True))


def model_of(declaration: Declaration) -> Model:
    """Wrap a declaration."""
    model = object.__new__(Model)
    object.__setattr__(model, "_declaration", declaration)
    return model


def bind(model: Model, levels: Levels, categorical: Sequence[str] = ()) -> Model:
    """Return `model` for a region whose discrete factors have these levels.

    An R formula takes the `categorical` factors as such, with their levels in the given order.
    A model of differential equations gets an empty cache of its own.
    """
    ordered = {name: levels[name] for name in categorical if name in levels}
    bound = model._declaration.declaring(ordered).bind(levels)
    return model if bound is model._declaration else model_of(bound)


def kernel_of(model: Model) -> Kernel:
    """Return the compiled model."""
    return model._declaration.kernel


def is_linear_formula(model: Model) -> bool:
    """Whether the model was declared by an R formula."""
    return model._declaration.kind == "glm"


def in_first_dialect(model: Model) -> Model:
    """Return the model that version 0.1 made of the same text."""
    return model_of(model._declaration.in_first_dialect())


def numeric_categories(model: Model) -> Levels:
    """Return the levels of each factor that holds numbers, but enters as a category."""
    return model._declaration.numeric_categories
