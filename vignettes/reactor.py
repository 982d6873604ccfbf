# %% [markdown]
# # Which mechanism runs in the reactor?
#
# A feed A turns into a product B, and into some waste. The reaction may be of the first order or of
# the second, and the best way to run the plant depends on which. Four batches have been made. Do
# they settle the question, and if not, which batches would?
#
# ## Two mechanisms
#
# Time is in hours and concentrations are in mol/l. A batch starts with the concentration `feed` of
# A. The rate constant is `k`, and a share `s` of what reacts becomes B. Each sample is analysed for
# both A and B.

# %%
import numpy as np
import pandas as pd

import optdesign as od


def mechanism(left):
    return od.Model([f"A ~ {left}", f"B ~ s * (feed - {left})"], factors=["t", "feed"])


mechanisms = {
    "first order": mechanism("feed * exp(-k * t)"),
    "second order": mechanism("feed / (1 + k * feed * t)"),
}
start = {"k": 0.3, "s": 0.8}

# %% [markdown]
# ## The first four batches
#
# The plant can take three samples from a batch, at least half an hour apart, and can run at three
# feeds. So far it has used its usual feed and its usual times. The run sheet has a row for each
# species in each sample.
#
# This page has no reactor, so `measure` fills in the sheet. It uses the second order, and errors of
# 0.04 mol/l. Nothing else on the page knows that.

# %%
region = {"t": od.Samples(3, [0.5, 1, 1.5, 2, 3, 4, 6, 8], spacing=0.5), "feed": [0.5, 1, 2]}
usual = od.Design({"t": [(0.5, 1, 2)], "feed": [1]}, counts=[4])
rng = np.random.default_rng(3)


def measure(sheet):
    means = mechanisms["second order"].predict(sheet, {"k": 0.25, "s": 0.8})
    values = np.where(sheet["of"] == "A", means["A"], means["B"])
    return sheet.assign(value=(values + rng.normal(0, 0.04, len(sheet))).round(3))


data = measure(od.Problem(mechanisms["first order"], region, start).evaluate(usual).design.runs())
print(data.head(6))

# %% [markdown]
# `od.fit` reads the filled sheet as it is. Here are both fits, with the standard deviation `sigma`
# of their residuals:


# %%
def fit_both(data):
    fits = {name: od.fit(m, data, start, response="value") for name, m in mechanisms.items()}
    table = {name: {**fit.theta, "sigma": fit.sigma} for name, fit in fits.items()}
    print(pd.DataFrame(table).T.round(3))
    return fits


fits = fit_both(data)

# %% [markdown]
# Both mechanisms fit about as well as the analysis can measure, so these batches cannot choose.
#
# ## Two batches that tell them apart
#
# The criterion T takes one mechanism as true, and seeks the batches on which the other fits worst,
# however its constants are tuned. Either may be true, so there is a problem for each, and the
# design must serve both. The four batches count too, because the wrong mechanism has to fit them as
# well.

# %%
box = {"k": (0.01, 2), "s": (0.3, 1)}
first, second = mechanisms.values()
problems = {
    name: od.Problem(model, region, fits[name].theta, criterion=od.criteria.T(rival, box))
    for name, model, rival in [("first order", first, second), ("second order", second, first)]
}
plan = od.Problem.average(problems, existing=usual).solve(n=2)
print(plan)
plan.plot()

# %% [markdown]
# One batch has the usual feed and is sampled late. The other has twice the feed and is sampled
# early. No one rate constant of the wrong order can match both. Each solid line is a mechanism as
# it was fitted, and the dashed line of its colour is the nearest that the other can come.
#
# ## The choice

# %%
more = measure(plan.design.runs())
data = pd.concat([data, more.assign(batch=more["batch"] + 4)])
fits = fit_both(data)

# %% [markdown]
# The first order now misses the data by far more than the error of the analysis, while the second
# order fits as well as before. The reaction is of the second order.
#
# ## How well are its constants known?
#
# A simulation of the six batches checks the standard errors, and the coverage of the 95% intervals.

# %%
chosen = fits["second order"]
problem = od.Problem(chosen.model, region, chosen.theta)
print(od.simulate(problem, chosen.design, sigma=chosen.sigma, replicates=200).table.round(3))
