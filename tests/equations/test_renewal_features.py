"""Nothing hides between the samples of a renewal equation, in any units."""

import math

import numpy as np
import pytest

import fde

WHOLE = "Integral(x(t - s), (s, 0, t))"


def pulse(x, at, width=1e-5):
    """Its area is one."""
    return f"(exp(-(({x} - ({at}))/{width})**2)/({width}*sqrt(pi)))"


# The equations, the history, a time, and the first unknown's value then.
PULSES = {
    "forcing": ({"x": f"{pulse('t', 3.73)} - {WHOLE}"}, None, 6, -math.exp(3.73 - 6)),
    "kernel": ({"x": f"1 + Integral({pulse('s', 3.73)}*x(t - s), (s, 0, t))"}, None, 9, 3),
    "far kernel": (
        {"x": f"Integral((exp(-s) + {pulse('s', 73001.3, 1e-2)})*x(t - s), (s, 0, oo))/2"},
        1,
        1,
        1,
    ),
    "only far": ({"x": f"Integral({pulse('s', 73001.3, 1e-2)}*x(t - s), (s, 1, oo))"}, 2, 1, 2),
    "tall kernel": ({"x": f"Integral((exp(-s) + {pulse('s', 1, 1e-7)})*x(t - s), (s, 0, oo))/2"}, 1, 0.5, 1),
    "source": ({"x": f"1 + Integral({pulse('u', 3.73)}*x(u), (u, 0, t))"}, None, 9, math.e),
    "past source": ({"x": f"Integral({pulse('u', -3.73)}*x(u), (u, t - 9, t - 2))"}, 2, 1, 2),
    "history": ({"x": "Integral(x(t - s), (s, 3, 9))"}, pulse("t", -3.73), 2, 1),
    "endless history": (
        {"x": "Integral(exp(-s)*x(t - s), (s, 3, oo))"},
        pulse("t", -3.73),
        2,
        math.exp(-5.73),
    ),
    "rate": ({"x'": f"{pulse('t', 3.73)} - b", "b": "x"}, 0, 6, math.exp(3.73 - 6)),
    "echoes": ({"z'": "x", "x": f"{pulse('t', 0.37)} + x(t - 2)/2"}, 0, 7, 1.875),
    "echo of the history": ({"z'": "x", "x": "x(t - 9)"}, {"z": 0, "x": pulse("t", -3.73)}, 8, 1),
    "varying delay": ({"z'": "x", "x": "x(t/2 - 5)"}, {"z": 0, "x": pulse("t", -3.73)}, 8, 2),
    "pulse on pulse": (
        {"z'": "x", "x": f"Integral({pulse('s', 5.1)}*x(t - s), (s, 0, 9))"},
        {"z": 0, "x": pulse("t", -3.73)},
        5,
        1,
    ),
    "no product": ({"x": f"Integral(sqrt({pulse('s', 3.73)}**2*x(t - s)**2), (s, 1, 9))"}, 2, 0.5, 2),
    "no product, history": ({"x": "Integral(sqrt(s**2*x(t - s)**2), (s, 3, 9))"}, pulse("t", -3.73), 1, 4.73),
}


@pytest.mark.parametrize("name", PULSES)
def test_pulses(name):
    equations, history, end, exact = PULSES[name]
    assert fde.Renewal(equations).solve((0, end), history)(end)[0] == pytest.approx(exact, rel=3e-6)


@pytest.mark.parametrize("name", ["history", "endless history", "past source"])
def test_pulses_in_the_start_of_a_reduced_system(name):
    equations, history, end, exact = PULSES[name]
    assert fde.Renewal(equations).reduce().solve((0, end), history)(end)[0] == pytest.approx(exact, rel=3e-5)


def test_a_continuation_sees_the_pulses_before_it():
    renewal = fde.Renewal({"z'": "x", "x": "x(t - 9)"})
    sol = renewal.solve((0, 1), {"x": pulse("t", -3.73), "z": 0})
    for start in (1, 7):
        sol = renewal.solve((start, 7 if start == 1 else 16), sol)
    assert sol(16)[0] == pytest.approx(2, rel=1e-6)


RAIN = fde.series(np.arange(-50, 51.0), 10.0 * (np.arange(-50, 51) % 20 == 3))  # each shower holds 10


