import itertools
import pickle

import numpy as np
import pandas as pd
import pytest

import optdesign as od
from optdesign.cli import main
from tests.known import LINE, MENTEN, QUADRATIC, menten_rows, points, powers

SPAN = {"x": (-1, 1)}
MATRIX = pd.DataFrame([[3, 1], [1, 2]], index=["c", "a"], columns=["c", "a"])
WHOLE = np.array([[2, 0, 1], [0, 0, 0], [1, 0, 3]])


def total(design, made=()):
    rows = powers(np.r_[points(design).repeat(design.counts), made])
    return (rows.T @ rows + WHOLE) / len(rows)


@pytest.mark.parametrize("made", [(), (0.3, 0.9)])
def test_the_loss_and_the_covariance_count_it(made):
    existing = od.Design({"x": list(made)}) if made else None
    problem = od.Problem(QUADRATIC, SPAN, existing=existing, prior_information=MATRIX)
    result = problem.solve(2)
    assert result.loss == pytest.approx(-np.linalg.slogdet(total(result.design, made))[1])
    assert result.covariance().to_numpy() == pytest.approx(
        np.linalg.inv(total(result.design, made))
    )
    pairs = itertools.combinations_with_replacement(np.linspace(-1, 1, 21), 2)
    best = min(-np.linalg.slogdet(total(od.Design({"x": list(x)}), made))[1] for x in pairs)
    assert result.loss <= best + 1e-9
    assert result.certificate.proved


def test_every_spelling_gives_one_answer():
    frame = pd.DataFrame(np.diag([0, 4.0, 0]), index=list("abc"), columns=list("abc"))
    spellings = [{"b": 4}, pd.Series({"b": 4, "a": 0}), frame, frame.iloc[::-1], {"b": {"b": 4}}]
    losses = [od.Problem(QUADRATIC, SPAN, prior_information=p).solve(4).loss for p in spellings]
    assert losses == pytest.approx([losses[0]] * 5)


def test_it_equals_the_runs_that_would_give_it():
    rows = menten_rows(np.array([20.0, 20, 90]), 75, 125)
    matrix = pd.DataFrame(rows.T @ rows, index=["a", "b"], columns=["a", "b"])
    posed = MENTEN, {"x": (0, 200)}, {"a": 75, "b": 125}
    informed = od.Problem(*posed, criterion="A", prior_information=matrix).solve(5)
    after = od.Problem(*posed, criterion="A", existing=od.Design({"x": [20, 20, 90]})).solve(5)
    assert informed.loss / 5 == pytest.approx(after.loss / 8)


@pytest.mark.parametrize("kind", [od.Minimax, od.Regret, od.Bayes])
def test_it_works_under_uncertainty(kind):
    """The scale `a` would be idle under regret, were it not for the prior."""
    levels, a, b = np.linspace(10, 200, 12), np.array([1.0, 4, 9]), np.array([20.0, 60, 30])
    table = pd.DataFrame({"a": a, "b": b})
    problem = od.Problem(MENTEN, {"x": levels}, kind(table), prior_information={"b": 0.002})
    rows = menten_rows(levels, a, b)[:, list(itertools.combinations_with_replacement(range(12), 3))]
    each = -np.linalg.slogdet((rows.swapaxes(2, 3) @ rows + np.diag([0, 0.002])) / 3)[1]
    result = problem.solve(3)
    if kind is od.Regret:  # against approximate local optima, which lie a little below these
        assert (each - each.min(1, keepdims=True)).max(0).min() <= result.loss + 1e-9
        assert result.loss < (each - each.min(1, keepdims=True)).max(0).min() + 0.15
    else:
        assert result.loss == pytest.approx(
            (each.max(0) if kind is od.Minimax else each.mean(0)).min()
        )


