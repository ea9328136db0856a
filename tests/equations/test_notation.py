"""Equations as on paper, and a hint for each common slip."""

import math
import warnings

import numpy as np
import pytest
import sympy as sp

import fde

T = sp.Symbol("t")
X = sp.Function("x")(T)
TIGHT = {"rtol": 1e-10, "atol": 1e-12}


@pytest.mark.parametrize("key", ["x", "x'", "x′", "dx/dt", "d x / d t", "x'(t)", "dx(t)/dt", X, X.diff(T)])
def test_every_spelling_of_a_first_derivative(key):
    sol = fde.System({key: "-x(t - 1)"}).solve((0, 5), 1.0, **TIGHT)
    assert sol["x"][-1] == pytest.approx(19 / 120, rel=1e-8)


@pytest.mark.parametrize("key", ["x''", "d2x/dt2", "d^2x/dt^2", "d²x/dt²", X.diff(T, 2)])
def test_a_second_derivative_makes_two_states(key):
    system = fde.System({key: "-x' - x(t - 1)"})
    assert system.names == fde.System(system.equations).names == ("x", "x'")
    assert fde.System(system.equations).equations == system.equations
    sol = system.solve((0, 1), 1.0, **TIGHT)  # at rest before the start, so x' = exp(-t) - 1
    np.testing.assert_allclose([sol["x"][-1], sol["x'"][-1]], [1 - 1 / math.e, 1 / math.e - 1], rtol=1e-8)


@pytest.mark.parametrize(
    "history", ["sin(t)", np.sin, lambda u: math.sin(u), {"x": "sin(t)"}, ["sin(t)", "cos(t)"], ["sin(t)"]]
)
def test_the_history_of_a_derivative_follows_from_the_states(history):
    sol = fde.System({"x''": "x(t - pi) + x'(t) - cos(t)"}).solve((0, 4), history, **TIGHT)
    np.testing.assert_allclose(sol(4), [math.sin(4), math.cos(4)], atol=1e-7)


def test_a_third_derivative_beside_a_first():
    system = fde.System({"x'''": "-x'", "dy/dt": "x''"})
    assert fde.System(system.equations).equations == system.equations
    sol = system.solve((0, 2), {"x": "sin(t)", "y": 1}, **TIGHT)
    np.testing.assert_allclose(sol(2), [math.sin(2), math.cos(2), -math.sin(2), math.cos(2)], atol=1e-8)


@pytest.mark.parametrize(
    ("equations", "hint"),
    [
        ({"x": "-x[t-1]"}, r"round brackets, as in x\(t - 1\)"),
        ({"x": "-x_{t-1}"}, r"round brackets, as in x\(t - 1\)"),
        ({"x": "e^x"}, r"exp\(x\)"),
        ({"x": "dx/dt = -x"}, "only the right side"),
        ({"x": "x' = -x"}, "only the right side"),
        ({"x": "-x*(1 - x(t - 1)"}, "not closed"),
        ({"x": "-x)"}, "no opening"),
        ({"x": "2x"}, r"need a \*"),
        ({"x": "(1 - x)(2 - x)"}, r"need a \*"),
        ({"x": "r(1 - x)"}, r"write r\*"),
        ({"x": "np.exp(x)"}, "library's name"),
        ({"x": "sin x"}, "takes brackets"),
        ({"x": "sin^2(x)"}, "follows its argument"),
        ({"x": "-|x|"}, "Abs"),
        ({"x": "x*[1 - x]"}, "round brackets only"),
        ({"x": r"\tau*x"}, "LaTeX"),
        ({"x": "x +"}, "nothing after"),
        ({"x": "-x'"}, "only with a delay"),
        ({"x": "-dx/dt"}, "with a prime"),
        ({"x'' + x'": "-x"}, "all else goes on the right"),
        ({"x": "1", "x'": "2"}, "one equation"),
    ],
)
def test_each_slip_has_its_own_hint(equations, hint):
    with pytest.raises(fde.ModelError, match=hint):
        fde.System(equations).solve((0, 1), 1.0)


@pytest.mark.parametrize("model", [fde.System, fde.Renewal])
def test_a_missing_product_shows_both_readings(model):
    with pytest.warns(UserWarning, match=r"value of x at the time 1 - x\(t - 1\).*x\*\(1 - x\(t - 1\)\)"):
        model({"x": "r*x(1 - x(t - 1))"})
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model({"x": "x(t - 1 - x) + x(log(x)) + x(0) + Integral(x(u - 1), (u, 0, t))"})


def test_named_quantities_serve_in_a_history_and_an_event():
    system = fde.System({"x": "x(t - 1)"}, {"start": "2*half", "half": 0.5, "excess": "x - 2.5"})
    assert system.solve((0, 2), "start", events="excess", **TIGHT).t_events[0] == pytest.approx([2**0.5])


MICRO, MU = "\u00b5", "\u03bc"


@pytest.mark.parametrize(("typed", "given"), [(MICRO, MICRO), (MICRO, MU), (MU, MICRO)])
def test_the_keyboards_mu_is_a_name(typed, given):
    early = fde.System({"x": f"-{typed}*x"}, {given: 1}).solve((0, 1), 1.0)(1)[0]
    late = fde.System({"x": f"-{typed}*x"}).solve((0, 1), 1.0, params={given: 1})(1)[0]
    state = fde.System({given: f"-{typed}"}).solve((0, 1), 1.0)[given][-1]
    np.testing.assert_allclose([early, late, state], 1 / math.e, rtol=1e-5)
