"""Analyses that check themselves: hidden crossings, searches cut short, conserved quantities and units."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.special import lambertw

import fde

pytestmark = pytest.mark.filterwarnings("error")

SIRS = {"S": "-5*S*I + I(t - tau)", "I": "5*S*I - I"}
EVERYONE = {"S + I + Integral(I(t - s), (s, 0, tau))": 1}


def values(points):
    return [point.value for point in points]


def states(model, *args, **options):
    return np.array([list(e.state.values()) for e in fde.equilibria(model, *args, **options)])


def test_a_hopf_point_beside_a_branch_point():
    cells = fde.System({"Q": "-(0.022 + 8/(1 + Q**4))*Q + 16*exp(-2.8*g)*Q(t - 2.8)/(1 + Q(t - 2.8)**4)"})
    assert values(fde.hopf(cells, "g", (0.01, 0.3))) == pytest.approx([0.182020424, 0.246217959], abs=2e-9)


def test_a_pair_that_crosses_and_comes_back_within_a_step():
    bump = fde.System({"x": "-(1 + exp(-((p - 0.37)/1e-4)**2))*x(t - 1)"})
    half = 1e-4 * np.sqrt(-np.log(np.pi / 2 - 1))
    assert values(fde.hopf(bump, "p", (0, 1))) == pytest.approx([0.37 - half, 0.37 + half], abs=1e-10)


def competitors(growth):
    n = len(growth)
    matrix = np.eye(n) + 0.05 * np.random.default_rng(1).random((n, n)) * (1 - np.eye(n))
    others = [" - ".join(f"{matrix[i, j]}*x{j}" for j in range(n) if j != i) for i in range(n)]
    sides = {f"x{i}": f"x{i}*({growth[i]} - x{i}(t - tau) - {others[i]})" for i in range(n)}
    return fde.System(sides, {"tau": 0.5, "r": 1}), matrix


def test_coexistence_survives_a_search_cut_short():
    model, matrix = competitors(["r"] * 7)
    with pytest.warns(UserWarning, match="cut short"):
        (full,) = [e for e in fde.equilibria(model) if min(e.state.values()) > 0]
    assert list(full.state.values()) == pytest.approx(np.linalg.solve(matrix, np.ones(7))) and full.stable
    with pytest.warns(UserWarning, match="cut short"):
        assert fde.analysis.stability_chart(model, {"r": [1], "tau": [0.5]}).stable.all()


def test_the_stable_state_survives_a_search_cut_short():
    model, matrix = competitors([1] * 7 + [0.01] * 2)
    with pytest.warns(UserWarning, match="cut short"):
        found = states(model)
    expected = [*np.linalg.solve(matrix[:7, :7], np.ones(7)), 0, 0]
    assert np.abs(found - expected).max(axis=1).min() < 1e-9


def test_a_conserved_quantity_with_an_integral():
    points = fde.hopf(fde.System(SIRS), "tau", (1, 6), conserved=EVERYONE)
    assert values(points) == pytest.approx([4.6157191551], abs=1e-9) and points[0].unstable_roots == 0
    chart = fde.analysis.stability_chart(
        fde.System(SIRS), {"tau": [4.5, 4.7], "N": [1]}, conserved=dict.fromkeys(EVERYONE, "N")
    )
    assert chart.stable.ravel().tolist() == [True, False]


def test_births_that_equal_deaths():
    sir = fde.System(
        {"S": "0.1*(I + R) - 3*S*I/(S + I + R)", "I": "3*S*I/(S + I + R) - I", "R": "0.9*I - R/10"}
    )
    endemic, free = fde.equilibria(sir, conserved={"S + I + R": "N"}, params={"N": 6e7})
    assert list(endemic.state.values()) == pytest.approx([2e7, 4e6, 3.6e7]) and not free.stable
    endemic = pickle.loads(pickle.dumps(endemic))
    assert endemic.stable and endemic.roots(5) == pytest.approx(np.roots([1, 0.3, 0.2]))


def test_a_conserved_product():
    model = fde.System({"x": "x*(y(t - 0.1) - x)", "y": "-y*(y(t - 0.1) - x)"})
    (found,) = fde.equilibria(model, (0, None), conserved={"x*y": 4})
    assert found.state == pytest.approx({"x": 2, "y": 2})
    assert found.roots(1)[0].real == pytest.approx((-2 + 10 * lambertw(-0.2 * np.exp(0.2))).real)


@pytest.mark.parametrize(
    ("conserved", "message"),
    [({"S + I": 1}, "not conserved"), ({"S + I + J(t - 1)": 1}, "no variable"), ({"2": 1}, "leave it out")],
)
def test_what_is_not_conserved_is_refused(conserved, message):
    with pytest.raises(fde.ModelError, match=message):
        fde.equilibria(fde.System(SIRS, {"tau": 2}), conserved=conserved)


def test_a_continuum_shows_the_remedy():
    model = fde.System({"x": "y(t - tau) - k*x", "y": "k*x - y"}, {"k": 1})
    with pytest.warns(UserWarning, match="conserved="):
        fde.hopf(model, "tau", (1, 2))
    with pytest.warns(UserWarning, match="conserved="):
        fde.analysis.stability_chart(model, {"tau": [1], "k": [1]})


@pytest.mark.parametrize("size", [1e17, 1e-15])
def test_any_carrying_capacity(size):
    empty, full = fde.equilibria(fde.System({"x": "x*(1 - x(t - 1)/K)"}, {"K": size}))
    assert full.state["x"] / size == pytest.approx(1) and full.stable and not empty.stable
    empty, full = fde.equilibria(fde.Population(2, "1 + P/K", params={"K": size}))
    assert full.state["P"] / size == pytest.approx(1) and full.roots(1)[0] == pytest.approx(-1)


def test_a_population_too_small_to_analyse_is_refused():
    with pytest.raises(fde.ModelError, match="smaller unit"):
        fde.equilibria(fde.Population(2, "1 + 1e40*P"))


def test_each_variable_has_its_own_unit():
    model = fde.System({"x": "x*(1 - x/1e20 - y/5e-15)", "y": "y*(x(t - 1)/1e19 - 1)"})
    np.testing.assert_allclose(states(model), [[0, 0], [1e19, 4.5e-15], [1e20, 0]], rtol=1e-9)


@pytest.mark.parametrize(
    "kernel", ["k**k*s**(k - 1)*exp(-k*s)/gamma(k)", "(k*s)**199*k*exp(-k*s)/factorial(k - 1)"]
)
@pytest.mark.parametrize("end", ["oo", "3"])
def test_a_gamma_kernel_of_high_shape(kernel, end):
    model = fde.System({"x": f"r*x*(1 - Integral({kernel}*x(t - s), (s, 0, {end})))"}, {"k": 200})
    if end == "oo":
        assert values(fde.hopf(model, "r", (1, 2))) == pytest.approx([1.5805483336], abs=1e-9)
    else:
        assert fde.equilibria(model, params={"r": 1.5805483336})[1].roots(1)[0].real == pytest.approx(
            0, abs=1e-9
        )


@pytest.mark.parametrize("end", ["oo", "50"])
def test_a_narrow_kernel(end):
    kernel = "exp(-((s - 1.3)/1e-5)**2)/(1e-5*sqrt(pi))"
    (found,) = fde.equilibria(fde.System({"x": f"1 - Integral({kernel}*x(t - s), (s, 0, {end}))"}))
    assert found.state["x"] == pytest.approx(1, rel=1e-9)
    assert found.roots(1)[0] == pytest.approx(lambertw(-1.3) / 1.3, abs=1e-8)


def test_a_narrow_feature_in_age():
    peak = "exp(-((a - 7.3)/1e-4)**2)/(1e-4*sqrt(pi))"
    assert fde.analysis.net_reproduction(fde.Population(f"3*{peak}", 0.1)) == pytest.approx(3 * np.exp(-0.73))
    expected = 10 * (1 - np.exp(-0.73) * (1 - np.exp(-1)))
    assert fde.analysis.net_reproduction(fde.Population(1, f"0.1 + {peak}")) == pytest.approx(expected, 1e-5)


def test_no_state_puts_a_pole_in_an_integral():
    model = fde.System({"x": "1 - Integral(x(t - s)/(1 + s*x(t - s)), (s, 0, 2))"})
    np.testing.assert_allclose(states(model), [[(np.e - 1) / 2]])


def test_formulas_and_functions_as_parameters():
    model = fde.System({"x": "a - f(x(t - 1))"}, {"a": 1, "f": lambda x: x})
    assert states(model, params={"a": "2*b", "b": 4, "f": lambda x: x**3}) == pytest.approx(2)


def test_a_renewal_equation_beside_a_differential_one():
    model = fde.Renewal(
        {"b": "beta*S*Integral(b(t - s), (s, 3, 4))", "S'": "S*(1 - S) - b/beta"}, {"beta": 3.5}
    )
    found = max(fde.equilibria(model), key=lambda e: e.state["b"])
    assert found.state == pytest.approx({"b": 1 - 1 / 3.5, "S": 1 / 3.5})

    def characteristic(z, beta):
        return (1 - (np.exp(-3 * z) - np.exp(-4 * z)) / z) * (z - 1 + 2 / beta) + 1 - 1 / beta

    np.testing.assert_allclose(characteristic(found.roots(6), 3.5), 0, atol=1e-10)
    points = [p for p in fde.hopf(model, "beta", (1.2, 6)) if p.state["b"] > 0]
    assert points and all(abs(characteristic(1j * p.frequency, p.value)) < 1e-9 for p in points)


def test_a_second_order_equation():
    model = fde.System({"x''": "1 - x'(t - 0*tau) - x(t - tau)"})
    frequency = np.sqrt((np.sqrt(5) - 1) / 2)
    (point,) = fde.hopf(model, "tau", (0.1, 3))
    assert point.state == {"x": 1, "x'": 0} and point.value == pytest.approx(np.arcsin(frequency) / frequency)
    (damped,) = fde.equilibria(fde.System({"x''": "-x'(t - 1) - x - 0.5*x''(t - 1)"}))
    z = damped.roots(3)
    np.testing.assert_allclose(z**2 + 1 + (z + z**2 / 2) * np.exp(-z), 0, atol=1e-10)


def test_a_fit_is_the_same_in_any_unit():
    times = np.linspace(0.2, 4, 20)
    data = 1 + np.exp(-times) + 0.01 * np.sin(40 * times)
    model = fde.Renewal({"x": "c + A*exp(-k*t)"})
    decay = fde.System({"x": "c - k*x"})

    def estimates(model, unit, **more):
        found = fde.fit(model, times, {"x": data * unit}, {"c": 0, "k": 2}, t_span=(0, 4), **more)
        return found.to_frame().to_numpy() / [[unit], [1]]

    for unit in (1e-12, 1e12):
        expected = estimates(model, 1, params={"A": 1})
        np.testing.assert_allclose(estimates(model, unit, params={"A": unit}), expected, rtol=1e-5)
    expected = estimates(decay, 1, history=2, method="RK45")
    np.testing.assert_allclose(estimates(decay, 1e-12, history=2e-12, method="RK45"), expected, rtol=1e-5)


def test_deviations_are_matched_by_name():
    model, data = fde.Renewal({"x": "c", "y": "c"}), {"x": [1, 1], "y": [2, 2]}
    found = fde.fit(model, [0.5, 1], data, {"c": 1}, t_span=(0, 1), sigma=pd.Series({"y": 2, "x": 1}))
    assert found.params["c"] == pytest.approx(1.2)
