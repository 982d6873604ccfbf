"""Two ways to declare the model of a statsmodels fit: by its formula, or column by column."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from optdesign._util.arrays import Array
from optdesign._util.columns import distinct_rows
from optdesign.analysis.converting.formulas import Term, Translator
from optdesign.errors import InputError
from optdesign.symbolic import Model
from optdesign.symbolic.parse.tokens import quote


@dataclass(frozen=True)
class Source:
    """What a fit was made from. `rows` and `matrix` hold only the rows that it used."""

    formula: str
    terms: list[Term]
    rows: pd.DataFrame
    matrix: pd.DataFrame
    offsets: list[str]
    family: Any
    translator: Translator

    def by_formula(self) -> tuple[Model, list[str]]:
        """Return the fit's own formula as a `Model.glm`, and the name of each coefficient."""
        columns = {quote(name): name for name in self.rows.columns if isinstance(name, str)}
        levels = {
            columns[text]: list(variable.levels)
            for term in self.terms
            for variable in term.variables
            if variable.levels is not None
            and (text := self.translator.text(variable.code)) in columns
        }
        formula = " + ".join([self.formula, *(f"offset({text})" for text in self.offsets)])
        return Model.glm(formula, self.family, levels=levels or None), list(self.matrix.columns)

    def by_columns(self) -> tuple[Model, list[str]]:
        """Write out each column of the model matrix, which serves for any contrasts."""
        columns: dict[str, str] = {}
        for term in self.terms:
            columns |= self._columns(term)
        texts = [columns[name] for name in self.matrix.columns]
        found = (name for text in texts + self.offsets for name in self.translator.factors(text))
        factors = list(dict.fromkeys(found))
        if not factors:
            raise InputError("The fit's formula has no factors, so there is nothing to design.")
        # Outside Model.glm a name has one meaning, so the coefficient of x cannot be called x.
        names = [f"coef({name})" if name in factors else name for name in self.matrix.columns]
        names = [name.replace("`", "") for name in names]
        named = zip(map(quote, names), texts, strict=True)
        parts = [name if text == "1" else f"{name} * {text}" for name, text in named]
        response = quote(self.formula.partition("~")[0].strip().replace("`", ""))
        mean = f"{response} ~ {' + '.join(parts + self.offsets)}"
        return Model(mean, factors=factors, parameters=names, family=self.family), names

    def _columns(self, term: Term) -> dict[str, str]:
        """Each column is the term's numeric part times a number for each cell of its categories."""
        texts = {v.code: self.translator.text(v.code) for v in term.variables}
        values = {code: self.translator.values(text, self.rows) for code, text in texts.items()}
        numeric = [v.code for v in term.variables if v.levels is None]
        product = math.prod((values[code] for code in numeric), start=np.ones(len(self.rows)))
        parts = [f"({texts[code]})" for code in numeric]
        names = [name for name in term.coefficients if name in self.matrix]
        categories = {texts[code]: values[code] for code in texts if code not in numeric}
        if not categories:
            return dict.fromkeys(names, " * ".join(parts) or "1")
        first, cell = distinct_rows(categories)
        squares = np.bincount(cell, product**2)
        if np.count_nonzero(squares) < math.prod(len(v.levels or [0]) for v in term.variables):
            raise InputError(
                f"Cannot convert the term {':'.join(texts)}: the data lack some of its levels, "
                "or a combination of them. Drop the unused levels or the term, and fit again."
            )
        operands = {_operand(text): levels for text, levels in categories.items()}
        tests = [
            " * ".join(f"({operand} == {_literal(v[row])})" for operand, v in operands.items())
            for row in first
        ]
        coding = {name: np.bincount(cell, product * self.matrix[name]) / squares for name in names}
        return {name: " * ".join([*parts, _contrast(coding[name], tests)]) for name in names}


def _contrast(numbers: Array, tests: Sequence[str]) -> str:
    used = np.abs(numbers) > 1e-12 * np.abs(numbers).max()
    cells = compress(zip(numbers, tests, strict=True), used)
    parts = [f"{number:.14g} * {test}".removeprefix("1 * ") for number, test in cells]
    return parts[0] if len(parts) == 1 else f"({' + '.join(parts) or 0})"


def _operand(text: str) -> str:
    return text if text == quote(text.strip("`")) and "`" not in text[1:-1] else f"({text})"


def _literal(level: Any) -> str:
    if not isinstance(level, str):
        return repr(float(level))
    return f"'{level}'" if '"' in level else f'"{level}"'


def offset_text(offset: Array, rows: pd.DataFrame, what: str, named: str | None) -> str:
    """Write an offset as a number, a column of the data, or the logarithm of one.

    Of several columns that fit, only the one that it is `named` after is taken.
    """
    if np.ptp(offset) == 0:
        return repr(float(offset[0]))
    found = {}
    for name, column in rows.select_dtypes("number").items():
        values = column.to_numpy(dtype=float, na_value=np.nan)
        for form, candidate in (("{}", values), ("log({})", np.log(values))):
            if isinstance(name, str) and np.allclose(candidate, offset, rtol=1e-12, atol=1e-14):
                found[name] = form.format(quote(name))
    # Columns t and log_t say the same, but two equal columns need not.
    plain = {name: text == quote(name) for name, text in found.items()}
    fitting = [name for name in found if plain[name] == next(iter(plain.values()))]
    if named in fitting or len(fitting) == 1:
        return found[named if named in fitting else fitting[0]]
    if fitting:
        raise InputError(
            f"The fit's {what} could be the column {fitting[0]!r} or {fitting[1]!r}, which are "
            "equal in these data. Fit again to a table that holds only the one that is meant."
        )
    raise InputError(
        f"Cannot convert the fit's {what}: it is not a column of the data, nor the logarithm of "
        "one. Add it to the data as a column, and fit again."
    )
