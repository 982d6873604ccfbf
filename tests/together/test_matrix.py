"""Every pair of features, and a sample of triples, either works or is refused by the table.

A feature is one entry of `PARTS`: how it changes a small study, what it declares to the table of
combinations, and the rule that a design must then keep. One test fails for as long as a public
class or a declared feature has no entry, so a new feature meets all the others.
"""

import itertools
import random
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, get_args

import matplotlib.pyplot as plt
import numpy as np
import pytest

import optdesign as od
from optdesign.allocation.rules import Rule
from optdesign.combinations import REFUSALS, Feature, refusal
from optdesign.criteria.base import Criterion
from optdesign.structure.kinds import Kind
from optdesign.uncertainty.base import Uncertainty

pytestmark = pytest.mark.filterwarnings(
    "ignore::optdesign.ConvergenceWarning",
    "ignore:.*(whole plots|blocks|stay as they were|outside its range)",
)

F, C = Feature, od.criteria
TIMES = [0.25, 0.5, 1, 1.5, 2, 2.5, 3, 4, 5]
CURVE, RIVAL = "a*t/(b + t) + d*z", "u*t + d*z"
SLACK = 1e-7  # of a share, which is a sum of rounded weights


@dataclass
class Study:
    """What a user types. Each part sets some of it."""

    mean: object = CURVE
    rival: object = RIVAL
    family: dict = field(default_factory=dict)
    guess: dict = field(default_factory=lambda: {"a": 2, "b": 1, "d": 0.3})
    population: dict | None = None
    samples: bool = False
    times: object = tuple(TIMES)
    constraints: tuple = ()
    uncertainty: Callable | None = None
    criterion: Callable = lambda study: "D"
    joined: Callable | None = None
    structure: object = None
    rules: tuple = ()
    existing: bool = False
    prior: dict | None = None
    n: object = None
    options: dict = field(default_factory=dict)

    def model(self, mean):
        return od.Model(mean, factors=["t", "z"], **self.family)

    def member(self, scale, **shared):
        model, guess = self.model(self.mean), self.guess | {"b": scale}
        model = model.population(**self.population) if self.population else model
        times = self.times if len(self.times) == 2 else list(self.times)
        region = {"t": od.Samples(2, times) if self.samples else times}
        if not isinstance(self.structure, od.Units):
            one = isinstance(self.structure, od.Correlated) and len(times) == 2
            region["z"] = 1 if one else od.Levels([0, 1])
            guess, model = (guess, model) if not one else self.without_z(guess)
        box = guess | {"b": (0.8 * scale, 1.2 * scale)}
        return od.Problem(
            model,
            od.Region(region, self.constraints),
            self.uncertainty(box) if self.uncertainty else guess,
            criterion=self.criterion(self),
            structure=self.structure,
            prior_information=self.prior,
            **shared,
        )

    def without_z(self, guess):
        """Correlated runs on an interval have no other factor that varies."""
        rest = {name: value for name, value in guess.items() if name != "d"}
        return rest, od.Model(self.mean, factors=["t", "z"], constants={"d": 0}, **self.family)

    def problem(self):
        grouped = self.samples or isinstance(self.structure, od.Sequences | od.ChoiceSets)
        made = {"t": [(1, 2), (1, 3)] if grouped else [1, 3], "z": [0, 1]}
        rules = [rule("z_1" if self.is_choice else "z") for rule in self.rules]
        shared = {"allocation": rules, "existing": od.Design(made) if self.existing else None}
        if self.joined:
            return self.joined({"one": self.member(1), "two": self.member(1.5)}, **shared)
        return self.member(1, **shared)

    @property
    def is_choice(self):
        return isinstance(self.structure, od.ChoiceSets)

    def size(self):
        if any(isinstance(rule("z"), od.Budget) for rule in self.rules):
            return self.n and "auto"
        if isinstance(self.structure, od.Correlated):
            return 6
        return self.n if isinstance(self.structure, od.Sequences | od.ChoiceSets | None) else None


class Part(NamedTuple):
    """Two parts of one `slot` are alternatives. `keeps` reads a table of points and shares."""

    slot: str
    sets: dict
    declares: frozenset
    covers: type | None
    keeps: Callable | None
    use: Callable | None


def part(slot, *declares, covers=None, keeps=None, use=None, **sets):
    return Part(slot, sets, frozenset(declares), covers, keeps, use)


def criterion(make, *declares, covers=None):
    return part("criterion", *declares, covers=covers, criterion=make)


def structure(kind, *declares, keeps=None):
    covers = type(kind[0] if isinstance(kind, list) else kind)
    return part("structure", F.STRUCTURE, *declares, covers=covers, keeps=keeps, structure=kind)


