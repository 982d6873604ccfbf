"""Repeated infusions in several spellings, against sums of closed forms."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from threadpoolctl import threadpool_info

import optdesign as od
from optdesign.symbolic import kernel_of

TIMES = np.array([7.0, 28.02, 42, 70, 98, 133])
THETA = {"k": 0.07, "period": 28.0, "length": 0.04}


def amount(k, period, length):
    since = TIMES[:, None] - period * np.arange(5)
    since = np.where(since.real > 0, since, 0)
    running = np.where(since.real < np.real(length), since, length)
    return (2500 / k * (1 - np.exp(-k * running)) * np.exp(-k * (since - running))).sum(1)


@pytest.mark.parametrize(
    "running",
    [
        "t - 28 * floor(t / 28) < 0.04",
        "t %% 28 < 0.04",
        "t - 28 * (t %/% 28) < length",
        "t %% period < length",
        "28 * ceiling(t / 28) - t > 27.96",
        "abs((t + 14) %% 28 - 14.02) < 0.02",
        "cos(2 * pi * (t - 0.02) / 28) > cos(2 * pi * 0.02 / 28)",
        "(t %% period)^2 < length^2",
    ],
)
def test_every_infusion_is_found(running):
    model = od.Model.ode({"a": f"ifelse({running}, 2500, 0) - k * a"}, {"a": 0}, "a")
    kernel, theta = kernel_of(model), np.array([[THETA[name] for name in model.parameters]])
    assert kernel.mean(TIMES[:, None], theta)[0, :, 0] == pytest.approx(amount(**THETA), rel=1e-7)
    slopes = [amount(**THETA | {n: THETA[n] + 1e-20j}).imag * 1e20 for n in model.parameters]
    found = kernel.gradient(TIMES[:, None], theta)[0, :, 0].T
    assert found == pytest.approx(np.array(slopes), rel=1e-6, abs=1e-6)


def test_too_many_switches_are_refused():
    model = od.Model.ode({"a": "(t %% 0.001 < 0.0005) - k * a"}, {"a": 0}, "a")
    with pytest.raises(ValueError, match="switches about 140,000 times"):
        od.Problem(model, {"t": (0, 140)}, {"k": 1})


def test_solves_in_threads_leave_the_process_as_it_was(monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    model = od.Model.ode({"a": "-ka * a", "c": "ka * a - ke * c"}, {"a": 1, "c": 0}, "c")
    problems = [od.Problem(model, {"t": (0, 24)}, {"ka": k, "ke": 0.2}) for k in (1, 1.5, 2, 3)]
    alone = [problem.solve().design for problem in problems]
    before = list(warnings.filters), threadpool_info()
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(lambda problem: od.solve_all([problem])[0].design, problems * 3))
    assert (list(warnings.filters), threadpool_info()) == before
    assert together == alone * 3
