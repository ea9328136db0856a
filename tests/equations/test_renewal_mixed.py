"""Renewal equations with differential equations beside them."""

import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import fde

DAPHNIA = {"b": "3.5*S*Integral(b(t - s), (s, 3, 4))", "S'": "S*(1 - S) - b/3.5"}
SIR = {"S'": "-i", "i": "2*S*(0.01*exp(-t) + Integral(exp(-s)*i(t - s), (s, 0, t)))"}
TIGHT = {"rtol": 1e-9, "atol": 1e-12}
ROUTES = {"collocation": lambda x: x, "retarded": fde.Renewal.to_fde, "reduced": fde.Renewal.reduce}


@pytest.mark.parametrize("route", ROUTES)
def test_an_epidemic_by_age_of_infection_is_sir(route):
    def sir(t, y):
        return [-2 * y[0] * y[1], 2 * y[0] * y[1] - y[1]]

    ode = solve_ivp(sir, (0, 20), [0.99, 0.01], "DOP853", rtol=1e-12, atol=1e-15)
    sol = ROUTES[route](fde.Renewal(SIR)).solve((0, 20), y0={"S": 0.99}, **TIGHT)
    np.testing.assert_allclose(sol(ode.t)[:2], [ode.y[0], 2 * ode.y[0] * ode.y[1]], rtol=1e-7, atol=1e-10)


@pytest.mark.parametrize("route", ROUTES)
def test_the_first_generation_of_daphnia(route):
    # Until t = 3 the integral is 0.2, so that b = 0.7 S and S is logistic with the rate 0.8.
    t = np.linspace(0, 3, 13)
    food = 0.8 / (1 + 0.6 * np.exp(-0.8 * t))
    sol = ROUTES[route](fde.Renewal(DAPHNIA)).solve((0, 3), {"b": 0.2}, y0={"S": 0.5}, **TIGHT)
    np.testing.assert_allclose(sol(t)[:2], [0.7 * food, food], rtol=1e-7)


def test_a_long_run_continued_agrees_with_the_delay_equation():
    system = fde.System({"z": "3.5*(S(t - 3)*z(t - 3) - S(t - 4)*z(t - 4))", "S": "S*(1 - S) - S*z"})
    renewal = fde.Renewal(DAPHNIA)
    first = renewal.solve((0, 10), {"S": 0.5, "b": 0.2}, **TIGHT)
    z = fde.Renewal(DAPHNIA | {"z": "Integral(b(t - s), (s, 3, 4))"}).solve((0, 10), [0.2, 0.5, 0.2], **TIGHT)
    exact = system.solve((10, 40), lambda t: z(t)[[2, 1]], rtol=1e-11, atol=1e-13)
    assert renewal.solve((10, 40), first, **TIGHT)(40)[1] == pytest.approx(exact(40)[1], rel=1e-6)


def test_a_stiff_equation_takes_long_steps_after_its_transient():
    renewal = fde.Renewal({"u'": "-1e8*(u - x)", "x": "1 - Integral(s*x(t - s), (s, 0, t))"})
    sol = renewal.solve((0, 20), y0=3, rtol=1e-8)
    assert sol(1e-8)[0] == pytest.approx(1 + 2 / math.e, rel=1e-7)
    assert sol(20)[0] == pytest.approx(math.cos(20) + 1e-8 * math.sin(20), rel=1e-7)
    assert sol.stats["steps"] < 60


@pytest.mark.parametrize("route", ROUTES)
def test_a_second_derivative(route):
    renewal = fde.Renewal({"x''": "-f", "f": "x"})
    sol = ROUTES[route](renewal).solve((0, 5), y0={"x": 1, "x'": 0}, **TIGHT)
    np.testing.assert_allclose(sol(5), [math.cos(5), -math.sin(5), math.cos(5)], rtol=1e-7)


def test_a_sliding_mode_is_named(monkeypatch):
    monkeypatch.setattr("fde.solvers.volterra.stepper._STALL_STEPS", 60)  # to be brief
    with pytest.raises(fde.SolverError, match="back and forth") as caught:
        fde.Renewal({"S'": "b", "b": "-sign(S)"}).solve((0, 2), y0=1)
    assert caught.value.time == pytest.approx(1, abs=1e-5)


def test_a_tiny_seed_grows():
    sol = fde.Renewal({"S'": "b*(1 - S)", "b": "S"}).solve((0, 1000), y0=1e-20)
    assert sol(20 * math.log(10))[0] == pytest.approx(0.5, rel=1e-5)


def test_an_integrand_that_cancels_to_rounding_stays_put():
    food = "1/3.5 + Integral(S(u)*(1 - S(u)) - b(u)/3.5, (u, 0, t))"
    steady = {"b": 1 - 1 / 3.5, "S": 1 / 3.5}
    for equations in (DAPHNIA, {"b": DAPHNIA["b"], "S": food}):
        sol = fde.Renewal(equations).solve((0, 100), steady)
        np.testing.assert_allclose(sol(100), list(steady.values()), rtol=1e-9)
        assert sol.stats["steps"] < 200


def test_the_representation_and_the_derivation_keep_the_primes():
    renewal = fde.Renewal(DAPHNIA)
    assert "'b': " in repr(renewal) and '"S\'": ' in repr(renewal)
    assert "S' = " in str(renewal.reduce().steps[0])


@pytest.mark.parametrize("route", ["collocation", "reduced"])
@pytest.mark.parametrize(("y0", "message"), [(None, "S is missing"), ({"i": 1, "S": 1}, "for S alone")])
def test_first_values_are_for_the_differential_unknowns(route, y0, message):
    with pytest.raises(fde.ModelError, match=message):
        ROUTES[route](fde.Renewal(SIR)).solve((0, 1), y0=y0)
