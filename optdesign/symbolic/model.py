"""The `Model` class."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, TypeAlias

import pandas as pd
import sympy as sp

from optdesign.errors import InputError
from optdesign.symbolic import display
from optdesign.symbolic.declaration import Declaration
from optdesign.symbolic.definition import Definition
from optdesign.symbolic.dosing import Dose
from optdesign.symbolic.evaluation import NumericalFunction, predict
from optdesign.symbolic.kernels.base import Kernel
from optdesign.symbolic.lags import lags_among, no_level
from optdesign.symbolic.latex import latex
from optdesign.symbolic.levels import Levels, is_logical, is_number_in, is_text
from optdesign.symbolic.likelihoods.base import Likelihood
from optdesign.symbolic.likelihoods.family import SETTINGS
from optdesign.symbolic.population.declaration import PopulationDeclaration
from optdesign.symbolic.population.variability import plain_arguments
from optdesign.symbolic.without_formulas import FunctionDeclaration, KernelDeclaration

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
        A statsmodels family brings its link. Under "multinomial", "cumulative" or "continuation"
        the list of formulas gives the logits of one response in categories. For times to an event
        the formula is the log hazard under "exponential", and the location of the log time under
        "weibull", which adds the parameter ``scale``. Under "choice" it is the utility of an
        alternative in `ChoiceSets`.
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
    sd : str, number or list of them, optional
        The standard deviation of a normal response, such as ``"sigma * mu^power"``. Its new names
        are parameters, and are estimated with the others.
    censor : number, str or pair of them, optional
        The time to which each unit is followed. For exponential times, a pair spreads those times
        evenly between its ends.
    quantification_limit : number, str or list of them, optional
        A normal response at or below this is known only to be so. Give its `sd` too.

    See Also
    --------
    Model.glm : A model from an R formula.
    Model.ode : A model from differential equations.
    Model.function : A model from a Python function.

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
        sd: Expressions | None = None,
        censor: Expressions | None = None,
        quantification_limit: Expressions | None = None,
    ) -> None:
        arguments = {"mean": mean, "factors": factors, "parameters": parameters}
        shared = _shared(
            family, link, dispersion, variance, constants, sd, censor, quantification_limit
        )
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
        coded: bool | Mapping[str, tuple[float, float]] = False,
        sd: Expressions | None = None,
        censor: Expressions | None = None,
        quantification_limit: Expressions | None = None,
    ) -> Model:
        """Declare a linear or generalized linear model by an R formula.

        Parameters
        ----------
        formula : str
            Such as ``"x1 * x2 + I(x1^2) + C(lot)"``. Every name in it is a factor, unless it is
            among the constants. The parameters are named and ordered as in statsmodels.
        family, link, dispersion, variance, constants, sd, censor, quantification_limit
            As for `Model`, but the link defaults to the usual one of the family.
        levels : dict, optional
            The levels of categorical factors, reference level first. By default they are the
            levels of the region, sorted or in the order of a ``pd.Categorical`` column, and the
            parameters are known once there is a problem.
        coded : bool or dict, default False
            With True, each numeric factor enters on −1 to 1 across its range in the region, and
            the coefficients are in those units. Designs stay in real units. A dict gives the
            ranges. Terms that are not polynomials, such as ``log(x)``, keep real units.

        Examples
        --------
        >>> import optdesign as od
        >>> od.Model.glm("dose + lot", "binomial", levels={"lot": ["a", "b"]}).parameters
        ('Intercept', 'lot[T.b]', 'dose')
        """
        shared = _shared(
            family, link, dispersion, variance, constants, sd, censor, quantification_limit
        )
        arguments = {"formula": formula, "levels": levels, "coded": coded}
        return model_of(Declaration.read("glm", arguments | shared))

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
        sd: Expressions | None = None,
        censor: Expressions | None = None,
        quantification_limit: Expressions | None = None,
        doses: Dose | Sequence[Dose] | None = None,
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
        doses : list of Dose, optional
            Boluses and infusions into the states.
        parameters, family, link, dispersion, variance, constants, sd, censor, quantification_limit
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
        system = {"states": states, "initial": initial, "observe": observe, "doses": doses}
        arguments = system | {"time": time}
        names = {"factors": [time] if factors is None else factors, "parameters": parameters}
        shared = _shared(
            family, link, dispersion, variance, constants, sd, censor, quantification_limit
        )
        return model_of(Declaration.read("ode", arguments | names | shared))

    @classmethod
    def function(
        cls,
        f: Callable[..., Any],
        *,
        factors: Names,
        parameters: Names | None = None,
        responses: Names | None = None,
        family: Any = "gaussian",
        link: Any = None,
        dispersion: float | None = None,
        variance: Expressions | None = None,
        constants: Mapping[str, float] | None = None,
    ) -> Model:
        """Declare a model by a Python function, such as a simulator that has no formula.

        The gradient is found numerically. Its error is measured, and the bound allows for it.
        A result for such a model cannot be saved, because files never hold code.

        Parameters
        ----------
        f : callable
            Takes each factor, parameter and constant by name, and returns the mean; with `link`,
            the linear predictor. It must not be random. If it also works on NumPy arrays, the
            search notices and is much faster.
        factors : list of str
            The arguments that the experimenter sets.
        parameters : list of str, optional
            The arguments to estimate. By default, all others that have no default value.
        responses : list of str, optional
            The names of the values, if the function returns several.
        family, link, dispersion, variance, constants
            As for `Model`.

        Examples
        --------
        >>> import math
        >>> import optdesign as od
        >>> def decay(t, amount, rate):
        ...     return amount * math.exp(-rate * t)
        >>> model = od.Model.function(decay, factors=["t"])
        >>> result = od.Problem(model, {"t": (0, 10)}, {"amount": 1, "rate": 0.5}).solve()
        >>> result.design.points["t"].round(3).tolist()
        [0.0, 2.0]
        """
        names = {"factors": factors, "parameters": parameters, "responses": responses}
        shared = _shared(family, link, dispersion, variance, constants)
        return model_of(FunctionDeclaration.read("function", {"function": f} | names | shared))

    def population(
        self,
        random: Mapping[str, Any],
        error: Mapping[str, float] | Sequence[Mapping[str, float]],
        *,
        covariances: Mapping[tuple[str, str], float] | None = None,
        occasions: Mapping[str, Any] | None = None,
        known: Names = (),
        information: str = "reduced",
        quantification_limit: float | Sequence[float | None] | None = None,
        dropout: float = 0.0,
    ) -> Model:
        """Make the nonlinear mixed-effects model in which this one describes a subject.

        One run is then one subject, and the region gives its `Samples`. The variances are
        parameters too: ``var(cl)``, ``cov(cl,v)``, ``iov(cl)``, ``additive`` and ``proportional``;
        with several responses ``additive[0]``, ``additive[1]`` and so on. `theta` may override
        them, or make them uncertain.

        Parameters
        ----------
        random : dict
            For each parameter that varies between subjects, the variance of a log-normal effect, or
            ``("normal", variance)``. A share between 0 and 1 may have ``("logit", variance)``.
        error : dict, or a list with one for each response
            The residual variances, ``"additive"``, ``"proportional"`` or both. Or else
            ``"additive_sd"`` and ``"proportional_sd"``, the a and b of a standard deviation
            a + b × |mean|. These keys are the names of the parameters.
        covariances : dict, optional
            Of random effects, by pairs of names.
        occasions : dict, optional
            The `starts` of the occasions, and the `random` effects that are drawn anew in each.
        known : list of str, optional
            Parameters and variances that are not estimated.
        information : {"reduced", "full"}
            The full one also learns about the fixed effects from the spread of the responses.
        quantification_limit : float or list, optional
            A sample below it is lost. With several responses, None stands for no limit.
        dropout : float, default 0
            The rate at which subjects leave, per unit of time. One is still there at the time t
            with the chance exp(−dropout × t), and the information is averaged over that.

        Examples
        --------
        >>> import optdesign as od
        >>> pk = od.Model("conc ~ 100 / v * exp(-cl / v * t)", factors=["t"])
        >>> model = pk.population(random={"cl": 0.09}, error={"additive": 0.01})
        >>> model.parameters
        ('v', 'cl', 'var(cl)', 'additive')
        >>> problem = od.Problem(model, {"t": od.Samples(3, [1, 2, 8, 24])}, {"v": 10, "cl": 1})
        >>> problem.solve(n=20, support=1).design.points["t"].tolist()
        [(1.0, 1.0, 8.0)]
        """
        given = {"random": random, "error": error, "covariances": covariances, "known": known}
        rest = {"occasions": occasions, "information": information, "dropout": dropout}
        arguments = plain_arguments(given | rest | {"quantification_limit": quantification_limit})
        return model_of(PopulationDeclaration(self._declaration, arguments))

    def predict(self, points: Any, theta: Mapping[str, float] | pd.Series) -> Any:
        """Return the mean at some points.

        Parameters
        ----------
        points : DataFrame or dict
            A column for each factor.
        theta : dict or Series
            A value for each parameter.

        Returns
        -------
        Series, or a DataFrame for several responses
            With the index of `points`. It is NaN where the model is undefined.

        Examples
        --------
        >>> import optdesign as od
        >>> model = od.Model("rate ~ vmax * s / (km + s)", factors=["s"])
        >>> model.predict({"s": [0, 125]}, {"vmax": 75, "km": 125}).tolist()
        [0.0, 37.5]
        """
        if (population := population_of(self)) is not None:
            return predict(population.individual, points, population.of_a_subject(theta))
        return predict(self._declaration, points, theta)

    def lambdify(self, what: str = "mean") -> Callable[..., Any]:
        """Return a plain NumPy function of the factors and then the parameters, which broadcasts.

        Parameters
        ----------
        what : {"mean", "gradient", "information"}
            The gradient adds an axis for the parameters, and the information of one run adds
            two. With several responses, the mean and the gradient end in an axis for those.

        Returns
        -------
        callable
            It takes its arguments by name or by position. Where a coefficient has the name of a
            factor, as in `Model.glm`, the name means the factor: give the coefficients by
            position, or all parameters as a dict ``theta=``.

        Examples
        --------
        >>> import optdesign as od
        >>> model = od.Model("vmax * s / (km + s)", factors=["s"])
        >>> model.lambdify("mean")(s=[0, 125], vmax=75, km=125)
        array([ 0. , 37.5])
        >>> model.lambdify("gradient")(s=125, vmax=75, km=125)
        array([ 0.5 , -0.15])
        """
        return NumericalFunction(self._declaration, what)

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of the parameters."""
        return self._declaration.parameters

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
        return MappingProxyType(individual_of(self)._declaration.arguments.get("constants", {}))

    @property
    def mean(self) -> sp.Expr | sp.ImmutableMatrix:
        """The mean, with the constants put in; a column if there are several responses."""
        return display.mean(self._declaration.formulas)

    @property
    def gradient(self) -> sp.ImmutableMatrix:
        """The gradient of the mean: a row for each parameter, a column for each response."""
        return display.gradient(self._declaration.formulas)

    @property
    def information(self) -> sp.ImmutableMatrix:
        """The Fisher information matrix of one run."""
        if population_of(self):
            raise InputError("A subject's information depends on its schedule; use a Problem.")
        return display.information(self._declaration.formulas)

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
        declaration = self._declaration
        shown = declaration.has_formulas and declaration.is_defined
        return latex(declaration.formulas) if shown else None


