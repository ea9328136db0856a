import math

import cloudpickle
import numpy as np
import pytest
import sympy as sp
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from scipy.special import erfcx

import fde

LOGISTIC = {"x": "g/2*Integral(x(t - s)*(1 - x(t - s)), (s, 1, 3))"}
LINEAR = {"x": "exp(-t) + Integral(2*s*exp(-s)*x(t - s), (s, 0, t))"}


def cycle(t):
    return 0.696349540849362 + 0.273347663593103 * np.sin(np.pi * t / 2)


def linear(t):
    return np.exp(-t) * np.cosh(2**0.5 * t)


def agrees(sol, exact, rtol, atol=None):
    t = np.linspace(sol.t[0], sol.t[-1], 401)
    np.testing.assert_allclose(sol(t)[0], exact(t), rtol=rtol, atol=rtol if atol is None else atol)


@pytest.mark.parametrize("rtol", [1e-4, 1e-6, 1e-9, 1e-12])
def test_problems_15_and_16(rtol):
    options = {"rtol": rtol, "atol": rtol / 1000}
    agrees(fde.Renewal(LOGISTIC, {"g": 4}).solve((0, 50), cycle, **options), cycle, rtol, 0)
    agrees(fde.Renewal(LINEAR).solve((0, 20), **options), linear, rtol, 0)


