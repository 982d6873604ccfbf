import copy
import json
import warnings
from dataclasses import fields
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from scipy import stats

import optdesign as od
from optdesign.errors import InputError
from optdesign.files.results import checksum
from optdesign.files.saved_priors import dump_theta, read_theta
from optdesign.notes import paragraphs

FORMAT_1 = Path(__file__).parent / "format1"
ENZYME = od.Model("rate ~ vmax * s / (km + s)", factors=["s"])
QUADRATIC = od.Model("a + b*x + c*x^2", factors=["x"])
RANGE, UNIT = {"s": (0, 200)}, {"x": (-1, 1)}
THETA, BOX = {"vmax": 75, "km": 125}, {"km": (100, 150), "vmax": 75}
DRAWS = pd.DataFrame({"vmax": [70, 80, 90], "km": [0.1 + 0.2, 130.0, 100 / 3]}, index=[*"pqr"])
CANDIDATES = pd.DataFrame(
    {
        "x": np.tile(np.float32([0, 0.1, 1]), 2),
        "lot": pd.Categorical(np.repeat(["é=A1", "b"], 3), ["é=A1", "b"]),
        "note": ["nan", None, *"abcd"],
        "cost": [1, np.inf, np.nan, -0.0, 2, 3],
        "stock": pd.array([1, None, 3, 4, 5, 6], dtype="Int64"),
    }
).iloc[::-1]
CRITERIA = [
    (1, "a"),
    (2, od.criteria.C([0, 1, 0.1])),
    (3, od.criteria.Ds(["c"])),
    (0.1, od.criteria.L(["a", "b + c"])),
    (0.7, od.criteria.Phi(2)),
    (0.3, od.criteria.I(od.Region({"x": (0, 2)}, "x <= 1.5"))),
]
DECAY = od.Model.ode({"c": "-k * c"}, {"c": "dose"}, "c", constants={"dose": 10})
RESULTS = {
    "regret": lambda: od.Problem(ENZYME, RANGE, od.Regret(BOX)).solve(seed=None),
    "hurwicz": lambda: od.Problem(ENZYME, RANGE, od.Hurwicz(DRAWS, 0.3)).solve(),
    "draws": lambda: od.Problem(ENZYME, RANGE, od.Bayes(DRAWS, [1, 2, 0])).solve(),
    "candidates": lambda: od.Problem(od.Model.glm("x + lot"), CANDIDATES, criterion="g").solve(),
    "compound": lambda: od.Problem(
        QUADRATIC, UNIT, criterion=od.criteria.Compound(CRITERIA)
    ).solve(),
    "infinite p": lambda: od.Problem(QUADRATIC, UNIT, criterion=od.criteria.Phi(np.inf)).solve(),
    "equations": lambda: od.Problem(DECAY, {"t": od.Levels([1, 2])}, {"k": 1}).solve(),
    "singular": lambda: od.Problem(QUADRATIC, UNIT).verify(od.Design({"x": [0, 1]})),
    "existing": lambda: od.Problem(ENZYME, RANGE, THETA, existing=od.Design({"s": [300]})).solve(
        n=np.int64(2), spacing={"s": 5}, time_limit=np.inf
    ),
    "swarm": lambda: od.Problem(ENZYME, RANGE, THETA).solve(method=od.swarm.DE(iterations=5)),
}


def assert_same(a, b):
    if isinstance(a, pd.DataFrame):
        pd.testing.assert_frame_equal(a, b, check_exact=True)
    else:
        np.testing.assert_equal(a, b)


@pytest.mark.parametrize("kind", RESULTS)
def test_everything_comes_back_bit_for_bit(kind, tmp_path):
    result, file = RESULTS[kind](), tmp_path / "result.json"
    result.save(file)
    json.loads(file.read_text("ascii"), parse_constant=pytest.fail)
    loaded = od.load(file)
    for name in ("design", "loss", "converged", "history", "_options"):
        assert_same(getattr(loaded, name), getattr(result, name))
    assert paragraphs(loaded._notes) == paragraphs(result._notes)
    for name in ("certificate", "_curve"):
        for field in fields(part) if (part := getattr(result, name)) else ():
            assert_same(getattr(getattr(loaded, name), field.name), getattr(part, field.name))
    assert loaded.problem.model == result.problem.model
    assert loaded.summary() == result.summary()
    assert loaded.problem.loss(loaded) == result.problem.loss(result)
    if kind == "candidates":
        assert_same(loaded.problem.region.factors, CANDIDATES)
    loaded.save(tmp_path / "again.json")
    assert (tmp_path / "again.json").read_bytes() == file.read_bytes()


