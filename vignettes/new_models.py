# %% [markdown]
# # Your own model in a few lines
#
# A new model needs no derivatives and no information matrix. You state the mean and how the
# response varies about it. Every criterion and every kind of uncertainty then works with it.
#
# ## A mean, as text
#
# A crop's yield rises with fertiliser towards a plateau. The formula is in R's notation; names that
# are not factors are parameters.

# %%
import optdesign as od

crop = od.Model("harvest ~ top - gain * exp(-rate * nitrogen)", factors=["nitrogen"])
field = {"nitrogen": (0, 200)}
guess = {"top": 9, "gain": 6, "rate": 0.02}
print(crop.gradient)
print(od.Problem(crop, field, guess).solve().design)

# %% [markdown]
# ## A variance that is not constant
#
# If large yields vary more, say so with a function of the mean `mu`. The middle point moves
# towards the quieter end.

# %%
noisy = od.Model(crop.mean, factors=["nitrogen"], variance="mu^2")
print(od.Problem(noisy, field, guess).solve().design)

# %% [markdown]
# ## Binary responses and counts
#
# A family brings its variance. With a `link`, the formula is the linear predictor. The same guess
# leads to different doses under different families.

# %%
for family, link in [("binomial", "logit"), ("binomial", "cloglog"), ("poisson", "log")]:
    model = od.Model("a + b * dose", factors=["dose"], family=family, link=link)
    design = od.Problem(model, {"dose": (0, 10)}, {"a": 4, "b": -1}).solve().design
    print(f"{family:9}{link:8}", design.points["dose"].round(2).tolist())

# %% [markdown]
# ## R formulas and categorical factors
#
# `Model.glm` takes a formula as `glm` does in R. The parameters are named as statsmodels names its
# coefficients, so estimates from a fit can go straight in.

# %%
germination = od.Model.glm("dose + C(lot)", family="binomial")
problem = od.Problem(
    germination,
    {"dose": (0, 10), "lot": ["a", "b", "c"]},
    {"Intercept": -3, "C(lot)[T.b]": -1, "C(lot)[T.c]": -2.5, "dose": 0.9},
)
result = problem.solve()
print(result.design)
result.plot()

# %% [markdown]
# Each lot gets its own panel, and its own doses about the middle of its curve.
#
# ## Several responses
#
# In the reaction A → B → C you might measure B alone, or A as well. A list of means is a model with
# independent responses, whose information adds up.

# %%
a = "A ~ exp(-k1 * t)"
b = "B ~ k1 / (k1 - k2) * (exp(-k2 * t) - exp(-k1 * t))"
for name, means in {"B alone": b, "A and B": [a, b]}.items():
    reaction = od.Model(means, factors=["t"])
    result = od.Problem(reaction, {"t": (0, 20)}, {"k1": 0.7, "k2": 0.2}).solve()
    times = result.design.points["t"].round(2).tolist()
    print(f"{name}: times {times}, variance of k1 {result.covariance().loc['k1', 'k1']:.2f}")

# %% [markdown]
# ## Constraints
#
# High heat for a long time burns the product, and low heat for a short time leaves it raw. Cut
# those corners from the region, in the same notation as the model.

# %%
oven = od.Region(
    {"heat": (-1, 1), "time": (-1, 1)},
    constraints=["heat + time <= 1", "heat + time >= -1.5"],
)
baking = od.Model.glm("heat * time + I(heat^2) + I(time^2)")
od.Problem(baking, oven).solve().plot()

# %% [markdown]
# ## Mixtures
#
# The shares of a blend sum to 1, which is one more constraint. Scheffé's quadratic model has no
# intercept and no squares.

# %%
blend = od.Region(
    {"oil": (0, 1), "wax": (0, 1), "water": (0, 0.6)},
    constraints=["oil + wax + water == 1"],
)
cream = od.Model.glm("0 + (oil + wax + water)^2")
od.Problem(cream, blend).solve().plot()

# %% [markdown]
# ## The catalogue
#
# Common models are ready made in `optdesign.models`, and `models.catalogue()` lists them. Each is
# an ordinary `Model`. Here we want only the ED50 and the steepness of a sigmoid Emax curve.

# %%
emax = od.models.sigmoid_emax()
print(emax)
guess = {"e0": 0, "emax": 1, "ed50": 25, "h": 2}
shape = od.criteria.Ds(["ed50", "h"])
print(od.Problem(emax, {"dose": (0, 150)}, guess, criterion=shape).solve().design)

# %% [markdown]
# For models given by differential equations, see the vignette on pharmacokinetics.
