# %% [markdown]
# # From a pilot study to the next experiment
#
# A pilot study suggests that a teaching method works. Whom should the next study enrol, and will it
# be large enough to settle the matter?
#
# ## The pilot
#
# The data are those of Spector and Mazzeo (1980), which statsmodels distributes with Lee Spector's
# permission. `PSI` says whether a student of economics was taught by a personalised system of
# instruction, `GPA` is the grade point average, and `GRADE` says whether the grade improved.

# %%
import statsmodels.api as sm
import statsmodels.formula.api as smf

import optdesign as od

students = sm.datasets.spector.load_pandas().data
fitted = smf.glm("GRADE ~ GPA + PSI", students, family=sm.families.Binomial()).fit()
pilot = od.from_fit(fitted)
print(pilot.summary())

# %% [markdown]
# `from_fit` takes over the model, the estimates, their covariance and the runs that were made. For
# a nonlinear model, `od.fit(model, data, start)` gives the same object.
#
# ## A design at the estimates
#
# Suppose that we can recruit students by their average, and assign them to either method.

# %%
region = {"GPA": (2, 4), "PSI": od.Levels([0, 1])}
local = od.Problem(pilot.model, region, pilot.theta).solve()
print(local.design)

# %% [markdown]
# A binary response tells little where its outcome is nearly sure. So the design passes over the
# weakest students under the usual teaching, who would hardly ever improve.
#
# ## Allowing for what the pilot does not know
#
# The intervals above are wide. `pilot.prior()` draws plausible coefficients, with their
# correlation, and a Bayesian design does well on average over them. `pilot.box()` would suit a
# minimax design, but here the intercept and the slope are so correlated that the corners of a box
# are far from plausible.

# %%
prior = od.Bayes(pilot.prior(draws=200))
problem = od.Problem(pilot.model, region, prior)
robust = problem.solve()
robust.plot()

# %%
comparison = problem.compare({"Bayesian": robust, "local": local, "the pilot": pilot.design})
print(comparison.table[["support", "efficiency"]].round(3))

# %% [markdown]
# Under this prior the local design loses little, which is reassuring. The pilot's own mix of
# students loses more.
#
# ## The next 48 students
#
# The final analysis will pool both studies, so the new students should make up for what the pilot
# lacks. We recruit in steps of a quarter of a grade point.

# %%
bands = {"GPA": [2 + step / 4 for step in range(9)], "PSI": od.Levels([0, 1])}
follow_up = od.Problem(pilot.model, bands, prior, existing=pilot.design)
plan = follow_up.solve(n=48)
print(plan.design)

# %% [markdown]
# ## Will it be enough?
#
# Effects that catch the eye in a pilot tend to be overestimates. So simulate the pooled study
# twice: at the pilot's estimates, and with half the effect of the method.

# %%
for share in (1, 0.5):
    truth = pilot.theta | {"PSI": share * pilot.theta["PSI"]}
    simulation = od.simulate(follow_up, plan, theta=truth, replicates=300)
    print(f"True effect of PSI: {truth['PSI']:.2f}")
    print(simulation.table.round(3), end="\n\n")

# %% [markdown]
# `power` is the share of simulated studies in which a 5% Wald test rejects zero. Each of them draws
# the pilot's responses anew. If the smaller effect would still matter to you, judge the plan by the
# second table. Where `empirical_se` exceeds `predicted_se`, the large-sample theory is optimistic.
#
# A power of 80% needs a standard error of about the effect divided by 2.8:

# %%
cautious = od.Problem(pilot.model, bands, truth, existing=pilot.design)
print(cautious.sample_size("PSI", standard_error=truth["PSI"] / 2.8))

# %% [markdown]
# Here `n` counts the new students alone. It too rests on large-sample theory, so simulate that
# design before you commit to it.