@pytest.mark.parametrize(
    "marginal",
    [
        stats.gamma(3, scale=0.1),
        stats.truncnorm(-1, np.inf, loc=5),
        stats.binom(n=10, p=0.3),
        stats.rv_discrete(values=([1, 2, 7], [0.2, 0.3, 0.5]))(loc=3),
        stats.Normal(mu=1, sigma=0.3),
        stats.Normal(),
        stats.Uniform(a=1, b=3),
    ],
)
def test_distributions_come_back(marginal):
    joint = stats.multivariate_normal([1, 2], [[2, 1 / 3], [1 / 3, 1]])
    prior = od.Bayes({"a": marginal, ("b", "c"): joint, "d": 4})
    loaded = read_theta(json.loads(json.dumps(dump_theta(prior), allow_nan=False))).prior
    grid = np.linspace(-2, 12, 29)
    assert_same(loaded["a"].cdf(grid), marginal.cdf(grid))
    assert_same((loaded["b", "c"].mean, loaded["b", "c"].cov), (joint.mean, joint.cov))
    assert loaded["d"] == 4


def test_a_foreign_optimizer_is_kept_by_its_description(tmp_path):
    class Darts:
        def search(self, fun, low, high, rng):
            fun(rng.uniform(low, high, (50, len(low))))

        def __repr__(self):
            return "Darts(50)"

    od.Problem(ENZYME, RANGE, THETA).solve(method=Darts()).save(tmp_path / "r.json")
    assert repr(od.load(tmp_path / "r.json")._options["method"]) == "Darts(50)"


def test_what_cannot_be_saved_is_named_and_the_old_file_stays(tmp_path):
    class Mine(od.criteria.C):
        pass

    histogram = stats.rv_histogram(([1, 2], [100, 125, 150]))
    dated = pd.DataFrame({"x": [-1, 0, 1], "day": pd.Timestamp(0)})
    file = tmp_path / "r.json"
    file.write_text("old")
    for cause, problem in {
        "criterion Mine": od.Problem(QUADRATIC, UNIT, criterion=Mine("b")),
        "'km': rv_histogram": od.Problem(ENZYME, RANGE, od.Bayes({"vmax": 1, "km": histogram})),
        "column 'day'": od.Problem(QUADRATIC, dated),
    }.items():
        design = od.Design({problem.model.factors[0]: [0, 1]})
        with pytest.raises(InputError, match=cause):
            problem.verify(design).save(file)
    assert file.read_text() == "old"


def test_format_1_of_a_local_design():
    result = od.load(FORMAT_1 / "local.json")
    # The closed form: half the runs at the top, and half at km * top / (2 km + top).
    assert result.design.points["s"].tolist() == pytest.approx([500 / 9, 200], rel=1e-5)
    assert result.design.weights == pytest.approx([0.5, 0.5])
    assert result.problem.theta == THETA
    s = np.array([10, 500 / 9, 100, 200])
    gradient = np.c_[s / (125 + s), -75 * s / (125 + s) ** 2]
    information = gradient[1::2].T @ gradient[1::2] / 2
    assert result.loss == pytest.approx(-np.log(np.linalg.det(information)))
    variance = (gradient @ np.linalg.inv(information) * gradient).sum(1)
    assert result.sensitivity({"s": s}) == pytest.approx(variance - 2, abs=1e-4)
    assert result.plot(ax=Figure().add_subplot()).get_xlabel() == "s"
    assert result.problem.solve().loss == pytest.approx(result.loss)


def test_format_1_of_a_minimax_design_for_a_differential_equation():
    result = od.load(FORMAT_1 / "minimax_ode.json")
    # The information of exp(-k t) is least at the largest k, and there greatest at t = 1 / k.
    assert result.design.points["t"].tolist() == pytest.approx([0.5], rel=1e-3)
    assert result.loss == pytest.approx(2 + 2 * np.log(2))
    assert result.problem.theta.box == {"k": (1, 2)}
    assert result.certificate.worst_cases["k"].tolist() == [2]


