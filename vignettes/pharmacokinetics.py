# %% [markdown]
# # When to draw blood
#
# A volunteer swallows 100 mg of a drug, and you may take eight samples in the next 24 hours. When?
#
# ## The model
#
# In the one-compartment model the drug is absorbed at the rate `ka` into a volume `v`, and
# eliminated at the rate `ke`. The dose is a constant: it is known, and not estimated. The values
# below are for illustration.

# %%
from scipy.stats import lognorm

import optdesign as od

oral = od.Model(
    "conc ~ dose * ka / (v * (ka - ke)) * (exp(-ke * t) - exp(-ka * t))",
    factors=["t"],
    constants={"dose": 100},
)
day = {"t": (0, 24)}
guess = {"ka": 1.5, "ke": 0.15, "v": 20}
problem = od.Problem(oral, day, guess)
best = problem.solve()
print(best.design)
best.plot()

# %% [markdown]
# There is one time for each parameter: on the rise, just after the peak, and in the decline.
#
# ## The same model as differential equations
#
# Many kinetic models have no closed form. Give the rates instead, and optdesign derives and
# integrates the equations of the gradient too. Here the two ways can be checked against each other.

# %%
system = od.Model.ode(
    states={"gut": "-ka * gut", "conc": "ka * gut / v - ke * conc"},
    initial={"gut": "dose", "conc": 0},
    observe="conc",
    time="t",
    factors=["t"],
    constants={"dose": 100},
)
integrated = od.Problem(system, day, guess).solve()
print(integrated.design)
print(f"Loss: {best.loss:.6f} in closed form, {integrated.loss:.6f} by integration")

# %% [markdown]
# ## If only the exposure matters
#
# The area under the curve (AUC) is a function of the parameters. `C` minimises its variance.

# %%
auc = od.criteria.C("dose / (v * ke)")
for_auc = od.Problem(oral, day, guess, criterion=auc)
narrow = for_auc.solve()
print(narrow.design)

# %% [markdown]
# This design has fewer times than the model has parameters. It estimates the AUC, but the curve
# cannot be fitted to its data, so it serves as a yardstick and not as a plan. A compound criterion
# keeps the model estimable and still favours the AUC.

# %%
both = od.criteria.Compound([(0.5, "D"), (0.5, auc)])
designs = {
    "D": best,
    "AUC": narrow,
    "compound": od.Problem(oral, day, guess, criterion=both).solve(),
}
efficiency = for_auc.compare(designs).table[["efficiency"]].add_suffix(" for AUC")
efficiency["efficiency for D"] = problem.compare(designs).table["efficiency"]
print(efficiency.round(3))

# %% [markdown]
# ## Uncertain rates, and samples that must be apart
#
# The rates are only roughly known, so we give each a lognormal prior. The volume only scales the
# curve and has no bearing on the times. The nurse needs half an hour between samples.

# %%
prior = od.Bayes({"ka": lognorm(0.4, scale=1.5), "ke": lognorm(0.2, scale=0.15), "v": 20})
study = od.Problem(oral, day, prior)
schedule = study.solve(n=8, spacing={"t": 0.5})
print(schedule.design.points["t"].round(2).tolist())

# %% [markdown]
# A protocol wants times that a clock can show. Round them to quarters of an hour, and see what that
# costs, beside a conventional schedule.

# %%
protocol = od.Design((schedule.design.points * 4).round() / 4)
conventional = od.Design({"t": [0.5, 1, 2, 4, 8, 12, 18, 24]})
comparison = study.compare({"best": schedule, "rounded": protocol, "conventional": conventional})
print(comparison.table[["loss", "efficiency"]].round(3))
comparison.plot()

# %% [markdown]
# ## Will eight samples do?
#
# The criteria rest on large-sample theory, and eight is not large. So simulate the study, with an
# assay error of 0.2 mg/l, and fit the model to each simulated set of data.

# %%
simulation = od.simulate(problem, protocol, replicates=300, sigma=0.2)
print(simulation.table.round(3))

# %% [markdown]
# The theory can be trusted where `empirical_se` is close to `predicted_se`, the bias is small
# beside both, and the 95% intervals cover the truth about as often as they claim.
#
# This plan is for the curve of one subject, with independent errors. optdesign has no random
# effects, so it does not design population studies.
