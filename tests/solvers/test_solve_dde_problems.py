"""Delay equations with known answers, through solve_dde."""

import math

import numpy as np
import pytest

import fde

W = 0.7265425280053609


def epidemic(t, y, past):
    infected, recovered = y[0] * past(t - 1)[1], past(t - 10)[1]
    return [recovered - infected, infected - y[1], y[1] - recovered]


def mackey_glass(t, y, past):
    return 0.2 * past(t - 14) / (1 + past(t - 14) ** 10) - 0.1 * y


def blowflies(t, y, past):
    return 7.76880350527 * past(t - 15.6) * np.exp(-past(t - 15.6) / 600) - 0.27 * y


def gamma_memory(t, y, past):
    return -1.234147106240521 * past.integral(lambda s: s**1.5 * np.exp(-s) / math.gamma(2.5), 0, np.inf)


def stiff(t, y, past):
    return -1e4 * (y - math.sin(t)) + math.cos(t) + past(t - 1) - math.sin(t - 1)


def decay(t, y, past):
    return -past(t - 1)


# fun, t_span, history, options, and the exact solution or its value at the end
PROBLEMS = {
    "constant": (decay, (0, 10), 1, {"delays": [1]}, 10493 / 518400),
    "initial jump": (decay, (0, 10), 0, {"delays": [1], "y0": 1}, 0.05297343474426808),
    "two delays": (
        epidemic,
        (0, 40),
        [5, 0.1, 1],
        {"delays": [1, 10]},
        [0.091249120566, 0.020299500335, 5.988451379099],
    ),
    "Mackey-Glass": (mackey_glass, (0, 500), 0.5, {"delays": [14]}, 1.0104431117),
    "blowflies": (blowflies, (0, 200), 100, {"delays": [15.6]}, 5112.401356),
    "vanishing": (
        lambda t, y, past: 1 - past(math.exp(1 - 1 / t)),
        (0.1, 10),
        math.log,
        {"delays": [lambda t, y: t - math.exp(1 - 1 / t)]},
        np.log,
    ),
    "state-dependent": (
        lambda t, y, past: y * past(math.log(y[0])) / t,
        (1, 10),
        1,
        {"delays": [lambda t, y: t - math.log(y[0])]},
        40.3617283046728,
    ),
    "neutral": (lambda t, y, past: y + past.derivative(t - 1), (0, 4), 1, {"delays": [1]}, 150.3005958267578),
    "distributed": (
        lambda t, y, past: -(np.pi**2) / 2 * past.integral(lambda s: 1, 0, 1),
        (0, 5),
        lambda t: np.sin(np.pi * t),
        {},
        lambda t: np.sin(np.pi * t),
    ),
    "infinite": (gamma_memory, (0, 12), lambda t: math.sin(W * t), {}, lambda t: np.sin(W * t)),
    "stiff": (stiff, (0, 10), np.sin, {"delays": [1]}, np.sin),
}


def error(name, rtol, **changes):
    fun, span, history, options, exact = PROBLEMS[name]
    sol = fde.solve_dde(fun, span, history, rtol=rtol, atol=rtol / 1000, **(options | changes))
    if callable(exact):
        t = np.linspace(*span, 501)
        return np.abs(sol(t)[0] - exact(t)).max()
    return np.abs(sol.y[:, -1] / exact - 1).max()


@pytest.mark.parametrize("rtol", [1e-6, 1e-9])
@pytest.mark.parametrize("name", PROBLEMS)
def test_known_answers(name, rtol):
    assert error(name, rtol) < 100 * rtol


@pytest.mark.parametrize("name", ["initial jump", "vanishing", "state-dependent", "neutral"])
@pytest.mark.parametrize("method", ["RK23", "RK45", "DOP853", "Radau", "BDF", "LSODA"])
def test_every_method(name, method):
    assert error(name, 1e-6, method=method) < 1e-4


@pytest.mark.parametrize("name", ["initial jump", "two delays", "vanishing", "state-dependent", "neutral"])
def test_undeclared_delays(name):
    assert error(name, 1e-8, delays=()) < 1e-6


def no_solution(rtol, **options):
    with pytest.raises(fde.SolverError, match="ceases to exist") as caught:
        fde.solve_dde(
            lambda t, y, past: 5 - past(t - 2 - y[0] ** 2),
            (0, 2),
            lambda t: 4.5 if t < -1 else -0.5,
            rtol=rtol,
            atol=rtol / 1000,
            **({"delays": [lambda t, y: 2 + y[0] ** 2]} | options),
        )
    return caught.value


@pytest.mark.parametrize("rtol", [1e-6, 1e-9])
@pytest.mark.parametrize("options", [{"jumps": [-1]}, {}, {"method": "Radau"}, {"method": "LSODA"}])
def test_a_solution_that_ceases_to_exist(rtol, options):
    stop = no_solution(rtol, **options)
    assert stop.time == pytest.approx(125 / 121, abs=100 * rtol)
    assert stop.solution([0.5, 1.02])[0] == pytest.approx([-0.25, 0.11], abs=100 * rtol)


def oregonator(t, y, past):
    u, v = y
    reaction = 480 * u - 1.6e9 * u * past(t - 0.15)[1]
    return [0.0804 * v + reaction - 8e7 * u * u, reaction - 0.0804 * v]


def test_oregonator():
    sol = fde.solve_dde(oregonator, (0, 100.5), [1e-10, 1e-5], delays=[0.15], rtol=1e-6, atol=1e-18)
    assert sol.y[:, -1] == pytest.approx([2.7498530e-10, 3.5590490e-7], rel=1e-4, abs=0)


def suitcase(rtol, **options):
    def fun(t, y, past):
        push = 0.75 * math.sin(1.37 * t + math.asin(0.248 / 0.75))
        return [y[1], math.sin(y[0]) - 0.248 * y[2] * math.cos(y[0]) - past(t - 0.1)[0] + push, 0]

    def wheel(t, y, past):
        return y[0]

    def fall(t, y, past):
        return abs(y[0]) - math.pi / 2

    wheel.action = lambda t, y: y * [0, 0.913, -1]
    fall.terminal = True
    sol = fde.solve_dde(
        fun, (0, 12), [0, 0, 1], delays=[0.1], events=[wheel, fall], rtol=rtol, atol=rtol / 1000, **options
    )
    return np.concatenate(sol.t_events) - [4.5167570653, 9.7510531450, 11.6703934976]


@pytest.mark.parametrize("rtol", [1e-6, 1e-9])
def test_suitcase(rtol):
    assert np.abs(suitcase(rtol)).max() < 100 * rtol
