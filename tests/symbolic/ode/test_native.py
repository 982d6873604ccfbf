"""Rates that Numba has compiled, against plain integration."""

import pickle
import sys

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.special import erf

import optdesign as od
from optdesign.symbolic import kernel_of
from optdesign.symbolic.ode import trajectories

TIMES, THETA = np.array([0.5, 2, 7, 20]), {"vm": 3.0, "km": 2.0}
RATES = {
    "-vm*c^1.5/(km + c) + ifelse(t < 3, 1, 0) + exp(-c)": lambda t, c, vm, km: (
        -vm * abs(c) ** 1.5 / (km + c) + (t < 3) + np.exp(-c)
    ),
    "-vm*erf(c/km)*c/10": lambda t, c, vm, km: -vm * erf(c / km) * c / 10,
}


def plainly(rate, **theta):
    options = {"rtol": 1e-12, "atol": 1e-14, "t_eval": TIMES, "max_step": 0.5}
    return solve_ivp(lambda t, c: rate(t, c, **theta), (0, 20), [9.0], "DOP853", **options).y[0]


@pytest.mark.parametrize(("text", "installed"), [(t, i) for t in RATES for i in (True, False)])
def test_the_solution_is_the_same_compiled_or_not(monkeypatch, text, installed):
    monkeypatch.setattr(trajectories, "_INTERPRETED", -1)
    if not installed:
        monkeypatch.setitem(sys.modules, "numba", None)
    model = od.Model.ode({"c": text}, {"c": 9}, "c", parameters=list(THETA))
    found = model.predict({"t": TIMES}, THETA)
    assert found.tolist() == pytest.approx(plainly(RATES[text], **THETA), rel=1e-7)
    above, below = (plainly(RATES[text], vm=3 + h, km=2) for h in (1e-3, -1e-3))
    slopes = model.lambdify("gradient")(t=TIMES, **THETA)[..., 0]
    assert slopes == pytest.approx((above - below) / 2e-3, rel=1e-4)
    system = kernel_of(model)._system
    assert (system.native is not None) == (installed and "erf" not in text)
    assert "native" not in vars(pickle.loads(pickle.dumps(system)))
