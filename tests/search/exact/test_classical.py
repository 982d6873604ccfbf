"""The search is never behind the textbook, whose designs and losses come from plain NumPy."""

import itertools

import numpy as np
import pandas as pd
import pytest

import optdesign as od
from benchmarks.exact.problems import categorical, polynomial, problem_of, rows_of
from benchmarks.exact.textbook import CLASSICS
from optdesign.region.vertices import extreme_vertices
from optdesign.search.exact import constructions
from optdesign.solve.compiled import compiled_of

SIGNS = od.Levels([-1, 1])
BY_NAME = {classic.name: classic for classic in CLASSICS}


@pytest.mark.parametrize(
    ("name", "criterion"),
    [
        ("2^(5-1) fraction", "I"),
        ("2^(8-2) fraction", "A"),
        ("Plackett-Burman, 24 runs", "I"),
        ("Composite, 3 factors", "A"),
        ("Orthogonal array, 7^8 in 49 runs", "D"),
        ("Latin square of order 6", "I"),
        ("Simplex centroid, 3 parts", "I"),
        pytest.param("Definitive screening, 12 factors", "D", marks=pytest.mark.slow),
        pytest.param("Composite, 5 factors", "I", marks=pytest.mark.slow),
    ],
)
def test_a_classical_design_is_matched_or_beaten(name, criterion):
    classic = BY_NAME[name]
    result = problem_of(classic, criterion).solve(len(classic.x))
    assert result.loss == pytest.approx(classic.loss(criterion, rows_of(result.design)), abs=1e-7)
    assert result.loss <= classic.loss(criterion, classic.x) + 1e-7


@pytest.mark.parametrize("extent", [SIGNS, (-1, 1), (100, 180), ["off", "on"]])
@pytest.mark.parametrize(("k", "n"), [(15, 16), (21, 24), (30, 36), (41, 44)])
def test_main_effects_are_orthogonal_and_proved_best(k, n, extent):
    result = polynomial(k, "main", extent).solve(n, seed=k)
    points = result.design.points
    signs = np.where(points == points.iloc[0], 1, -1).repeat(result.design.counts, axis=0)
    rows = np.column_stack([np.ones(n), signs])
    assert (rows.T @ rows == n * np.eye(k + 1)).all()
    assert result.certificate.exact_bound == 1
    assert result.converged


@pytest.mark.parametrize(
    "levels", [[4] * 5, [8] * 9, [9] * 10, [3] * 13, [2, 3, 3, 3, 3], [5, 5, 5]]
)
def test_orthogonal_arrays_hold_every_pair_of_levels_equally_often(levels):
    arrays = list(constructions.orthogonal_arrays(levels, 130))
    assert arrays
    for array, (a, b) in itertools.product(arrays, itertools.combinations(range(len(levels)), 2)):
        counts = np.unique(array[:, [a, b]], axis=0, return_counts=True)[1]
        assert len(counts) == levels[a] * levels[b]
        assert np.ptp(counts) == 0


def test_a_mixed_array_is_found_for_categories():
    result = categorical([2, 3, 3, 3, 3, 3, 3, 3], 1).solve(18)
    x = rows_of(result.design)
    for a, b in itertools.combinations(range(8), 2):
        assert np.ptp(np.unique(x[:, [a, b]], axis=0, return_counts=True)[1]) == 0
    assert result.certificate.exact_bound == 1


def either_or():
    region = od.Region(
        dict.fromkeys("abcd", (0, 1)),
        ["a + b + c + d == 1", "a <= 0.1 | a >= 0.5", "b == 0 | c == 0", "d <= 0.3"],
    )
    return od.Problem(od.Model.glm("a + b + c + d - 1"), region)


VERTICES = np.unique(
    [
        (a, rest * first, rest * (1 - first), d)
        for a, d in [
            (0, 0),
            (0, 0.3),
            (0.1, 0),
            (0.1, 0.3),
            (0.5, 0),
            (0.5, 0.3),
            (0.7, 0.3),
            (1, 0),
        ]
        for rest in [round(1 - a - d, 9)]
        for first in (0, 1)
    ],
    axis=0,
)


def test_the_vertices_of_each_piece_are_listed():
    pieces = extreme_vertices(compiled_of(either_or()).on_region.space)
    found = np.unique(np.vstack([piece.vertices for piece in pieces]).round(9), axis=0)
    assert found == pytest.approx(VERTICES)


@pytest.mark.parametrize("n", [4, 5, 6])
def test_an_either_or_mixture_reaches_the_best_choice_of_vertices(n):
    """The determinant is convex in each run, so the best design lies on vertices."""
    rows = VERTICES[list(itertools.combinations_with_replacement(range(len(VERTICES)), n))]
    best = -np.log(np.linalg.det(rows.swapaxes(1, 2) @ rows / n).max())
    result = either_or().solve(n)
    a, b, c, d = rows_of(result.design).T
    assert result.loss == pytest.approx(best, abs=1e-7)
    assert (((a <= 0.1) | (a >= 0.5)) & (b * c == 0) & (d <= 0.3)).all()


def test_a_long_and_wide_table_of_levels_gives_its_orthogonal_array():
    names = [f"x{i}" for i in range(13)]
    table = pd.DataFrame(itertools.product([-1, 1], repeat=13), columns=names)
    runs = od.Problem(od.Model.glm(" + ".join(names)), table).solve(20).design.runs()
    rows = np.column_stack([np.ones(20), runs[names]])
    assert (rows.T @ rows == 20 * np.eye(14)).all()


def test_no_classical_design_is_sought_among_measurements(monkeypatch):
    monkeypatch.delattr(constructions, "orthogonal_arrays")
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(6000, 7)), columns=list("abcdefg"))
    result = od.Problem(od.Model.glm(" + ".join(table)), table).solve(40, max_replicates=1)
    assert len(result.design.runs()[list(table)].merge(table).drop_duplicates()) == 40
    assert result.certificate.efficiency_bound > 0.97
