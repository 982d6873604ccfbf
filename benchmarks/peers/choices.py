"""A Bayesian choice design: 6 attributes of 3 levels, 18 sets of 3, and 200 draws."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.special import softmax

from benchmarks.harness import timed
from benchmarks.peers.exchanges import Array

ATTRIBUTES, SETS, ALTERNATIVES = "abcdef", 18, 3
DRAWS = np.tile([-0.5, 0], 6) + 0.5 * np.random.default_rng(1).standard_normal((200, 12))
_EFFECTS = np.array([[1, 0], [0, 1], [-1, -1]])


def loss(rows: Array) -> float:
    """The mean of −log det M for a row in effects coding for each alternative."""
    sets = np.reshape(rows, (SETS, ALTERNATIVES, -1))
    chances = softmax(sets @ DRAWS.T, axis=1)
    centred = sets[..., None] - np.einsum("njs,njp->nps", chances, sets)[:, None]
    information = np.einsum("njs,njps,njqs->spq", chances, centred, centred) / SETS
    return float(-np.linalg.slogdet(information)[1].mean())


def ours(seed: int) -> tuple[float, float]:
    """The loss and the seconds, from the formula to the bound."""
    import optdesign as od

    def solve() -> od.Result:
        model = od.Model.glm(" + ".join(f"C({name}, Sum)" for name in ATTRIBUTES), "choice")
        names = [f"C({name}, Sum)[S.{level}]" for name in ATTRIBUTES for level in (0, 1)]
        prior, sets = od.Bayes(pd.DataFrame(DRAWS, columns=names)), od.ChoiceSets(ALTERNATIVES)
        region = dict.fromkeys(ATTRIBUTES, range(3))
        return od.Problem(model, region, prior, structure=sets).solve(SETS, seed=seed)

    result, seconds = timed(solve)
    return loss(_EFFECTS[result.design.runs()[list(ATTRIBUTES)].to_numpy(int)]), seconds
