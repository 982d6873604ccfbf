"""The parameters of each model mean what its docstring says."""

from math import e, exp, log

import pytest

from optdesign import models

ENZYME = {"vmax": 6, "km": 2, "ki": 3, "kic": 3, "kiu": 1.5, "s": 2, "i": 3}
DOSE = {"e0": 1, "emax": 4, "ed50": 5, "dose": 5}
GROWTH = {"a": 10, "k": 0.5, "ti": 3, "t": 3}
PHASES = {"a": 3, "alpha": log(4), "b": 2, "beta": log(2), "ka": log(8), "t": 1}


@pytest.mark.parametrize(
    ("name", "values", "mean"),
    [
        ("michaelis_menten", ENZYME, 3),
        ("hill", ENZYME | {"h": 2, "s": 4}, 6 * 16 / 20),
        ("substrate_inhibition", ENZYME | {"ki": 2}, 2),
        ("competitive_inhibition", ENZYME | {"s": 4}, 3),
        ("noncompetitive_inhibition", ENZYME, 1.5),
        ("uncompetitive_inhibition", ENZYME | {"s": 1}, 1.5),
        ("mixed_inhibition", ENZYME, 1.2),
        ("sigmoid_emax", DOSE | {"h": 2, "dose": 15}, 1 + 4 * 0.9),
        ("four_parameter_logistic", DOSE | {"delta": 2, "dose": 5 + 2 * log(3)}, 4),
        ("five_parameter_logistic", DOSE | {"c": 5, "delta": 2, "g": 2}, 2),
        ("beta", DOSE | {"delta1": 1, "delta2": 3, "dose": 50}, 5),
        ("beta", DOSE | {"delta1": 1, "delta2": 1, "dose": 50}, 4),
        ("linear_interpolation", {"e0": 1, "b1": 2, "b2": -1, "b3": 3, "dose": 80}, 16),
        ("two_factor_logistic", {"b0": 1, "b1": 1, "b2": 1, "b12": -1, "x1": 2, "x2": 3}, 0.5),
        ("power_logistic", {"a": 1, "b": 3, "s": 2, "x": 1}, 0.25),
        ("probit", {"a": 1, "b": 2, "x": 1 + 1.959963985 / 2}, 0.975),
        ("cloglog", {"a": 1, "b": 2, "x": 1}, 1 - 1 / e),
        ("negative_binomial", {"b0": 0, "b1": 1, "b2": 1, "b12": -0.5, "x1": 2, "x2": 3}, exp(2)),
        ("one_compartment_bolus", {"v": 10, "ke": log(2), "t": 1}, 5),
        ("one_compartment_oral", {"v": 10, "ke": log(2), "ka": log(4), "t": 1}, 5),
        ("two_compartment_bolus", PHASES, 1.75),
        ("two_compartment_oral", PHASES, 1.75 - 5 / 8),
        ("logistic_growth", GROWTH | {"t": 3 + 2 * log(3)}, 7.5),
        ("gompertz", GROWTH | {"t": 3 + 2 * log(2)}, 10 * exp(-0.5)),
        ("richards", GROWTH | {"nu": 0.5}, 10 / 1.5**2),
        ("weibull", GROWTH | {"b": 8, "h": 2, "t": 4}, 10 - 8 * exp(-4)),
        ("antoine", {"a": 5, "b": 600, "c": 200, "temp": 100}, 1000),
        ("langmuir_hinshelwood", {"k": 3, "k1": 2, "k2": 1, "x1": 1, "x2": 3}, 1),
    ],
)
def test_mean(name, values, mean):
    expression = getattr(models, name)().mean
    at = {symbol: values[symbol.name] for symbol in expression.free_symbols}
    assert float(expression.subs(at)) == pytest.approx(mean)


@pytest.mark.parametrize(
    ("name", "options", "size"),
    [
        ("polynomial", {"degree": 12}, 13),
        ("response_surface", {"factors": 11}, 12 * 13 // 2),
        ("response_surface", {"factors": 3, "degree": 3}, 20),
        ("scheffe", {"components": 4, "degree": 3}, 20),
        ("scheffe", {"components": 4, "degree": 4, "special": True}, 2**4 - 1),
        ("negative_binomial", {"factors": 5}, 16),
    ],
)
def test_number_of_parameters(name, options, size):
    assert len(getattr(models, name)(**options).parameters) == size
