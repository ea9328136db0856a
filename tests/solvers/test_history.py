"""Histories: by name, from data, with hidden features, in any unit of time, and in long chains of runs."""

import math
import pickle

import numpy as np
import pandas as pd
import pytest

import fde
from fde.solvers.history import History


def integrated(history, **options):
    return fde.solve_dde(lambda t, y, past: past(t - 100), (0, 100), history, **options)(100)[0]


@pytest.mark.parametrize(
    ("history", "area"),
    [
        (lambda t: 1.0 * (-52 < t < -50), 2),
        (lambda t: 1.0 * (-37.4 < t < -37.2), 0.2),
        (lambda t: math.exp(-((t + 50) ** 2)), math.sqrt(math.pi)),
        (lambda t: np.exp(-(((t + 71.3) / 0.02) ** 2)), 0.02 * math.sqrt(math.pi)),
        (lambda t: 1.0 * (3 < t % 5 < 3.25), 5),
        (fde.series([-60, -59.9999, -59.9998], [0, 1e4, 0]), 1),
        ([fde.series([-61, -60, -59.9999], [0, 1e4, 0], "step")], 1),
    ],
)
def test_a_feature_far_back_is_seen(history, area):
    assert integrated(history) == pytest.approx(area, rel=3e-5)


def test_a_history_too_fine_for_the_search_warns():
    with pytest.warns(fde.AccuracyWarning, match="history is so rough"):
        History(lambda t: 1.0 * (t % math.sqrt(0.5) < 0.001), 0.0).search(-100)


def test_kinks_and_rounding_in_a_history_raise_no_doubt():
    knots = np.linspace(-100, 0, 218)
    values = np.where(np.arange(218) % 50 == 7, 50.0, 0.0)
    assert integrated(lambda t: np.interp(t, knots, values)) == pytest.approx(250 * 100 / 217, rel=3e-5)
    assert History(lambda t: np.round(np.cos(t), 5), 0.0).search(-1.63) == {}


def test_names_are_matched():
    first = fde.System({"x": "1", "y": "2"}).solve((0, 1), [0, 10])
    swapped = fde.System({"y": "x(t - 2)", "x": "0"})
    second = swapped.solve((1, 2), first)
    assert second(np.array([-1, 0.5, 2])) == pytest.approx(np.array([[10, 11, 12], [0, 0.5, 1]]))
    third = fde.System({"x": "0", "y": "0"}).solve((2, 3), second)
    assert third(np.array([-1, 0.5, 3])) == pytest.approx(np.array([[0, 0.5, 1], [10, 11, 12]]))
    assert swapped.solve((0, 1), pd.Series({"x": 1, "y": 5}))(1) == pytest.approx([6, 1])
    with pytest.raises(fde.ModelError, match=r"x, y.*y, v"):
        fde.System({"y": "0", "v": "0"}).solve((1, 2), first)
    with pytest.warns(UserWarning, match=r"x, y.*u, v.*in that order"):
        assert fde.System({"u": "0", "v": "0"}).solve((1, 2), first)(2) == pytest.approx([1, 12])
    unnamed = fde.solve_dde(lambda t, y, past: [0, 0], (0, 1), [5, 1])
    assert swapped.solve((1, 2), unnamed)(2) == pytest.approx([6, 1])


def test_a_long_chain_of_runs_needs_no_recursion():
    sol = 1.0
    for k in range(200):
        sol = fde.solve_dde(lambda t, y, past: -past(t - 1), (k / 20, (k + 1) / 20), sol)
    assert len(sol._breaks) < 100
    times = np.array([10, -3, 5, 0.5])
    assert pickle.loads(pickle.dumps(sol))(times)[0] == pytest.approx([10493 / 518400, 1, 19 / 120, 0.5])


def test_continuations_may_branch():
    def go(rate, start, history):
        return fde.solve_dde(lambda t, y, past: rate, (start, start + 1), history)

    trunk = go(1, 1, go(1, 0, 0.0))
    up, down, back = (go(0, t + 1, go(rate, t, trunk)) for rate, t in [(2, 2), (-2, 2), (0, 1.5)])
    assert [sol(2.5)[0] for sol in (up, down, back)] == pytest.approx([3, 1, 1.5])


@pytest.mark.parametrize("c", [1e-9, 1, 1e9])
def test_the_unit_of_time_does_not_matter(c):
    sol = fde.solve_dde(lambda t, y, past: past.derivative(t - c), (0, c), lambda t: np.sin(t / c))
    assert sol(c)[0] == pytest.approx(math.sin(1), rel=1e-5)


def test_a_span_lost_in_rounding_is_refused():
    with pytest.raises(fde.ModelError, match="count the time from the start"):
        fde.solve_dde(lambda t, y, past: -past(t - 1), (1.7e18, 1.7e18 + 1000), 1.0)
