"""The table of functions, the shapes of expressions, and the normal form of integrals."""

import math

import numpy as np
import pytest
import sympy as sp

import fde
from fde.formulas import AGE, TIME, parse, vectorized
from fde.formulas.algebra import linear, separate
from fde.formulas.functions import BY_NAME
from fde.formulas.lags import in_lags

TWO_ARGUMENTS = {"atan2", "arctan2", "Mod", "Min", "min", "Max", "max", "hypot", "Rational"}


def call(name, argument):
    shift = " + 1" if "acosh" in name.replace("arc", "a") else ""
    return f"{name}({argument}{shift}{', 0.7' if name in TWO_ARGUMENTS else ''})"


def test_every_builtin_has_the_same_value_in_sympy_numpy_and_machine_code():
    formulas = {f"x{i}": call(name, "c") for i, name in enumerate(BY_NAME)}
    exact = [float(parse(text).subs("c", 0.3)) for text in formulas.values()]
    in_numpy = [vectorized(parse(text), [sp.Symbol("c")])(0.3) for text in formulas.values()]
    compiled = fde.System(formulas, {"c": 0.3}).solve((0, 1), 0.0)(1)
    np.testing.assert_allclose([in_numpy, compiled], [exact, exact], rtol=1e-12)


def test_what_solves_has_equilibria():
    (state,) = fde.equilibria(fde.System({"x": "sech(x(t - 1)) - x"}))
    assert state.state["x"] * math.cosh(state.state["x"]) == pytest.approx(1, rel=1e-12)


@pytest.mark.parametrize(
    ("text", "line"),
    [("2*a + 3", ("2", "3")), ("k*(a - t) + a", ("k + 1", "-k*t")), ("t", ("0", "t")), ("a*exp(a)", None)],
)
def test_linear_gives_the_slope_and_then_the_offset(text, line):
    assert linear(parse(text), AGE) == (line and tuple(map(parse, line)))


def by_age_and_time(part):
    return 0 if not part.has(TIME) else None if part.has(AGE) else 1


@pytest.mark.parametrize(
    "text",
    ["(a + t)**3", "exp(2*a - t)*cos(t - a)", "sqrt(a*t)", "Piecewise((a*t, (a < 1) & (t > 1)), (t, True))"],
)
def test_separate_factors_multiply_back(text):
    products, points = separate(parse(text), by_age_and_time, 2), np.meshgrid([0.4, 1.7], [0.2, 2.9])
    assert not any(ages.has(TIME) or times.has(AGE) for ages, times in products)
    found = vectorized(sum(ages * times for ages, times in products), [AGE, TIME])(*points)
    np.testing.assert_allclose(found, vectorized(parse(text), [AGE, TIME])(*points), rtol=1e-13)


def test_what_does_not_separate_is_named():
    with pytest.raises(fde.NotReducible, match=r"exp\(a\*t\) does not separate"):
        separate(parse("1 + exp(a*t)"), by_age_and_time, 2)


@pytest.mark.parametrize(
    ("written", "normal", "origin"),
    [
        ("Integral(exp(u - t)*x(u), (u, -oo, t))", "Integral(exp(-u)*x(t - u), (u, 0, oo))", "t"),
        ("Integral(u*x(t + u), (u, -2, -1))", "Integral(-u*x(t - u), (u, 1, 2))", "t"),
        ("Integral(x(t - 2*u), (u, 0, 1))", "Integral(x(t - u)/2, (u, 0, 2))", "t"),
        ("Integral(u*x(t - c - u), (u, 0, 1))", "Integral((u - c)*x(t - u), (u, c, c + 1))", "t - c"),
        ("Integral(exp(u), (u, t - 1, t))", "Integral(exp(t - u), (u, 0, 1))", None),
    ],
)
def test_integrals_over_the_past_share_one_form(written, normal, origin):
    found = in_lags(parse(written))
    assert found.origin == (origin and parse(origin))
    assert found.from_now().integral == parse(normal)
    assert found.reads_one_moment == (origin is not None)


@pytest.mark.parametrize(
    ("text", "exact"),
    [
        ("Integral(s**(-0.9), (s, 0, t))", lambda t: 10 * t**0.1),
        ("Integral(exp(-t*s), (s, 0, oo))", lambda t: 1 / t),
        ("Integral(exp(-(s - t)**2), (s, -oo, oo))", lambda t: math.sqrt(math.pi) + 0 * t),
        ("Integral((s > t)*(s < t + 1e-4), (s, 9, 0))", lambda t: -1e-4 + 0 * t),
        ("Integral(s*u, (u, 0, s), (s, 0, t))", lambda t: t**4 / 8),
        ("Integral(exp((t - 1)*s), (s, 0, oo))", lambda t: np.where(t < 1, 1 / (1 - t), np.nan)),
    ],
)
def test_an_integral_in_a_formula(text, exact):
    t = np.array([[0.5, 2.0], [0.25, 3.0]])
    np.testing.assert_allclose(vectorized(parse(text), [TIME])(t), exact(t), rtol=1e-10)
