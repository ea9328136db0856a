"""Bounds over intervals, and the features and crossings that they find."""

import math
import re

import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import CubicSpline

import fde
from fde.formulas import TIME, breaks, features, formula, parse, vectorized
from fde.formulas.bounds import Bounds
from fde.formulas.functions import BY_NAME
from fde.numerics.adapt import integrate

ROOT_PI = math.sqrt(math.pi)
TWO_ARGUMENTS = {"atan2", "arctan2", "Mod", "Min", "min", "Max", "max", "hypot", "Rational"}
SINGLE = [f"{name}(t{', 0.7' * (name in TWO_ARGUMENTS)})" for name in BY_NAME if "tan2" not in name]
MIXED = [
    "t**-3",
    "t**-2",
    "t**2.5",
    "2**t",
    "Abs(t)**t",
    "t*exp(-t) - sin(t)**2",
    "Piecewise((t, (t < 1) | (t > 2)), (-t, True))",
]


@pytest.mark.parametrize("text", SINGLE + MIXED)
def test_bounds_enclose_the_values(text):
    random, expr = np.random.default_rng(0), parse(text)
    left = random.uniform(-5, 5, 300)
    right = left + 10 ** random.uniform(-4, 1, 300)
    values = vectorized(expr, [TIME])(np.linspace(left, right, 101))
    low, high = Bounds(TIME, left, right)(expr)
    slack = 1e-12 * (1 + np.abs(values))
    known = np.isfinite(values)
    assert ((low <= values + slack) & (values - slack <= high))[known].all()
    narrow = (right - left < 1e-3) & known.all(axis=0) & (left > 0)
    assert np.median(((high - low) / (1 + np.abs(values[0])))[narrow]) < 0.01


@pytest.mark.parametrize("width", [1, 1e-3, 1e-7])
@pytest.mark.parametrize(
    ("shape", "area"),
    [
        ("exp(-u**2)", ROOT_PI),
        ("2**(-u**2)", math.sqrt(math.pi / math.log(2))),
        ("exp(-Abs(u))", 2),
        ("sech(u)**2", 2),
        ("(1 + u**2)**-4", 5 * math.pi / 16),
        ("tanh(u + 1) - tanh(u - 1)", 4),
        ("erf(u + 3) - erf(u)", 6),
        ("1/(1 + exp(-u - 1)) - 1/(1 + exp(-u))", 1),
        ("Max(0, 1 - u**2)", 4 / 3),
        ("1.0*(exp(-u**2) > 0.5)", 2 * math.sqrt(math.log(2))),
        ("Piecewise((u**4*exp(-u), u > 0), (0, True))", 24),
    ],
)
def test_no_pulse_is_too_narrow(shape, area, width):
    expr = parse(re.sub(r"\bu\b", f"((t - 373.1)/{width})", shape))
    points = np.union1d(features(expr, TIME, 0, 1000), breaks(expr, TIME, 0, 1000))
    assert points.size < 400
    found = integrate(vectorized(expr, [TIME]), [0, *points, 1000], 1e-10)
    assert found.value == pytest.approx(area * width, rel=1e-5)


@pytest.mark.parametrize(
    "text",
    [
        "x*(1 - x)*exp(-(t - 50)**2)",
        "exp(-1000*x - (t - 50)**2)",
        "Piecewise((exp(-(t - 50)**2), x < 0), (0, True))",
        "1e9*t + 1e-9*exp(-(t - 50)**2)",
        "x(t - 1 - exp(-(t - 50)**2))",
        "Integral(exp(-(t - 50)**2)*x(t - s), (s, 0, 1))",
        "x/(1 + x + exp(-(t - 50)**2))",
    ],
)
def test_other_names_do_not_hide_a_pulse(text):
    assert np.abs(features(parse(text), TIME, 0, 1e5) - 50).min() < 2  # where it has fallen by e**4


def test_each_pulse_of_a_train_is_seen():
    for text in ("exp(-2e4*sin(pi*(t - 0.3))**2)", "cos(pi*(t - 0.3))**1000"):
        points = features(parse(text), TIME, 0, 200)
        assert (
            np.abs(points - (np.arange(200)[:, None] + 0.3)).min(axis=1).max() < 0.03
        )  # as far for the wider one


@pytest.mark.parametrize(
    "text", ["sin(t)*x", "t**3 + sqrt(t)", "x(t - 1)/(1 + x(t - 1)**10)", "exp(-x)", "t > 3"]
)
def test_a_tame_formula_has_no_features(text):
    assert features(parse(text), TIME, 0, 1e6).size == 0


def test_every_crossing_is_found():
    half = math.acos(1 - 1e-10) / (2 * math.pi)
    exact = (np.arange(5000)[:, None] + [0.3 - half, 0.3 + half]).ravel()
    np.testing.assert_allclose(
        breaks(parse("cos(2*pi*(t - 0.3)) > 1 - 1e-10"), TIME, 0, 5000), exact, atol=1e-9
    )
    assert breaks(parse("sin(t)**2 + cos(t)**2 > 1"), TIME, 0, 100).size < 300  # rounding is not followed
    assert breaks(parse("t**3 > 0"), TIME, -1, 2).tolist() == [0]
    assert breaks(parse("t*exp(-t) > 0.5"), TIME, 0, 1e3).size == 0


@pytest.mark.parametrize("kind", ["linear", "step", "cubic"])
def test_a_series_interpolates_and_holds_its_ends(kind):
    times, values, t = np.array([0, 1, 2.5, 3, 7]), np.array([1.0, 4, -2, 0, 3]), np.linspace(-2, 9, 45)
    inside = np.clip(t, 0, 7)
    exact = {
        "linear": np.interp(t, times, values),
        "step": values[times.searchsorted(inside, "right") - 1],
        "cubic": CubicSpline(times, values)(inside),
    }[kind]
    for data in (fde.series(times, values, kind), fde.series(pd.Series(values, times), kind=kind)):
        np.testing.assert_allclose(data(t), exact, atol=1e-13)
        assert set(times[1:]) <= set(breaks(formula(data, "u"), TIME, -1, 9))


def test_a_series_has_exact_slopes_and_no_needless_knots():
    data = fde.series([0, 1, 2, 3, 4], [0, 0, 0, 6, 6])
    assert data.breaks[0].tolist() == [2, 3]
    assert vectorized(formula(data, "u").diff(TIME), [TIME])([-1, 2.5, 9]).tolist() == [0, 6, 0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0, 1], [1]), "one value for each time"),
        (([0, 2, 1], [1, 2, 3]), "1 follows 2"),
        (([0, 1], [1, math.nan]), "t = 1 is missing"),
        (([0, 1], [1, 2], "spline"), "unknown kind"),
        (([0, 1],), "times and values"),
        ((pd.Series([1, 2], pd.date_range("2020", periods=2)),), "dates"),
    ],
)
def test_bad_data_are_named(arguments, message):
    with pytest.raises(fde.ModelError, match=message):
        fde.series(*arguments)


def test_a_series_keeps_its_knots_inside_a_python_function():
    spike = fde.series([0, 41.3, 41.301, 41.302], [0, 0, 1000, 0])
    expr = formula(lambda t: 2 * spike(t - 1), "u")
    np.testing.assert_allclose(breaks(expr, TIME, 0, 1e6), [42.3, 42.301, 42.302], rtol=1e-14)
