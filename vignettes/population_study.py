# %% [markdown]
# # A population study with few samples
#
# A drug is taken as a tablet every 12 hours for two days. Children may clear it more slowly than
# adults. Each subject can give three blood samples. When should they be taken, and how many
# subjects does it take to show the difference?
#
# ## One subject, and then many
#
# The tablets are doses into the gut. A child's clearance is `ratio` times an adult's.

# %%
import optdesign as od

subject = od.Model.ode(
    states={"gut": "-ka * gut", "body": "ka * gut - cl * ratio^child / v * body"},
    initial={"gut": 0, "body": 0},
    observe="conc ~ body / v",
    factors=["t", "child"],
    doses=[od.Dose("gut", 100, every=12, count=4)],
)
model = subject.population(random={"cl": 0.06, "v": 0.04, "ka": 0.1}, error={"proportional": 0.02})
guess = {"ka": 0.8, "cl": 4, "ratio": 0.8, "v": 50}

# %% [markdown]
# ## The design
#
# The clinic can draw blood at eight times, and never twice at once from one subject. Children are
# hard to recruit, so they make up a third of the subjects at most. Four groups are manageable.

# %%
region = {
    "t": od.Samples(3, [0.5, 2, 4, 12, 37, 40, 48, 60], spacing=1),
    "child": od.Levels([0, 1]),
}
problem = od.Problem(model, region, guess, allocation=od.Share("child == 1", at_most=1 / 3))
study = problem.solve(n=48, support=4)
print(study)
study.plot()

# %% [markdown]
# The bound is proved over every schedule, in any number of groups.
#
# ## What it gives

# %%
print(study.estimates().round(3))

# %% [markdown]
# `rse` is the standard error in percent of the value. The variances are known less well than the
# curve, as is usual. Next, the power to tell `ratio` from 1, and the subjects needed for 90% in the
# same shares:

# %%
print(round(study.power("ratio", null=1), 3))
print(problem.sample_size("ratio", null=1, power=0.9, design=study).n)

# %% [markdown]
# ## Samples are never on time
#
# This is the efficiency that is left when each sample falls anywhere within a quarter of an hour of
# its time:

# %%
print(study.efficiency_in_windows(0.25).round(3))

# %% [markdown]
# ## The run sheet
#
# It has a row for each dose and each sample. `write_runs("study.csv", layout="nonmem")` writes it
# as a NONMEM data set.

# %%
sheet = study.design.runs()
print(sheet[sheet["subject"] == 1])
