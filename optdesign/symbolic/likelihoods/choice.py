"""The choice of one alternative from a set (McFadden, in Frontiers in Econometrics, 1974).

The model's formula is the utility of an alternative, and `kernels/choice.py` compares those of a
set. The shares of the alternatives then have the deviance and the score of Poisson counts whose
means add up to 1, so they are fitted as such.
"""

from __future__ import annotations

import math

import sympy as sp

from optdesign.symbolic.likelihoods.base import Likelihood
from optdesign.symbolic.likelihoods.exponential import Poisson


class Choice(Poisson):
    """Its symbolic methods are about a utility, and its numerical ones about a share."""

    name, mean_range, own_link = "choice", (-math.inf, math.inf), "logit"
    edges, responses = (0, 1), "1 for the chosen alternative and 0 for the others, or counts"
    divergence = Likelihood.divergence

    def variance_terms(self, mean: sp.Expr, complement: sp.Expr) -> list[sp.Expr]:
        return []

    def weight(self, link: str, predictor: sp.Expr) -> sp.Expr:
        return sp.S.One
