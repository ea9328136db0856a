"""Delay problems with known answers, through System and each compiled stepper."""

import math

import numpy as np
import pytest

from fde import SolverError, System

FREQUENCY = 0.7265425280053609
OREGONATOR = {
    "u": "0.0804*v - 1.6e9*u*v(t - 0.15) + 480*u - 8e7*u**2",
    "v": "-0.0804*v - 1.6e9*u*v(t - 0.15) + 480*u",
}
# The equations, the span, the history and the final state.
PROBLEMS = {
    "constant delay": ({"y": "-y(t - 1)"}, (0, 10), 1, 10493 / 518400),
    "two delays": (
        {"x": "-x*y(t - 1) + y(t - 10)", "y": "x*y(t - 1) - y", "z": "y - y(t - 10)"},
        (0, 40),
        [5, 0.1, 1],
        [0.091249120566, 0.020299500335, 5.988451379099],
    ),
    "Mackey-Glass": ({"y": "0.2*y(t - 14)/(1 + y(t - 14)**10) - 0.1*y"}, (0, 500), 0.5, 1.0104431117),
    "blowflies": (
        {"N": "7.76880350527*N(t - 15.6)*exp(-N(t - 15.6)/600) - 0.27*N"},
        (0, 200),
        100,
        5112.401356,
    ),
    "vanishing delay": ({"y": "1 - y(exp(1 - 1/t))"}, (0.1, 10), math.log, math.log(10)),
    "state-dependent": ({"y": "y*y(log(y))/t"}, (1, 10), 1, 40.3617283046728),
    "neutral": ({"y": "y + y'(t - 1)"}, (0, 4), 1, 150.3005958267578),
    "neutral and vanishing": ({"y": "-y + y(t/2)/2 + y'(t/2)/2"}, (0, 2), "exp(-t)", math.exp(-2)),
    "distributed": ({"y": "-pi**2/2*Integral(y(t - s), (s, 0, 1))"}, (0, 10.5), "sin(pi*t)", 1),
    "infinite": (
        {"y": "-1.234147106240521*Integral(s**1.5*exp(-s)/gamma(2.5)*y(t - s), (s, 0, oo))"},
        (0, 20),
        lambda t: math.sin(FREQUENCY * t),
        math.sin(20 * FREQUENCY),
    ),
    "stiff": ({"y": "-1e4*(y - sin(t)) + cos(t) + y(t - 1) - sin(t - 1)"}, (0, 10), np.sin, math.sin(10)),
}
every_stepper = pytest.mark.parametrize("method", ["auto", "dopri5", "dopri8", "radau9"])
both_tolerances = pytest.mark.parametrize("rtol", [1e-6, 1e-9])


@every_stepper
@both_tolerances
@pytest.mark.parametrize("name", PROBLEMS)
def test_the_final_state_is_within_tolerance(name, rtol, method):
    equations, span, history, exact = PROBLEMS[name]
    sol = System(equations).solve(span, history, method=method, rtol=rtol, atol=rtol / 1000)
    np.testing.assert_allclose(sol.y[:, -1], exact, rtol=30 * rtol)


@every_stepper
@both_tolerances
def test_a_jump_at_the_start(rtol, method):
    sol = System({"y": "-y(t - 1)"}).solve((0, 10), 0, y0=1, method=method, rtol=rtol, atol=rtol / 1000)
    assert sol["y"][-1] == pytest.approx(0.05297343474426808, rel=30 * rtol)


@every_stepper
@pytest.mark.parametrize(
    "history", ["Piecewise((4.5, t < -1), (-0.5, True))", lambda t: 4.5 if t < -1 else -0.5]
)
def test_a_solution_that_ceases_to_exist_says_when(history, method):
    with pytest.raises(SolverError, match="ceases to exist") as caught:
        System({"y": "5 - y(t - 2 - y**2)"}).solve((0, 2), history, method=method)
    assert caught.value.time == pytest.approx(125 / 121, abs=1e-7)
    np.testing.assert_allclose(caught.value.solution([0.5, 1.02])[0], [-0.25, 0.11], atol=1e-7)