def _shared(*values: Any) -> dict[str, Any]:
    names = ("family", "link", "dispersion", "variance", "constants", *SETTINGS)
    return dict(zip(names, values, strict=False))


def model_of(declaration: Declaration) -> Model:
    """Wrap a declaration."""
    model = object.__new__(Model)
    object.__setattr__(model, "_declaration", declaration)
    return model


def _changed(model: Model, arguments: dict[str, Any]) -> Model:
    """Declare the model again with these arguments, and without the levels of any region."""
    declaration = model._declaration
    return model_of(type(declaration)(declaration.kind, declaration.arguments | arguments))


def bind(model: Model, levels: Levels, categorical: Sequence[str] = ()) -> Model:
    """Return `model` for a region whose discrete factors have these levels.

    An R formula takes the `categorical` factors as such, with their levels in the given order.
    A model of differential equations gets an empty cache of its own.
    """
    ordered = {name: levels[name] for name in categorical if name in levels}
    declared = model._declaration.declaring(ordered)
    bound = declared.bind(with_lags(model_of(declared), levels))
    return model if bound is model._declaration else model_of(bound)


def with_ranges(model: Model, ranges: Mapping[str, tuple[float, float]]) -> Model:
    """Return a model with coded=True for these ranges of its factors; any other as it is."""
    declaration = model._declaration
    if declaration.arguments.get("coded") is not True:
        return model
    assert declaration._linear is not None
    kept = {
        name: [float(low), float(high)]
        for name, (low, high) in ranges.items()
        if low < high and name in declaration._linear.numeric
    }
    return _changed(model, {"coded": kept})


