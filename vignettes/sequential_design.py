# %% [markdown]
# # When the guess is wrong tenfold
#
# An enzyme is thought to have a Michaelis constant near 5, but it is in fact 50. A design for the
# guess then measures in the wrong place. Can 24 assays in three stages recover from that?
#
# ## Design, run, learn

# %%
import numpy as np
import pandas as pd

import optdesign as od

model, region = od.models.michaelis_menten(), {"s": (0, 400)}
problem = od.Problem(model, region, {"vmax": 100, "km": 5})
true, rng = {"vmax": 100, "km": 50}, np.random.default_rng(1)


def run(design):
    sheet = design.runs()
    return sheet.assign(rate=model.predict(sheet, true) + rng.normal(0, 3, len(sheet)))


sheets, current = [], problem
for n in (8, 8, 8):
    design = current.solve(n=n).design
    sheets.append(run(design))
    current = current.after(sheets[-1])
    runs = dict(zip(design.points["s"].round(1), design.counts.tolist(), strict=True))
    print(f"runs at s: {runs}; then km = {current.theta['km']:.1f}")

# %% [markdown]
# The first stage puts half of its runs near 5, where the rate is hardly above the noise. That is
# enough to show that the guess is far too low, and the later stages move to about 40.

# %%
fit = problem.fit(sheets)
print(fit.estimates().round(2))
fit.plot()

# %% [markdown]
# ## Is adapting worth it?
#
# One study may have been lucky. `simulate` repeats the whole loop under the true values. We compare
# it with all 24 runs at the guess, and with the design of somebody who knew the truth.

# %%
options = {"theta": true, "sigma": 3, "replicates": 200}
plans = {
    "one stage, for the guess": od.simulate(problem, stages=[24], **options),
    "three stages": od.simulate(problem, stages=[8, 8, 8], **options),
    "one stage, for the truth": od.simulate(
        od.Problem(model, region, true), stages=[24], **options
    ),
}
table = pd.DataFrame({name: each.table.loc["km"] for name, each in plans.items()}).T
print(table[["bias", "empirical_se", "coverage"]].round(2))

# %% [markdown]
# Three stages win back most of what the wrong guess cost, and their intervals still cover about as
# often as they should. That is worth checking for each study, since the later runs depend on the
# earlier results and the intervals take no account of it.
#
# The allocation shows where the runs went, on average.

# %%
allocation = plans["three stages"].allocation
bins = pd.cut(allocation.index, [0, 10, 30, 60, 399, 400])
print(allocation.groupby(bins, observed=False).sum().round(1).to_string())
