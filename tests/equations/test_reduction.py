import cloudpickle
import numpy as np
import pytest
import sympy as sp
from scipy.integrate import quad

import fde
from fde.equations.reduce import exponentials as kernels
from fde.formulas import parse

s, t = sp.symbols("s t")
TIGHT = {"rtol": 1e-10, "atol": 1e-13}


@pytest.mark.parametrize(
    "text",
    [
        "(1 + s)**3*exp(-2*s + 1)",
        "s*sin(2*s + 1)*cos(3*s)*exp(-s/2)",
        "sin(s)**2*sin(-3*s) + cosh(s/3)*sinh(s)",
        "2**(-s)*s**2/exp(s) + cos(1 - s)*sin(s)",
    ],
)
def test_the_algebra_agrees_with_calculus(text):
    formula = parse(text)
    kernel, function = kernels.expand(formula, s), sp.lambdify(s, formula)
    x = sp.Float(0.7)
    assert float(kernels.value(kernel, x)) == pytest.approx(function(0.7), rel=1e-13)
    slope = kernels.value(kernels.derivative(kernel), x)
    assert float(slope) == pytest.approx(float(formula.diff(s).subs(s, x)), rel=1e-12)
    area = kernels.integral(kernel, x, sp.Integer(3))
    assert float(area) == pytest.approx(quad(function, 0.7, 3, epsrel=1e-13)[0], rel=1e-11)


@pytest.mark.parametrize(
    ("right", "added", "delays"),
    [
        ("Integral(s**2*exp(-s)*x(t - s), (s, 0, oo))", 3, 0),
        ("Integral((exp(-0.1*s)*exp(-0.2*s) + s*exp(-0.3*s))*x(t - s), (s, 0, oo))", 2, 0),
        ("Integral(s*exp(-s)*x(t - s), (s, 0, oo)) + x*Integral(exp(-r)*x(t - r), (r, 0, oo))", 2, 0),
        ("Integral(exp(-s)*sin(3*s)*x(t - s)**2, (s, 0, oo))", 2, 0),
        ("Integral(Piecewise((p, s < T), (q, s < U), (0, True))*x(t - s), (s, 0, oo))", 1, 2),
        ("Integral(Max(0, 1 - Abs(s - 2))*x(t - s), (s, 0, 5))", 2, 3),
        ("Integral(exp(s - t)*x(s), (s, t - 2, t))", 1, 1),
        ("Integral(exp(-s)*(x(t - s) - x), (s, 0, oo))", 1, 0),
    ],
)
def test_only_needed_states_and_delays_are_kept(right, added, delays):
    reduced = fde.System({"x": right}).reduce()
    assert (len(reduced.names) - 1, len(reduced.delays)) == (added, delays)
    assert not any(rate.has(sp.Integral) for rate in reduced.equations.values())


def test_a_window_keeps_its_sine():
    system = fde.System({"y": "-pi**2/2*Integral(y(t - s), (s, 0, 1))"}).reduce()
    times = np.linspace(0, 20, 41)
    solution = system.solve((0, 20), history=lambda t: np.sin(np.pi * t), t_eval=times, **TIGHT)
    np.testing.assert_allclose(solution["y"], np.sin(np.pi * times), atol=1e-7)


def test_an_infinite_history_starts_the_chain():
    # The kernel's transform at i is 1/(1 + i)**2 = -i/2, so cos(t) is a solution.
    system = fde.System(
        {"y": "-2*Integral(k**2*s**(n - 1)*exp(-k*s)*y(t - s), (s, 0, oo))"}, {"k": 1, "n": 2}
    )
    reduced = cloudpickle.loads(cloudpickle.dumps(system.reduce()))
    first = reduced.solve((0, 4), history={"y": "cos(t)"}, **TIGHT)
    assert reduced.solve((4, 9), history=first, **TIGHT)["y"][-1] == pytest.approx(np.cos(9), abs=1e-8)
    with pytest.raises(fde.ModelError, match="assumed"):
        reduced.solve((0, 1), history=1, params={"n": 3})


