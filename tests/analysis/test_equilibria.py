"""Equilibria and characteristic roots of delay and renewal equations, against closed forms."""

import pickle

import cloudpickle
import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import erfcx, lambertw

import fde
from fde.numerics.laplace import Transform

MACKEY_GLASS = {"x": "beta*x(t - tau)/(1 + x(t - tau)**n) - gamma*x"}


def ordered(roots):
    return np.array(sorted(roots, key=lambda z: (-round(z.real, 10), -z.imag)))


def lambert(a, b, tau, count):
    """The rightmost roots of λ = a + b exp(-λ tau)."""
    branches = np.arange(-count - 1, count + 2)
    return ordered(a + lambertw(b * tau * np.exp(-a * tau), branches) / tau)[:count]


def states(model, *args, **options):
    return np.array([list(e.state.values()) for e in fde.equilibria(model, *args, **options)])


def only(equation, kind="System"):
    (equilibrium,) = fde.equilibria(getattr(fde, kind)({"x": equation}))
    return equilibrium


def test_sixty_roots_are_lamberts():
    equilibrium = only("-x(t - 1)")
    assert equilibrium.state == {"x": 0} and equilibrium.stable
    assert equilibrium.roots(1)[0] == pytest.approx(-0.318131505204764 + 1.33723570143069j, abs=1e-13)
    np.testing.assert_allclose(equilibrium.roots(60), lambert(0, -1, 1, 60), rtol=1e-12)


@pytest.mark.parametrize(
    ("a", "b", "tau"),
    [
        (-1, -2, 100),
        (0.5, -0.1, 1),
        (3, 2, 1),
        (-300, 1, 1),
        (-1e-6, -3e-6, 1e6),
        (-1e4, -3e4, 1e-5),
        (-1, 1e-9, 2),
    ],
)
def test_roots_at_any_scale(a, b, tau):
    (equilibrium,) = fde.equilibria(fde.System({"x": "p*x + q*x(t - tau)"}, {"p": a, "q": b, "tau": tau}))
    expected = lambert(a, b, tau, 7)
    np.testing.assert_allclose(equilibrium.roots(7), expected, rtol=1e-10)
    assert equilibrium.stable == (expected[0].real < 0)


def test_very_stiff_equation():
    equilibrium = only("-1e6*x + x(t - 1)")
    assert equilibrium.stable
    assert equilibrium.roots(1)[0] == pytest.approx(brentq(lambda z: z + 1e6 - np.exp(-z), -20, 0), abs=1e-9)


def test_coupled_system_has_the_roots_of_its_modes():
    coupling = np.random.default_rng(1).normal(size=(5, 5))
    sides = [" + ".join(f"{c}*x{j}(t - 2)" for j, c in enumerate(row)) for row in coupling]
    system = fde.System({f"x{i}": f"-x{i} + {side}" for i, side in enumerate(sides)})
    expected = ordered(np.concatenate([lambert(-1, b, 2, 20) for b in np.linalg.eigvals(coupling)]))
    np.testing.assert_allclose(fde.equilibria(system)[0].roots(20), expected[:20], rtol=1e-10)


def test_multiple_roots_are_repeated():
    np.testing.assert_allclose(only("-exp(-1)*x(t - 1)").roots(2), [-1, -1], atol=1e-7)
    (triplet,) = fde.equilibria(fde.System({name: f"-{name}(t - 1)" for name in "xyz"}))
    np.testing.assert_allclose(ordered(triplet.roots(6)), np.repeat(lambert(0, -1, 1, 2), 3), atol=1e-9)


def test_finitely_many_roots():
    (equilibrium,) = fde.equilibria(fde.System({"x": "1 - x", "y": "x(t - 5) - 1000*y", "z": "y - z/1000"}))
    np.testing.assert_allclose(equilibrium.roots(6), [-1e-3, -1, -1000], rtol=1e-10)


def test_a_root_on_the_axis_is_not_stable():
    assert not only("-pi/2*x(t - 1)").stable
    assert not only("-x**3").stable
    assert only("-(pi/2 - 1e-6)*x(t - 1)").stable