def outputs_of(model: Model) -> tuple[str, ...]:
    """Return the names of the means: of the responses, or of the chances of their categories."""
    return individual_of(model)._declaration.definition.outputs


def terms_of(model: Model) -> dict[str, list[str]]:
    """Return the parameters of each term of an R formula; in another model, each is a term."""
    linear = model._declaration._linear
    terms = {} if linear is None else linear.terms(model._declaration.levels)
    named = {name for names in terms.values() for name in names}
    return terms | {name: [name] for name in model.parameters if name not in named}


def mark_as_listed(model: Model, name: str) -> None:
    """Note in a model that has just been declared which one of the catalogue it is."""
    model._declaration.arguments["catalogue"] = name


def with_factor(model: Model, name: str) -> Model:
    """Return a formula's model with one more factor, on which its mean does not depend."""
    if name in model.factors or model._declaration.kind not in ("glm", "mean"):
        return model
    return _changed(model, {"unused": [name]})


def with_opt_out(model: Model, opt_out: bool) -> Model:
    """Return an R formula of utilities with its constant, or without it."""
    if (
        not is_linear_formula(model)
        or model._declaration.arguments.get("opt_out", False) == opt_out
    ):
        return model
    return _changed(model, {"opt_out": opt_out})


def with_start(model: Model, time: str, first: float | str) -> Model:
    """Return an R formula that knows its first period, if it computes with earlier values."""
    linear = model._declaration._linear
    return _changed(model, {"start": [time, first]}) if linear and linear.needs_start else model


