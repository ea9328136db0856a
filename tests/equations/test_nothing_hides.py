"""`System` on the compiled steppers: pulses, data, events and names, and runs that need not stop."""

from math import exp, pi, sin, sqrt

import numpy as np
import pandas as pd
import pytest
from scipy.special import i0e

import fde

ROOT_PI = sqrt(pi)
DAYS = np.arange(730.0)
RAIN = np.where(DAYS % 100 == 20, 10.0, 0.0)
SPIKE = fde.series([-60, -51.01, -51, -50.99, 0], [0, 0, 100, 0, 0])  # its area is one


def last(equations, end, history, params=None, start=0.0, **options):
    return fde.System(equations, params).solve((start, end), history, **options).y[-1, -1]


def near(value, rel=3e-5):
    return pytest.approx(value, rel=rel)


@pytest.mark.parametrize("method", ["dopri5", "dopri8", "radau9"])
@pytest.mark.parametrize(
    ("equations", "end", "history", "exact"),
    [
        ({"x": "1 - x + 5*exp(-(t - 50)**2)", "z": "x(t - 2) - 1"}, 100, (1, 0), 5 * ROOT_PI),
        ({"x": "exp(-200*sin(pi*(t - 0.5))**2)"}, 20, 0, 20 * i0e(100)),
        ({"x": "x(t - 100)"}, 100, "1.0*(-52 < t < -50)", 2),
        ({"x": "x(t - 100)"}, 100, "exp(-(t + 50)**2)", ROOT_PI),
        ({"x": "x(t - 100)"}, 100, SPIKE, 1),
        ({"x": "0", "z": "x(t/2 - 60)"}, 100, {"x": SPIKE, "z": 0}, 2),
        ({"x": "0", "z": "x(-t)"}, 100, ["exp(-(100*(t + 50))**2)", 0], ROOT_PI / 100),
        ({"x": "1", "z": "x(t - 1 - exp(-(10*(t - 50))**2)) - t + 1"}, 100, ["t", 0], -ROOT_PI / 10),
        ({"x": "1", "z": "exp(-((x - 50)/0.01)**2)"}, 137, 0, ROOT_PI / 100),
        ({"x": "1", "z": "1/(1 + ((x - 50)/0.01)**4)"}, 137, 0, pi / sqrt(2) / 100),
        ({"x": "1", "z": "tanh(500*(x - 50)) - tanh(500*(x - 50.5))"}, 137, 0, 1),
        ({"x": "1", "z": "Piecewise((1, (x - 50)**2 < 0.01), (0, True))"}, 137, 0, 0.2),
        ({"x": "1", "z": "exp(-200*sin(pi*(x - 0.5))**2)"}, 20, 0, 20 * i0e(100)),
        ({"x": "-2*(t - 50)*exp(-(t - 50)**2)", "z": "x(t - 700)"}, 1500, 0, ROOT_PI),
        ({"x": "-2*(t - 50)*exp(-(t - 50)**2)", "z": "x(t/20)"}, 3000, 0, 20 * ROOT_PI),
        (
            {"x": "-2*(t - 50)*exp(-(t - 50)**2)", "z": "Integral(x(t - s), (s, 300, 700))/400"},
            1500,
            0,
            ROOT_PI,
        ),
        (
            {"x": "0", "z": "Integral(x(t - s), (s, 0, 100))"},
            1,
            ["exp(-(100*(t + 50))**2)", 0],
            ROOT_PI / 100,
        ),
        (
            {"x": "0", "z": "Integral((exp(-s) + exp(-(1e3*(s - 500))**2))*x(t - s), (s, 0, oo))"},
            1,
            [1, 0],
            1 + ROOT_PI / 1e3,
        ),
        (
            {"x": "0", "z": "Integral(exp(-(100*(s - 50 - t))**2)*x(t - s), (s, 0, 100))"},
            1,
            [1, 0],
            ROOT_PI / 100,
        ),
        ({"z": "Integral(exp(-(100*(u - 50))**2), (u, t - 1, t))"}, 137, 0, ROOT_PI / 100),
    ],
)
def test_no_pulse_is_stepped_over(equations, end, history, exact, method):
    assert last(equations, end, history, method=method, atol=1e-8) == near(exact, 1e-4)


