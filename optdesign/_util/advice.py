"""Errors whose mend is an option, which each way of calling spells in its own way, or lacks."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeAlias

from optdesign.errors import InputError

Spelling: TypeAlias = Callable[[str, Any], str | None]
"""Writes an option with its value as a caller would give it; None if the caller cannot."""


class Advice(NamedTuple):
    """A sentence with {} in the place of an option and its value."""

    sentence: str
    option: str
    value: Any


def as_keyword(option: str, value: Any) -> str:
    """The option as an argument in Python."""
    return f"{option}={value!r}"


class AdvisedError(InputError):
    """The `fault` names no option. Only the `advice` that the caller can follow is added to it."""

    def __init__(self, fault: str, *advice: Advice, spelling: Spelling = as_keyword) -> None:
        spelt = ((each.sentence, spelling(each.option, each.value)) for each in advice)
        sentences = [sentence.replace("{}", option) for sentence, option in spelt if option]
        super().__init__(" ".join([fault, *sentences]))
        self.fault, self.advice = fault, advice


@contextmanager
def advising(spelling: Spelling) -> Iterator[None]:
    """Spell the options in any such error from the block. The outermost block has the last word."""
    try:
        yield
    except AdvisedError as error:
        raise AdvisedError(error.fault, *error.advice, spelling=spelling) from None
