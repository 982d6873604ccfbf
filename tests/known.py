"""Problems from the literature with their best known loss, and NumPy losses to check against."""

import json
from pathlib import Path

import numpy as np

import optdesign as od

CASES = {c["id"]: c for c in json.loads((Path(__file__).parent / "known_designs.json").read_text())}
QUADRATIC = od.Model("a + b*x + c*x^2", factors=["x"])
LINE = od.Model("a + b*x", factors=["x"])
MENTEN = od.Model("a*x/(b + x)", factors=["x"])
LOGISTIC = od.Model("plogis(b*(x - a))", factors=["x"], parameters=["a", "b"], family="binomial")


def _region(extents):
    return {
        n: od.Levels(v["levels"]) if isinstance(v, dict) else tuple(v) for n, v in extents.items()
    }


def problem(name):
    case = CASES[name]
    model = od.Model(
        case["mean"],
        factors=list(case["region"]),
        family=case["family"],
        dispersion=case.get("dispersion"),
    )
    theta = {n: tuple(v) if isinstance(v, list) else v for n, v in case["theta"].items()}
    kinds = {"local": dict, "minimax": od.Minimax, "regret": od.Regret, "bayes": od.Bayes}
    theta = (
        od.Hurwicz(theta, case["optimism"])
        if "optimism" in case
        else kinds[case["uncertainty"]](theta)
    )
    criterion = case["criterion"]
    if "target" in case:
        criterion = {"c": od.criteria.C, "Ds": od.criteria.Ds}[criterion](case["target"])
    elif "prediction_region" in case:
        criterion = od.criteria.I(_region(case["prediction_region"]))
    region = od.Region(_region(case["region"]), case.get("constraints", ()))
    return od.Problem(model, region, theta, criterion=criterion)


def points(design):
    return design.points["x"].to_numpy()


def powers(x, degree=2):
    return np.asarray(x, dtype=float)[..., None] ** np.arange(degree + 1)


def information(rows, weights):
    return np.einsum("...ni,n,...nj->...ij", rows, weights, rows)


def logistic_rows(x, a, b):
    """The information factors of LOGISTIC, broadcast over a and b."""
    a, b = np.asarray(a)[..., None], np.asarray(b)[..., None]
    root = 1 / (2 * np.cosh(b * (x - a) / 2))
    return np.stack([-b * root, (x - a) * root], axis=-1)


def logistic_loss(design, a, b):
    return -np.linalg.slogdet(information(logistic_rows(points(design), a, b), design.weights))[1]


def menten_rows(x, a, b):
    a, b = np.asarray(a)[..., None], np.asarray(b)[..., None]
    return np.stack(np.broadcast_arrays(x / (b + x), -a * x / (b + x) ** 2), axis=-1)
