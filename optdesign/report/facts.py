"""All that summaries and reports say, as plain records. `result/` and `analysis/` fill them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import pandas as pd

from optdesign._util.arrays import Array
from optdesign.allocation.rules import Rule
from optdesign.certificate.certificate import Certificate
from optdesign.criteria import T
from optdesign.design import Design
from optdesign.diagnostics.freedom import Freedom
from optdesign.information.prior import PriorInformation
from optdesign.notes import Note
from optdesign.region import Region
from optdesign.region.schedules import sampled_factor
from optdesign.report.formats.blocks import Attachment, Block
from optdesign.structure import Blocks, ChoiceSets, Correlated, Crossed, Sequences, Units
from optdesign.symbolic import Model
from optdesign.symbolic.model import population_of
from optdesign.tables.long_form import LongForm


class ModelFacts(NamedTuple):
    """One model that may be true, or one member of an average."""

    model: Model
    kind: str
    """How its parameter values are treated, such as "locally" or "minimax"."""
    values: str
    criterion: str
    loss: str
    rivals: tuple[T, ...]


@dataclass(frozen=True)
class ProblemFacts:
    """What was asked."""

    own: ModelFacts
    members: Mapping[str, ModelFacts]
    """Those of an average or a maximin, by name."""
    models: Mapping[str, ModelFacts]
    """Each model that may be true, however the averages are nested; a lone one has no name."""
    region: Region
    purpose: str
    stance: str
    loss_meaning: str
    existing: Design | None
    prior: PriorInformation | None
    rules: Sequence[Rule]
    structure: Sequence[Blocks | Crossed | Correlated | Units | Sequences | ChoiceSets]
    form: LongForm | None
    """That of the run sheet, if a run is a sequence or a choice set."""
    block_columns: Sequence[str]
    is_allocated: bool
    """Whether there are rules on the weights, or limits on efficiencies."""
    has_budget: bool
    has_values: bool
    values_vary: bool
    has_worst_cases: bool

    @property
    def existing_runs(self) -> int:
        """The number of existing runs."""
        counts = None if self.existing is None else self.existing.counts
        return 0 if counts is None else int(counts.sum())

    @property
    def has_layout(self) -> bool:
        """Whether a structure ties the runs to one another."""
        return bool(self.structure) and self.form is None

    @property
    def unit(self) -> str:
        """What one run is: a run, a subject, a batch, a cluster or a choice set."""
        if self.form is not None:
            return self.form.noun
        if any(population_of(each.model) for each in self.models.values()):
            return "subject"
        return "batch" if sampled_factor(self.region) else "run"

    @property
    def units(self) -> str:
        """The same in the plural."""
        return "batches" if self.unit == "batch" else f"{self.unit}s"

    @property
    def has_rival(self) -> bool:
        """Whether some criterion is T."""
        return any(each.rivals for each in self.models.values())


@dataclass(frozen=True)
class Facts:
    """A result, without anything that takes work to find."""

    problem: ProblemFacts
    design: Design
    n: float | None
    loss: float
    converged: bool
    certificate: Certificate
    notes: tuple[Note, ...]
    origin: Literal["solve", "verify", "evaluate"]
    has_bound: bool
    """Whether any bound is known for designs of its kind, and was sought."""
    restrictions: Mapping[str, Any]
    """Those among the arguments of its `solve`, which any further search must keep too."""


class Precision(NamedTuple):
    """What a design delivers for a σ and a number of new runs; without that, for each run."""

    sigma: float
    runs: float | None
    estimates: pd.DataFrame
    covariance: pd.DataFrame
    freedom: Mapping[str, Freedom]
    """By model, where it has such a count."""
    shrinkage: pd.DataFrame | None
    foregone: Mapping[int, float]
    """The choice sets in which one alternative is nearly certain, with its chance."""


class UnderEach(NamedTuple):
    """How a design fares under each of several models or criteria, and against each rival."""

    efficiencies: pd.DataFrame | None
    rival_fits: Mapping[str, tuple[dict[str, float], dict[str, float] | None]]
    """The rival's best values, and the true ones that it fits if those vary."""


class DesignReport(NamedTuple):
    """All that a report says of one design."""

    facts: Facts
    precision: Precision
    power: pd.Series | None
    """By term, where a reader would test each against 0."""
    off_centre: bool
    """Whether an R formula has products of numbers in real units, whose middle is not 0."""
    fragile: bool
    """Whether it is singular, and estimates its target only at the guess."""


class Reproduction(NamedTuple):
    """Python that repeats the work, the files that it reads, and what it cannot spell."""

    code: str
    attachments: Sequence[Attachment]
    gaps: Sequence[str]
    first_dialect: bool
    versions: str
    caveat: str


Figures = Mapping[str, Block]
"""The pictures of a report by name. A paragraph takes the place of one that was not drawn."""


class StratumFacts(NamedTuple):
    """One set of blocks in a fit. Fixed ones have no `ratio`."""

    name: str
    blocks: int
    ratio: float | None
    estimated: bool
    """Whether the data say anything of that; if not, it is the planned one."""


@dataclass(frozen=True)
class FitFacts:
    """What the data have shown."""

    model: Model
    responses: Sequence[str]
    """As they were read, which may be other columns than the model names."""
    runs: float
    points: int
    estimates: pd.DataFrame
    anova: pd.DataFrame
    sigma: float | None
    """None where the mean fixes the variance."""
    spare: float
    variances: Mapping[str, float]
    aic: float
    r_squared: float
    uncentred: bool
    """Whether that compares the fit with 0, and not with the mean."""
    strata: Sequence[StratumFacts]
    correlated: bool
    held: Sequence[str]
    """The parameters that have ended on a bound."""
    unit: str
    """What shares a random effect: a block, or under `Sequences` a subject or a cluster."""


class Profile(NamedTuple):
    """One mean along one factor, with the other factors held, and the data adjusted to those."""

    factor: str
    response: str
    labels: Sequence[str]
    """Those of a categorical factor, whose codes are then the x."""
    x: Array
    curves: Array
    """The mean, and the ends of its interval (3, x)."""
    data: Array
    """Their x and y (2, rows)."""


@dataclass(frozen=True)
class ProtocolFacts:
    """A planned contrast test."""

    models: Mapping[str, ModelValues]
    design: Design
    alpha: float
    direction: int
    sigma: float | None
    """None where the mean fixes the variance."""
    df: float
    critical_value: float
    contrasts: pd.DataFrame
    powers: pd.Series
    weights: pd.Series
    efficiencies: pd.Series


class ModelValues(NamedTuple):
    """A candidate curve."""

    model: Model
    theta: Mapping[str, float]


@dataclass(frozen=True)
class TrialFacts:
    """A trial that has been analysed by a contrast test."""

    alpha: float
    direction: int
    df: float
    critical_value: float
    covariates: Sequence[str]
    dispersion: float | None
    """As estimated, for the negative binomial."""
    arms: pd.DataFrame
    tests: pd.DataFrame
    models: pd.DataFrame
    estimates: Mapping[str, Mapping[str, float]]
    effect: float | None
    target_dose: pd.Series
    draws: int
    doubts: Sequence[str]
