# %% [markdown]
# # When the parameters are uncertain
#
# A locally optimal design needs the very values that the experiment is meant to find. Often you
# can give only a range for each. What is "best" then depends on your attitude to risk.
#
# | Attitude | `theta` | What is minimised over the box |
# |---|---|---|
# | pessimistic | `od.Minimax(box)` | the largest loss |
# | partly optimistic | `od.Hurwicz(box, optimism=α)` | (1 − α) × largest + α × smallest loss |
# | wary of regret | `od.Regret(box)` | the largest excess over the best loss at the same values |
#
# We solve the two examples of Li and Coster (2022), "Improved particle swarm optimization
# algorithms for optimal designs with various decision criteria", under their five criteria. The
# loss is −log det M throughout. The function below solves each problem, and evaluates the design
# that the paper prints for it with the same search for the worst case.

# %%
import numpy as np
import pandas as pd

import optdesign as od


def solve_five(model: od.Model, region: dict, box: dict, printed: dict) -> dict[str, od.Result]:
    attitudes = {
        "pessimistic": od.Minimax(box),
        "optimism 0.3": od.Hurwicz(box, optimism=0.3),
        "optimism 0.5": od.Hurwicz(box, optimism=0.5),
        "optimism 0.7": od.Hurwicz(box, optimism=0.7),
        "regret": od.Regret(box),
    }
    results, rows = {}, {}
    for name, theta in attitudes.items():
        problem = od.Problem(model, region, theta)
        printed_loss, points, weights = printed[name]
        theirs = problem.loss(od.Design({"x": points}, weights))
        ours = results[name] = problem.solve()
        rows[name] = {
            ("paper", "printed loss"): printed_loss,
            ("paper", "true loss"): theirs,
            ("paper", "efficiency"): np.exp((ours.loss - theirs) / len(model.parameters)),
            ("optdesign", "loss"): ours.loss,
            ("optdesign", "bound"): np.floor(ours.certificate.efficiency_bound * 1e4) / 1e4,
            ("optdesign", "points"): len(ours.design.weights),
        }
    print(pd.DataFrame.from_dict(rows, orient="index").round(4))
    return results


# %% [markdown]
# ## The Michaelis-Menten model
#
# The printed losses, points and weights are those of the paper's Table 5.

# %%
enzyme = od.Model("a * x / (b + x)", factors=["x"])
table_5 = {
    "pessimistic": (8.9996, [50.1889, 200], [0.5007, 0.4993]),
    "optimism 0.3": (7.5770, [118.1915, 200], [0.1648, 0.8352]),
    "optimism 0.5": (6.1237, [91.5995, 200], [0.2158, 0.7842]),
    "optimism 0.7": (5.6371, [28.9594, 200], [0.5140, 0.4860]),
    "regret": (7.7660, [39.5151, 200], [0.5648, 0.4352]),
}
found = solve_five(enzyme, {"x": (0, 200)}, {"a": (50, 100), "b": (100, 150)}, table_5)

# %% [markdown]
# Read the table along its rows, since each criterion has a scale of its own. "True loss" is the
# criterion evaluated at the printed design, and "efficiency" compares that design with ours.
# "Bound" is a lower bound on the efficiency of ours against any design at all. The printed losses
# are not those of the printed designs, and the designs can be improved. It pays to check a design
# apart from the search that found it.
#
# The Hurwicz criterion is not convex. Its bound is true but can be loose, so a bound short of 1
# does not mean that a better design exists.
#
# In this model the attitude hardly matters. It only nudges the lower concentration:

# %%
for name, result in found.items():
    print(f"{name:13}", result.design.points["x"].round(1).tolist(), result.design.weights.round(3))

# %% [markdown]
# ## The logistic model
#
# Here it matters a great deal. The curve may be steep, and its midpoint `a` may lie anywhere in a
# wide range, so a dose chosen for one midpoint can be useless for another. The printed figures are
# those of Table 6.

# %%
logistic = od.Model("1 / (1 + exp(-b * (x - a)))", factors=["x"], family="binomial")
region = {"x": (-1, 4)}
box = {"a": (0, 2.5), "b": (1, 3)}
table_6 = {
    "pessimistic": (4.1104, [-0.3384, 1.0064, 1.6533, 2.6503], [0.2324, 0.2572, 0.2358, 0.2746]),
    "optimism 0.3": (3.6436, [2.5594, 1.6075, 2.2055, -0.2563], [0.1816, 0.3006, 0.1527, 0.3651]),
    "optimism 0.5": (3.4405, [-0.4583, 0.6799, 0.0676, 2.28], [0.2393, 0.2459, 0.235, 0.2798]),
    "optimism 0.7": (3.3675, [0.0227, 0.5731, 0.3514, -0.4051], [0.2365, 0.2583, 0.2512, 0.254]),
    "regret": (3.3282, [0.6467, 1.4097, -0.2367, 0.5244], [0.2376, 0.2328, 0.2308, 0.2988]),
}
found = solve_five(logistic, region, box, table_6)

# %% [markdown]
# `verify` shows where a design falls short, with no need of a rival. The sensitivity function of
# the printed pessimistic design rises above zero, so that design is not optimal.

# %%
_, points, weights = table_6["pessimistic"]
found["pessimistic"].problem.verify(od.Design({"x": points}, weights)).plot()

# %% [markdown]
# A minimax design balances several worst cases at once. The certificate names them, with the
# weights under which the averaged sensitivity function stays at or below zero.

# %%
print(found["pessimistic"].certificate.worst_cases.round(3))
found["pessimistic"].plot()

# %% [markdown]
# ## A Bayesian design
#
# To do well on average instead, give a prior. A pair stands for a uniform distribution; frozen
# SciPy distributions and tables of draws serve too.

# %%
bayes = od.Problem(logistic, region, od.Bayes(box)).solve()
print(bayes)

# %% [markdown]
# ## What does the insurance cost?
#
# Take the steepest curve in the box, and let its midpoint vary. At each midpoint we compare the
# designs with the one that you would have chosen, had you known it.

# %%
local = od.Problem(logistic, region, {"a": 1.25, "b": 3})
designs = {
    "local": local.solve(),
    "minimax": found["pessimistic"],
    "regret": found["regret"],
    "Bayesian": bayes,
}
local.plot_efficiency(designs, over={"a": (0, 2.5)})

# %% [markdown]
# The local design is perfect where its guess is right and poor at the ends. The others give up
# the peak to raise the ends. The minimax and regret curves lie on top of each other: their worst
# cases all have the steepest slope, and at one slope the best loss is the same for every midpoint.
#
# Regret is the criterion that makes the lowest efficiency over the whole box as high as possible:

# %%
comparison = found["regret"].problem.compare(designs)
print(comparison.table[["support", "worst_efficiency"]].round(3))
found["regret"].plot_efficiency()
