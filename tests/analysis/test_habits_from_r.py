import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import optdesign as od
from optdesign.errors import InputError

KILLED = pd.DataFrame({"x": [0, 1], "dead": [5, 16], "alive": [15, 4]})


@pytest.mark.parametrize(("left", "trials"), [("cbind(dead, alive)", None), ("dead", 20)])
def test_ways_to_give_the_trials(left, trials):
    pilot = od.fit(od.Model.glm(f"{left} ~ x", "binomial"), KILLED, trials=trials)
    assert list(pilot.theta.values()) == pytest.approx(np.log([1 / 3, 12]))
    assert pilot.design.counts.tolist() == [20, 20]


@pytest.mark.parametrize("trials", [10, 0, 20.5, [20, 20]])
def test_impossible_trials(trials):
    with pytest.raises(InputError, match="trials"):
        od.fit(od.Model.glm("dead ~ x", "binomial"), KILLED, trials=trials)


@pytest.mark.filterwarnings("ignore")
def test_a_binomial_fit_to_counts_names_the_cause():
    fitted = smf.glm("dead ~ x", pd.concat([KILLED] * 2), family=sm.families.Binomial()).fit()
    with pytest.raises(InputError, match=r"outside \[0, 1\]"):
        od.from_fit(fitted)


@pytest.mark.parametrize(("low", "high", "unused"), [("low", "high", "mid"), (9, 2, 5)])
def test_a_categorical_column_orders_its_levels(low, high, unused):
    g = pd.Categorical([high, low, high, low], [low, unused, high])
    pilot = od.fit(od.Model.glm("y ~ g"), pd.DataFrame({"g": g, "y": [7, 1, 9, 3]}))
    assert pilot.theta == pytest.approx({"Intercept": 2, f"g[T.{high}]": 6})