def test_mackey_glass():
    system = fde.System(MACKEY_GLASS, {"beta": 0.2, "gamma": 0.1, "tau": 17, "n": 10})
    np.testing.assert_allclose(states(system), [[-1], [0], [1]], atol=1e-14)
    empty, full = fde.equilibria(system, {"x": (0, 5)}, params={"tau": 4, "n": 9.65})
    np.testing.assert_allclose(empty.roots(3), lambert(-0.1, 0.2, 4, 3), rtol=1e-11)
    np.testing.assert_allclose(full.roots(4), lambert(-0.1, 0.1 - 0.05 * 9.65, 4, 4), rtol=1e-11)
    assert cloudpickle.loads(cloudpickle.dumps(full)).stable and not empty.stable


def test_blowflies():
    system = fde.System({"N": "7.76880350527*N(t - 15.6)*exp(-N(t - 15.6)/600) - 0.27*N"})
    _, full = fde.equilibria(system)
    assert full.state["N"] == pytest.approx(600 * np.log(7.76880350527 / 0.27), rel=1e-13)
    assert full.roots(1)[0] == pytest.approx(0.0381155345212 + 0.169193719984j, abs=1e-11)


@pytest.mark.parametrize(
    ("equations", "expected"),
    [
        ({"x": "x*(x(t - 1)/1e3 - 1)*(1 - x/1e9)"}, [[0], [1e3], [1e9]]),
        ({"x": "(x - 1)*(x(t - 1) - 1.0001)"}, [[1], [1.0001]]),
        ({"x": "-(x - 1)**2"}, [[1]]),
        ({"x": "x(t - 1)*exp(-x)"}, [[0]]),
        ({"x": "x*(3 - x - 2*y(t - 1))", "y": "y*(2 - x(t - 1) - y)"}, [[0, 0], [0, 2], [1, 1], [3, 0]]),
        ({"x": "x*(1 - x/1e6 - y/50)", "y": "y*(x(t - 1)/1e5 - 1)"}, [[0, 0], [1e5, 45], [1e6, 0]]),
        ({"x": "y - x", "y": "x*(5 - z(t - 1)) - y", "z": "x*y - z"}, [[-2, -2, 4], [0, 0, 0], [2, 2, 4]]),
        ({"x": "1 - x(t - x)**2"}, [[1]]),
    ],
)
def test_every_equilibrium_is_found_once(equations, expected):
    np.testing.assert_allclose(states(fde.System(equations)), expected, rtol=1e-9)


def test_bounds_choose_among_infinitely_many():
    system = fde.System({"x": "sin(x(t - 1))"})
    np.testing.assert_allclose(states(system, (0, 10))[:, 0], np.pi * np.arange(4))
    with pytest.warns(UserWarning, match="give bounds"):
        fde.equilibria(system)


def test_a_continuum_is_announced():
    with pytest.warns(UserWarning, match="not isolated"):
        found = fde.equilibria(fde.System({"S": "-S*I(t - 1)", "I": "S*I(t - 1) - I", "R": "I"}))
    assert len(found) == 1 and found[0].state["I"] == 0


def test_state_dependent_delay_is_frozen():
    np.testing.assert_allclose(only("2 - x(t - x(t - 1)/4)").roots(4), lambert(0, -1, 0.5, 4), rtol=1e-11)


@pytest.mark.parametrize("integral", ["x(t - s), (s, 0, 1)", "x(s), (s, t - 1, t)", "x(t + s), (s, -1, 0)"])
def test_distributed_delay(integral):
    roots = only(f"-pi**2/2*Integral({integral})").roots(8)
    np.testing.assert_allclose(roots[:2], [np.pi * 1j, -np.pi * 1j], atol=1e-12)
    np.testing.assert_allclose(roots**2, -(np.pi**2) / 2 * (1 - np.exp(-roots)), rtol=1e-10)


def test_limit_that_depends_on_the_state():
    _, equilibrium = fde.equilibria(fde.System({"x": "4 - Integral(x(t - s), (s, 0, x))"}))
    roots = equilibrium.roots(4)
    np.testing.assert_allclose(roots + 2 + (1 - np.exp(-2 * roots)) / roots, 0, atol=1e-10)


