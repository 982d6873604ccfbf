"""Given designs, which need not keep the problem's rules, and one-sided tests."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

import optdesign as od
from optdesign.cli import main
from optdesign.errors import InputError

LINE = od.Model.glm("x")
WEEKS = (0, 4, 8, 12, 24)


def trial():
    line = od.Model("b0 + (b1 + d*arm)*t", factors=["t", "arm"])
    model = line.population({"b0": ("normal", 4), "b1": ("normal", 0.01)}, {"additive": 2})
    region = {"t": od.Samples(5, list(WEEKS)), "arm": od.Levels([0, 1])}
    return od.Problem(model, region, {"b0": 20, "b1": -0.1, "d": -0.06})


def test_schedules_cut_short_or_made_longer_have_the_errors_of_generalised_least_squares():
    seen = [*(WEEKS[:k] for k in (1, 2, 3, 5)), (*WEEKS, 36)] * 2
    arms, counts, information = [0] * 5 + [1] * 5, [10, 10, 10, 70, 5] * 2, 0
    for t, arm, count in zip(map(np.array, seen), arms, counts, strict=True):
        rows = np.column_stack([t * 0 + 1, t, t * arm])
        covariance = 4 + 0.01 * np.outer(t, t) + 2 * np.eye(len(t))
        information += count * rows.T @ np.linalg.solve(covariance, rows)
    result = trial().evaluate(od.Design({"t": seen, "arm": arms}, counts=counts))
    errors = np.sqrt(np.diag(np.linalg.inv(information)))
    assert result.estimates()["se"].iloc[:3].tolist() == pytest.approx(errors)
    wanted = stats.norm.cdf(0.06 / errors[2] - stats.norm.isf(0.05))
    assert result.power("d", alternative="less") == pytest.approx(wanted)


@pytest.mark.parametrize("ratio", [None, 2.0])
def test_a_block_that_lost_a_run(ratio):
    problem = od.Problem(LINE, {"x": (-1, 1)}, structure=od.Blocks([3, 3], ratio))
    block, x = np.array([1, 1, 1, 2, 2]), np.array([-1, 1, 1, 0, 1.5])
    covariance = np.eye(5) + (ratio or 1e7) * (block[:, None] == block)  # a huge variance is fixed
    rows = np.column_stack([np.ones(5), x])
    variance = np.linalg.inv(rows.T @ np.linalg.solve(covariance, rows))[1, 1]
    design = od.Design({"block": block, "x": x})
    result = problem.evaluate(design)
    assert result.estimates().loc["x", "se"] == pytest.approx(variance**0.5, rel=1e-6)
    assert result.loss == problem.loss(design)
    predicted = od.simulate(problem, design, replicates=2).table["predicted_se"]
    assert predicted["x"] == pytest.approx(variance**0.5, rel=1e-6)
    with pytest.raises(InputError):
        problem.verify(design)


def test_units_of_which_one_is_lost():
    units = od.Units({"id": list("pqrst"), "age": [30, 40, 50, 60, 70]})
    problem = od.Problem(od.Model.glm("arm + age"), {"arm": ["a", "b"]}, structure=units)
    result = problem.evaluate(od.Design({"arm": list("abba"), "age": [30, 40, 60, 70]}))
    assert result.estimates().loc["arm[T.b]", "se"] == pytest.approx(1)
    assert result.design.runs()["id"].tolist() == list("pqst")


DECAY = od.Model("a * exp(-k * x)", factors=["x"])
UNIT, GUESS, BOX = {"x": (0, 2)}, {"a": 1, "k": 1}, {"a": 1, "k": (0.5, 2)}
PROBLEMS = {
    "local": lambda: od.Problem(DECAY, UNIT, GUESS),
    "regret": lambda: od.Problem(DECAY, UNIT, od.Regret(BOX)),
    "hurwicz": lambda: od.Problem(DECAY, UNIT, od.Hurwicz(BOX, 0.5)),
    "bayes": lambda: od.Problem(DECAY, UNIT, od.Bayes(BOX), criterion="A"),
    "existing": lambda: od.Problem(DECAY, UNIT, GUESS, existing=od.Design({"x": [1]})),
    "constraint": lambda: od.Problem(DECAY, od.Region(UNIT, "x != 1"), GUESS),
    "share": lambda: od.Problem(DECAY, UNIT, GUESS, allocation=od.Share("x < 1", at_most=0.7)),
    "budget": lambda: od.Problem(DECAY, UNIT, GUESS, allocation=od.Budget("1 + x", 9)),
    "series": lambda: od.Problem(DECAY, UNIT, GUESS, structure=od.Correlated("x", 1)),
    "several": lambda: od.Problem.maximin([od.Problem(DECAY, UNIT, GUESS), od.Problem(LINE, UNIT)]),
    "rival": lambda: od.Problem(
        DECAY, UNIT, GUESS, criterion=od.criteria.T(LINE, {"Intercept": (-9, 9), "x": (-9, 9)})
    ),
}


@pytest.mark.parametrize("kind", PROBLEMS)
def test_it_agrees_with_verify_and_claims_nothing(kind, tmp_path):
    problem, design = PROBLEMS[kind](), od.Design({"x": [0, 0.7, 2]})
    result, verified = problem.evaluate(design), problem.verify(design, prove=False)
    assert result.loss == pytest.approx(verified.loss, rel=1e-5)
    assert result.estimates().to_numpy() == pytest.approx(
        verified.estimates().to_numpy(), nan_ok=True
    )
    assert (result.certificate.efficiency_bound, result.converged) == (0, False)
    assert "none was sought" in result.summary()


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", PROBLEMS)
def test_runs_outside_the_region_can_be_shown_and_saved(kind, tmp_path):
    result = PROBLEMS[kind]().evaluate(od.Design({"x": [0, 0.1, 0.2, 1, 7]}))
    result.save(tmp_path / "r.json")
    assert od.load(tmp_path / "r.json").summary() == result.summary()
    result.report(tmp_path / "r.md")
    assert "problem.evaluate(design)" in (tmp_path / "r.md").read_text(encoding="utf-8")
    for axes in (result.plot(Figure().add_subplot(), kind=k) for k in ("sensitivity", "response")):
        assert max(*axes.get_xlim(), *axes.get_ylim()) >= 7
    with pytest.raises(InputError, match=r"problem\.verify|no single run has a sensitivity"):
        result.sensitivity({"x": [0]})


ARMS = od.Problem(LINE, {"x": od.Levels([0, 1])}, {"Intercept": 0, "x": 1})


def test_the_one_sided_t_test():
    # R: power.t.test(n = 20, delta = 1, alternative = "one.sided"), and with power = 0.9.
    result = ARMS.evaluate(od.Design({"x": [0, 1]}, counts=[20, 20]))
    assert result.power("x", alternative="greater") == pytest.approx(0.9279025, abs=1e-7)
    assert result.power("x", effect=1, alternative="less") == pytest.approx(0.9279025, abs=1e-7)
    assert result.power("x", null=1, alternative="less") == pytest.approx(0.05)
    assert result.power("x", alternative="less") < 1e-5
    assert ARMS.sample_size("x", power=0.9, alternative="greater").n == 36  # 17.8 in each arm


def test_non_inferiority_of_two_chances():
    model = od.Model("p + d * arm", factors=["arm"], family="binomial")
    problem = od.Problem(model, {"arm": od.Levels([0, 1])}, {"p": 0.8, "d": 0})
    halves = od.Design({"arm": [0, 1]}, [1, 1])
    found = problem.sample_size(
        "d", power=0.9, null=-0.1, alpha=0.025, alternative="greater", design=halves
    )
    each = 2 * 0.8 * 0.2 * (stats.norm.isf(0.025) + stats.norm.ppf(0.9)) ** 2 / 0.1**2
    assert found.n == np.ceil(2 * each)
    assert found.result.certificate.efficiency_bound > 0.99


def test_what_has_no_side_is_refused():
    sites = od.Problem(od.Model.glm("site"), {"site": list("abc")}).evaluate(
        od.Design({"site": list("aabbcc")})
    )
    with pytest.raises(InputError, match="'site' has 2 coefficients"):
        sites.power(alternative="less")
    with pytest.raises(InputError, match="Did you mean 'greater'"):
        sites.power(alternative="Greater than")
    with pytest.raises(InputError, match="not less than the null"):
        ARMS.sample_size("x", alternative="less")
    with pytest.raises(InputError, match="is for a power"):
        ARMS.sample_size("x", 0.5, alternative="less")


def test_the_commands_take_runs_outside_the_region(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    problem = '[model]\nformula = "x"\n[region]\nx = { interval = [0, 0.5] }\n'
    problem += "[theta]\nIntercept = 0\nx = 1"
    (tmp_path / "p.toml").write_text(problem)
    (tmp_path / "d.csv").write_text("x,n\n0,20\n1,20")
    for line, shown in {
        "power p.toml d.csv x --alternative greater": "0.9279",
        "size p.toml x --design d.csv --power 0.9 --alternative greater": "36 runs",
        "verify p.toml d.csv --no-bound": "none was sought",
        "simulate p.toml d.csv --replicates 2": "0.3162",
    }.items():
        assert main(line.split()) == 0
        assert shown in capsys.readouterr().out
