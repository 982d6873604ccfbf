"""The record of a problem, the check of its bound, its notes, and what a call leaves behind."""

import itertools
import multiprocessing
import pickle
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

import optdesign as od
from optdesign.notes import Against, Remark, as_note, paragraphs
from optdesign.search.options import Options
from optdesign.solve import run
from optdesign.solve.compiled import compiled_of
from optdesign.solve.structured_bounds import LowerBound, LowerBounds
from optdesign.solve.units import UnitSpace

QUADRATIC, LEVELS = od.Model.glm("x + I(x^2)"), [-1, -0.5, 0, 0.5, 1]
PARTS = {
    "existing": {"existing": od.Design({"x": [0, 1]})},
    "prior": {"prior_information": {"x": 3}},
    "allocation": {"allocation": od.Share("x > 0.2", at_least=0.6)},
    "structure": {"structure": od.Blocks([2, 2], variance_ratio=1)},
    "criterion": {"criterion": od.criteria.Constrained("D", [("A", 0.85)])},
}


@pytest.mark.parametrize("part", PARTS)
def test_a_copy_on_other_units_keeps_every_other_part(part):
    whole = compiled_of(od.Problem(QUADRATIC, {"x": (-1, 1)}, **PARTS[part]))
    region, n = od.Region({"x": [-1, -0.4, 0.3, 1]}), 4 if part == "structure" else 7
    copy = replace(whole, units=UnitSpace.of(region, ("x",), whole.existing))
    expected = od.Problem(QUADRATIC, region, **PARTS[part]).solve(n)
    assert run.solve(copy, Options(n))[0].loss == pytest.approx(expected.loss)


def test_a_relaxation_cannot_drop_the_existing_runs():
    """Blocks refuse existing runs. Were they to take them, the bound would still be true."""
    made, ratio = np.array([0.0, 0, 0, 1]), 1.0
    blocked = od.Problem(QUADRATIC, {"x": LEVELS}, structure=od.Blocks([2, 2], ratio))
    record = replace(compiled_of(blocked), existing=od.Design({"x": made}))
    precision = np.linalg.inv(np.eye(4) + ratio * np.kron(np.eye(2), np.ones((2, 2))))

    def root_determinant(x):
        new, old = np.vander(x, 3), np.vander(made, 3)
        return max(np.linalg.det(new.T @ precision @ new + old.T @ old), 0) ** (1 / 3)

    best = max(map(root_determinant, itertools.product(LEVELS, repeat=4)))
    for x in ([-1, 0, 0, 1], [-1, 1, -1, 0], [-1, 1, -1, 1]):
        design = od.Design({"block": [1, 1, 2, 2], "x": x})
        bound = run.verify(record, design, Options())[0].certificate.efficiency_bound
        assert 0 < bound <= root_determinant(x) / best + 1e-9


def test_unusual_schedules_change_nothing_in_a_problem():
    curve = od.Model("c0 * exp(-k * t)", factors=["t"])
    model = curve.population({"k": 0.1}, {"additive": 0.1})

    def pose(samples):
        return od.Problem(model, {"t": od.Samples(samples, (0, 9))}, {"c0": 5, "k": 0.5})

    problem, long = pose(2), od.Design({"t": [(0, 1, 2, 4)]}, counts=[5])
    result = pickle.loads(pickle.dumps(problem.evaluate(long)))
    assert problem.loss(long) == pytest.approx(pose(4).loss(long))
    assert result.shrinkage().to_numpy() == pytest.approx(pose(4).evaluate(long).shrinkage())
    assert np.isfinite(problem.solve().sensitivity(long.points)).all()
    assert compiled_of(problem).units.schedules.layout.others == ()


def test_a_bound_above_the_designs_own_loss_is_taken_back(monkeypatch):
    false = LowerBound(10.0, True, Against.WHOLE_BLOCKS())
    monkeypatch.setattr(LowerBounds, "against", lambda *_: false)
    problem = od.Problem(QUADRATIC, {"x": LEVELS}, **PARTS["structure"])
    with pytest.warns(od.ConvergenceWarning, match="has missed something"):
        result = problem.solve()
    certificate = result.certificate
    assert (result.converged, certificate.proved, certificate.efficiency_bound) == (False, False, 0)


def test_a_bound_that_another_design_of_the_search_beats_is_taken_back(monkeypatch):
    def flattering(solver, x, w, through_optimum):
        bound = usual(solver, x, w, through_optimum)
        return replace(bound, lowest=bound.log_loss)

    usual = run.bound_on
    monkeypatch.setattr(run, "bound_on", flattering)
    poor = od.Design({"x": [-0.5, 0, 0.5]})
    result = od.Problem(QUADRATIC, {"x": (-1, 1)}).verify(poor, prove=False)
    assert result.certificate.efficiency_bound == result.certificate.exact_bound == 0
    assert "has missed something" in " ".join(result.summary().split())


def test_no_design_is_returned_that_breaks_a_rule(monkeypatch):
    def careless(compiled, context, options):
        free = replace(compiled, feasible=type(compiled.feasible)())
        return usual(free, context, Options(options.n))

    usual = run._search
    monkeypatch.setattr(run, "_search", careless)
    problem = od.Problem(QUADRATIC, {"x": LEVELS})
    for options in ({"max_replicates": 1}, {"spacing": {"x": 0.5}}, {"support": 2}):
        with pytest.raises(od.OptDesignError, match="is not returned"):
            problem.solve(4, **options)


@pytest.mark.parametrize("code", [Remark.UNVERIFIED, Remark.NOT_SOUGHT, Against.INDEPENDENT_RUNS])
def test_a_note_that_steers_a_result_is_known_by_its_saved_sentence(code):
    assert [as_note(text) for text in paragraphs([code()])] == [code()]


def test_any_other_saved_sentence_is_kept_as_it_is():
    assert paragraphs(map(as_note, ["A level {a} at 5%.", "More."])) == [
        "A level {a} at 5%.",
        "More.",
    ]


@pytest.mark.slow
def test_workers_end_with_the_call():
    before = set(multiprocessing.active_children())
    study = [od.Problem(QUADRATIC, {"x": (-1, top)}) for top in (1, 2, 3, 4)]
    assert all(result.converged for result in od.solve_all(study, n_jobs=2))
    assert set(multiprocessing.active_children()) <= before


@pytest.mark.slow
def test_neither_an_import_nor_a_call_changes_the_process():
    code = """if True:
        import signal, warnings
        import numpy as np, pandas, scipy.integrate, scipy.optimize, scipy.special, sympy

        def state():
            return list(warnings.filters), np.geterr(), signal.getsignal(signal.SIGINT)

        before = state()
        import optdesign as od
        model = od.Model.ode({"c": "-v * c / (k + c)"}, {"c": 1}, "c")
        od.Problem(model, {"t": (0, 9)}, {"v": 1, "k": 2}).solve(4, time_limit=60)
        print(state() == before)
    """
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "True"
