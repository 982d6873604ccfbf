"""The peak finder, on functions whose peaks are known by construction."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import optdesign as od
from optdesign.region.batched_peaks import peaks_of_each
from optdesign.region.build import build_space
from optdesign.region.climb import climb
from optdesign.region.grid import Grid
from optdesign.region.peaks import PeakFinder, leaders_of_cells


def grid_on(factors, *constraints):
    return Grid(build_space(od.Region(factors, constraints=constraints), list(factors), {}, "it"))


def peaks(grid, function):
    finder = PeakFinder(grid, np.random.default_rng(0), starts=12, adapted=False)
    with np.errstate(all="ignore"):
        return finder.peaks(function, grid.points[:0], 1e-15, thorough=True)


def test_every_peak_of_a_wave_is_found_and_the_highest_comes_first():
    points, heights = peaks(
        grid_on({"x": (0, 4)}), lambda x: np.sin(9 * x[..., 0]) * np.exp(-x[..., 0])
    )
    expected = (np.arctan(9) + 2 * np.pi * np.arange(6)) / 9
    nearest = np.abs(points - expected).argmin(0)
    assert nearest[0] == 0
    assert points[nearest, 0] == pytest.approx(expected, abs=1e-4)
    assert heights[nearest] == pytest.approx(9 / np.sqrt(82) * np.exp(-expected), abs=1e-8)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(1, 4), st.sampled_from([1, 2]))
def test_the_highest_of_several_smooth_or_pointed_hills_is_found(seed, size, power):
    tops = np.random.default_rng(seed).random((4, size))

    def hills(x):
        distance = (np.abs(x[..., None, :] - tops) ** power).sum(-1)
        return (np.array([1, 0.99, 0.98, 0.9]) - 3 * distance).max(-1)

    points, heights = peaks(grid_on({f"x{i}": (0, 1) for i in range(size)}), hills)
    assert heights[0] == pytest.approx(1, abs=1e-7)
    assert np.allclose(points[0], tops[0], atol=1e-3)


def test_a_peak_on_a_curved_edge():
    disc = grid_on({"x": (-1, 1), "y": (-1, 1)}, "x^2 + y^2 <= 1")
    points, heights = peaks(disc, lambda x: x @ [0.6, 0.8])
    assert heights[0] == pytest.approx(1, abs=1e-8)
    assert np.square(points).sum(1).max() <= 1 + 1e-12


def test_one_point_among_a_million_is_found_by_enumeration():
    lattice = grid_on({name: range(100) for name in "xyz"})
    points, heights = peaks(lattice, lambda x: 1.0 * (x == [17, 83, 41]).all(-1))
    assert (points[0].tolist(), heights[0]) == ([17, 83, 41], 1)


def test_many_functions_are_searched_together():
    tops = np.linspace(-0.2, 1.2, 15)
    with np.errstate(all="ignore"):
        points, _ = peaks_of_each(
            lambda x, owners: -((x[..., 0] - tops[owners, None]) ** 2),
            15,
            grid_on({"x": (0, 1)}),
            2,
        )
    assert points[:, 0, 0] == pytest.approx(tops.clip(0, 1), abs=1e-5)


def test_a_climb_does_not_circle_where_a_point_looks_lower_once_it_is_reached():
    calls = []

    def heights(x, owners):
        calls.append(x)
        values = -((x[..., 0] - 0.3) ** 2)
        return values + ([0, 1e-5, 0] if x.shape[1] == 3 else 1e-4)  # a stencil, or a step

    grid = grid_on({"x": (0, 1)})
    found = climb(heights, grid, np.array([[0.299]]), np.zeros(1, int), 1e-8)[0]
    assert abs(found.item() - 0.3) < 0.01
    assert len(calls) < 20


def test_a_line_search_does_not_lure_every_climb_from_the_highest_peak():
    def heights(x, owners):
        narrow = 1.001 * np.exp(-(((x[..., 0] - 0.27) / 0.06) ** 2))
        broad = np.exp(-(((x[..., 0] - 1) / 0.2) ** 2))
        values = (narrow + broad) * np.exp(-np.square(x[..., 1:] - 0.5).sum(-1))
        return np.broadcast_to(values, (len(owners), x.shape[-2]))

    points, tops = peaks_of_each(heights, 2, grid_on(dict.fromkeys("abcd", (0, 1))), 5)
    np.testing.assert_allclose(tops[:, :2], [[1.001, 1]] * 2, atol=1e-5)
    np.testing.assert_allclose(points[:, 0], [[0.27, 0.5, 0.5, 0.5]] * 2, atol=1e-4)


def test_near_copies_of_a_high_point_leave_room_for_lower_ones_elsewhere():
    points = np.array([[0.801], [0.2], [0.5], [0.8], [0.802], [0.501]])
    heights = np.array([9.0, 1.0, 2.0, 8.0, 7.0, 3.0])
    assert leaders_of_cells(grid_on({"x": (0, 1)}), points, heights, 0.1).tolist() == [0, 5, 1]
