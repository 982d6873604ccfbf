"""A contrast test in plain text, and the sentences that its reports share."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from optdesign.report.facts import TrialFacts
from optdesign.report.text.summary import Summary

CORRECTED = (
    "In some arm every patient has the same outcome, so its estimate would be infinite. Half an "
    "event has been added to every arm, and for chances also half a non-event."
)
_NO_PLACEBO = (
    "No patient has the lowest dose, so success would show only that the doses differ. For an "
    "effect over placebo, require some there with od.Share(..., at_least=)."
)
_WIDTH = 88


def way(direction: int) -> str:
    """The verb for the direction in which the response is expected to go."""
    return "rises" if direction > 0 else "falls"


def distribution(df: float) -> str:
    """The joint distribution of the statistics, in words."""
    if np.isinf(df):
        return "the multivariate normal distribution"
    return f"the multivariate t distribution on {df:,.0f} degrees of freedom"


def inestimable(efficiencies: pd.Series) -> list[str]:
    """A warning, if an allocation has too few arms for the parameters of some curve."""
    if not len(lost := efficiencies.index[efficiencies == 0]):
        return []
    return [
        f"These arms can show an effect, but cannot estimate {', '.join(lost)}. To keep both, ask "
        "for a least Share of the patients on more doses."
    ]


def remarks_on_design(
    powers: pd.Series, efficiencies: pd.Series | None, has_placebo: bool
) -> list[str]:
    """The lines below a design that was found for its power."""
    lines = [f"Power: {_by_name(powers)}"]
    if efficiencies is not None:
        lines += [f"D-efficiency in estimating each curve: {_by_name(efficiencies)}"]
        lines += inestimable(efficiencies) + [_NO_PLACEBO] * (not has_placebo)
    return [textwrap.fill(line, _WIDTH, subsequent_indent="  ") for line in lines]


def _by_name(values: pd.Series) -> str:
    return ", ".join(f"{name} {value:.3f}" for name, value in values.items())


def without_estimate(names: Sequence[str]) -> str:
    """The warning on significant curves that could not be fitted."""
    return (
        f"The data cannot determine the parameters of {', '.join(names)}, so the average leaves "
        "that out. A curve needs as many doses as it has parameters, and one of your own may need "
        "bounds."
    )


def without_placebo(dose: float) -> str:
    """The remark on a trial whose effects are measured from a dose that nobody had."""
    return (
        f"Effects are measured from the dose {dose:g}, which no patient had. The curves are "
        "extrapolated to it, so any target dose is doubtful."
    )


def at_a_bound(held: Mapping[str, Sequence[str]]) -> str:
    """The remark on fits that their bounds have stopped."""
    listed = "; ".join(f"{', '.join(some)} of {name}" for name, some in held.items())
    return f"At a bound: {listed}. Trust the curve there, and not its single parameters."


def trial_heading(facts: TrialFacts) -> str:
    """Such as "Contrast test of 190 patients in 6 arms"."""
    return f"Contrast test of {facts.arms['n'].sum():,} patients in {len(facts.arms)} arms"


def verdict(facts: TrialFacts) -> str:
    """The outcome of the test."""
    p = facts.tests["p"].min()
    shows = "show" if p <= facts.alpha else "do not show"
    return (
        f"The data {shows} that the response {way(facts.direction)} with the dose: the least "
        f"adjusted p is {p:.3g}, against a one-sided level of {facts.alpha:g}."
    )


def trial_method(facts: TrialFacts) -> str:
    """How the test was made."""
    text = f"The critical value is {facts.critical_value:.3f}, from {distribution(facts.df)}."
    if facts.covariates:
        text += f" Means are adjusted for {', '.join(facts.covariates)}, to the average patient."
    if facts.dispersion is not None:
        text += f" The dispersion is estimated as {facts.dispersion:.4g}."
    return text


def target_dose(facts: TrialFacts) -> list[str]:
    """The sentence on the target dose of the averaged curve, if there is one."""
    if facts.target_dose.isna().all():
        return []
    value, low, high = (
        f"{dose:.3g}" if np.isfinite(dose) else "beyond the region" for dose in facts.target_dose
    )
    ends = f"runs from {low} to {high}" if low != high else f"is all {low}"
    return [
        f"On the averaged curve, the least dose with an effect of {facts.effect:g} is {value}. Its "
        f"95% interval, from {facts.draws:,} bootstrap samples, {ends}."
    ]


def models_shown(facts: TrialFacts) -> pd.DataFrame:
    """The table of the fitted curves, without target doses unless an effect was given."""
    return facts.models if facts.effect is not None else facts.models.drop(columns="target_dose")


def trial_summary(facts: TrialFacts) -> Summary:
    """See `Analysis.summary`."""

    def table(frame: pd.DataFrame) -> str:
        return frame.to_string(float_format="{:.5g}".format)

    blocks = [trial_heading(facts), textwrap.fill(verdict(facts), _WIDTH), table(facts.arms)]
    blocks += [table(facts.tests), textwrap.fill(trial_method(facts), _WIDTH)]
    if len(facts.models):
        blocks.append(f"The significant curves, fitted:\n{table(models_shown(facts))}")
    blocks += [textwrap.fill(line, _WIDTH) for line in (*target_dose(facts), *facts.doubts)]
    return Summary("\n\n".join(blocks))
