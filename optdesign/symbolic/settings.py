"""The formulas that a likelihood takes beside the model's own: `sd=`, `censor=` and their kin."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import sympy as sp

from optdesign._util.digits import counted
from optdesign.errors import InputError
from optdesign.symbolic import checks
from optdesign.symbolic.likelihoods.family import Family
from optdesign.symbolic.likelihoods.normal import Normal
from optdesign.symbolic.likelihoods.vector import VectorLikelihood
from optdesign.symbolic.parse.parser import Formula, parse

#: Stands for the mean in a variance or a standard deviation; no formula can spell it.
MU = sp.Symbol("`mu`")


def read_settings(
    arguments: Mapping[str, Any],
    family: Family,
    responses: int,
    scope: Mapping[str, sp.Expr],
    factors: Sequence[str],
) -> list[list[Formula]]:
    """For each response, its further values in the order of the likelihood; none for a mean."""
    likelihood = family.likelihood
    if not isinstance(likelihood, VectorLikelihood):
        return []

    def known(text: str, key: str) -> Formula:
        formula = parse(text, scope)
        mend = "It is known beforehand: a number, or a formula in the factors and the constants."
        checks.only_known(formula.names, factors, f"{key}={text!r}", mend)
        return formula

    if isinstance(likelihood, Normal):
        columns = [_deviations(arguments, responses, scope)]
        if likelihood.censored:
            key = "quantification_limit"
            columns.append([known(text, key) for text in _for_each(arguments, key, responses)])
        return [list(row) for row in zip(*columns, strict=True)]
    if len(ends := arguments.get("censor", ())) > 2:
        raise InputError(
            "censor is the time to which each unit is followed, or a pair (first, last) between "
            "which those times are spread evenly."
        )
    if "scale" in likelihood.settings and "scale" in factors:
        raise InputError("The Weibull's own parameter is called scale. Rename that factor.")
    scale = [parse("scale", scope)] if "scale" in likelihood.settings else []
    return [[*scale, *(known(text, "censor") for text in ends)]] * responses


def _for_each(arguments: Mapping[str, Any], key: str, responses: int) -> list[str]:
    if len(texts := arguments[key]) not in (1, responses):
        raise InputError(
            f"{key} has {len(texts)} entries for {counted(responses, 'response')}. "
            "Give one for each, or one for all."
        )
    return texts * (responses // len(texts))


def _deviations(
    arguments: Mapping[str, Any], responses: int, scope: Mapping[str, sp.Expr]
) -> list[Formula]:
    """From `sd`; else from a known `variance`, which is 1 unless it is given."""
    if "sd" in arguments and "variance" in arguments:
        raise InputError("Give sd= or variance=, not both. Only sd= may hold parameters.")
    texts = ["1"] * responses
    if "sd" in arguments:
        texts = _for_each(arguments, "sd", responses)
    elif "variance" in arguments:
        texts = [f"sqrt({text})" for text in _for_each(arguments, "variance", responses)]
    formulas = [parse(text, {"mu": MU, **scope}) for text in texts]
    for text, formula in zip(texts, formulas, strict=True):
        if "variance" in arguments and MU.name in formula.names:
            raise InputError(
                "With a quantification_limit, a spread that depends on mu belongs to the "
                f"likelihood. Write sd={text!r} in place of variance=."
            )
        if states := [name for name in formula.names if name in arguments.get("states", ())]:
            raise InputError(f"sd={text!r} holds the state {states[0]!r}. Write mu for the mean.")
        if formula.expression.is_number and not formula.expression > 0:
            raise InputError(f"The standard deviation must be positive, not {text}.")
    return formulas