def test_twelve_factors_are_screened_in_eight_runs():
    """XᵀX has rank 8 and trace 104, and equal eigenvalues would be best.

    Twelve columns from two Hadamard matrices give the eigenvalues 16 (five times) and 8 (twice).
    """
    names = [f"x{i}" for i in range(12)]
    problem = od.Problem(
        od.Model.glm(" + ".join(names)),
        dict.fromkeys(names, od.Levels([-1, 1])),
        prior_information=dict.fromkeys(names, 1),
    )
    result = problem.solve(8)
    x = result.design.points.to_numpy()
    rows = np.column_stack([np.ones(8), x])
    assert result.loss == pytest.approx(
        -np.linalg.slogdet((rows.T @ rows + np.diag([0] + [1] * 12)) / 8)[1]
    )
    lowest = 13 * np.log(8) - np.log(8) - 7 * np.log(1 + 96 / 7)
    assert lowest <= result.loss <= 12 * np.log(8) - 5 * np.log(17) - 2 * np.log(9)


def test_a_prior_makes_a_term_estimable_that_the_region_cannot():
    problem = od.Problem(QUADRATIC, {"x": od.Levels([-1, 1])}, prior_information={"c": 1})
    assert problem.solve(4).loss == pytest.approx(np.log(4))


def test_sizes_and_comparisons_count_it():
    problem = od.Problem(LINE, SPAN, prior_information={"b": 60})
    assert problem.sample_size("b", 0.1).n == 40
    ends, inner = (
        od.Design({"x": [-1, 1]}, counts=[2, 2]),
        od.Design({"x": [-0.5, 0.5]}, counts=[2, 2]),
    )
    table = problem.compare({"ends": ends, "inner": inner}).table
    assert table["efficiency"].tolist() == pytest.approx([1, np.sqrt(61 / 64)])


@pytest.mark.parametrize("prior", [MATRIX, {"c": 2.5}])
def test_it_survives_saving_pickling_and_reports(prior, tmp_path):
    result = od.Problem(QUADRATIC, SPAN, prior_information=prior).solve(3)
    result.save(tmp_path / "result.json")
    for again in (od.load(tmp_path / "result.json"), pickle.loads(pickle.dumps(result))):
        assert again.problem.loss(result) == pytest.approx(result.loss)
        assert again.certificate.exact_bound == result.certificate.exact_bound
    result.report(tmp_path / "report.md")
    assert "prior_information=prior_information" in (tmp_path / "report.md").read_text()


def test_a_problem_file_takes_it_with_stepped_levels(tmp_path, capsys):
    file = tmp_path / "problem.toml"
    file.write_text(
        '[model]\nmean = "a + b*x"\nfactors = ["x"]\n[prior_information]\nb = 3\n'
        "[region]\nx = { interval = [0, 1], step = 0.1 }\n"
    )
    assert main(["solve", str(file)]) == 2
    assert "prior information" in capsys.readouterr().err
    assert main(["solve", str(file), "--n", "2"]) == 0
    assert f"{-np.log((2 * 4 - 1) / 4):.8f}" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        ({"bb": 1}, "Did you mean 'b'"),
        ({"b": -1}, "at least 0"),
        ({"b": np.inf}, "constants="),
        ({"b": "4"}, "finite number"),
        (np.eye(3), "names on its rows"),
        (pd.DataFrame(np.eye(3)), "labels"),
        (pd.DataFrame([[1, 2], [0, 1]], index=["a", "b"], columns=["a", "b"]), "not symmetric"),
        (
            pd.DataFrame([[1, 2], [2, 1]], index=["a", "b"], columns=["a", "b"]),
            "combination of a, b",
        ),
        (pd.DataFrame([[0, 1], [1, 1]], index=["a", "b"], columns=["a", "b"]), "semidefinite"),
    ],
)
def test_bad_priors_are_refused(prior, message):
    with pytest.raises(od.OptDesignError, match=message):
        od.Problem(QUADRATIC, SPAN, prior_information=prior)


def test_what_cannot_use_it_says_so():
    problem = od.Problem(LINE, SPAN, {"a": 0, "b": 1}, prior_information={"b": 1})
    with pytest.raises(od.OptDesignError, match=r"prior information.*n="):
        problem.solve()
    with pytest.raises(od.OptDesignError, match="how many new runs"):
        problem.loss(od.Design({"x": [-1, 1]}, [1, 1]))
    with pytest.raises(od.OptDesignError, match="prior_information"):
        od.simulate(problem, problem.solve(4))
