"""Distributed delays in System, against closed forms and equivalent differential equations."""

import math

import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp
from scipy.special import erfcx

from fde import ModelError, SolverError, System
from fde.formulas import Table

TIGHT = {"rtol": 1e-9, "atol": 1e-12}
KERNELS = [
    ("1/sqrt(s)", 0, 1, lambda s: s**-0.5, []),
    ("s**-0.9", 0, 2, lambda s: s**-0.9, []),
    ("log(s)", 0, 2, math.log, []),
    ("1/sqrt(2 - s)", 1, 2, lambda s: (2 - s) ** -0.5, []),
    ("Piecewise((1, s < 0.7), (s, True))", 0, 2, lambda s: 1 if s < 0.7 else s, [0.7]),
    ("Heaviside(sin(3*s))", 0, 3, lambda s: math.sin(3 * s) > 0, [math.pi / 3, 2 * math.pi / 3]),
    ("exp(-(s - 37)**2/0.01)", 0, "oo", lambda s: math.exp(-((s - 37) ** 2) / 0.01), [36, 38]),
    (
        "0.01 + exp(-(s - 3.7)**2/1e-4)",
        0,
        10,
        lambda s: 0.01 + math.exp(-((s - 3.7) ** 2) / 1e-4),
        [3.6, 3.8],
    ),
    ("1000*exp(-1000*s)", 0, 5, lambda s: 1000 * math.exp(-1000 * s), [0.05]),
    ("cos(20*s)*exp(-s/4)", 0, 12, lambda s: math.cos(20 * s) * math.exp(-s / 4), [3, 6, 9]),
]


@pytest.mark.parametrize(
    ("kernel", "lower", "upper", "function", "points"), KERNELS, ids=[k[0] for k in KERNELS]
)
def test_any_kernel(kernel, lower, upper, function, points):
    """The forcing is chosen so that the solution is cos t."""
    edges = [lower, *points, 60 if upper == "oo" else upper]
    c, s = (
        sum(
            quad(lambda x, f=f: function(x) * f(x), *edges[i : i + 2], epsabs=1e-11, epsrel=1e-11, limit=500)[
                0
            ]
            for i in range(len(edges) - 1)
        )
        for f in (math.cos, math.sin)
    )
    integral = f"Integral(({kernel})*x(t - s), (s, {lower}, {upper}))"
    system = System({"x": f"-sin(t) - 0.3*({integral} - c*cos(t) - d*sin(t))"}, {"c": c, "d": s})
    sol = system.solve((0, 6), np.cos, **TIGHT)
    np.testing.assert_allclose(sol["x"], np.cos(sol.t), atol=2e-8)


@pytest.mark.parametrize(
    "integral",
    [
        "Integral(x(u)**2, (u, t - 2, t - 1))",
        "Integral(x(t + s)**2, (s, -2, -1))",
        "Integral(2*x(t - 2*s)**2, (s, 0.5, 1))",
        "Integral(x(t - 1 - s)**2, (s, 0, 1))",
        "-Integral(x(t - s)**2, (s, 2, 1))",
        "Integral(2*s*x(t - s**2)**2, (s, 1, sqrt(2)))",
        "Integral(x(t - s)**2*Heaviside(s - 1)*Heaviside(2 - s), (s, 0, oo))",
        "Integral(x(t - s)**2*2*r, (r, 0, 1), (s, 1, 2))",
    ],
)
def test_every_way_of_writing_a_window(integral):
    window = System({"x": "x*(1 - z)", "z": "x(t - 1)**2 - x(t - 2)**2"}).solve(
        (0, 8), [0.5, 0.25], rtol=1e-11
    )
    sol = System({"x": f"x*(1 - ({integral}))"}).solve((0, 8), 0.5, **TIGHT)
    np.testing.assert_allclose(sol["x"], window(sol.t)[0], rtol=1e-7)


@pytest.mark.parametrize("method", ["auto", "dopri5", "radau9"])
@pytest.mark.parametrize(
    "integral", ["exp(-s/50)*x(t - s)**3, (s, 0, t)", "exp((u - t)/50)*x(u)**3, (u, 0, t)"]
)
def test_a_long_nonlinear_convolution(integral, method):
    def chain(t, y):
        return [math.sin(t) - y[0] - 0.1 * y[1], y[0] ** 3 - y[1] / 50]

    exact = solve_ivp(chain, (0, 200), [1, 0], "DOP853", rtol=1e-11, atol=1e-13, dense_output=True).sol
    sol = System({"x": f"sin(t) - x - 0.1*Integral({integral})"}).solve((0, 200), 1, rtol=1e-8, method=method)
    np.testing.assert_allclose(sol["x"], exact(sol.t)[0], atol=2e-7)


def test_a_long_run_is_solved_as_a_chain_and_agrees_with_quadrature():
    system = System({"x": "sin(t) - Integral(r**3*s**2/2*exp(-r*s)*x(t - s)**3, (s, 0, oo))"}, {"r": 20})
    chain, direct = (system.solve((0, 40), np.cos, method=method, **TIGHT) for method in ("auto", "dopri8"))
    assert chain.stats["reduced"] and chain.names == ("x",)
    np.testing.assert_allclose(chain.y, direct(chain.t), atol=2e-8)
    np.testing.assert_allclose(chain([-1, 7]), direct([-1, 7]), atol=2e-8)