@pytest.mark.parametrize(
    "rain", [fde.series(DAYS, RAIN), lambda t: np.interp(t, DAYS, RAIN), lambda t: RAIN[int(t)]]
)
def test_daily_data_lose_no_day(rain):
    assert last({"x": "u(t)"}, 729, 0, {"u": rain}) == near(80)


@pytest.mark.parametrize("options", [{"jumps": [500.25, 500.251]}, {"max_step": 0.02}])
def test_a_python_function_is_seen_as_finely_as_was_asked(options):
    width = 1e-3 if "jumps" in options else 0.02

    def dose(t):
        return np.isin(np.searchsorted([500.25, 500.25 + width], t), 1) / width

    assert last({"x": "u(t)"}, 1000, 0, {"u": dose}, **options) == near(1)


@pytest.mark.parametrize(
    ("equations", "history", "exact"),
    [
        ({"z": "u(t - 2.5)"}, 0, 80),
        ({"z": "Integral(u(t - s), (s, 0, 3))"}, 0, 240),
        ({"z": "Integral(u(v), (v, t - 3, t))"}, 0, 240),
        ({"x": "0", "z": "Integral(u(t - s)*x(t - s), (s, 1, 3))"}, [1, 0], 160),
    ],
)
def test_a_series_can_be_delayed_and_integrated(equations, history, exact):
    assert last(equations, 729, history, {"u": fde.series(DAYS, RAIN)}) == near(exact)


def test_a_condition_fires_as_it_becomes_true():
    sol = fde.System({"x": "x(t - 1)"}).solve((0, 3), 1, events=["x > 2.5", "(x > 2.5) & (x < 2.5001)"])
    assert [times.tolist() for times in sol.t_events] == [[near(sqrt(2))]] * 2


def test_no_crossing_of_a_formula_is_missed():
    sol = fde.System({"x": "-0.001*x(t - 1)"}).solve((0, 2401), 1, events="sin(2*pi*t/24)")
    assert sol.t_events[0] == near(12 * np.arange(1, 201))
    events = ["(x - 50)**2 - 1e-4", "exp(-(100*(x - 50))**2) - exp(-1)", "cos(pi*x)"]
    found = fde.System({"x": "1"}).solve((0, 137), 0, events=events).t_events
    assert found[0] == near([49.99, 50.01], 1e-9)
    assert found[1] == near([49.99, 50.01], 1e-9)
    assert found[2] == near(np.arange(137) + 0.5)


def test_what_has_names_is_matched_by_name():
    first = fde.System({"y": "0", "x": "0"}).solve((0, 1), [2, 1])
    system = fde.System({"x": "x(t - 2)", "y": "y(t - 2)"})
    labelled = pd.Series({"y": 2.0, "x": 1.0})
    for history, y0 in [(first, None), (labelled, None), ([1, 2], labelled)]:
        assert system.solve((1, 2), history, y0=y0, atol=1e-9 * labelled).y[:, -1] == near([2, 4])


def test_a_state_that_is_a_derivative_can_be_delayed():
    assert last({"x''": "x'(t - 1) + x''(t - 1)"}, 1, "t**2") == near(1)


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_the_unit_of_time_does_not_matter(unit):
    assert last({"x": "x'(t - c)"}, unit, "sin(t/c)", {"c": unit}) == near(sin(1))
    memory = {"x": "-Integral(exp(-s/c)*x(t - s), (s, 0, oo))/c**2"}
    turn = sqrt(3) / 2  # x'' + x' + x = 0, from x = 1 and x' = -1
    exact = exp(-0.5) * (np.cos(turn) - sin(turn) / sqrt(3))
    assert last(memory, unit, 1, {"c": unit}) == near(exact)