def before_the_first(model: Model, lag: str, values: Sequence[Any]) -> Any:
    """Return what previous(x) is in the first period, where x has these levels or ends."""
    linear = model._declaration._linear
    if is_text(values) or is_logical(values) or (linear and lag in linear.categorical):
        return no_level(values)
    if "start" in model._declaration.arguments:  # any value serves at which it is defined
        return max(values)
    if model._declaration.arguments.get("coded") is True:
        return (min(values) + max(values)) / 2
    return sum(linear.ranges.get(lag, [0.0])) / 2 if linear else 0.0


def with_lags(model: Model, levels: Levels) -> dict[str, tuple[Any, ...]]:
    """Return the levels with those of each previous(x), which end in that of the first period."""
    found = {name: tuple(some) for name, some in levels.items()}
    for lag, name in lags_among(model.factors).items():
        if name in found:
            first = before_the_first(model, lag, found[name])
            found[lag] = tuple(dict.fromkeys([*found[name], first]))
    return found


def in_order(model: Model, factors: Sequence[str]) -> Model:
    """Return the model with its factors in another order."""
    declaration = model._declaration
    if tuple(factors) == model.factors:
        return model
    if population := population_of(model):
        return model_of(population.of_another(in_order(individual_of(model), factors)._declaration))
    if declaration.kind == "kernel":
        raise InputError(f"List the factors of {declaration.foreign[0]} as {', '.join(factors)}.")
    return _changed(model, {"order" if is_linear_formula(model) else "factors": list(factors)})


