"""`solve_dde` and `ddeint` pass over nothing, and do not stop without need."""

import math

import numpy as np
import pytest

import fde

RAIN = np.where(np.arange(730) % 100 == 20, 10.0, 0.0)
ROOT_PI = math.sqrt(math.pi)


def end(fun, t1, history, **options):
    return fde.solve_dde(fun, (0, t1), history, **options).y[-1, -1]


@pytest.mark.parametrize("method", ["auto", "RK45", "LSODA", "Radau"])
def test_a_delay_that_appears_late(method):
    def fun(t, y, past):
        return [-20 * y[0], 20 * past(t - 30)[0] if t > 30 else 0]

    assert end(fun, 100, [1, 0], method=method) == pytest.approx(1, rel=3e-5)


def test_an_undeclared_varying_delay_carries_a_narrow_feature():
    def fun(t, y, past):
        return [0, past(t / 2 - 10)[0]]

    assert end(fun, 100, [0, 0], impulses={7: [1e3, 0], 7.001: [-1e3, 0]}) == pytest.approx(2, rel=3e-5)


def test_a_bump_is_seen_and_carried_forward():
    def fun(t, y, past):
        return [1 - y[0] + 5 * math.exp(-((t - 50) ** 2)), past(t - 2)[0] - 1]

    assert end(fun, 100, [1, 0]) == pytest.approx(5 * ROOT_PI, rel=3e-5)


@pytest.mark.parametrize("rain", [lambda t: RAIN[int(t)], lambda t: np.interp(t, np.arange(730), RAIN)])
def test_daily_values_in_an_opaque_function(rain):
    assert end(lambda t, y, past: rain(t), 729, 0) == pytest.approx(80, rel=3e-5)


def test_pulses_shorter_than_the_samples_warn():
    with pytest.warns(fde.AccuracyWarning, match="jumps.*max_step"):
        end(lambda t, y, past: 1.0 * (50 < t % 97.3 < 50.2), 1000, 0)


@pytest.mark.parametrize(("when", "area"), [(lambda t: t, 1), (lambda t: t - 3, 1), (lambda t: t / 2, 2)])
def test_a_series_inside_fun_is_stepped_onto(when, area):
    dose = fde.series([0, 37.3, 37.3001], [0, 1e4, 0], "step")
    assert end(lambda t, y, past: dose(when(t)), 100, 0) == pytest.approx(area, rel=3e-5)


def test_a_series_in_args_is_stepped_onto():
    dose = fde.series([37.3, 37.3001, 37.3002], [0, 1e4, 0])
    assert end(lambda t, y, past, u: u(t), 100, 0, args=(dose,)) == pytest.approx(1, rel=3e-5)


def test_undeclared_steps_into_an_empty_compartment():
    found = fde.ddeint(lambda Y, t: 1000 * (t > 30) - Y(t - 1), lambda t: 0, [0, 40])
    assert found[-1, 0] == pytest.approx(1000 * (1 - 10493 / 518400), rel=1e-9)
    found = fde.ddeint(lambda Y, t: [1, 1e6 * (Y(t)[0] > 30)], lambda t: [0, 0], [0, 40])
    assert found[-1, 1] == pytest.approx(1e7, rel=1e-9)


def test_a_level_that_washes_out():
    def fun(t, y, past):
        return [-5 * y[0], 1 / (1 + past(t - 1)[0] ** 2.5) - y[1]]

    assert end(fun, 20, [1, 0]) == pytest.approx(1, rel=1e-5)
    assert end(lambda t, y, past: -math.sqrt(y[0]), 5, 1) == pytest.approx(0, abs=1e-8)


def test_tiny_rates():
    for rate in np.geomspace(1e-168, 1e-163, 6):
        assert end(lambda t, y, past, r=rate: r * math.cos(t), 9, 1, max_step=1) == 1

    def fun(t, y, past):
        return math.exp(-((t - 30) ** 2)) - past.integral(1, 0, 1)

    assert end(fun, 32, 0) == pytest.approx(0.199256, abs=3e-6)


@pytest.mark.parametrize(
    ("event", "count"),
    [
        (lambda t, y, past: math.sin(2 * math.pi * t / 24), 100),
        (lambda t, y, past: math.sin(2 * math.pi * t / 24) - 0.99999, 100),
        (lambda t, y, past: 3 < t % 24 < 7, 100),
        (lambda t, y, past: math.exp(-((t - 1500) ** 2)) - 0.5, 1),
    ],
)
def test_no_crossing_is_missed_in_long_steps(event, count):
    event.direction = 1
    sol = fde.solve_dde(lambda t, y, past: -0.001 * past(t - 1), (0, 2401), 1, events=event)
    assert sol.t_events[0].size == count


def test_a_condition_fires_when_it_comes_true():
    sol = fde.solve_dde(lambda t, y, past: past(t - 1), (0, 3), 1, events=lambda t, y, past: 2.5 < y[0] < 3)
    assert sol.t_events[0] == pytest.approx([math.sqrt(2)])


def pantograph(weight):
    return end(lambda t, y, past: -y + weight * past.derivative(t / 2), 1, 1)


def test_a_neutral_delay_that_vanishes_at_the_start():
    terms = np.cumprod([-1 / ((k + 1) * (1 - 0.9 / 2**k)) for k in range(30)])
    assert pantograph(0.9) == pytest.approx(1 + terms.sum(), rel=3e-5)
    with pytest.raises(fde.SolverError, match="weight of 2"):
        pantograph(-2)


def again_and_again(t, y, past):
    a = t * (1 - math.cos(2 * math.pi * t)) / 2
    return np.exp(-y) + 0.6 * (np.sin(past.derivative(a)) - math.sin(1 / (3 + a)))


def at_the_start(t, y, past):
    known = math.log(2 * math.cos(t)) + math.sin(t)
    return 2 * math.cos(2 * t) * past(t / 2) ** (2 * math.cos(t)) + np.log(past.derivative(t / 2)) - known


def by_the_state(t, y, past):
    s, exact = t * y[0] ** 2, t * math.sin(t) ** 2
    known = 0.7 * math.sin(t) * math.cos(exact) - math.sin(t + exact)
    return math.cos(t) * (1 + past(s)) + 0.3 * y * past.derivative(s) + known


NODES, WEIGHTS = np.polynomial.legendre.leggauss(6)


def moving_limits(t, y, past):
    low, high = t * y[0], t**2 * y[0]
    s = low + (high - low) * (NODES + 1) / 2
    return ((high - low) / 2 * (s**3 * past(s) * past.derivative(s)) @ WEIGHTS - 1) / t**3


@pytest.mark.parametrize("rtol", [1e-4, 1e-7])
@pytest.mark.parametrize(
    ("fun", "span", "exact"),
    [
        (again_and_again, (0, 10), lambda t: np.log(t + 3)),
        (at_the_start, (0, 1), lambda t: np.exp(np.sin(2 * t))),
        (by_the_state, (0, math.pi), np.sin),
        (moving_limits, (1, 5), lambda t: 1 / t),
    ],
)
def test_neutral_equations_with_vanishing_delays(fun, span, exact, rtol):
    sol, t = fde.solve_dde(fun, span, exact, rtol=rtol, atol=rtol / 1000), np.linspace(*span, 50)
    assert sol(t)[0] == pytest.approx(exact(t), abs=30 * rtol * exact(t).max())
