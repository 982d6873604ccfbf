"""Ali and Kaelo's velocity rules, against their equations worked one coordinate at a time."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from optdesign.swarm import METHODS, PSO, minimize

SIZE, STEPS = 30, 25


@dataclass
class Rule:
    inertia: float = 0.6
    last_inertia: float | None = None
    c1: float = 2
    c2: float = 2
    k: float = 1
    gamma: float | None = 0.5
    h: int | None = None
    r1: int = 0
    r2: bool = False
    r3: bool = False


class ByHand:
    """One swarm, moved by equations (3) to (10), (15), (16) and (22) to (24)."""

    def __init__(self, rule, run, swarm):
        self.rule, self.run = rule, run
        self.x, self.v = run.x[swarm].copy(), run.velocities[swarm].copy()
        self.p = self.x.copy()
        self.waiting = [0] * SIZE
        self.successes = 0
        self.bests = [run.fun(self.p).min()]
        self.decay = 1

    def step(self, k, uniform, lots):
        rule, fun = self.rule, self.run.fun
        ranked = sorted(range(SIZE), key=lambda i: fun(self.p[i]))
        guides = dict(enumerate(self.p))
        for i, lot in zip(ranked[SIZE - rule.r1 :], lots, strict=True):
            guides[i] = self.p[ranked[1 : rule.r1][int(lot * (rule.r1 - 1))]]
        for i, j in np.ndindex(self.x.shape):
            omega = rule.inertia * self.decay
            if rule.last_inertia is not None:
                omega += (rule.last_inertia - rule.inertia) * k / STEPS
            if rule.r2 and self.waiting[i] > 10:
                omega = 0.3
            c1, c2 = rule.c1 * uniform[0, i, j], rule.c2 * uniform[1, i, j]
            if rule.r3:
                c1, c2 = sorted([c1, c2], reverse=self.successes > SIZE / 2)
            x, best = self.x[i, j], self.p[ranked[0], j]
            v = rule.k * (omega * self.v[i, j] + c1 * (guides[i][j] - x) + c2 * (best - x))
            self.move(i, j, v)
        self.remember()

    def move(self, i, j, v):
        low, high = self.run.low[j], self.run.high[j]
        if self.rule.gamma is not None:
            limit = self.rule.gamma * self.decay * (high - low)
            v = max(-limit, min(limit, v))
        x = self.x[i, j] + v
        self.v[i, j] = v if low <= x <= high else -v
        while not low <= x <= high:
            x = x - 2 * (x - high) if x > high else x + 2 * (low - x)
        self.x[i, j] = x

    def remember(self):
        fun, h = self.run.fun, self.rule.h
        self.successes = 0
        for i in range(SIZE):
            self.waiting[i] += 1
            if fun(self.x[i]) < fun(self.p[i]):
                self.p[i], self.waiting[i] = self.x[i], 0
                self.successes += 1
        self.bests.append(fun(self.p).min())
        if h and len(self.bests) > h and self.bests[-1] == self.bests[-1 - h]:
            self.decay *= 0.99


@pytest.mark.parametrize(
    ("name", "options", "rule"),
    [
        ("pso-s", {}, Rule(inertia=1, gamma=None)),
        ("pso-ci", {}, Rule(gamma=None)),
        ("pso-li", {}, Rule(inertia=0.9, last_inertia=0.4, gamma=None)),
        ("pso-civ", {}, Rule()),
        ("pso-liv", {}, Rule(inertia=0.9, last_inertia=0.4)),
        ("pso-div", {}, Rule(gamma=1, h=10)),
        ("pso-div", {"delay": 2, "max_velocity": 0.2}, Rule(gamma=0.2, h=2)),
        # K = 2 / (2.1 + √0.41) for φ = 4.1
        ("pso-c", {}, Rule(inertia=1, c1=2.8, c2=1.3, k=0.7298437881283576, gamma=None)),
        ("pso-rpb", {}, Rule(r1=3)),
        ("pso-civ", {"stalled_inertia": 0.3}, Rule(r2=True)),
        ("pso-hs", {"switch": 0}, Rule(r3=True)),
        (
            "pso-rpb",
            {"stalled_inertia": 0.3, "ordered_weights": True},
            Rule(r1=3, r2=True, r3=True),
        ),
    ],
)
def test_steps_follow_the_equations(launch, name, options, rule):
    run = launch(replace(METHODS[name], iterations=STEPS, **options), SIZE)
    swarms = [ByHand(rule, run, s) for s in range(2)]
    for k in range(STEPS):
        proposed, (uniform, *lots) = run.step()
        for s, swarm in enumerate(swarms):
            swarm.step(k, uniform[:, s], lots[0][s] if lots else [])
            assert_allclose(proposed[s], swarm.x, atol=1e-8)
    assert_allclose(run.state.memory()[0], [swarm.p for swarm in swarms], atol=1e-8)


def test_a_run_stops_once_the_personal_bests_agree_to_four_decimals():
    seen = []

    def fun(x):
        seen.append((x**2).sum(axis=1))
        return seen[-1]

    result = minimize(fun, [(-5, 5)] * 2, method="pso-civ", seed=0, vectorized=True)
    spread = np.ptp(np.minimum.accumulate(seen), axis=1)
    assert spread[-1] <= 1e-4 < spread[:-1].min()
    assert result.nfev == 20 * (result.nit + 1)


def test_the_inertia_falls_over_the_iterations_that_the_budget_allows(launch):
    run = launch(PSO(inertia=0.9, final_inertia=0.4), size=10, budget=40)
    run.step()
    run.step()
    assert run.state.inertia() == pytest.approx(0.65)