@pytest.mark.parametrize(
    ("right", "history", "end", "exact"),
    [
        ("Integral(u(s), (s, 0, t))", None, 50, 30),
        ("u*Integral(x(t - s), (s, 30, 32))", 1, 23, 20),
        ("Integral(u(s)*x(t - s), (s, 0, 50))", 1, 1, 30),
        ("Integral(u(s)*x(s), (s, t - 40, t - 10))", 1, 1, 20),
        ("Integral(x(t - s), (s, 10, 40))", RAIN, 1, 20),
    ],
    ids=["forcing", "factor", "kernel", "source", "history"],
)
def test_series(right, history, end, exact):
    renewal = fde.Renewal({"x": right}, {"u": RAIN})
    assert renewal.solve((0, end), history, rtol=1e-9)(end)[0] == pytest.approx(exact, rel=1e-8)


def test_the_kinks_of_a_series_are_no_delays():
    renewal = fde.Renewal({"x": "Integral((1 + u(s))*x(t - s), (s, 1, 50))"}, {"u": RAIN})
    assert sorted(map(float, renewal.to_fde().delays)) == [1, 50]


def test_a_python_function_is_searched():
    def shower(t):
        return math.exp(-(((float(t) - 537.3) / 0.3) ** 2))

    sol = fde.Renewal({"z'": "x", "x": "u"}, {"u": shower}).solve((0, 1000), y0=0)
    assert sol(1000)[0] == pytest.approx(0.3 * math.sqrt(math.pi), rel=1e-6)


@pytest.mark.parametrize("route", [lambda x: x, fde.Renewal.to_fde, fde.Renewal.reduce])
def test_named_quantities_can_be_integrated(route):
    params = {"born": "f(x)", "f": lambda y: 2 * y, "k": "exp(-m*s)", "m": 3}
    sol = route(fde.Renewal({"x": "1 + Integral(k*born(t - s), (s, 0, t))"}, params)).solve((0, 2), rtol=1e-8)
    assert sol(2)[0] == pytest.approx(3 - 2 * math.exp(-2), rel=1e-6)


@pytest.mark.parametrize(("unit", "size", "start"), [(1e-9, 1e-30, 0), (1e9, 1e30, 0), (1, 1, 1e6)])
@pytest.mark.parametrize("integrand", ["exp(-s/c)*x(t - s)", "sqrt(exp(-2*s/c)*x(t - s)**2)"])
def test_units(integrand, unit, size, start):
    renewal = fde.Renewal({"x": f"2/c*Integral({integrand}, (s, 0, oo))"}, {"c": unit})
    end = start + 3 * unit
    assert renewal.solve((start, end), size)(end)[0] / size == pytest.approx(2 * math.exp(3), rel=1e-6)


@pytest.mark.parametrize("kernel", ["(3 - s)**(-0.6)", "(3 - s)**(-0.9)", "(s - 2)**(-0.7)"])
def test_a_pole_away_from_the_lag_zero(kernel):
    sol = fde.Renewal({"x": f"Integral({kernel}*x(t - s), (s, 2, 3))"}).solve((0, 0.5), 1)
    assert sol(0.4)[0] == pytest.approx(1 / (1 + float(kernel[-5:-1])), rel=1e-6)


def test_a_tiny_jump_has_no_retarded_form():
    renewal = fde.Renewal({"x": "1e-12*(t > -1) + Integral(x(t - s), (s, 0, 1))/2"})
    with pytest.raises(fde.ModelError, match="no retarded form"):
        renewal.solve((-2, 0), 0, method="dopri5")


def test_the_rounding_in_the_tail_of_a_pulse_is_not_resolved():
    sol = fde.Renewal({"z'": "x", "x": "1 - tanh((t - 195.3)/1.07)**2"}).solve((-250, 325), y0=0, rtol=1e-8)
    assert sol(325)[0] == pytest.approx(2.14, rel=1e-7)
    assert sol.stats["steps"] < 100


def test_a_steady_state_does_not_step_onto_every_knot_of_a_kernel():
    kernel = fde.series(np.arange(101.0), np.arange(101) % 2)
    sol = fde.Renewal({"x": "Integral(k(s)*x(t - s), (s, 0, 100))/50"}, {"k": kernel}).solve((0, 200), 3)
    assert sol(200)[0] == pytest.approx(3, rel=1e-9)
    assert sol.stats["steps"] < 20