def test_an_undamped_kernel_from_the_start():
    sol = System({"x": "-Integral(cos(s)*x(t - s), (s, 0, t))"}).solve((0, 300), y0=1, **TIGHT)
    assert sol.stats["reduced"]
    np.testing.assert_allclose(sol["x"], (1 + np.cos(math.sqrt(2) * sol.t)) / 2, atol=1e-7)


def test_stiffness_inside_a_narrow_kernel():
    integral = "Integral(1e6*exp(-1e6*s)*x(t - s), (s, 0, 1))"
    sol = System({"x": f"cos(t) - 1e4*({integral} - sin(t) + 1e-6*cos(t))"}).solve((0, 10), np.sin)
    np.testing.assert_allclose(sol["x"], np.sin(sol.t), atol=1e-5)
    assert sol.stats["steps"] < 300


def test_a_weakly_singular_memory_from_the_start():
    """The solution is t: the integral of u/sqrt(t - u) is 4/3 t^(3/2)."""
    system = System({"x": "1 + 4/3*t**1.5 - Integral(x(u)/sqrt(t - u), (u, 0, t))"})
    sol = system.solve((0, 3), y0=0, max_step=0.01, **TIGHT)
    np.testing.assert_allclose(sol["x"], sol.t, atol=3e-8)


def test_a_power_law_over_an_infinite_past():
    system = System({"x": "Integral((1 + s)**-1.5*z(t - s), (s, 0, oo))", "z": 0})
    sol = system.solve((0, 3), [0, 1], y0=[0, 2], **TIGHT)
    assert sol["x"][-1] == pytest.approx(4 * 3 - 4 * (math.sqrt(4) - 1), rel=1e-8)


def test_a_kernel_that_depends_on_the_state():
    system = System({"x": "Integral(exp(-z*s**2)*w(t - s), (s, 0, oo))", "z": 1, "w": "w"})
    sol = system.solve((0, 2), {"x": 0, "z": 1, "w": "exp(t)"}, **TIGHT)
    exact = quad(
        lambda t: math.exp(t) * math.sqrt(math.pi / (1 + t)) / 2 * erfcx(0.5 / math.sqrt(1 + t)), 0, 2
    )[0]
    assert sol["x"][-1] == pytest.approx(exact, rel=1e-8)


def test_a_limit_that_depends_on_the_state():
    sol = System({"x": "Integral(z(t - s), (s, 0, 1 + z))", "z": 1}).solve((0, 2), ["0", "t"], **TIGHT)
    assert sol["x"][-1] == pytest.approx((8 / 3 - 2) / 2, rel=1e-8)


def test_a_short_pulse_is_not_lost_in_a_long_window():
    system = System({"x": "Integral(z(t - s), (s, 0, 100))", "z": 0})
    sol = system.solve((0, 50), 0, impulses={1: {"z": 1}, 1.001: {"z": -1}}, **TIGHT)
    assert sol["x"][-1] == pytest.approx(0.001 * (49 - 0.0005), rel=1e-8)


def test_a_history_with_an_undeclared_jump():
    system = System({"x": "Integral(z(t - s), (s, 0, 2))", "z": 0})
    sol = system.solve((0, 2), lambda t: [0, float(t < -0.3)], **TIGHT)
    assert sol["x"][-1] == pytest.approx(1.7**2 / 2, rel=1e-7)


@pytest.mark.parametrize("kernel", [lambda s: 1.0 if s < 1 else 3.0, Table([0, 1, 2], [1, 3])])
def test_a_kernel_given_as_a_function_or_a_table(kernel):
    system = System({"x": "Integral(k(s)*z(t - s), (s, 0, 2))", "z": 0}, {"k": kernel})
    assert system.solve((0, 0.5), [0, 1])["x"][-1] == pytest.approx(2, rel=1e-6)


@pytest.mark.parametrize("integral", ["x(t - s)/(1 + s), (s, 0, oo)", "x(t - s)/s, (s, 0, 1)"])
def test_a_divergent_integral_is_refused(integral):
    with pytest.raises(SolverError, match="diverges"):
        System({"x": f"-Integral({integral})"}).solve((0, 1), 1)


def test_an_integral_over_the_future_is_refused():
    with pytest.raises(ModelError, match="future"):
        System({"x": "Integral(x(t + s), (s, 0, 1))"}).solve((0, 1), 1)


@pytest.mark.parametrize("options", [{}, {"t_eval": [200], "dense_output": False}])
def test_an_event_can_integrate_the_past(options):
    def event(t, y, past):  # (sin t - cos t) / 2
        return past.integral(lambda s: np.exp(-s), 0, np.inf)[0]

    solution = System({"x": "cos(t)"}).solve((0, 200), np.sin, events=event, rtol=1e-8, **options)
    assert solution.t_events[0] == pytest.approx(np.arange(np.pi / 4, 200, np.pi), abs=1e-5)


def test_a_peak_as_narrow_as_the_scan_is_integrated_whole():
    system = System({"x": "0", "y": "Integral(exp(-((s - 50)/0.01)**2/2)*x(t - s), (s, 0, oo))"})
    assert system.solve((0, 1), [1, 0])(1)[1] == pytest.approx(0.01 * math.sqrt(2 * math.pi), rel=1e-6)
