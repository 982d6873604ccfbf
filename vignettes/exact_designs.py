# %% [markdown]
# # Designs of whole runs
#
# An approximate design gives each point a share of the runs. A real experiment has a number of
# them. How much is lost on the way, and how many runs are enough?
#
# ## Exact against approximate
#
# Take a full quadratic surface in two factors. It is linear in its parameters, so it needs no
# guess of them.

# %%
import optdesign as od

surface = od.Model.glm("x1 * x2 + I(x1^2) + I(x2^2)")
square = {"x1": (-1, 1), "x2": (-1, 1)}
problem = od.Problem(surface, square)
ideal = problem.solve()
print(ideal.design)

# %% [markdown]
# With many runs, `ideal.design.round(n)` turns these weights into counts at little cost. With few,
# it is better to search among exact designs, whose points are free to move. Give `solve` the
# number of runs.

# %%
seven = problem.solve(n=7)
print(seven)

# %% [markdown]
# The bound of an exact design is measured against the approximate optimum, which whole runs can
# seldom reach. So a bound short of 1 does not mean that a better design of this size exists.
#
# On a list of levels that can be settled. Here branch and bound proves that no seven runs on three
# levels of each factor do better:

# %%
grid = dict.fromkeys(square, od.Levels.between(-1, 1, step=1))
print(od.Problem(surface, grid).solve(n=7).certificate.exact_bound)

# %% [markdown]
# ## Efficiency against the number of runs

# %%
curve = problem.efficiency_by_n(range(6, 15))
curve.plot()

# %% [markdown]
# Rounding needs a run for each point of the approximate design, so its curve starts later.
# Efficiency is per run, and need not rise with their number: some sizes fit the ideal weights
# better than others.
#
# ## How many runs?
#
# Suppose that the noise has a standard deviation of 2, and you want the interaction to a standard
# error of 0.75.

# %%
size = problem.sample_size("x1:x2", standard_error=0.75, sigma=2)
print(size)
print(size.result.design)

# %% [markdown]
# ## Runs that must be apart
#
# Optimal designs like to repeat points. You cannot always do so: two samples from one flask must
# be some minutes apart. `spacing` sets the least distance between runs.

# %%
decay = od.Model("a * exp(-k * t)", factors=["t"])
flask = od.Problem(decay, {"t": (0, 60)}, {"a": 10, "k": 0.05})
schedules = {"free": flask.solve(n=6), "3 min apart": flask.solve(n=6, spacing={"t": 3})}
flask.compare(schedules).plot()

# %% [markdown]
# ## Runs that you have already made
#
# You began with a two-level factorial and two centre points, and found curvature. Those runs
# cannot tell the two squared terms apart. Which four should you add?

# %%
made = od.Design({"x1": [-1, -1, 1, 1, 0, 0], "x2": [-1, 1, -1, 1, 0, 0]})
print("Loss of the runs made:", problem.loss(made))
print(od.Problem(surface, square, existing=made).solve(n=4).design)

# %% [markdown]
# The design lists only the new runs, chosen to make the whole experiment as good as it can be.
#
# ## A six-run logistic design from the literature
#
# Zhang, Wong and Tan (2020, *Memetic Computing* 12(3), section 5.4) seek six runs for a quadratic
# logistic model in two factors. They report that an earlier design, by Lall and others (2018), is
# only 72% as efficient as theirs. Both designs are given here as they print them.

# %%
published = {
    "Lall": od.Design({"x1": [-1, 1, -1, 0.06, 1, 0.14], "x2": [1, -1, -0.7, 0.07, -0.03, 1]}),
    "Zhang": od.Design({"x1": [-1, -1, -0.06, 0.37, 0.61, 0.71], "x2": [1, -1, -1, 1, 1, 0]}),
}
theta = {"b0": -1, "b1": 2, "b2": 0.5, "b3": 2, "b4": 0.1, "b5": 0.01}

# %% [markdown]
# The paper lists the six coefficients, but not the term that each belongs to. We try the two
# natural orders.

# %%
for predictor in [
    "b0 + b1*x1 + b2*x2 + b3*x1^2 + b4*x2^2 + b5*x1*x2",
    "b0 + b1*x1 + b2*x1^2 + b3*x2 + b4*x2^2 + b5*x1*x2",
]:
    model = od.Model(predictor, factors=["x1", "x2"], family="binomial", link="logit")
    logistic = od.Problem(model, square, theta)
    comparison = logistic.compare({**published, "optdesign": logistic.solve(n=6)})
    print(predictor)
    print(comparison.table[["loss", "efficiency"]].round(4), end="\n\n")

# %% [markdown]
# In the second order the search finds Lall's design again, up to its rounding, which suggests that
# this is the order it was made for. In neither order is the later design the better of the two.
# On intervals an exact design is seldom proved the best of its size, so it is worth comparing every
# candidate on one stated model. Here are the three designs in the second order:

# %%
comparison.plot()
