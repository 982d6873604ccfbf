import pytest
from matplotlib import pyplot

import optdesign as od


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="session")
def enzyme():
    model = od.Model("rate ~ vmax * s / (km + s)", factors=["s"])

    def problem(theta=None, region=None, **options):
        theta = {"vmax": 75, "km": 125} if theta is None else theta
        return od.Problem(model, {"s": (0, 200)} if region is None else region, theta, **options)

    return problem


@pytest.fixture(scope="session")
def marked_up():
    """An exact design whose levels look like HTML, Markdown and mathematics."""
    levels = ["<script>alert(1)</script>", r"$\frac_$", "a|*b*"]
    return od.Problem(od.Model.glm("x + lot"), {"x": (0, 1), "lot": levels}).solve(n=6)
