"""Candidate curves, and a contrast test in plain NumPy that shares no code with the library."""

import json
from pathlib import Path

import numpy as np

import optdesign as od

ANSWERS = json.loads(Path(__file__).with_name("answers_of_dosefinding.json").read_text())
DOSES = [0, 10, 25, 50, 100, 150]
SHAPES = {
    "linear": ("linear", {}),
    "emax": ("emax", {"ed50": 25}),
    "exponential": ("exponential", {"delta": 85}),
    "sigEmax": ("sigmoid_emax", {"ed50": 50, "h": 3}),
}


def curves(doses=DOSES, shapes=SHAPES, **options):
    options = {"max_effect": 0.4} | options
    return {n: od.models.candidate(s, doses, **options, **g) for n, (s, g) in shapes.items()}


def arms(counts, doses=DOSES):
    return od.Design({"dose": doses}, counts=counts)


def standard_shapes(doses):
    """Those of SHAPES, from 0 at placebo to 1 at 150."""
    d = np.r_[doses, 150.0]
    rows = np.array([d, d / (25 + d), np.expm1(d / 85), d**3 / (50**3 + d**3)])
    return rows[:, :-1] / rows[:, -1:]


def largest_t(means, variances, shapes):
    """For arm means and their variances (trials, doses)."""
    weights = 1 / variances[:, None, :]
    centred = shapes - (weights * shapes).sum(-1, keepdims=True) / weights.sum(-1, keepdims=True)
    contrasts = weights * centred
    errors = np.sqrt((contrasts**2 * variances[:, None, :]).sum(-1))
    return ((contrasts * means[:, None, :]).sum(-1) / errors).max(1)