def test_nested_integrals():
    nested = only("-Integral(Integral(x(t - s - u), (u, 0, 1)), (s, 1, 3))").roots(4)
    exact = -(1 - np.exp(-nested)) * (np.exp(-nested) - np.exp(-3 * nested)) / nested**2
    np.testing.assert_allclose(nested, exact, rtol=1e-9)
    inner = only("-Integral(Integral(x(t - u), (u, 0, s)), (s, 0, 2))").roots(4)
    np.testing.assert_allclose(inner, only("-Integral((2 - u)*x(t - u), (u, 0, 2))").roots(4), rtol=1e-10)


def test_infinite_delay():
    equilibrium = only("-1.234147106240521*Integral(s**1.5*exp(-s)/gamma(2.5)*x(t - s), (s, 0, oo))")
    np.testing.assert_allclose(equilibrium.roots(5), [0.7265425280053609j, -0.7265425280053609j], atol=1e-12)


@pytest.mark.parametrize(
    "integral",
    [
        "exp(-s)*x(t - s), (s, 0, oo)",
        "exp(s - t)*x(s), (s, -oo, t)",
        "2*x(t - s)/(2*cosh(s) + 2*sinh(s)), (s, 0, oo)",
    ],
)
def test_no_root_beyond_the_essential_spectrum(integral):
    """(λ + 3)(λ + 1) = 3 has the roots 0 and -4, and with the constant 1.25 the roots -0.5 and -3.5."""
    equilibrium = only(f"-3*x + 1.25*Integral({integral})")
    assert equilibrium.essential == pytest.approx(-1)
    np.testing.assert_allclose(equilibrium.roots(4), [-0.5], rtol=1e-10)


@pytest.mark.parametrize(
    ("kernel", "transform"),
    [
        ("exp(-s**2)", lambda z: np.sqrt(np.pi) / 2 * erfcx(z / 2)),
        ("exp(-s)*(1 + sin(3*s))", lambda z: 1 / (z + 1) + 3 / ((z + 1) ** 2 + 9)),
        ("Heaviside(s - 2)*exp(-s)", lambda z: np.exp(-2 * (z + 1)) / (z + 1)),
        ("exp(-s)/sqrt(s)/5", lambda z: np.sqrt(np.pi / (z + 1)) / 5),
        ("(1 + s)**-1.5", lambda z: 2 - 2 * np.sqrt(np.pi * z) * erfcx(np.sqrt(z))),
    ],
)
def test_other_infinite_kernels(kernel, transform):
    equilibrium = only(f"2*x - 9*Integral({kernel}*x(t - s), (s, 0, oo))")
    root = equilibrium.roots(1)[0]
    assert root - 2 + 9 * transform(root) == pytest.approx(0, abs=1e-10)


def test_neutral_equations():
    equilibrium = only("x + x'(t - 1)")
    assert not equilibrium.stable
    assert equilibrium.roots(1)[0] == pytest.approx(brentq(lambda z: z - 1 - z * np.exp(-z), 1, 2), abs=1e-12)
    damped = only("-x - 2*x(t - 1) - 0.5*x'(t - 1)")
    roots = damped.roots(6)
    assert damped.essential == pytest.approx(np.log(0.5)) and len(roots) == 6
    np.testing.assert_allclose(roots + 1 + (2 + roots / 2) * np.exp(-roots), 0, atol=1e-11)
    assert not only("-x + 2*x'(t - 1)").stable
    assert only("-x + 0.5*x'(t - 1)").stable
    assert only("-x + 0.9*x'(t - 1) - 0.5*x'(t - 2)").essential == pytest.approx(np.log(0.5) / 2)


def test_renewal_equation_has_no_extra_root():
    """The differentiated equation also has the root -0.1."""
    roots = only("Integral(0.3*exp(-0.1*s)*x(t - s), (s, 0, 2))", "Renewal").roots(5)
    assert roots[0] == pytest.approx(-0.573702440808, abs=1e-11)
    np.testing.assert_allclose(0.3 * (1 - np.exp(-2 * (roots + 0.1))) / (roots + 0.1), 1, rtol=1e-10)
    gamma = only("Integral(2*s*exp(-s)*x(t - s), (s, 0, oo))", "Renewal")
    np.testing.assert_allclose(gamma.roots(3), [np.sqrt(2) - 1])


