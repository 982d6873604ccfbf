# %% [markdown]
# # A factory experiment
#
# A bakery wants to know how the oven's temperature, the sugar and the baking time change its
# biscuits. The oven takes an hour to settle, so there is time for eight loads. Each load holds
# three trays, and each tray can have its own recipe and come out at its own time.
#
# ## The question as a problem
#
# The trays of one load share their temperature, and whatever else varies from load to load. That
# is a split plot. We guess that loads vary as much as the trays within one, which is a variance
# ratio of 1. Long bakes in a hot oven burn, so a constraint rules them out. The model has the main
# effects, their interactions and their squares, with each factor coded to run from −1 to 1.

# %%
import optdesign as od

model = od.Model.glm("quad(oven, sugar, minutes)", coded=True)
region = od.Region(
    {"oven": [160, 180, 200], "sugar": [20, 25, 30], "minutes": [10, 14, 18]},
    constraints=["not (oven == 200 and minutes == 18)"],
)
loads = od.Blocks([3] * 8, variance_ratio=1, hard_to_change=["oven"])
problem = od.Problem(model, region, structure=loads)
best = problem.solve()
print(best.summary())

# %% [markdown]
# Each block is one load. The standard errors allow for the loads: the temperature is set only
# eight times, so its effects are estimated less well than 24 independent runs would suggest.

# %%
best.plot()

# %% [markdown]
# ## Is it enough?
#
# This is the chance of detecting each term, if it moves the response by two standard deviations
# of a tray. The oven's own terms fare worst, since they are tested against the loads.

# %%
print(best.power().round(2).to_string())

# %% [markdown]
# ## What if the variance ratio is wrong?
#
# Find the best design for another ratio, and see how much ours loses against it.

# %%
for ratio in (0.2, 5):
    other = od.Blocks([3] * 8, variance_ratio=ratio, hard_to_change=["oven"])
    doubt = od.Problem(model, region, structure=other)
    print(f"At a ratio of {ratio}:")
    print(doubt.compare({"ours": best.design, "tailored": doubt.solve().design}))

# %% [markdown]
# ## The run sheet
#
# The loads come in random order, and so do the trays within each. Let the oven settle anew for
# each load, even when two in a row have the same temperature.

# %%
print(best.design.runs(seed=1).to_string(index=False))
best.design.write_runs("biscuits.xlsx", seed=1)

# %% [markdown]
# Keep the column `block` with the results. The analysis needs it as a random effect, as in R's
# `lmer(y ~ ... + (1 | block))`.
