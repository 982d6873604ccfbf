"""A kind of model is one class."""

import numpy as np
import pytest

import optdesign as od
from optdesign.extend import Kernel, model_from

BOX = {"a": 1, "k": (0.5, 1)}


class TwoSamples(Kernel):
    """a exp(−k t), observed independently at t and at t + 1."""

    factors, parameters = ("t",), ("a", "k")

    def information(self, x, theta):
        (t,), (a, k) = self.columns(x, theta)
        times = np.stack([t, t + 1], axis=-1)
        decay = np.exp(-k[..., None] * times)
        return np.stack([decay, -a[..., None] * times * decay], axis=-1)


@pytest.mark.parametrize("n", [None, 1, 5])
@pytest.mark.parametrize(
    "theta", [{"a": 1, "k": 0.5}, od.Minimax(BOX), od.Regret(BOX), od.Bayes(BOX)], ids=repr
)
def test_it_agrees_with_the_same_model_as_two_responses(theta, n):
    formulas = od.Model(["a * exp(-k * t)", "a * exp(-k * (t + 1))"], factors=["t"])
    ours, theirs = (
        od.Problem(model, {"t": (0, 9)}, theta).solve(n)
        for model in (model_from(TwoSamples()), formulas)
    )
    assert ours.loss == pytest.approx(theirs.loss, abs=1e-5)


def test_what_it_lacks_is_refused_by_name(tmp_path):
    model, region, theta = model_from(TwoSamples()), {"t": (0, 9)}, {"a": 1, "k": 0.5}
    result = od.Problem(model, region, theta).solve(4)
    result.report(tmp_path / "report.md")
    assert "the kernel TwoSamples" in result.summary()
    for call, message in (
        (lambda: od.Problem(model, region, theta, criterion="G"), "no method gradient"),
        (lambda: model.predict({"t": [1]}, theta), "no method mean"),
        (lambda: od.simulate(result.problem, result), "cannot be simulated"),
        (lambda: od.fit(model, {"t": [1], "y": [1]}, theta), "cannot be fitted"),
        (lambda: result.save(tmp_path / "result.json"), "the kernel TwoSamples"),
    ):
        with pytest.raises(od.OptDesignError, match=message):
            call()


def test_information_with_the_wrong_axes_is_refused_at_once():
    class NoRows(TwoSamples):
        def information(self, x, theta):
            return super().information(x, theta)[:, :, 0]

    with pytest.raises(od.OptDesignError, match=r"\(2, 3, rows, 2\); got \(2, 3, 2\)"):
        model_from(NoRows())