def rule(given, *declares, keeps, **more):
    """It is `given` for the name of z, which in a choice set is that of the first alternative."""
    kind = type(given("z"))
    return part(
        kind.__name__, F.ALLOCATION, *declares, covers=kind, keeps=keeps, rules=(given,), **more
    )


def first_z(runs):
    return runs["z"].map(lambda cell: np.ravel(cell)[0])


def holds_no_profile_twice(runs, study):
    return all(
        len({*zip(t, z, strict=True)}) == 2 for t, z in zip(runs["t"], runs["z"], strict=True)
    )


def use(call, *declares, n=12):
    return part("use", *declares, use=call, n=n)


def times_of(runs):
    return np.array([np.ravel(cell) for cell in runs["t"]], float)


def shares(runs, study):
    """Of each setting, whatever its block. A unit's covariate is no part of the setting."""
    given = isinstance(study.structure, od.Units)
    return runs.groupby(["t"] if given else ["t", "z"])["share"].sum()


def spaced(runs, study):
    settings = shares(runs, study).index.get_level_values("t")
    return np.diff(np.sort(settings)).min() > 0.4 - 1e-9


def rival(study):
    return C.T(study.model(study.rival), {"u": (0.01, 5), "d": (-3, 3)})


def target(study):
    return "one: b" if study.joined else "b"


def saved(result, study, folder):
    result.save(folder / "result.json")
    assert od.load(folder / "result.json").summary() == result.summary()


def verified(result, study, folder):
    assert result.problem.verify(result.design).loss == pytest.approx(result.loss, 1e-4, 1e-6)


def sheet(result, study, folder):
    result.design.write_runs(folder / "runs.csv")
    again = result.problem.loss(od.Design.read(folder / "runs.csv"))
    assert again == pytest.approx(result.loss, 1e-4, 1e-6)


def simulated(result, study, folder, later=None):
    n, normal = int(result.design.counts.sum()), not (study.family or study.population)
    options = ({"sigma": 0.02} if normal else {}) | (
        {} if later is None else {"stages": [n, *later]}
    )
    try:
        found = od.simulate(result.problem, result, replicates=2, **options)
    except od.OptDesignError as error:
        # A design for one target need not determine the whole model, as its summary says.
        if "cannot estimate" in str(error) and np.isinf(result.estimates()["se"]).any():
            return
        raise
    assert found.allocation.sum() == pytest.approx(n + sum(later or ()))


def results_of(result, study):
    """Its run sheet, filled in with responses that are not far from the guess."""
    sheet = result.design.runs().assign(noise=lambda table: np.sin(7.0 * table.index))
    model = study.model(study.mean)
    if study.is_choice:
        return sheet.assign(y=20 + (10 * sheet["noise"]).round())
    if model.family in ("binomial", "cumulative"):
        return sheet.assign(y=(sheet["noise"] > 0) + (model.family == "cumulative"))
    means = np.reshape(model.predict(sheet, study.guess), (len(sheet), -1))
    noisy = np.abs(means + 0.02 * sheet[["noise"]].to_numpy())
    return sheet.assign(**dict(zip(model.responses, noisy.T, strict=True))).drop(columns="noise")


def learnt(result, study, folder):
    following = result.problem.after(results_of(result, study))
    assert following.existing.counts.sum() >= result.design.counts.sum()


def in_stages(result, study, folder):
    has_room = not isinstance(study.structure, od.Correlated)  # which has used up its times
    simulated(result, study, folder, [int(result.design.counts.sum())] * has_room)


