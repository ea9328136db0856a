"""A Python function that cannot be traced is searched over the range that is asked for."""

import math

import numpy as np
import pytest

import fde
from fde.formulas import TIME, breaks, formula
from fde.formulas.breaks import sampled_features
from fde.formulas.external import is_opaque


def of_time(function):
    return formula(function, "u", default=TIME)


@pytest.mark.parametrize(("start", "day"), [(0, 1), (2020, 1 / 365), (1.7e9, 86400), (-3e-6, 1e-9)])
def test_every_wet_day_in_ten_years(start, day):
    rain = np.zeros(3650)
    rain[20::100] = 10
    expr = of_time(lambda t: rain[int((t - start) / day)])
    days = (breaks(expr, TIME, start, start + 3650 * day) - start) / day
    assert days == pytest.approx(np.flatnonzero(np.diff(rain)) + 1, abs=1e-7)


def test_every_kink():
    times, values = np.arange(731.0), np.random.default_rng(0).random(731)
    expr = of_time(lambda t: np.interp(np.asarray(t).astype(float), times, values))
    assert is_opaque(expr)
    assert breaks(expr, TIME, 0, 730) == pytest.approx(times[1:-1], abs=1e-8)


def test_a_long_interpolation_is_a_series():
    times, values = 5000 + np.arange(3650.0), np.random.default_rng(0).random(3650)
    expr = of_time(lambda t: 2 * np.interp(t - 1, times, values, left=0))
    assert not is_opaque(expr)
    assert breaks(expr, TIME, 0, 1e4).tolist() == (times + 1).tolist()


def test_a_year_that_repeats():
    rain = np.random.default_rng(0).random(365)
    expr = of_time(lambda t: rain[int(t)]).subs(TIME, formula("Mod(t, 365)", "u"))
    assert breaks(expr, TIME, 0, 730) == pytest.approx(np.arange(1, 730), abs=1e-9)


def test_a_caught_refusal_is_not_traced():
    def rain(t):
        try:
            return {5000: 10.0}[int(t)]
        except (KeyError, TypeError):
            return 0.0

    assert breaks(of_time(rain), TIME, 0, 7300).tolist() == [5000, 5001]


def test_a_narrow_smooth_peak():
    expr = of_time(lambda t: math.sin(t.real) + 0.01 * math.exp(-(((t - 37.3) / 0.002) ** 2)))
    assert breaks(expr, TIME, 0, 100).size == 0
    points = sampled_features(expr, TIME, 0, 100)
    assert np.abs(points - 37.3).min() < 0.004
    assert points.size < 80


def test_pulses_too_short_to_find_are_a_warning():
    expr = of_time(lambda t: 1.0 * (np.asarray(t).astype(float) * math.pi % 1 < 2e-4))
    with pytest.warns(fde.AccuracyWarning, match="too narrow"):
        breaks(expr, TIME, 0, 3000)