CASES = {
    "past moment": ("exp(-t) + Integral(2*(t - s)*exp(s - t)*x(s), (s, 0, t))", None, 10, linear),
    "abel": ("1 - Integral(x(t - s)/sqrt(s), (s, 0, t))", None, 5, lambda t: erfcx(np.sqrt(np.pi * t))),
    "infinite": ("Integral(2**2.5*s**1.5*exp(-s)/Gamma(2.5)*x(t - s), (s, 0, oo))", "exp(t)", 5, np.exp),
    "growing history": ("Integral(exp(-s)/2*x(t - s), (s, 0, oo))", "exp(-t/2)", 9, lambda t: np.exp(-t / 2)),
    "heavy tail": ("1 + Integral(x(s)/(1 + t - s)**2, (s, -oo, t))/2", 2, 300, lambda t: 2 + 0 * t),
    "oscillating kernel": ("t + Integral(sin(s)*x(t - s), (s, 0, t))", None, 30, lambda t: t + t**3 / 6),
    "nonlinear": ("Integral(1 + x(s)**2, (s, 0, t))", None, 1.4, np.tan),
    "implicit": ("1 - x*Integral(1 + 0*x(s), (s, 0, t))", None, 5, lambda t: 1 / (1 + t)),
    "crowding": ("Integral(exp(2 - s - x(t - s))*x(t - s), (s, 0, oo))", 2, 3, lambda t: 2 + 0 * t),
    "seasonal": ("1 + Integral(cos(s)*x(s), (s, 0, t))", None, 20, lambda t: np.exp(np.sin(t))),
    "not a product": (
        "1 + t - log(1 + t + t**2) + log(1 + t) + Integral(t/(1 + t*x(s)), (s, 0, t))",
        None,
        3,
        lambda t: 1 + t,
    ),
    "moving limit": ("1 - 3*t**2/8 + t/2 + Integral(x(s), (s, t/2, t))", None, 3, lambda t: 1 + t),
    "autoconvolution": (
        "exp(-t)*(1 - t) + Integral(x(s)*x(t - s), (s, 0, t))",
        None,
        2,
        lambda t: np.exp(-t),
    ),
    "nested": ("1 + Integral(Integral(x(u), (u, 0, s)), (s, 0, t))", None, 2, np.cosh),
    "delay": (
        "x(t - 1)/2 + (1 - exp(-1)/2)/(1 - exp(-1))*Integral(x(t - s), (s, 0, 1))",
        "exp(t)",
        4,
        np.exp,
    ),
    "limit on the state": ("exp(t - 1/(1 + x)) + Integral(x(t - s), (s, 0, 1/(1 + x)))", "exp(t)", 1, np.exp),
    "infinite, not a product": (
        "2*Integral(exp(-s - s*Abs(x(t - s))/x(t - s)), (s, 0, oo))",
        1,
        3,
        np.ones_like,
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_closed_forms(name):
    right, history, end, exact = CASES[name]
    agrees(fde.Renewal({"x": right}).solve((0, end), history, rtol=1e-9, atol=1e-12), exact, 1e-8)


def test_starts_from_the_equation_and_not_from_the_history():
    sol = fde.Renewal(LOGISTIC, {"g": 4}).solve((0, 2), history=0.2, rtol=1e-10)
    assert sol.y[0, 0] == pytest.approx(0.64, rel=1e-12)
    assert sol(1.5)[0] == pytest.approx(2 * (1.5 * 0.16 + 0.5 * 0.64 * 0.36), rel=1e-10)
    assert sol(-1.0)[0] == 0.2


def test_a_shrinking_solution_keeps_its_relative_accuracy():
    rate = brentq(lambda r: 0.3 * (1 - math.exp(-2 * (r + 0.1))) / (r + 0.1) - 1, -2, -0.2, xtol=1e-15)
    renewal = fde.Renewal({"x": "Integral(0.3*exp(-0.1*s)*x(t - s), (s, 0, 2))"})
    sol = renewal.solve((0, 100), lambda t: np.exp(rate * t), rtol=1e-9, atol=0)
    agrees(sol, lambda t: np.exp(rate * t), 1e-8, 0)


def test_vector_against_its_differential_equations():
    renewal = fde.Renewal(
        {"u": "2 + Integral(u(s)*(1 - v(s)), (s, 0, t))", "v": "1 + Integral(v(s)*(u(s) - 1), (s, 0, t))"}
    )
    ode = solve_ivp(
        lambda t, y: [y[0] * (1 - y[1]), y[1] * (y[0] - 1)], (0, 15), [2, 1], "DOP853", rtol=1e-12, atol=1e-14
    )
    sol = renewal.solve((0, 15), t_eval=ode.t, rtol=1e-9)
    np.testing.assert_allclose([sol["u"], sol["v"]], ode.y, rtol=1e-8)


@pytest.mark.parametrize("jumps", [(), [1]], ids=["even steps", "adaptive steps"])
def test_a_long_convolution_with_a_slow_kernel(jumps):
    memory = "(t - log(1 + t))"  # the integral of (t - s)/(1 + s)**2
    sol = fde.Renewal({"x": f"t - {memory}/2 + Integral(x(t - s)/(1 + s)**2, (s, 0, t))/2"}).solve(
        (0, 200), rtol=1e-10, max_step=1, jumps=jumps
    )
    agrees(sol, lambda t: t, 1e-10)


def test_a_linear_system_over_a_long_time():
    renewal = fde.Renewal({"u": "1 - Integral(v(s), (s, 0, t))", "v": "Integral(u(s), (s, 0, t))"})
    agrees(renewal.solve((0, 1000), rtol=1e-9), np.cos, 1e-8)


def test_jumps_in_the_forcing_and_an_undeclared_one_in_the_history():
    sol = fde.Renewal({"x": "Heaviside(t - 1) + Integral(x(s), (s, 0, t))"}).solve((0, 3), rtol=1e-9)
    np.testing.assert_allclose(sol([0.999, 1, 3])[0], [0, 1, math.e**2], rtol=1e-9, atol=1e-12)
    sol = fde.Renewal({"x": "Integral(x(t - s), (s, 1, 2))"}).solve(
        (0, 1), lambda t: float(t > -0.7), rtol=1e-9
    )
    agrees(sol, lambda t: np.maximum(t - 0.3, 0), 1e-8)


def test_narrow_peaks_are_not_stepped_over():
    peak, area = "exp(-(({} - 7.3)/0.02)**2)", 0.02 * math.pi**0.5
    forced = fde.Renewal({"x": peak.format("t"), "y": "Integral(x(s)**2, (s, 0, t))"}).solve(
        (0, 20), rtol=1e-8
    )
    assert forced(20)[1] == pytest.approx(area / 2**0.5, rel=1e-7)
    echo = fde.Renewal({"x": f"Integral((1 + {peak.format('s')})*x(t - s), (s, 0, 20))"}).solve((0, 0.1), 1)
    assert echo.y[0, 0] == pytest.approx(20 + area, rel=1e-6)


def test_continuing_and_pickling():
    renewal = cloudpickle.loads(cloudpickle.dumps(fde.Renewal(LOGISTIC, {"g": 3})))
    options = {"params": {"g": 4}, "rtol": 1e-10}
    first = renewal.solve((0, 2.5), {"x": 0.2}, **options)
    assert renewal.solve((2.5, 9), first, **options)(9) == pytest.approx(
        renewal.solve((0, 9), 0.2, **options)(9), rel=1e-8
    )


def test_blow_up_keeps_the_part_computed():
    with pytest.raises(fde.SolverError) as caught:
        fde.Renewal({"x": "1 + Integral(x(s)**2, (s, 0, t))"}).solve((0, 2))
    assert caught.value.time == pytest.approx(1, abs=1e-5)
    assert caught.value.solution(0.5)[0] == pytest.approx(2)


@pytest.mark.parametrize(
    ("right", "options", "message"),
    [
        ("k*Integral(x(t - s), (s, 0, 1))", {"history": 1}, "'k'"),
        ("Integral(y(t - s), (s, 0, 1))", {}, "not an unknown"),
        ("Integral(x(t - s), (s, 0, 1))", {}, "give a history"),
        ("Integral(x(t + s), (s, 0, 1))", {"history": 1}, "future"),
        ("Integral(x(t - s), (s, 0, oo))", {"history": 1}, "converge"),
        ("1 + Integral(x(t - s)/s, (s, 0, t))", {}, "cannot be integrated"),
        ("Integral(x(t - s), (s, 0, 1))", {"history": [1, 2]}, "shape"),
        ("Integral(x(t - s), (s, 0, 1))", {"history": 1, "y0": 2}, "y0"),
    ],
)
def test_refusals(right, options, message):
    with pytest.raises(fde.ModelError, match=message):
        fde.Renewal({"x": right}).solve((0, 2), **options)


def test_to_fde_turns_limits_and_jumps_into_delays():
    system = fde.Renewal(LOGISTIC, {"g": 4}).to_fde()
    assert sorted(map(float, system.delays)) == [1, 3]
    assert not system.equations["x"].has(sp.Integral)
    agrees(system.solve((0, 20), history=cycle, rtol=1e-10, atol=1e-12), cycle, 1e-7)


@pytest.mark.parametrize(
    "right",
    [
        "Integral(Piecewise((0.8, s < tau), (0.2*s, True))*exp(-s/5)*x(t - s), (s, 0, 3))",
        "exp(-t) + Integral(Heaviside(tau - s)*exp(-s)*x(t - s), (s, 0, t))",
        "1 + sin(t)*Integral(exp(s - t)*x(s)/(1 + x(s)), (s, -oo, t)) - x/3",
    ],
)
def test_the_retarded_form_has_the_same_solution(right):
    renewal = fde.Renewal({"x": right}, {"tau": 1.3})
    sol = renewal.solve((0, 6), 1, rtol=1e-10)
    agrees(renewal.to_fde().solve((0, 6), history=1, y0=sol.y[:, 0], rtol=1e-9), lambda t: sol(t)[0], 1e-6)
    agrees(renewal.solve((0, 6), 1, method="dopri5", rtol=1e-8), lambda t: sol(t)[0], 1e-6)


@pytest.mark.parametrize(
    "right", ["Heaviside(t - 1) + Integral(x(s), (s, 0, t))", "Integral(x(t - s)/sqrt(s), (s, 0, 1))"]
)
def test_to_fde_refuses_what_has_no_derivative(right):
    with pytest.raises(fde.ModelError, match="no retarded form"):
        fde.Renewal({"x": right}).to_fde()


def test_the_reduced_system_has_the_same_solution():
    agrees(fde.Renewal(LINEAR).reduce().solve((0, 5), history=0, rtol=1e-9), linear, 1e-7)


def test_the_retarded_form_starts_from_the_renewal_equation_and_stays_on_it():
    pop = fde.Population("0.3*(a < 2)", 0.1, "exp(-a)", max_age=5)
    births = pop.renewal().to_fde().solve((0, 30), rtol=1e-8, atol=1e-20)
    np.testing.assert_allclose(births([10, 30])[0], [1.40232586e-3, 1.45779708e-8], rtol=1e-6)
