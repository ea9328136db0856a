"""Python functions as rates: traced to formulas, or searched for their breaks."""

import functools
import math
from math import exp

import cloudpickle
import numpy as np
import pytest
import sympy as sp
from scipy.interpolate import CubicSpline, interp1d

import fde
from fde.formulas import AGE, TIME, External, breaks, formula, parse, vectorized

RATES = [0.0, 0.3, 0.5, 0.1, 0.0]
GROUPS = [(5 * i, 5 * i + 5, 0.01 * i) for i in range(3, 20)]


def by_group(a):
    for lower, upper, rate in GROUPS:
        if lower <= a < upper:
            return rate
    return 0


def gompertz(a, level, slope=0.1):
    return level * exp(slope * a)


class Schedule:
    peak = 2.5

    def __call__(self, x):
        return math.sqrt(max(0.0, self.peak - x))


def masked(a):
    a = np.asarray(a, dtype=float)
    return np.where((a > 1) & ~(a > 3), np.float64(2) * a, np.zeros_like(a))


def agrees(expr, function):
    ages = np.linspace(0.013, 110, 700)
    return vectorized(expr, [AGE])(ages) == pytest.approx([float(function(a)) for a in ages])


@pytest.mark.parametrize(
    ("function", "text"),
    [
        (lambda a, P: 0.8 * np.exp(-a) if a < 2 else 0, "Piecewise((0.8*exp(-a), a < 2), (0, True))"),
        (lambda a: 3 if 1 <= a < 2 else 0, "Piecewise((0, a < 1), (3, a < 2), (0, True))"),
        (lambda a, P, k: k * math.exp(-a) / (1 + P**2.0), "k*exp(-a)/(1 + P**2)"),
        (lambda t, P: P(t - 1) + P(t), "P(t - 1) + P"),
        (lambda a, t: min(a, t), "Min(a, t)"),
        (lambda a: 0.02, "0.02"),
        (functools.partial(lambda t, k: k * t, k=2), "2*t"),
        (np.exp, "exp(a)"),
        (math.exp, "exp(a)"),
    ],
)
def test_traced_formulas(function, text):
    assert formula(function, "rate") == parse(text, "rate")


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (by_group, range(15, 101, 5)),
        (lambda a: gompertz(a, 1e-4) + (a > 60) * 0.1, [60]),
        (Schedule(), [2.5]),
        (masked, [1, 3]),
        (lambda a: np.interp(a, [15, 25, 50], [0, 0.1, 0]), [15, 25, 50]),
        (lambda a: np.select([a < 1, a < 4], [0.1, a], 7), [1, 4]),
        (lambda a: np.piecewise(a, [a < 3], [lambda x: x**2, 1.0]), [3]),
        (lambda a: np.clip(a - 1, 0, 2), [1, 3]),
        (lambda a: 1.0 if a * a < 2 or 10 - 2 * a < 1 else float(abs(a - 3)), [2**0.5, 3, 4.5]),
        (np.vectorize(lambda a: 1.0 if isinstance(a, float) and a > 7 else 0.0), [7]),
    ],
)
def test_traced_breaks(function, expected):
    expr = formula(function, "rate")
    assert not expr.has(External)
    assert agrees(expr, function)
    assert breaks(expr, AGE) == pytest.approx(list(expected))


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda a: RATES[min(int(a // 12.5), 4)], [12.5, 25, 37.5, 50]),
        (interp1d([0, math.pi, 30, 45], [0, 1, 2, 0], bounds_error=False, fill_value=0), [math.pi, 30, 45]),
        (CubicSpline([0, 10, 20, 200], [1, 3, 2, 5]), [10, 20, 200]),
        (lambda a: math.exp(-a) * int(a > math.e), [math.e]),
        (lambda a: float(np.i0(1 / (1 + a))), []),
        (lambda a: 1.0 if type(a) in (float, np.float64) and a > 2 else 0.0, [2]),
    ],
)
def test_breaks_found_from_values(function, expected):
    expr = cloudpickle.loads(cloudpickle.dumps(formula(function, "rate")))
    assert isinstance(expr, External)
    assert agrees(expr, function)
    assert breaks(expr, AGE) == pytest.approx(expected, rel=1e-8)


def test_breaks_in_each_of_several_arguments():
    expr = formula(lambda a, t: RATES[min(int(a // 10), 4)] * (1 + int(t > 2030.5)), "rate")
    assert breaks(expr, AGE).tolist() == [10, 20, 30, 40]
    assert breaks(expr, TIME).tolist() == [2030.5]


def test_a_function_written_for_arrays_only():
    def rate(a):
        out = np.zeros(a.shape)
        out[a < 2] = a[a < 2]
        return out

    expr = formula(rate, "rate")
    assert vectorized(expr, [AGE])([1.5, 3]).tolist() == [1.5, 0]
    assert breaks(expr, AGE).tolist() == [2]


def test_a_jump_that_moves_is_a_warning():
    expr = formula(lambda a, t: int(a < t), "fertility")
    with pytest.warns(fde.AccuracyWarning, match="fertility.*moves"):
        breaks(expr, AGE)


def test_a_function_that_fails_is_named_with_the_place():
    expr = formula(lambda a: RATES[int(a)], "mortality")
    with pytest.raises(fde.ModelError, match=r"mortality.*a = 7.*IndexError"):
        vectorized(expr, [AGE])([1.0, 7.0])


def test_a_random_function_is_not_frozen():
    random = np.random.default_rng(1)
    assert not isinstance(formula(lambda a: random.random(), "rate"), sp.Number)
