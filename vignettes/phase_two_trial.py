# %% [markdown]
# # A phase II trial, from the plan to the analysis
#
# A new drug is to be tried at doses of up to 150 mg. The team hopes for a largest effect of 0.4
# over placebo, and wants to find the dose that gives 0.2. Nobody knows the shape of the curve. The
# trial may have five arms at most, and at least a quarter of the patients must get placebo. Which
# doses, how many patients, and what do their results say?
#
# ## Five candidate curves
#
# `candidate` sets up a curve from the largest effect and a guess at its shape. Its criterion here
# gives equal weight to the whole curve (D) and to the target dose (TD).

# %%
import matplotlib.pyplot as plt
import numpy as np
from scipy.stats import norm

import optdesign as od

tablets = [0, 10, 25, 50, 75, 100, 125, 150]
target = od.criteria.TD(0.2)
aim = od.criteria.Compound([(0.5, "D"), (0.5, target)])
shapes = {
    "linear": {},
    "emax": {"ed50": 25},
    "exponential": {"delta": 85},
    "sigmoid_emax": {"ed50": 50, "h": 4},
    "quadratic": {"peak": 110},
}
curves = {
    name: od.models.candidate(name, tablets, max_effect=0.4, criterion=aim, **guess)
    for name, guess in shapes.items()
}

dose = np.linspace(0, 150, 200)
ax = plt.figure(figsize=(6.5, 3.8), layout="constrained").subplots()
for name, curve in curves.items():
    ax.plot(dose, curve.model.lambdify("mean")(dose, **curve.theta), label=name)
ax.axhline(0.2, color="grey", linestyle=":")
ax.set(xlabel="dose (mg)", ylabel="effect over placebo")
ax.legend()

# %% [markdown]
# The curves cross the dotted line far apart, so each would call for other doses.
#
# ## One design for all five
#
# The team thinks the Emax curve twice as likely as each of the others. The share on placebo is a
# rule of the problem, and the number of arms is an option of `solve`.

# %%
placebo = od.Share("dose == 0", at_least=0.25)
weighted = {name: (2 if name == "emax" else 1, curve) for name, curve in curves.items()}
trial = od.Problem.average(weighted, allocation=placebo)
best = trial.solve(support=5)
print(best.design)
print(best.efficiencies().round(3))
best.plot()

# %% [markdown]
# An efficiency of 0.8 means that a team who knew the true curve would do as well with 80% of the
# patients. The bound in the plot compares these five arms with the best design of any number of
# arms. Placebo gets a third of the patients by its own merit, so the rule costs nothing.
#
# ## How many patients?
#
# The trial must first show that the drug works. The contrast test of MCP-Mod does that without
# knowing the curve. Responses have a standard deviation of 0.7, and the team wants a power of 90%
# under each of the five curves, at the one-sided level of 2.5%.

# %%
test = od.ContrastTest(weighted)
size = test.sample_size(0.9, sigma=0.7, design=best)
print(size)

# %% [markdown]
# Could other arms do with fewer? Without a design, `sample_size` finds the most powerful ones.

# %%
print(test.sample_size(0.9, sigma=0.7))

# %% [markdown]
# These arms need far fewer patients. But they leave out every dose below 125 mg, where the target
# lies, so the team keeps its five. `test.report(size.design, "protocol.html", sigma=0.7)` writes
# the curves, the contrasts and the power for the protocol.
#
# ## The first half, and a new plan
#
# The protocol allows the doses to change after half of the patients. Here the results are drawn
# from an Emax curve that rises sooner than any of the candidates.

# %%
rng = np.random.default_rng(0)


def results_of(design):
    """Stand in for the trial."""
    sheet = design.runs()
    truth = 0.45 * sheet["dose"] / (15 + sheet["dose"])
    return sheet.assign(response=rng.normal(truth, 0.7))


half = size.n // 2
first = results_of(size.design.round(half))
replanned = trial.after(first).solve(n=size.n - half, support=5)
print(replanned.efficiencies().round(3))
print(replanned.design)
second = results_of(replanned.design)

# %% [markdown]
# `after` has fitted each curve, and given more weight to those that fit well. The new patients go
# where they add most to the first half.
#
# ## The test
#
# The second half's doses depend on the first half's results, so one test of all the patients need
# not keep its level. Test each half by itself, and combine the two p-values by a rule that the
# protocol fixed beforehand. The inverse normal rule with equal weights is the usual one.

# %%
p = np.array([test.analyse(stage).tests["p"].min() for stage in (first, second)])
combined = norm.sf(norm.isf(p).sum() / np.sqrt(2))
print(f"p = {p[0]:.2g} and {p[1]:.2g}; combined, {combined:.2g}")

# %% [markdown]
# The combined p-value is the trial's verdict. The power of 90% above was for a trial in one stage.
# This page has simulated neither the level nor the power of the trial in two, and a protocol should
# do both.
#
# ## The curve and the dose
#
# The estimates use all the patients. The p-values and intervals of this pooled analysis make no
# allowance for the change of doses, so the p-values serve only to choose the curves.

# %%
final = test.analyse([first, second], effect=0.2)
print(final.models.round(3))
print(final.target_dose.round(1))
final.plot()

# %% [markdown]
# On the true curve, 12 mg gives an effect of 0.2. The interval is wide, as it usually is: a trial
# that is large enough to show an effect locates the dose only roughly.
# `final.report("analysis.html")` writes all this up.
