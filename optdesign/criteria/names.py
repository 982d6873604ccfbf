"""The criteria that go by a letter."""

from __future__ import annotations

from collections.abc import Callable

from optdesign.criteria.base import Criterion
from optdesign.criteria.determinant import D
from optdesign.criteria.linear import A
from optdesign.criteria.prediction import G, I
from optdesign.criteria.spectral import E
from optdesign.errors import InputError

LETTERS: dict[str, Callable[[], Criterion]] = {"D": D, "A": A, "E": E, "I": I, "G": G}


def as_criterion(criterion: object) -> Criterion:
    """Return the criterion that a letter names, or the criterion itself."""
    if isinstance(criterion, Criterion):
        return criterion
    if isinstance(criterion, str) and criterion.upper() in LETTERS:
        return LETTERS[criterion.upper()]()
    raise InputError(
        f"{criterion!r} is not a criterion. Use 'D', 'A', 'E', 'I' or 'G', or one that takes "
        "arguments: od.criteria.C('b'), L(['a', 'b']), Ds(['b']), I(region), G(region), Phi(2), "
        "ED(0.9), TD(0.2), T(rival, box) or Compound([(0.5, 'D'), (0.5, 'A')])."
    )
