"""What usual headings and words in cells stand for."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable, Sequence

from optdesign.tables.numbers import parse_any_number

TRUTHS = {"true": 1.0, "yes": 1.0, "false": 0.0, "no": 0.0}
# Fewer than among numbers, because "Na" and "null" are plausible levels.
MISSING_TEXT = {"", "NA", "N/A", "#N/A", "<NA>", "NaN"}
SUMMARY = re.compile(
    r"((grand|sub|overall)[ -]?)?(totals?|sums?|means?|averages?|avg|medians?|summe|gesamt"
    r"|mittelwert|moyenne|s\.?d|st\.? ?dev|std(\.? ?dev)?|standard (deviation|error)|s\.?e\.?m?"
    r"|%? ?(cv|rsd) ?%?|var(iance)?|min(imum)?|max(imum)?|n|count)\.?( ?\(.*\))?:?",
    re.IGNORECASE,
)
"""The label of a row that summarises others."""
SHORT_CODE = 2
"""Levels of so few letters may differ by case alone, as the genotypes Aa and aa do."""

_COUNTED = (
    "patients?|pts|subjects?|subj|participants?|volunteers?|people|animals?|mice|rats|plants?|plots?"
    "|samples?|observations?|obs|runs?|reps?|replicates?|replications?|repeats?|repetitions?|units?"
    "|cases|wells|batches|tests|experiments|measurements"
)
_PLURAL = (
    "patients|subjects|participants|volunteers|animals|plants|plots|samples|observations|repeats"
    "|repetitions|replicates|replications|reps|runs"
)
_PER = r"(per\w+|planned|total)?"
_COUNT = re.compile(
    rf"freq|anzahl|(total|planned)?n{_PER}|({_PLURAL}){_PER}|({_COUNTED})counts?"
    rf"|(n|no|nr|nb|num|number|count)(of)?({_COUNTED}){_PER}|(sample|group|arm|cohort)size{_PER}"
)
_LABEL = re.compile(
    r"(.*[ _.-])?(id|name|label|code|barcode|tag)|patient|subject|animal|plot|sample|well|unit",
    re.IGNORECASE,
)


def fold(name: str) -> str:
    """Return `name` without regard to letter case and spaces."""
    return "".join(unicodedata.normalize("NFKC", name).casefold().split())


def letters(heading: str) -> str:
    """Return a heading without case and punctuation: 'No. of runs' is 'noofruns'."""
    return "".join(filter(str.isalnum, fold(heading)))


def counts_runs(heading: str) -> bool:
    """Whether a heading says that its column holds numbers of runs, as 'n per arm' does."""
    return bool(_COUNT.fullmatch(letters(re.sub(r"#(?=.*\w)", "n", heading))))


def is_label(heading: str) -> bool:
    """Whether a heading says that its column names things, as 'Patient ID' does."""
    return bool(_LABEL.fullmatch(re.sub(r"(?<=[a-z])(?=I[Dd]$|Name$)", " ", heading.strip())))


def value_of(word: str) -> float | None:
    """The number or the truth value that a level spells, if it spells one."""
    return TRUTHS.get(fold(word), parse_any_number(word))


def as_levels(words: Iterable[str], levels: Sequence[str]) -> dict[str, str]:
    """The level that each word stands for, where only letter case and spaces tell them apart."""
    alike: dict[str, list[str]] = {}
    for level in levels:
        alike.setdefault(fold(level), []).append(level)
    known = set(levels)
    others = (word for word in words if word not in known)
    return {word: found[0] for word in others if len(found := alike.get(fold(word), [])) == 1}