def test_the_mode_of_a_rising_kernel_does_not_grow():
    # exp(-t) is a solution, while the added state has the mode exp(t).
    system = fde.System({"y": "-2/(exp(4) - 1)*Integral(exp(s)*y(t - s), (s, 0, 2))"}).reduce()
    solution = system.solve((0, 12), history=lambda t: np.exp(-t), rtol=1e-10, atol=1e-16)
    np.testing.assert_allclose(solution(np.arange(13.0))[0], np.exp(-np.arange(13.0)), atol=1e-8)
    assert np.abs(system.solve((0, 200), history=1)(np.linspace(150, 200, 9))[0]).max() < 1e-6


def test_events_and_impulses_see_the_original_state():
    system = fde.System({"x": "-0.1*Integral(exp(s)*x(t - s), (s, 0, 2))"})

    def low(t, y, past):
        (x,) = y
        return x + 0.05

    low.terminal = 3
    options = {"history": 1, "events": low, "impulses": {1.5: lambda t, y: 2 * y}, **TIGHT}
    reduced, original = (x.solve((0, 60), **options) for x in (system.reduce(), system))
    np.testing.assert_allclose(reduced.t_events[0], original.t_events[0], rtol=1e-6)
    assert reduced.t[-1] == pytest.approx(original.t[-1], rel=1e-6)


def test_a_linear_renewal_equation():
    reduced = fde.Renewal({"x": "exp(-t) + Integral(2*s*exp(-s)*x(t - s), (s, 0, t))"}).reduce()
    solution = reduced.solve((0, 20), **TIGHT)
    assert len(reduced.names) == 2
    np.testing.assert_allclose(solution["x"], np.exp(-solution.t) * np.cosh(2**0.5 * solution.t), rtol=1e-8)


def test_a_nonlinear_renewal_equation():
    def exact(t):
        return 0.696349540849362 + 0.273347663593103 * np.sin(np.pi * t / 2)

    renewal = fde.Renewal({"x": "g/2*Integral(x(t - s)*(1 - x(t - s)), (s, 1, 3))"}, params={"g": 4})
    solution = renewal.reduce().solve((0, 50), history=exact, **TIGHT)
    np.testing.assert_allclose(solution["x"], exact(solution.t), atol=1e-7)


def test_a_renewal_equation_whose_forcing_jumps():
    renewal = fde.Renewal({"x": "Heaviside(t - 1) + Integral(Heaviside(2 - s)*x(t - s), (s, 0, t))"})
    solution = renewal.reduce().solve((0, 4), **TIGHT)
    np.testing.assert_allclose(solution([0.5, 2, 4])[0], [0, np.e, np.e**3 - np.e], atol=1e-8)


@pytest.mark.parametrize(
    ("integrand", "named"),
    [
        ("s**1.5*exp(-s)*x(t - s)", r"s\*\*1\.5"),
        ("exp(-s**2)*x(t - s)", r"exp\(-s\*\*2\)"),
        ("exp(-s*x(t - s))", "does not separate"),
        ("x(t - s)/(1 + s)", r"1/\(s \+ 1\)"),
        ("(1 + s)**900*exp(-s)*x(t - s)", "degree"),
        ("(p + q*s + sin(w*s) + exp(-k*s))**60*x(t - s)", "terms"),
        ("floor(s)*exp(-s)*x(t - s)", "breaks"),
    ],
)
def test_the_term_in_the_way_is_named(integrand, named):
    with pytest.raises(fde.NotReducible, match=named):
        fde.System({"x": f"-Integral({integrand}, (s, 0, oo))"}).reduce()


def test_a_reduced_system_prints_its_derivation():
    reduced = fde.System({"x": "r*x*(1 - Integral(x(t - s), (s, 1, tau)))"}).reduce()
    assert "z1' = x(t - 1) - x(t - tau)" in str(reduced)
    assert r"\tau" in reduced.latex()
