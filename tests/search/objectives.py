"""Small objectives on which the parts of the search are tested alone."""

import optdesign as od
from optdesign.search.context import SearchContext
from optdesign.solve.compiled import compiled_of

QUADRATIC = "a + b*x + c*x^2"


def objective_of(mean, region, theta=None, criterion="D"):
    factors = list(getattr(region, "factors", region))
    problem = od.Problem(od.Model(mean, factors=factors), region, theta, criterion=criterion)
    return compiled_of(problem).solver(SearchContext()).working_set.objective
