"""Information about the parameters that is in hand before any run is made."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from optdesign._util.arrays import Array
from optdesign._util.columns import is_number
from optdesign.errors import InputError, UnknownName, nearest
from optdesign.symbolic.aliases import meanings

_ASYMMETRY = 1e-6  # of a correlation, that printed digits or an inversion may leave
_NEGATIVE = 1e-8  # an eigenvalue of the correlations above minus this is taken for 0
_NO_DIRECTION = 1e-14  # and so is a positive one below this
_TWICE = "prior_information names a parameter twice. Keep one of the two."
_FORMS = (
    "prior_information is a dict of precisions such as {'b': 4}, or a DataFrame with parameters' "
    "names on its rows and its columns"
)


@dataclass(frozen=True, eq=False)
class PriorInformation:
    """A positive semidefinite matrix with named rows, as it was given."""

    names: tuple[str, ...]
    matrix: Array
    is_diagonal: bool
    """Whether it was given as a precision for each name."""

    @staticmethod
    def read(value: Any) -> PriorInformation:
        """Check a user's precisions or labelled matrix, which may be a dict of dicts."""
        if isinstance(value, pd.Series | pd.DataFrame):
            if any(axis.has_duplicates for axis in value.axes):
                raise InputError(_TWICE)
            value = value.to_dict()
        if not isinstance(value, Mapping) or not value:
            raise InputError(f"{_FORMS}; got {value!r:.80}.")
        names = tuple(value)
        is_diagonal = not all(isinstance(each, Mapping) for each in value.values())
        rows = {name: {name: value[name]} for name in names} if is_diagonal else value
        matrix = np.zeros((len(names), len(names)))
        for name, row in rows.items():
            if not isinstance(name, str) or (not is_diagonal and set(row) != set(names)):
                raise InputError(f"{_FORMS}, the same on both. Look at its labels.")
            for other, entry in row.items():
                if not is_number(entry) or not np.isfinite(entry) or (other == name and entry < 0):
                    raise InputError(
                        f"prior_information has {entry!r:.40} for {name!r}. A precision is one "
                        "over a variance: a finite number of at least 0. To fix a parameter, use "
                        "constants={...} in the model."
                    )
                matrix[names.index(name), names.index(other)] = entry
        return PriorInformation(names, matrix, is_diagonal)

    def plain(self) -> dict[str, Any]:
        """What `read` takes, made of dicts and floats alone."""
        if self.is_diagonal:
            return dict(zip(self.names, np.diag(self.matrix).tolist(), strict=True))
        rows = (dict(zip(self.names, row, strict=True)) for row in self.matrix.tolist())
        return dict(zip(self.names, rows, strict=True))

    def root(self, parameters: Sequence[str]) -> Array:
        """R (rows, p), with RᵀR the information on all the `parameters`."""
        aliases = meanings(self.names, parameters)
        names = [aliases.get(name, name) for name in self.names]
        for name in names:
            if name not in parameters:
                raise UnknownName(
                    f"{name!r} in prior_information is not a parameter of the model."
                    f"{nearest(name, parameters)} The parameters are {', '.join(parameters)}."
                )
        if len(set(names)) < len(names):
            raise InputError(_TWICE)
        sizes = np.sqrt(np.diag(self.matrix))
        units = np.where(sizes > 0, sizes, np.finfo(float).tiny ** 0.25)
        scaled = self.matrix / units / units[:, None]
        if np.abs(scaled - scaled.T).max() > _ASYMMETRY:
            row, column = np.unravel_index(np.abs(scaled - scaled.T).argmax(), scaled.shape)
            raise InputError(
                f"prior_information is not symmetric in {names[row]!r} and {names[column]!r}. "
                "Give the same entry both ways."
            )
        spectrum, basis = np.linalg.eigh((scaled + scaled.T) / 2)
        if spectrum[0] < -_NEGATIVE:
            involved = ", ".join(np.array(names)[np.abs(basis[:, 0]) > 0.1])
            raise InputError(
                f"prior_information is not positive semidefinite: a combination of {involved} has "
                "a negative precision. Give the inverse of a covariance matrix, in full digits."
            )
        root = np.zeros((len(names), len(parameters)))
        kept = np.sqrt(np.where(spectrum > _NO_DIRECTION, spectrum, 0))
        root[:, [parameters.index(name) for name in names]] = kept[:, None] * basis.T * sizes
        return root

    def __str__(self) -> str:
        shown = ", ".join(self.names) if len(self.names) <= 6 else f"{len(self.names)} parameters"
        return f"{'precisions' if self.is_diagonal else 'a matrix'} for {shown}"
