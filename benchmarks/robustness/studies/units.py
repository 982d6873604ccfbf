"""Random models whose run is several observations: a sequence, a choice set or a batch.

A point holds a tuple for each factor that has several values in one run.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.robustness.studies.models import (
    Array,
    Formula,
    Function,
    Model,
    Places,
    Schedule,
    categories,
    cells,
    compiled,
    curve,
    dosed,
    slopes_of,
    spread,
)

Columns = dict[str, Callable[[pd.DataFrame], Any]]
"""For each coefficient, its column of the model matrix, with a row for each point."""

_LINKS = {"gaussian": "identity", "binomial": "logit", "poisson": "log"}
_DISTINCT = 0.05  # the share of an interval by which two profiles differ


def _linear(columns: Columns, places: int) -> Function:
    def predictor(points: pd.DataFrame, values: Array) -> Array:
        start = np.zeros((len(points), places))
        return sum((v * c(points) for v, c in zip(values, columns.values(), strict=True)), start)

    return predictor


def _indicators(name: str, levels: list[Any]) -> Columns:
    return {f"{name}[T.{v}]": lambda t, v=v: cells(t, name) == v for v in levels[1:]}


def _has(name: str, level: Any, place: int = 1) -> Formula:
    return Formula(f"{name}_{place} == {level!r}", lambda t: cells(t, name)[:, place - 1] == level)


def _priced(condition: Formula) -> Formula:
    return Formula(f"ifelse({condition.text}, 3, 1)", lambda t: 1 + 2 * condition.at(t))


def _periods(periods: list[float]) -> Columns:
    marks = {f"C(period)[T.{p}]": lambda _, p=p: np.equal(periods, p) for p in periods[1:]}
    return {"Intercept": lambda _: 1, **marks}


def _linear_model(
    name: str, formula: str, columns: Columns, extents: dict[str, Any], condition: Formula
) -> Model:
    """With the linear predictor where its information will be."""
    predictor = _linear(columns, next(iter(extents.values())).size)
    theta = dict.fromkeys(columns, 0.0)
    return Model(
        name, "glm", {"formula": formula}, extents, theta, predictor, condition, _priced(condition)
    )


def _crossover(rng: np.random.Generator) -> tuple[Model, list[float]]:
    arms, periods = list("ABC"[: rng.integers(2, 4)]), list(range(1, rng.integers(3, 6)))
    columns, formula = _periods(periods) | _indicators("arm", arms), "C(period) + arm"
    if carried := rng.random() < 0.6:
        formula += " + previous(arm)"
        columns |= {
            f"previous(arm)[T.{v}]": lambda t, v=v: np.pad(
                cells(t, "arm")[:, :-1] == v, [(0, 0), (1, 0)]
            )
            for v in arms[1:]
        }
    extents, name = {"arm": Places(len(periods), arms)}, "carry-over" if carried else "crossover"
    model = _linear_model(name, formula, columns, extents, _has("arm", "A"))
    model.constraints = [
        Formula(
            "arm != 'B' | previous(arm) != 'B'",
            lambda t: ~((b := cells(t, "arm") == "B")[:, 1:] & b[:, :-1]).any(1),
        ),
        Formula(
            "arm_2 == 'B' | arm_1 == 'A'", lambda t: (cells(t, "arm")[:, :2] == ["A", "B"]).any(1)
        ),
    ]
    return model, periods


def _wedge(rng: np.random.Generator) -> tuple[Model, list[float]]:
    periods = list(range(1, rng.integers(5, 9)))
    columns = _periods(periods) | {"treated": lambda t: cells(t, "treated")}
    extents = {"treated": Places(len(periods), [0, 1], rising=True)}
    early = _has("treated", 1, place=2)
    model = _linear_model("stepped wedge", "C(period) + treated", columns, extents, early)
    text = f"treated_1 == 0 & treated_{len(periods)} == 1"
    model.constraints = [Formula(text, lambda t: np.ptp(cells(t, "treated"), axis=1) == 1)]
    return model, periods


def _follow_up(rng: np.random.Generator) -> tuple[Model, list[float]]:
    periods = [[1, 2], [1, 2, 4], [0.5, 1, 3, 6]][rng.integers(3)]
    text = "b0 + b1*x1/(b2 + x1) + b3*period"
    theta = {"b0": 0.0, "b1": rng.uniform(0.8, 2), "b2": rng.uniform(0.1, 0.6), "b3": -0.1}
    doses: Any = (0.0, 1.0) if rng.random() < 0.5 else [0, 0.1, 0.25, 0.5, 1]
    varying, eta = rng.random() < 0.6, compiled(text, ["x1", "period"], list(theta))

    def predictor(points: pd.DataFrame, values: Array) -> Array:
        x, period = np.broadcast_arrays(cells(points, "x1"), periods)
        rows = pd.DataFrame({"x1": x.ravel(), "period": period.ravel()})
        return eta(rows, values).reshape(x.shape)

    last = f"x1_{len(periods)}" if varying else "x1"
    model = Model(
        "follow-up", "formula", {"mean": text, "factors": ["x1", "period"]},
        {"x1": Places(len(periods), doses, rising=rng.random() < 0.4) if varying else doses},
        theta, predictor, Formula(f"{last} <= 0.3", lambda t: cells(t, "x1")[:, -1] <= 0.3),
        Formula(f"1 + 3*{last}", lambda t: 1 + 3 * cells(t, "x1")[:, -1]), uncertain=["b1", "b2"],
    )  # fmt: skip
    model.constraints = [
        Formula("x1 == 0 | x1 >= 0.2", lambda t: (((x := cells(t, "x1")) == 0) | (x >= 0.2)).all(1))
    ]
    return model, periods


def sequences(rng: np.random.Generator) -> Model:
    """A crossover, a stepped wedge or a follow-up study, with the information XᵀV⁻¹X."""
    model, periods = [_crossover, _wedge, _follow_up][rng.integers(3)](rng)
    family, predictor = str(rng.choice(["gaussian", *_LINKS])), model.information
    size, ratio = int(rng.choice([1, 1, 20])), float(rng.choice([0.05, 0.5, 3]))
    decay, fresh, dropout = (float(rng.choice(v)) for v in ([1, 1, 0.7], [0, 0.1], [0, 0, 0.2]))
    if model.call == "glm" and family != "gaussian":
        model.theta = {name: rng.uniform(-0.8, 0.8) for name in model.theta}
        model.uncertain = list(model.theta)
    shared = ratio * decay ** np.abs(np.subtract.outer(periods, periods))
    last_seen = -np.diff((1 - dropout) ** np.arange(len(periods)), append=0)

    def information(points: pd.DataFrame, values: Array) -> Array:
        x, odds = slopes_of(predictor, points, values), np.exp(predictor(points, values))
        weight = {"gaussian": 1 + 0 * odds, "poisson": odds, "binomial": odds / (1 + odds) ** 2}
        v = shared + (fresh + 1 / (size * weight[family]))[..., None] * np.eye(len(periods))
        return sum(
            chance * x[:, :k].swapaxes(1, 2) @ np.linalg.solve(v[:, :k, :k], x[:, :k])
            for k, chance in enumerate(last_seen, 1)
            if chance
        )

    changing = {name: e for name, e in model.extents.items() if isinstance(e, Places)}
    model.unit = {
        "time": "period", "periods": periods, "size": size, "variance_ratio": ratio, "decay": decay,
        "period_ratio": fresh, "dropout": dropout,
        "varying": [name for name, e in changing.items() if not e.rising],
        "rising": [name for name, e in changing.items() if e.rising],
    }  # fmt: skip
    model.arguments |= {"family": family, "link": _LINKS[family]}
    return replace(model, name=f"{family} {model.name}", information=information)


def choice_sets(rng: np.random.Generator) -> Model:
    """A multinomial logit, with the information Xᵀ(diag p − ppᵀ)X."""
    size, opt_out = int(rng.integers(2, 4)), bool(rng.random() < 0.4)
    brands = list("abc"[: rng.integers(2, 4)])
    prices: Any = (1.0, 4.0) if rng.random() < 0.25 else [1, 2, 3, 4]
    extents = {"brand": Places(size, brands), "price": Places(size, prices)}
    columns: Columns = {"Intercept": lambda _: 1} if opt_out else {}
    columns |= _indicators("brand", brands) | {"price": lambda t: cells(t, "price")}
    if rng.random() < 0.5:
        extents["pack"] = Places(size, ["large", "small"])
        columns |= _indicators("pack", ["large", "small"])
    formula = " + ".join(extents)
    if rng.random() < 0.3:
        formula += " + brand:price"
        columns |= {
            f"{name}:price": lambda t, c=c: c(t) * cells(t, "price")
            for name, c in _indicators("brand", brands).items()
        }
    name = f"sets of {size}" + " or none" * opt_out
    model = _linear_model(name, formula, columns, extents, _has("brand", "a"))
    utility = model.information
    if rng.random() < 0.75:
        model.theta = {name: rng.uniform(-0.7, 0.7) for name in columns}
        model.uncertain = list(columns)

    def information(points: pd.DataFrame, values: Array) -> Array:
        x = np.pad(slopes_of(utility, points, values), [(0, 0), (0, int(opt_out)), (0, 0)])
        odds = np.exp(x @ values)[..., None]
        chances = odds / odds.sum(1, keepdims=True)
        centred = x - (chances * x).sum(1, keepdims=True)
        return centred.swapaxes(1, 2) @ (chances * centred)

    def distinct(points: pd.DataFrame) -> Array:
        gap = _DISTINCT * np.ptp(prices) * (1 - 1e-9)
        pairs = np.array([*itertools.combinations(range(size), 2)]).T
        first, second = ({name: cells(points, name)[:, at] for name in extents} for at in pairs)
        differ = np.abs(first.pop("price") - second["price"]) >= gap
        return np.any([differ, *(first[name] != second[name] for name in first)], 0).all(1)

    model.constraints = [
        Formula(
            "!(brand == 'b' & price < 2.5)",
            lambda t: ((cells(t, "brand") != "b") | (cells(t, "price") >= 2.5)).all(1),
        ),
        Formula("price_1 <= price_2", lambda t: np.diff(cells(t, "price"))[:, 0] >= 0),
        Formula("brand_1 != brand_2", lambda t: np.not_equal(*cells(t, "brand").T[:2])),
    ]
    model.arguments["family"], model.possible = "choice", distinct
    model.unit = {"size": size, "opt_out": opt_out}
    return replace(model, information=information)


def samples_of(points: pd.DataFrame, time: str) -> pd.DataFrame:
    """A row for each sample of each batch."""
    times = cells(points, time)
    return points.iloc[np.arange(len(points)).repeat(times.shape[1])].assign(
        **{time: times.ravel()}
    )


def batches(rng: np.random.Generator) -> Model:
    """A plain model that is sampled several times, with the sum of the samples' information."""
    plain = [curve, curve, categories, spread, dosed][rng.integers(5)](rng)
    (time, times), size = next(iter(plain.extents.items())), int(rng.integers(2, 5))
    span = times[1] - times[0]
    spacing = round(span / 10, 2) if rng.random() < 0.4 else None
    if rng.random() < 0.6:
        times = np.linspace(*times, 9).round(6).tolist()

    def information(points: pd.DataFrame, values: Array) -> Array:
        each = plain.information(samples_of(points, time), values)
        return each.reshape(len(points), size, *each.shape[1:]).sum(1)

    model = replace(
        plain, name=f"batches of {plain.name}", information=information, slopes=None,
        extents=plain.extents | {time: Schedule(size, times, spacing)},
    )  # fmt: skip
    if time == "x1":
        model.condition = Formula("x1_1 <= 0.1", lambda t: cells(t, time)[:, 0] <= 0.1)
        model.cost = Formula(f"1 + 3*x1_{size}", lambda t: 1 + 3 * cells(t, time)[:, -1])
    low, high = round(0.3 * span, 3), round(0.55 * span, 3)
    model.constraints = [
        Formula(
            f"{time} <= {low} or {time} >= {high}",
            lambda t: (((x := cells(t, time)) <= low) | (x >= high)).all(1),
        )
    ]
    return model