def kernel_of(model: Model) -> Kernel:
    """Return the compiled model."""
    return model._declaration.kernel


def model_from(kernel: Kernel) -> Model:
    """Make a model of your own `Kernel`, whose docstring has an example.

    Parameters
    ----------
    kernel : Kernel
        An instance, with its `factors` and `parameters`.

    Returns
    -------
    Model
        It serves every criterion that needs no more than the kernel gives, and any region and
        uncertainty. It cannot be fitted, simulated or saved.
    """
    if not isinstance(kernel, Kernel):
        raise InputError(f"model_from takes an instance of a subclass of Kernel; got {kernel!r}.")
    arguments = {"kernel": kernel, "family": "gaussian", "link": "identity"}
    declaration = KernelDeclaration("kernel", arguments)
    declaration.check_shape()
    return model_of(declaration)


def likelihood_of(model: Model) -> Likelihood:
    """Return the distribution of the responses."""
    return model._declaration.family.likelihood


def has_scale(model: Model) -> bool:
    """Whether standard errors are yet to be multiplied by an unknown σ."""
    if model._declaration.kind == "several":
        return any(map(has_scale, model._declaration.arguments["models"].values()))
    return model._declaration.kind not in ("kernel", "population") and likelihood_of(model).scaled


def population_of(model: Model) -> PopulationDeclaration | None:
    """Return the declaration of a population model; None for any other."""
    return model._declaration if isinstance(model._declaration, PopulationDeclaration) else None


def individual_of(model: Model) -> Model:
    """Return the model of one subject of a population; any other model as it is."""
    return model_of(population.individual) if (population := population_of(model)) else model


def formulas_of(model: Model) -> Definition | None:
    """Return the model as SymPy expressions, if it has any."""
    return model._declaration.formulas if model._declaration.has_formulas else None


def foreign_parts(model: Model) -> list[str]:
    """Name the parts that are the user's own Python objects, which no file can hold."""
    return model._declaration.foreign


def is_linear_formula(model: Model) -> bool:
    """Whether the model was declared by an R formula."""
    return model._declaration.kind == "glm"


def in_first_dialect(model: Model) -> Model:
    """Return the model that version 0.1 made of the same text."""
    return _changed(model, {"dialect": 1})


def numeric_categories(model: Model) -> Levels:
    """Return the levels of each factor that holds numbers, but enters as a category."""
    return model._declaration.numeric_categories


def text_levels(model: Model) -> dict[str, list[str]]:
    """Return the levels that a model knows of its factors with named levels."""
    known = _known_levels(model).items()
    return {name: list(map(str, levels)) for name, levels in known if is_text(levels)}


def takes_truths(model: Model, factor: str) -> bool:
    """Whether words such as yes and no can only be truth values to a factor, and not its levels."""
    if levels := _known_levels(model).get(factor):
        return set(levels) <= {0, 1}
    if (linear := individual_of(model)._declaration._linear) is not None:
        return any(is_number_in(each, factor) for each in linear.expressions)
    definition = formulas_of(individual_of(model))
    return definition is not None and any(is_number_in(e, factor) for e in definition.expressions)


def _known_levels(model: Model) -> Levels:
    declaration = individual_of(model)._declaration
    return {**declaration.levels, **(declaration._linear.declared if declaration._linear else {})}
