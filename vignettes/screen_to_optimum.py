# %% [markdown]
# # From a screen to the best settings
#
# A synthesis has five factors. We want a high yield, with at most 2% of an impurity. The study has
# three steps: find the factors that matter, add the runs that show their curvature, and confirm the
# best settings.
#
# ## The screen

# %%
import numpy as np
import pandas as pd

import optdesign as od

ranges = {
    "temp": (60, 100),
    "hours": (2, 8),
    "catalyst": (1, 3),
    "stirring": (200, 600),
    "solvent": (5, 10),
}
screen = od.Problem(od.Model.glm("product ~ " + " + ".join(ranges), coded=True), ranges)
screen.solve(n=12).design.write_runs("screen.csv")

# %% [markdown]
# The sheet has an empty column for the yield, which is called `product` here. This page has no
# laboratory, so `run` fills in a sheet, and adds the impurity. Each day has an effect of its own.

# %%
rng = np.random.default_rng(4)


def run(sheet):
    t, h, c = (sheet["temp"] - 80) / 20, (sheet["hours"] - 5) / 3, sheet["catalyst"] - 2
    day = pd.factorize(sheet.get("day", 0 * t))[0]
    product = 78 + 6 * t + 4 * h + 3 * c - 5 * t**2 - 3 * h**2 - 2 * c**2 - t * h
    product += rng.normal(0, 1.5, day.max() + 1)[day] + rng.normal(0, 0.7, len(t))
    impurity = 1.8 * np.exp(0.6 * t + 0.3 * h + rng.normal(0, 0.05, len(t)))
    return sheet.assign(product=product.round(1), impurity=impurity.round(2))


run(pd.read_csv("screen.csv")).to_csv("screen.csv", index=False)
first = screen.fit("screen.csv")
print(first.anova().round(4))
first.plot(kind="effects")

# %% [markdown]
# Temperature, time and catalyst matter. Two levels cannot show where their effects turn.
#
# ## Four more days
#
# The next model is a full quadratic in those three. The screen's runs count as one earlier day, and
# four new days of three runs complete them. The days are random blocks, so that the fit can tell
# how much a new day may differ.

# %%
region = {name: ranges[name] for name in ("temp", "hours", "catalyst")}
surface = od.Model.glm("product ~ quad(temp, hours, catalyst)", coded=True)
days = od.Blocks([3] * 4, variance_ratio=1, name="day")
second = od.Problem(surface, region, structure=days).after("screen.csv")
second.solve().design.write_runs("days.csv")

sheet = run(pd.read_csv("days.csv"))
print(sheet.to_string(index=False))
sheet.to_csv("days.csv", index=False)

# %% [markdown]
# ## Both responses
#
# The impurity varies by a factor and not by an amount, so we fit its logarithm.

# %%
sheets = ["screen.csv", "days.csv"]
product = second.fit(sheets)
impurity = second.fit(sheets, response="log(impurity)")
print(product.summary())
print(product.anova().round(4))
product.plot()

# %% [markdown]
# The test of lack of fit compares the model with the scatter of repeated settings. The residuals
# are a second check.

# %%
product.plot(kind="residuals")

# %% [markdown]
# ## The best settings
#
# Goals are on the scale of each fit, so the limit on the impurity is log 2.

# %%
best = od.best_settings(region, [(product, "max"), (impurity, (None, np.log(2)))])
print(best)

# %% [markdown]
# The limit binds: a hotter or longer reaction would yield more, and be less pure. It holds for the
# fitted mean, so about half of all batches there would exceed it. For production, lower the limit
# by half the width of the interval.
#
# ## A confirming run

# %%
check = run(pd.DataFrame([best.settings]))
found = best.predictions.assign(confirmed=[check["product"][0], np.log(check["impurity"][0])])
print(found.round(3))

# %% [markdown]
# Both results lie within their intervals. That for the yield is wide, because it allows for a new
# day, and five days say little about how much days vary.
