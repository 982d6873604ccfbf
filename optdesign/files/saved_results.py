"""The content of a saved result: its problem, its design, and the evidence on the design."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

from optdesign.certificate.certificate import Certificate, Curve
from optdesign.certificate.priced import Prices
from optdesign.errors import InputError, warn
from optdesign.files.plain_data import OPTIMIZERS, choose, read_optimizer
from optdesign.files.saved_problems import dump_design, dump_problem, read_design, read_problem
from optdesign.files.saved_values import (
    dump_array,
    dump_number,
    dump_table,
    expect,
    plain,
    read_array,
    read_floats,
    read_number,
    read_table,
)
from optdesign.notes import Remark, as_note, paragraphs
from optdesign.problem import Problem
from optdesign.result import Result
from optdesign.solve.compiled import compiled_of

_FIGURES = ("efficiency_bound", "proved_bound", "max_sensitivity", "exact_bound")
_OPTIONAL_FIGURES = ("worst_efficiency", "integration_error")


@dataclass(frozen=True, repr=False)
class ForeignOptimizer:
    """Stands for an optimizer that is not built in, of which a file keeps the description."""

    description: str

    def __repr__(self) -> str:
        return self.description


def dump_result(result: Result) -> dict[str, Any]:
    """Write a result."""
    return {
        "problem": dump_problem(result.problem),
        "design": dump_design(result.design),
        "loss": dump_number(result.loss),
        "converged": bool(result.converged),
        "certificate": _dump_certificate(result.certificate),
        "notes": paragraphs(result._notes),
        "options": None if result._options is None else _dump_options(result._options),
        "history": dump_table(result.history, "the history"),
        "sensitivity": None if result._curve is None else _dump_curve(result._curve),
    }


def read_result(data: Any) -> Result:
    """Read what `dump_result` wrote."""
    problem, design = read_problem(data["problem"]), read_design(data["design"])
    compiled_of(problem).admitting(design).encode(design, inside=False)
    notes = [as_note(expect(note, str)) for note in expect(data["notes"], list)]
    if problem.region.constraints and Remark.NOT_SOUGHT() not in notes:
        try:
            compiled_of(problem).encode(design)
        except InputError as error:
            notes = list(dict.fromkeys([as_note(f"Do not run this design. {error}"), *notes]))
            warn(str(notes[0]))
    curve, options = data["sensitivity"], data["options"]
    return Result(
        problem=problem,
        design=compiled_of(problem).attached(design),
        loss=read_number(data["loss"]),
        converged=expect(data["converged"], bool),
        certificate=_read_certificate(data["certificate"], design.counts is not None),
        history=read_table(data["history"]),
        _curve=None if curve is None else _read_curve(curve, problem),
        _notes=tuple(notes),
        _options=None if options is None else _read_options(options),
    )


def _dump_certificate(certificate: Certificate) -> dict[str, Any]:
    figures = (*_FIGURES, *_OPTIONAL_FIGURES)
    return {name: dump_number(getattr(certificate, name)) for name in figures} | {
        "basis": certificate.basis,
        "proved": bool(certificate.proved),
        "best_case": certificate.best_case,
        "worst_cases": dump_table(certificate.worst_cases, "the worst cases"),
    }


def _read_certificate(data: Any, is_exact: bool) -> Certificate:
    bound, best = read_number(data["efficiency_bound"]), data["best_case"]
    if not 0 <= bound <= 1:
        raise InputError(f"The efficiency bound {bound} is not between 0 and 1.")
    proved, proved_bound = expect(data["proved"], bool), read_number(data["proved_bound"])
    if not 0 <= proved_bound <= bound or (proved and proved_bound != bound):
        raise InputError(f"The proved bound {proved_bound} does not fit the bound {bound}.")
    exact = read_number(data.get("exact_bound", data["efficiency_bound"])) if is_exact else None
    if exact is not None and not bound <= exact <= 1:
        raise InputError(f"The exact bound {exact} does not fit the bound {bound}.")
    worst, error = (None if data[k] is None else read_number(data[k]) for k in _OPTIONAL_FIGURES)
    return Certificate(
        efficiency_bound=bound,
        max_sensitivity=read_number(data["max_sensitivity"]),
        worst_cases=read_table(data["worst_cases"]),
        basis=choose(data["basis"], ("enumeration", "search"), "basis"),
        best_case=None if best is None else {name: read_number(v) for name, v in best.items()},
        worst_efficiency=worst,
        integration_error=error,
        proved_bound=proved_bound,
        proved=proved,
        exact_bound=exact,
    )


def _dump_curve(curve: Curve) -> dict[str, Any]:
    return {
        "scale": dump_number(curve.scale),
        "constant": dump_number(curve.constant),
        "theta": dump_array(curve.theta),
        "sides": dump_array(curve.sides),
    } | ({} if curve.prices is None else {"prices": _dump_prices(curve.prices)})


def _dump_prices(prices: Prices) -> dict[str, Any]:
    """A constant of 0 is left out, so that older files are saved as they were."""
    given = {name: v for name, v in prices._asdict().items() if name != "constant" or v}
    return given | {
        "shares": prices.shares.tolist(),
        "budgets": prices.budgets.tolist(),
        "by_runs": bool(prices.by_runs),
    }


def _read_prices(data: Any, problem: Problem) -> Prices:
    shares, budgets = read_floats(data["shares"]), read_floats(data["budgets"])
    rules = compiled_of(problem).feasible.allocation
    if rules is None or len(shares) != len(rules.shares) or len(budgets) != len(rules.budgets):
        raise InputError("The sensitivity function does not fit the allocation.")
    if (capped := data["capped"]) is not None:
        capped = read_number(capped[0]), read_number(capped[1])
    rebate, by_runs = read_number(data["rebate"]), expect(data["by_runs"], bool)
    return Prices(shares, rebate, budgets, capped, by_runs, read_number(data.get("constant", 0.0)))


def _read_curve(data: Any, problem: Problem) -> Curve:
    parameters = compiled_of(problem).on_region.anchors.shape[1]
    theta, sides = read_array(data["theta"], 2), read_array(data["sides"], 3)
    if theta.shape != sides.shape[:2] or theta.shape[1] != parameters:
        raise InputError("The sensitivity function does not fit the model.")
    constant, scale = read_number(data["constant"]), read_number(data["scale"])
    prices = _read_prices(data["prices"], problem) if "prices" in data else None
    return Curve(theta, sides, constant, scale, prices)


def _dump_options(options: Mapping[str, Any]) -> dict[str, Any]:
    writers = {"method": _dump_method, "time_limit": dump_number}
    return {
        name: writers[name](value) if name in writers else _dump_option(value, name)
        for name, value in options.items()
    }


def _dump_option(value: Any, name: str) -> Any:
    if isinstance(value, Mapping):
        return {key: _dump_option(each, name) for key, each in value.items()}
    if isinstance(value, tuple):
        return [_dump_option(each, name) for each in value]
    return plain(value, f"the option {name}")


def _dump_method(method: Any) -> Any:
    if isinstance(method, str):
        return method
    if type(method) in OPTIMIZERS.values():
        return {"name": type(method).__name__} | _dump_option(asdict(method), "method")
    return {"description": repr(method)}


def _read_options(data: Any) -> dict[str, Any]:
    options = dict(expect(data, dict))
    method = options.get("method")
    if isinstance(method, dict) and "description" in method:
        options["method"] = ForeignOptimizer(expect(method["description"], str))
    elif isinstance(method, dict):
        options["method"] = read_optimizer(method)
    if "time_limit" in options:
        options["time_limit"] = read_number(options["time_limit"])
    return options