@every_stepper
def test_state_dependent_breaking_points_are_stepped_onto(method):
    sol = System({"y": "y*y(log(y))/t"}).solve((1, 10), 1, rtol=1e-9, method=method)
    assert all(abs(sol.t - point).min() < 1e-7 for point in (math.e, math.e**2))


@both_tolerances
def test_auto_notices_stiffness_and_stays_accurate_between_steps(rtol):
    sol = System(PROBLEMS["stiff"][0]).solve((0, 10), np.sin, rtol=rtol, atol=rtol / 1000)
    t = np.linspace(0, 10, 1001)
    assert sol.stats["method"] == "radau9" and sol.stats["steps"] < 200
    np.testing.assert_allclose(sol(t)[0], np.sin(t), atol=3 * rtol)


@pytest.mark.parametrize("method", ["auto", "radau9"])
def test_oregonator(method):
    sol = System(OREGONATOR).solve((0, 100.5), [1e-10, 1e-5], rtol=1e-9, atol=1e-20, method=method)
    np.testing.assert_allclose(sol.y[:, -1], [2.7498530e-10, 3.5590490e-7], rtol=2e-7)


def test_concentrations_near_atol_are_still_followed():
    sol = System(OREGONATOR).solve((0, 100.5), [1e-10, 1e-5], rtol=1e-9, atol=1e-12)
    np.testing.assert_allclose(sol.y[:, -1], [2.7498530e-10, 3.5590490e-7], rtol=1e-5)


def test_robertson_over_eleven_decades():
    system = System({"a": "-0.04*a + 1e4*b*c", "b": "0.04*a - 1e4*b*c - 3e7*b**2", "c": "3e7*b**2"})
    sol = system.solve((0, 1e11), y0=[1, 0, 0], rtol=1e-8, atol=1e-20)
    np.testing.assert_allclose(sol.y[:2, -1], [0.2083340149701255e-7, 0.8333360770334713e-13], rtol=1e-6)
    assert sol.stats["steps"] < 2000


@every_stepper
@both_tolerances
def test_the_suitcase_falls_over(rtol, method):
    def rocks(t, y, past):
        return y[0]

    def falls(t, y, past):
        return abs(y[0]) - math.pi / 2

    rocks.action, falls.terminal = lambda t, y: [0, 0.913 * y[1], -y[2]], True
    torque = "sin(theta) - 0.248*side*cos(theta) - theta(t - 0.1) + 0.75*sin(1.37*t + asin(0.248/0.75))"
    sol = System({"theta": "omega", "omega": torque, "side": 0}).solve(
        (0, 12), [0, 0, 1], events=[rocks, falls], method=method, rtol=rtol, atol=rtol / 1000
    )
    expected = [4.5167570653, 9.7510531450, 11.6703934976]
    np.testing.assert_allclose(np.concatenate(sol.t_events), expected, rtol=30 * rtol)
    assert sol.t[-1] == sol.t_events[1][0]


@pytest.mark.parametrize("method", ["RK45", "DOP853", "Radau", "BDF", "LSODA"])
@pytest.mark.parametrize("name", ["constant delay", "state-dependent", "neutral"])
def test_scipys_steppers(name, method):
    equations, span, history, exact = PROBLEMS[name]
    sol = System(equations).solve(span, history, method=method)
    assert sol.stats["method"] == method
    assert sol["y"][-1] == pytest.approx(exact, rel=1e-4)


def test_scipys_steppers_take_integrals():
    sol = System(PROBLEMS["distributed"][0]).solve((0, 1.5), "sin(pi*t)", method="DOP853")
    assert sol["y"][-1] == pytest.approx(-1, rel=1e-5)