def test_renewal_equation_with_a_discrete_delay():
    equilibrium = only("1 + 0.5*x(t - 1)", "Renewal")
    assert equilibrium.state["x"] == 2 and equilibrium.stable
    assert equilibrium.essential == pytest.approx(np.log(0.5))


@pytest.mark.parametrize(
    ("kind", "equation"),
    [
        ("System", "1.2*x*(1 - x(t - 1))"),
        ("System", "1.2*x*(1 - Integral(x(t - s), (s, 1, 2)))"),
        ("System", "1 - x(t - 1.3*x) - 0.1*x'(t - 1)"),
        ("Renewal", "1.7*Integral(x(t - s)*(1 - x(t - s)), (s, 1, 3))"),
    ],
)
def test_a_simulation_follows_the_rightmost_root(kind, equation):
    model = getattr(fde, kind)({"x": equation})
    equilibrium = fde.equilibria(model)[-1]
    level, root = equilibrium.state["x"], equilibrium.roots(1)[0]
    solution = model.solve((0, 30), history=level + 1e-6, rtol=1e-12, atol=1e-14)
    x = solution(np.linspace(20, 30, 11))[0] - level
    recurrence = np.linalg.lstsq(np.column_stack([x[1:-1], x[:-2]]), -x[2:])[0]
    assert np.log(np.roots([1, *recurrence]))[0] == pytest.approx(root, abs=1e-3)


@pytest.mark.parametrize(
    ("equation", "options", "message"),
    [
        ("1 + x(t - 1)**2", {}, "no equilibrium"),
        ("exp(-x)", {}, "no equilibrium"),
        ("1/(1 + x**2)", {}, "no equilibrium"),
        ("1", {}, "no equilibrium"),
        ("1 - x", {"bounds": (2, 3)}, "no equilibrium within the bounds"),
        ("sin(t) - x(t - 1)", {}, "varies in time"),
        ("-x(t - 2 - sin(t))", {}, "varies in time"),
        ("-Integral(x(s), (s, 0, t))", {}, "varies in time"),
        ("-b*x", {}, "'b' has no value"),
        ("-x(t - tau)", {"params": {"tau": -1}}, "negative"),
        ("-x", {"bounds": {"y": (0, 1)}}, "no variable 'y'"),
        ("-x", {"bounds": (1, 0)}, "low < high"),
    ],
)
def test_plain_refusals(equation, options, message):
    with pytest.raises(fde.ModelError, match=message):
        fde.equilibria(fde.System({"x": equation}), **options)


def test_a_kink_at_the_equilibrium_is_announced():
    with pytest.warns(fde.AccuracyWarning, match="not smooth"):
        only("-2*x + Abs(x(t - 1))").roots(1)


def test_transform_finds_jumps_and_bounds_itself():
    transform = Transform(lambda s: np.where(s < np.e, np.exp(s / 2), 0), [0, 5])
    z = np.array([1e-9, -2 + 1j, 3 + 40j, -1 + 1e5j])
    exact = np.expm1((0.5 - z) * np.e) / (0.5 - z)
    np.testing.assert_allclose(transform(z), exact, rtol=1e-8)
    assert all(transform.bound(x.real, abs(x)) >= abs(value) for x, value in zip(z, exact, strict=True))


@pytest.mark.parametrize(
    ("model", "root"),
    [
        (fde.System({"x": "-x(t - 1)"}), lambertw(-1)),
        (fde.System({"x": "-Integral(exp(-s)*x(t - s), (s, 0, oo))"}), (-1 + 3**0.5 * 1j) / 2),
        (fde.Population(2, "1.5 + P", "exp(-a)"), -0.5),
    ],
)
def test_an_equilibrium_survives_pickle_before_and_after_use(model, root):
    equilibrium = fde.equilibria(model)[-1]
    for _ in range(2):
        equilibrium = pickle.loads(pickle.dumps(equilibrium))
        assert equilibrium.roots(1)[0] == pytest.approx(root)