def test_format_1_of_an_exact_design_on_candidates():
    result = od.load(FORMAT_1 / "exact_glm.json")
    assert result.problem.model.parameters == ("Intercept", "lot[T.b]", "x")
    assert result.problem.existing == od.Design({"x": [-1, 1], "lot": ["a", "b"]})
    assert result.design == od.Design({"x": [-1, 1], "lot": ["b", "a"]})
    assert result.loss == pytest.approx(np.log(4))  # the full factorial: variances 4 and 1
    assert result.certificate.basis == "enumeration"
    assert (result.certificate.proved, result.certificate.proved_bound) == (False, 0)


def test_format_1_of_a_bayesian_design_by_a_swarm():
    result = od.load(FORMAT_1 / "bayes_swarm.json")
    assert result.problem.theta.prior["b"].mean() == pytest.approx(0.5)
    assert result.design.points["t"].tolist() == pytest.approx([0, 2], abs=1e-3)  # 1 / mean of b
    assert result._options["method"] == od.swarm.PSO(iterations=20)
    assert result.problem.verify(result).loss == pytest.approx(result.loss)


TEXT = (FORMAT_1 / "local.json").read_text()


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (TEXT.replace('"format": 1', '"format": 3'), "newer version"),
        (TEXT.replace('"format": 1', '"format": true'), "damaged"),
        (TEXT.replace(", 200.0]", ", 199.0]"), "edited"),
        (TEXT.replace('"checksum"', '"other"'), "edited"),
        (TEXT[:500], "cut short"),
        ("", "cut short"),
        ('{"format": 1}', "not a saved result"),
        ("s,weight\n1,1\n", "not a saved result"),
        ("[" * 100_000, "not a saved result"),
    ],
    ids=range(9),
)
def test_an_unsound_file_is_refused(text, cause, tmp_path):
    (tmp_path / "r.json").write_text(text)
    with pytest.raises(InputError, match=cause):
        od.load(tmp_path / "r.json")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_layout_encoding_and_the_order_of_keys_are_free(encoding, tmp_path):
    original = FORMAT_1 / "exact_glm.json"
    text = json.dumps(json.loads(original.read_text()), indent=7, sort_keys=True)
    (tmp_path / "r.json").write_text(text, encoding, newline="\r\n")
    assert od.load(tmp_path / "r.json").summary() == od.load(original).summary()


def places(data, path=()):
    if isinstance(data, dict | list):
        for key in data if isinstance(data, dict) else range(min(len(data), 2)):
            yield (*path, key)
            yield from places(data[key], (*path, key))


SAVED = [json.loads(file.read_text()) for file in sorted(FORMAT_1.glob("*.json"))]
PLACES = [(i, place) for i, data in enumerate(SAVED) for place in places(data)]
JUNK = [..., None, True, -1, 0.5, 1e308, 10**400, "", "inf", "__import__('os')", [], [[1]], {}]


@settings(derandomize=True, max_examples=80, deadline=None, database=None)
@given(st.sampled_from(PLACES), st.sampled_from(JUNK))
def test_a_mutated_file_with_a_true_checksum_loads_or_is_refused(tmp_path_factory, place, junk):
    which, (*path, last) = place
    data = part = copy.deepcopy(SAVED[which])
    for key in path:
        part = part[key]
    part[last] = junk
    if junk is ...:
        del part[last]
    data.pop("checksum", None)
    file = tmp_path_factory.getbasetemp() / "mutant.json"
    file.write_text(json.dumps(data | {"checksum": checksum(data)}))
    with warnings.catch_warnings(action="ignore"):
        try:
            outcome = od.load(file).certificate.efficiency_bound
        except InputError as error:
            outcome = str(error)
    assert file.name in outcome if isinstance(outcome, str) else 0 <= outcome <= 1


def test_format_2_of_a_proved_design():
    result = od.load(FORMAT_1.with_name("format2") / "proved.json")
    assert result.design.points["x"].tolist() == pytest.approx([200 * 125 / 450, 200])
    assert result.certificate.proved
    assert 0.9999 < result.certificate.proved_bound == result.certificate.efficiency_bound
    assert result._options["prove"] is True
