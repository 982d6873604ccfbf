# %% [markdown]
# # Planning a phase II trial
#
# A new drug is to be tried at doses of up to 150 mg. The team hopes for a largest effect of 0.4
# over placebo, and wants to find the dose that gives 0.2. Nobody knows the shape of the curve. The
# trial may have five arms at most, and at least a quarter of the patients must get placebo. Which
# doses, and how many patients?
#
# ## Five candidate curves
#
# `candidate` sets up a curve from the largest effect and a guess at its shape. Its criterion here
# gives equal weight to the whole curve (D) and to the target dose (TD).

# %%
import matplotlib.pyplot as plt
import numpy as np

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
# ## Against the alternatives
#
# `maximin` looks after the curve that fares worst, whatever its weight. The usual plan has five
# equal arms, which leaves too few patients on placebo, so the one below gives placebo a double
# share.

# %%
cautious = od.Problem.maximin(curves, allocation=placebo).solve(support=5)
usual = od.Design({"dose": [0, 25, 50, 100, 150]}, counts=[2, 1, 1, 1, 1])
table = trial.compare({"average": best, "maximin": cautious, "usual": usual}).table
print(cautious.design)
print(table.filter(like="efficiency(").T.round(3))

# %% [markdown]
# ## How many patients?
#
# Responses have a standard deviation of 0.35. The target dose should have a standard error of at
# most 20 mg, whichever of the five curves is true.

# %%
size = trial.sample_size(target, standard_error=20, sigma=0.35, support=5)
print(size)
print(size.result.design)

# %% [markdown]
# ## A check by simulation
#
# That standard error comes from large-sample theory. Simulate the trial under one of the curves to
# see how well it holds.

# %%
print(od.simulate(curves["emax"], size.result.design, replicates=300, sigma=0.35))

# %% [markdown]
# The interval for the target dose covers the truth about as often as it should. The curve's own
# `emax` and `ed50` are sometimes far off, because a few trials see an almost straight line.
#
# `size.result.report("trial.html")` writes the plan up for colleagues.