AT = {"factor": "t", "at": {"z": 0}}
SHARED = F.SHARED_ERRORS, F.RANDOM_BLOCKS
SPREAD = {"random": {"a": 0.1}, "error": {"additive": 0.05}}
PARTS = {
    "logistic": part("response", family={"family": "binomial", "link": "logit"}),
    "responses": part("response", mean=[CURVE, "a*exp(-b*t)"], rival=[RIVAL, "u/t"]),
    "ordinal": part(
        "response",
        F.VECTOR_RESPONSE,
        mean=[f"{CURVE} - 2", CURVE],
        rival=[f"{RIVAL} - 2", RIVAL],
        family={"family": "cumulative"},
    ),
    "survival": part("response", F.VECTOR_RESPONSE, family={"family": "exponential", "censor": 1}),
    "sd": part("response", F.VECTOR_RESPONSE, F.MODELLED_SD, family={"sd": "0.1 + 0.05*t"}),
    "population": part("response", F.POPULATION, population=SPREAD, samples=True),
    "censored": part(
        "response",
        F.POPULATION,
        F.CENSORED_POPULATION,
        population=SPREAD | {"quantification_limit": 0.3},
        samples=True,
    ),
    "batches": part("samples", F.BATCHES, samples=True),
    "interval": part("region", F.INTERVAL, times=(0.25, 5)),
    "constraint": part(
        "constraint", constraints=("t <= 4.5",), keeps=lambda runs, _: times_of(runs).max() <= 4.5
    ),
    "average": part("several", F.SEVERAL_MODELS, joined=od.Problem.average),
    "maximin": part("several", F.SEVERAL_MODELS, joined=od.Problem.maximin),
    "Bayes": part("theta", covers=od.Bayes, uncertainty=od.Bayes),
    "Minimax": part("theta", covers=od.Minimax, uncertainty=od.Minimax),
    "Regret": part("theta", F.REGRET, covers=od.Regret, uncertainty=od.Regret),
    "Hurwicz": part(
        "theta", F.HURWICZ, covers=od.Hurwicz, uncertainty=lambda b: od.Hurwicz(b, 0.3)
    ),
    "E": criterion(lambda _: "E"),
    "Phi": criterion(lambda _: C.Phi(2), covers=C.Phi),
    "I": criterion(lambda _: C.I(), covers=C.I),
    "G": criterion(lambda _: C.G(), covers=C.G),
    "C": criterion(lambda _: C.C("b"), covers=C.C),
    "L": criterion(lambda _: C.L(["a", "a*b"]), covers=C.L),
    "Ds": criterion(lambda _: C.Ds(["a", "b"]), covers=C.Ds),
    "ED": criterion(lambda _: C.ED(0.5, **AT), covers=C.ED),
    "TD": criterion(lambda _: C.TD(0.02, **AT), covers=C.TD),
    "Compound": criterion(lambda _: C.Compound([(1, "D"), (1, C.C("b"))]), covers=C.Compound),
    "Constrained": criterion(
        lambda _: C.Constrained(C.C("b"), [("D", 0.05)]), F.CONSTRAINED, covers=C.Constrained
    ),
    "T": criterion(rival, F.T, covers=C.T),
    "fixed": structure(od.Blocks([4, 4]), F.SHARED_ERRORS),
    "split": structure(
        od.Blocks([2] * 4, 1, ["z"]),
        *SHARED,
        keeps=lambda runs, _: runs.groupby("block")["z"].nunique().max() == 1,
    ),
    "crossed": structure(
        od.Crossed(od.Blocks([4, 4], name="row"), od.Blocks([2] * 4, 1, name="column")),
        *SHARED,
        keeps=lambda runs, _: len(runs.groupby(["row", "column"])) == 8,
    ),
    "correlated": structure(
        od.Correlated("t", rate=2),
        F.SHARED_ERRORS,
        F.CORRELATED,
        keeps=lambda runs, study: (
            len({*runs["t"], *[1, 3] * study.existing}) == 6 + 2 * study.existing
        ),
    ),
    "units": structure(
        od.Units({"z": [0, 0, 0, 0.5, 1, 1, 1]}),
        F.UNITS,
        keeps=lambda runs, _: sorted(runs["z"].repeat(runs["count"])) == [0, 0, 0, 0.5, 1, 1, 1],
    ),
    "sequences": part(
        "structure",
        F.SEQUENCES,
        covers=od.Sequences,
        structure=od.Sequences("visit", [1, 2], rising="t", variance_ratio=0.3, dropout=0.1),
        keeps=lambda runs, _: (np.diff(times_of(runs)) >= 0).all(),
    ),
    "choices": part(
        "structure",
        F.CHOICES,
        covers=od.ChoiceSets,
        structure=od.ChoiceSets(2),
        family={"family": "choice"},
        keeps=holds_no_profile_twice,
    ),
    "Share": rule(
        lambda z: od.Share(f"{z} == 1", at_least=0.4),
        keeps=lambda runs, _: runs.loc[first_z(runs) == 1, "share"].sum() >= 0.4 - SLACK,
    ),
    "Cap": rule(
        lambda _: od.Cap(0.3),
        F.CAP,
        keeps=lambda runs, study: shares(runs, study).max() <= 0.3 + SLACK,
    ),
    "Budget": rule(
        lambda z: od.Budget(f"1 + 2*{z}", 24),
        F.BUDGET,
        keeps=lambda runs, _: "count" not in runs or runs["count"] @ (1 + 2 * first_z(runs)) <= 24,
    ),
    "existing": part("existing", existing=True, n=12),
    "prior": part("prior", F.PRIOR, prior={"a": 2}, n=12),
    "exact": part("n", n=12),
    "support": part(
        "support",
        F.SUPPORT,
        options={"support": 4},
        keeps=lambda runs, study: len(shares(runs, study)) <= 4,
    ),
    "replicates": part(
        "replicates",
        F.MAX_REPLICATES,
        n=12,
        options={"max_replicates": 3},
        keeps=lambda runs, study: shares(runs, study).max() * runs["count"].sum() <= 3 + SLACK,
    ),
    "spacing": part(
        "replicates",
        F.SPACING,
        F.MAX_REPLICATES,
        n=8,
        options={"spacing": {"t": 0.4}, "max_replicates": 2},
        keeps=spaced,
    ),
    "swarm": part("method", options={"method": "pso-s"}),
    "summary": use(lambda result, *_: result.summary(), n=None),
    "plot": use(lambda result, *_: plt.close(np.ravel(result.plot())[0].figure), n=None),
    "report": use(lambda result, _, folder: result.report(folder / "report.html"), n=None),
    "save": use(saved, n=None),
    "verify": use(verified, n=None),
    "sheet": use(sheet),
    "power": use(lambda result, study, _: result.power(target(study))),
    "simulate": use(simulated, F.SIMULATE),
    "after": use(learnt, F.FIT),
    "stages": use(in_stages, F.SIMULATE, F.STAGES),
    "sensitivity": use(lambda result, *_: result.sensitivity(result.design.points), F.SENSITIVITY),
    "size": use(
        lambda result, study, _: result.problem.sample_size(target(study), design=result),
        F.SAMPLE_SIZE,
        F.REPEATED_DESIGN,
    ),
    "by n": use(lambda result, *_: result.problem.efficiency_by_n([10]), F.EFFICIENCY_BY_N),
    "across": use(
        lambda result, *_: result.problem.efficiency_across(result, {"b": [0.9, 1.1]}),
        F.EFFICIENCY_ACROSS,
    ),
}
SENSELESS = [
    ({"ED", "TD"}, {"responses", "ordinal"}),  # a target dose belongs to one mean
    ({"T"}, {"power", "size"}),  # its target is a lack of fit, and no parameter
    ({"batches"}, {"population", "censored"}),
    ({"choices"}, {name for name, each in PARTS.items() if each.slot == "response"}),  # it is one
]


