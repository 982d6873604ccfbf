import numpy as np
import pandas as pd
import pytest
from scipy import stats

import optdesign as od
from optdesign import criteria
from optdesign.result.script import Script

RNG = np.random.default_rng(0)
DRAWS = pd.DataFrame({"vmax": 75.0, "km": RNG.uniform(50, 150, 2100)})
BOX = {"vmax": 75, "km": (100, 150)}
DESIGN = od.Design({"s": [50, 200]}, counts=[2, 1])
PARTS = {
    "two levels": {"region": {"s": od.Levels([50, 200])}},
    "even levels": {"region": {"s": np.linspace(0, 200, 41)}},
    "constraint": {"region": od.Region({"s": (0, 300)}, ["s^2 <= 40000"])},
    "candidates": {"region": pd.DataFrame({"s": [50, 200, *RNG.uniform(0, 200, 3000)]})},
    "hurwicz": {"theta": od.Hurwicz(BOX, 0.3)},
    "scenarios": {"theta": od.Regret(DRAWS.head(3))},
    "priors": {"theta": od.Bayes({"vmax": (50, 90), "km": stats.gamma(20, scale=6)})},
    "new style": {"theta": od.Bayes({"vmax": 75, "km": stats.Normal(mu=125, sigma=5)})},
    "atoms": {
        "theta": od.Bayes({"vmax": 75, "km": stats.rv_discrete(values=([9, 99], [0.5, 0.5]))})
    },
    "joint": {"theta": od.Bayes(stats.multivariate_normal([75, 125], [[9, 1], [1, 25]]))},
    "weighted draws": {"theta": od.Bayes(DRAWS, RNG.random(len(DRAWS)))},
    "prediction": {"criterion": criteria.I({"s": (0, 50)})},
    "phi": {"criterion": criteria.Phi(2)},
    "vectors": {"criterion": criteria.L([[0, 1], "vmax / km"])},
    "subset": {"criterion": criteria.Ds(["km"])},
    "compound": {"criterion": criteria.Compound([(1, "D"), (3, criteria.C([0, 1]))])},
    "existing": {"existing": od.Design({"s": [10, 20]})},
}


@pytest.mark.parametrize("parts", PARTS.values(), ids=PARTS)
def test_the_code_declares_the_same_problem(enzyme, parts, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    problem, names = enzyme(**parts), {}
    script = Script(problem, "report")
    for attachment in script.attachments:
        (tmp_path / attachment.filename).write_bytes(attachment.data)
    exec(str(script), names)
    assert len(str(script)) < 2000
    assert repr(names["problem"]) == repr(problem)
    assert names["problem"].loss(DESIGN) == pytest.approx(problem.loss(DESIGN), rel=1e-12)


def test_the_order_of_categories_is_kept():
    table = pd.DataFrame({"lot": pd.Categorical(["a", 'it\'s "b"'], ['it\'s "b"', "a"])})
    names = {}
    exec(str(Script(od.Problem(od.Model.glm("lot"), table), "report")), names)
    assert names["region"]["lot"].cat.categories.tolist() == ['it\'s "b"', "a"]


def test_a_configured_optimizer_is_spelled_with_its_changes(enzyme):
    assert Script(enzyme(), "report").literal(od.swarm.CSO(size=30)) == "od.swarm.CSO(size=30)"


def test_what_code_cannot_spell_is_left_to_the_reader(enzyme):
    script = Script(enzyme(region=pd.DataFrame({"s": np.arange(400_000.0)})), "report")
    assert script.gaps == ["your table of 400,000 rows"]
    assert "region = ..." in str(script)
