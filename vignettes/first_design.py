# %% [markdown]
# # A first design
#
# You are about to measure the rate of an enzyme reaction, and can choose any concentration of the
# substrate up to 200. Which concentrations tell you most about the enzyme?
#
# ## From a formula to a design
#
# Write the mean as you would for `nls` in R, and say which names you control. The others are the
# parameters. optdesign differentiates the formula itself.

# %%
import optdesign as od

model = od.Model("rate ~ vmax * s / (km + s)", factors=["s"])
print(model.parameters)
print(model.gradient)

# %% [markdown]
# In a nonlinear model the best design depends on the parameters, so the problem needs a guess of
# them. The default criterion, D, makes their joint confidence region as small as it can be.

# %%
region = {"s": (0, 200)}
guess = {"vmax": 75, "km": 125}
problem = od.Problem(model, region, guess)
best = problem.solve()
print(best.summary())

# %% [markdown]
# This is an *approximate* design: each weight is the share of the runs to make at that
# concentration. The highest concentration pins down the plateau, and the lower one the bend.
# You gave neither a grid nor the number of points.
#
# ## How do we know that it is the best?
#
# The sensitivity function says how much the design would gain by moving a little weight to each
# concentration. By the equivalence theorem, a design is optimal exactly when there is no gain
# anywhere: the curve stays at or below zero, and touches zero at the points of the design.

# %%
best.plot()

# %% [markdown]
# ## Checking a colleague's design
#
# The laboratory's habit is a twofold dilution series, in duplicate. The same theorem judges it.

# %%
habit = od.Design({"s": [6.25, 12.5, 25, 50, 100, 200]}, counts=[2] * 6)
problem.verify(habit).plot()

# %% [markdown]
# The curve rises above zero where more runs would help, and the weakest dilutions lie far below
# it. To see what that costs, compare the series with the best design of the same size.

# %%
twelve = problem.solve(n=12)
comparison = problem.compare({"optimal": twelve, "dilution series": habit})
print(comparison.table[["runs", "efficiency", "extra_runs", "se(vmax)", "se(km)"]].round(3))
comparison.plot()

# %% [markdown]
# Efficiency is a rate of exchange: a design that is half as efficient needs twice the runs.
# `extra_runs` says how many more the series needs to catch up. The standard errors are per run;
# multiply them by σ/√n.
#
# The series has one merit that the criterion does not see. With only as many concentrations as
# parameters, the optimal design cannot show that the model is wrong. If you doubt the model, add a
# few runs in between, and let `compare` tell you their price.
#
# ## Other questions, other criteria
#
# Perhaps only `km` matters, or the specificity `vmax / km`, or the predicted curve as a whole.

# %%
criteria: dict[str, str | od.criteria.C] = {
    "km alone": od.criteria.C("km"),
    "vmax / km": od.criteria.C("vmax / km"),
    "prediction": "I",
}
for name, criterion in criteria.items():
    question = od.Problem(model, region, guess, criterion=criterion)
    answer = question.solve()
    table = question.compare({"D-optimal": best}).table
    print(f"{name}: the D-optimal design is {table['efficiency'].iloc[0]:.0%} efficient")
    print(answer.design, end="\n\n")

# %% [markdown]
# ## To the bench
#
# The run sheet puts the runs in random order, so that a drift during the day is not mistaken for
# an effect of the concentration.

# %%
print(twelve.design.runs(seed=1).to_string(index=False))

# %% [markdown]
# The settings are rounded to the digits that matter. If one run has a standard deviation of 2,
# this is what the twelve will show:

# %%
print(twelve.estimates(sigma=2).round(2))
twelve.plot(kind="response", sigma=2)

# %% [markdown]
# Write it to a spreadsheet, save the result for `od.load`, and make a report for your colleagues:
# one HTML file with the design, what it buys, the evidence and the code that reproduces it.

# %%
twelve.design.write_runs("runs.xlsx", seed=1)
twelve.save("design.json")
twelve.report("design.html", sigma=2)

# %% [markdown]
# All of this rests on the guess of `km`. The vignette on uncertain parameters replaces the guess
# with a range or a prior.