def together(count):
    for names in itertools.combinations(PARTS, count):
        distinct = len({PARTS[name].slot for name in names}) == count
        if distinct and not any(a & {*names} and b & {*names} for a, b in SENSELESS):
            yield names


def declared(names):
    """Some features arise only where two others meet."""
    found = set().union(*(PARTS[name].declares for name in names))
    arising = {
        F.REPLICATES_ON_INTERVAL: {F.MAX_REPLICATES, F.INTERVAL} <= found,
        F.VECTORS_IN_RANDOM_BLOCKS: F.VECTOR_RESPONSE in found
        and found & {F.RANDOM_BLOCKS, F.SEQUENCES},
        F.CORRELATED_COUNTS: {"logistic", "correlated"} <= {*names},
    }
    return found | {feature for feature, arises in arising.items() if arises}


def carry_out(names, folder):
    study, parts = Study(), [PARTS[name] for name in names]
    for key, value in (item for each in parts for item in each.sets.items()):
        now = getattr(study, key)
        if key in ("rules", "options"):
            value = now + value if key == "rules" else now | value
        setattr(study, key, min(filter(None, (now, value)), default=None) if key == "n" else value)
    result = study.problem().solve(study.size(), time_limit=20, **study.options)
    runs = result.design.to_frame().assign(share=result.design.weights)
    assert np.isfinite(result.loss)
    assert not result.certificate.efficiency_bound > 1
    assert 0.25 <= times_of(runs).min() <= times_of(runs).max() <= 5
    assert len(study.times) == 2 or set(times_of(runs).flat) <= set(TIMES)
    assert not isinstance(study.size(), int) or runs["count"].sum() == study.size()
    for each in parts:
        assert each.keeps is None or each.keeps(runs, study)
        if each.use is not None:
            each.use(result, study, folder)


def check(names, folder):
    features = declared(names)
    if refusal(features) is None:
        return carry_out(names, folder)
    with pytest.raises(od.OptDesignError) as caught:
        carry_out(names, folder)
    rows = (row for row in REFUSALS if features & {*row.these} and features & {*row.those})
    assert any(row.why in str(caught.value) for row in rows)


def test_every_feature_and_every_public_part_has_an_entry():
    assert declared(PARTS) == set(Feature)
    public = [getattr(module, name) for module in (od, C) for name in module.__all__]
    kinds = (Criterion, Uncertainty, od.Blocks, *get_args(Rule), *get_args(Kind)[1:])
    wanted = {each for each in public if isinstance(each, type) and issubclass(each, kinds)}
    assert wanted - {each.covers for each in PARTS.values()} == set()


PAIRS = [  # all of them take two minutes, so most wait for the slow tests
    pytest.param(names, marks=[pytest.mark.slow] * bool(place % 7))
    for place, names in enumerate(together(2))
]


@pytest.mark.parametrize("names", PAIRS, ids=" + ".join)
def test_a_pair(names, tmp_path):
    check(names, tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("names", random.Random(0).sample(list(together(3)), 150), ids=" + ".join)
def test_a_triple(names, tmp_path):
    check(names, tmp_path)
