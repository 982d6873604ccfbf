"""The section of a report that shows the model and its information."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import sympy as sp

from optdesign.report.formats.blocks import Block, Code, Equation, Text
from optdesign.report.formats.typeset import (
    SPACE,
    Math,
    applied,
    array,
    bracket,
    fenced,
    lowered,
    name,
    partial,
    raised,
    ratio,
    row,
    sign,
    terms,
    typeset,
    words,
)
from optdesign.symbolic import Model, display
from optdesign.symbolic.compile.primitives import standard
from optdesign.symbolic.definition import Definition
from optdesign.symbolic.model import formulas_of, population_of
from optdesign.symbolic.settings import MU

_MOST_OPERATIONS = 150  # in one term; a longer one is no use to a reader
_MOST_IN_A_ROW = 35  # of a matrix that is written out
_IS = sign("=")


def model_section(model: Model) -> Iterator[Block]:
    """The declaration, the equations, and the information in factored form."""
    yield Code(str(model), "text")
    if (definition := formulas_of(model)) is None:
        return
    readable = all(map(_is_readable, definition.expressions))
    if readable:
        yield from _equations(definition)
    if population_of(model):
        yield Text("These describe one subject, whose parameters vary as listed above.")
        return
    if definition.settings:
        yield Text(
            "The information of a run is the variance of the score of this likelihood, with any "
            "censoring. model.information gives it as a SymPy matrix."
        )
        return
    yield Text(
        "A design that puts the share w of its runs at each point x has the information per run"
    )
    yield _information(definition)
    if not readable:
        yield Text(
            "where η is the right-hand side of the model, f its gradient in the parameters, μ the "
            "mean and V its variance function. They are too long to show here."
        )
        return
    link = definition.family.link != "identity"
    meaning = "the linear predictor η" if link else "the mean μ"
    each = ", for each response r," if len(definition.responses) > 1 else ""
    yield Text(f"where{each} f is the gradient of {meaning} in the parameters:")
    yield from _gradients(definition)
    if not _is_unweighted(definition):
        yield Text("and V is the variance of an observation, up to a constant factor:")
        yield from _variances(definition)
    if len(model.parameters) <= 3 and not definition.states:
        matrix = model.information
        if sum(sp.count_ops(entry) for entry in matrix.row(0)) <= _MOST_IN_A_ROW:
            yield Text("Written out, one run at x gives")
            entries = [list(map(typeset, line)) for line in matrix.tolist()]
            yield Equation([fenced(array(entries), "[", "]")])


def model_equations(model: Model) -> Iterator[Block]:
    """The equations alone, or the declaration where they cannot be typeset."""
    definition = formulas_of(model)
    if definition is not None and all(map(_is_readable, definition.expressions)):
        return _equations(definition)
    return iter([Code(str(model), "text")])


def _is_readable(expression: sp.Expr) -> bool:
    return all(sp.count_ops(term) <= _MOST_OPERATIONS for term in sp.Add.make_args(expression))


def _is_unweighted(definition: Definition) -> bool:
    return definition.family.is_plain and all(v == 1 for v in definition.variances)


def _indexed(letter: str, definition: Definition, response: str) -> Math:
    """A letter, with the response as its subscript if there are several."""
    several = len(definition.responses) > 1
    return lowered(name(letter), words(response)) if several else name(letter)


def _equations(definition: Definition) -> Iterator[Block]:
    states = zip(definition.states, definition.rates, definition.initial, strict=True)
    for state, rate, start in states:
        change = ratio(row(words("d"), name(state)), row(words("d"), name(str(definition.time))))
        first = row(applied(name(state), typeset(sp.S.Zero)), _IS, typeset(standard(start)))
        yield Equation([row(change, _IS), *terms(standard(rate)), row(words(",  from "), first)])
    link = definition.family.link
    sides = display.left_sides(definition, len(definition.predictors))
    for response, predictor in zip(sides, definition.predictors, strict=True):
        mu = _indexed("mu", definition, response)
        left = row(words("E"), fenced(name(response), "[", "]"), _IS, mu)
        if response not in definition.responses:
            left = words(response)
        elif link != "identity":
            left = row(applied(words(link), mu), _IS, _indexed("eta", definition, response))
        yield Equation([row(left, _IS), *_in_order(definition, standard(predictor))])


def _in_order(definition: Definition, predictor: sp.Expr) -> list[Math]:
    """The terms of a predictor, in the order of their parameters."""
    places = {symbol: place for place, symbol in enumerate(definition.coefficients)}
    parts = sorted(
        sp.Add.make_args(predictor),
        key=lambda term: min((places.get(s, len(places)) for s in term.free_symbols), default=-1),
    )
    return terms(predictor, parts)


def _information(definition: Definition) -> Equation:
    """M = Σ w (dμ/dη)² / V f fᵀ, without the parts that are 1."""
    f, mu, eta, v = (_indexed(s, definition, "r") for s in ("f", "mu", "eta", "V"))
    x = name("x")
    outer = row(applied(f, x), SPACE, raised(applied(f, x), sign("⊤")))
    weight = []
    if definition.family.link != "identity":
        weight.append(raised(fenced(partial(mu, eta)), typeset(sp.Integer(2))))
    if not _is_unweighted(definition):
        weight.append(ratio(typeset(sp.S.One), v))
    responses = [lowered(sign("∑"), name("r"))] * (len(definition.responses) > 1)
    share = row(lowered(sign("∑"), x), applied(name("w"), x), SPACE)
    return Equation([row(name("M"), _IS, share), row(*responses, *weight, SPACE, outer)])


def _gradients(definition: Definition) -> Iterator[Block]:
    letter = "mu" if definition.family.link == "identity" else "eta"
    for response, predictor in zip(definition.responses, definition.predictors, strict=True):
        slopes = list(display.parameter_slopes(definition, predictor))
        if not all(map(_is_readable, slopes)):
            yield Text("The derivatives are too long to show here; model.gradient holds them.")
        elif definition.linear or all(sp.count_ops(slope) <= 2 for slope in slopes):
            yield _listed(applied(_indexed("f", definition, response), name("x")), slopes)
        else:
            top = _indexed(letter, definition, response)
            for parameter, slope in zip(definition.coefficients, slopes, strict=True):
                yield Equation([row(partial(top, typeset(parameter)), _IS), *terms(slope)])
    if definition.states:
        yield from _sensitivities(definition)


def _listed(left: Math, entries: Sequence[sp.Expr]) -> Equation:
    """A vector written along the line."""
    opening, closing = map(bracket, "()")
    middle = [row(typeset(entry), sign(",")) for entry in entries[:-1]]
    last = row(typeset(entries[-1]), raised(closing, sign("⊤")))
    return Equation([row(left, _IS, opening), *middle, last])


def _sensitivities(definition: Definition) -> Iterator[Block]:
    yield Text(
        "The derivatives of the states z in each parameter θ are integrated with the states. "
        "With h for the rates above, they solve"
    )
    z, h, theta = name("z"), name("h"), name("theta")
    change = ratio(words("d"), row(words("d"), name(str(definition.time))))
    right = row(partial(h, z), SPACE, partial(z, theta), sign("+"), partial(h, theta))
    yield Equation([row(change, SPACE, partial(z, theta), _IS), right])


def _variances(definition: Definition) -> Iterator[Block]:
    for response, known in zip(definition.responses, definition.variances, strict=True):
        several = len(definition.responses) > 1 and response.isalnum()
        mu = sp.Symbol(f"mu_{response}" if several else "mu")
        family = sp.Mul(*definition.family.likelihood.variance_terms(mu, 1 - mu))
        variance = standard(family * known.xreplace({MU: mu}))
        yield Equation([row(_indexed("V", definition, response), _IS), *terms(variance)])