@pytest.mark.filterwarnings("ignore:t_span")  # the times that it reports are rounded, but not its values
@pytest.mark.parametrize("start", [1e9, 1e9 + 0.3, -1e10])
def test_a_shift_of_time_does_not_matter(start):
    tight = {"start": start, "rtol": 1e-10, "atol": 1e-12}
    assert last({"x": "-x(t - 1)"}, start + 5, 1, **tight) == near(19 / 120, 3e-9)
    assert last({"x": "x(t - 2) + cos(t - T)"}, start + 2, "t - T", {"T": start}, **tight) == near(
        sin(2) - 2, 3e-9
    )


def test_a_span_below_the_rounding_of_its_times_is_refused():
    with pytest.raises(fde.ModelError, match="t_span"):
        last({"x": "-x(t - 1)"}, 1.7e18 + 1000, 1, start=1.7e18)


def test_tiny_rates_stop_no_run():
    assert last({"x": "exp(-(t - 30)**2) - Integral(x(t - s), (s, 0, 1))"}, 32, 0) == near(0.199256)
    assert last({"x": "1e-160*cos(t)"}, 1, 0, method="dopri8") == near(1e-160 * sin(1), 1e-3)


@pytest.mark.filterwarnings("ignore:f. the function")
@pytest.mark.parametrize("method", ["dopri5", "dopri8", "radau9"])
def test_an_undeclared_step_into_an_empty_compartment(method):
    def valve(x, y):  # the search for breaks cannot find one that moves
        return 1e6 * (np.asarray(x, float) > 30 + np.asarray(y, float))

    found = last({"x": "1", "y": "0", "z": "f(x, y)"}, 40, 0, {"f": valve}, method=method, atol=1e-14)
    assert found == near(1e7)


def test_a_level_that_washes_out_stays_usable():
    assert last({"c": "-5*c", "e": "1/(1 + c(t - 1)**2.5) - e"}, 20, (1, 0)) == near(1)
    with pytest.raises(fde.SolverError, match="NaN"):
        last({"c": "-1", "e": "sqrt(c)"}, 2, (1, 0))


def test_a_vanishing_neutral_delay_is_solved_or_refused():
    assert last({"y": "-y + 0.9*y'(t/2)"}, 1, 1) == near(-2.91626)
    with pytest.raises(fde.SolverError, match="neutral delay vanishes"):
        last({"y": "-y - 2*y'(t/2)"}, 1, 1)


@pytest.mark.parametrize("rtol", [1e-4, 1e-6, 1e-8, 1e-10])
@pytest.mark.parametrize(
    ("right", "span", "history", "exact"),
    [
        (
            "exp(-y) + 0.6*(sin(y'(t*(1 - cos(2*pi*t))/2)) - sin(1/(3 + t*(1 - cos(2*pi*t))/2)))",
            (0, 10),
            "log(t + 3)",
            lambda t: np.log(t + 3),
        ),
        (
            "2*cos(2*t)*y(t/2)**(2*cos(t)) + log(y'(t/2)) - log(2*cos(t)) - sin(t)",
            (0, 1),
            "exp(sin(2*t))",
            lambda t: np.exp(np.sin(2 * t)),
        ),
        (
            "cos(t)*(1 + y(t*y**2)) + 0.3*y*y'(t*y**2) + 0.7*sin(t)*cos(t*sin(t)**2) - sin(t + t*sin(t)**2)",
            (0, pi),
            "t",
            np.sin,
        ),
        ("(Integral(s**3*y(s)*y'(s), (s, t*y, t**2*y)) - 1)/t**3", (1, 5), "1/t", lambda t: 1 / t),
    ],
    ids=["again", "start", "state", "limits"],
)
def test_vanishing_delays(right, span, history, exact, rtol):
    sol = fde.System({"y": right}).solve(span, history, rtol=rtol, atol=rtol / 1000)
    t = np.linspace(*span, 201)
    assert np.abs(sol(t)[0] - exact(t)).max() < 30 * rtol * np.abs(exact(t)).max()
