"""Equilibria of populations, and their characteristic roots."""

import math
import pickle

import cloudpickle
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.optimize import brentq
from scipy.special import lambertw

from fde import (
    Community,
    ModelError,
    NegativeDensityWarning,
    Pairs,
    Patches,
    Population,
    System,
    equilibria,
    hopf,
)
from fde.analysis import net_reproduction, next_generation, stationary_population


def box(height, width):
    return f"Piecewise(({height}, a < {width}), (0, True))"


def decay_rate(model, part, level, times):
    run = model.simulate((0, times[-1]), rtol=1e-9)
    gaps = (run[part] if part else run).total(np.array(times)) - level
    return math.log(gaps[1] / gaps[0]) / (times[1] - times[0])


def test_crowding_has_its_equilibrium_and_no_root_beyond_the_essential_spectrum():
    empty, full = equilibria(Population("6*a**2*exp(-a - P)", "0.2 + 0.1*P"))
    assert empty.state == {"P": 0} and not empty.stable
    assert_allclose(empty.roots(3), [12 ** (1 / 3) - 1.2], atol=1e-10)
    assert full.state["P"] == pytest.approx(1.56924452844, abs=1e-10) and full.stable
    mu, ages = 0.2 + 0.156924452844, np.array([0, 0.3, 7, 60])
    assert_allclose(full.density(ages), 1.56924452844 * mu * np.exp(-mu * ages), rtol=1e-8)
    assert full.mean_age == pytest.approx(1 / mu) and full.births == pytest.approx(1.56924452844 * mu)
    assert full.count((1, 2)) == pytest.approx(full.total * (math.exp(-mu) - math.exp(-2 * mu)))
    assert full.essential == pytest.approx(-mu) and not len(full.roots(2))


def test_rightmost_root_of_gurtin_and_maccamy():
    model = Population("1.2*exp(-0.5*a)/(1 + P)", "0.5 + 0.1*P", "0.1*exp(-0.5*a)")
    full = cloudpickle.loads(cloudpickle.dumps(equilibria(model)[1]))
    assert full.state["P"] == pytest.approx(0.178908345800, abs=1e-11)
    assert full.roots(1)[0] == pytest.approx(-0.235781669160, abs=1e-10)
    assert decay_rate(model, None, full.total, (45, 50)) == pytest.approx(-0.235781669160, abs=2e-3)
    totals = np.array([0, 0.5, 4])
    assert_allclose(net_reproduction(model, totals), 1.2 / (1 + totals) / (1 + 0.1 * totals), rtol=1e-12)


@pytest.mark.parametrize("tau", [0, 0.1, 1, 10])
def test_lagged_crowding_has_lamberts_roots(tau):
    full = equilibria(Population(0.8, "0.1 + 0.2*P(t - tau)"), params={"tau": tau})[1]
    exact = [lambertw(-0.7 * tau, k) / tau for k in range(-9, 9)] if tau else [-0.7]
    exact = sorted((z for z in exact if z.real > -0.8), key=lambda z: (-round(z.real, 9), -z.imag))
    assert full.state["P"] == pytest.approx(3.5, abs=1e-11)
    assert_allclose(full.roots(6), exact[:6], atol=1e-9)


def test_hopf_point_in_the_lag():
    (point,) = hopf(Population(0.8, "0.1 + 0.2*P(t - tau)"), "tau", (0.5, 4))
    assert_allclose([point.value, point.frequency, point.state["P"]], [math.pi / 1.4, 0.7, 3.5], atol=1e-8)


def test_a_shrinking_population_lacks_the_root_of_the_differentiated_equation():
    (empty,) = equilibria(Population(box(0.3, 2), 0.1, max_age=5))
    roots = empty.roots(5)
    assert empty.stable and roots[0] == pytest.approx(-0.573702440808, abs=1e-11)
    assert_allclose(0.3 * -np.expm1(-2 * (roots + 0.1)) / (roots + 0.1), np.ones(5), atol=1e-10)


@pytest.mark.parametrize("power", [1, 0.3])
def test_unbounded_mortality(power):
    """Crowding that ignores age moves every Lotka root left by the growth rate."""

    def lotka(z):
        return (
            3 * quad(lambda a: np.exp(-z * a) * (1 - a) ** power, 0, 1, complex_func=True, epsabs=1e-13)[0]
            - 1
        )

    r = brentq(lambda z: lotka(z).real, 0, 5, xtol=1e-14)
    full = equilibria(Population(3, f"{power}/(1 - a) + P", max_age=1))[1]
    assert full.state["P"] == pytest.approx(r, abs=1e-9)
    roots = full.roots(3)
    assert np.abs(roots + r).min() < 1e-8
    assert all(abs(lotka(z + r)) < 1e-8 for z in roots if z.imag) and roots.imag.any()


@pytest.mark.parametrize("fertility", ["3*P/(1 + P)", lambda P: 3 * P / (1 + P)])
def test_several_equilibria(fertility):
    found = equilibria(Population(fertility, "0.5 + 0.5*P"))
    assert_allclose([eq.state["P"] for eq in found], [0, 2 - 3**0.5, 2 + 3**0.5], atol=1e-10)
    assert [eq.stable for eq in found] == [True, False, True]
    assert found[1].roots(1)[0] == pytest.approx((3**0.5 - 1) / 2, abs=1e-7)


def test_equilibria_close_to_a_fold_and_at_any_scale():
    found = equilibria(Population("1.0001 - (P/1e6 - 3)**2", 1))
    assert_allclose([eq.state["P"] for eq in found], [0, 2.99e6, 3.01e6], rtol=1e-9)
    assert len(equilibria(Population("1.0001 - (P/1e6 - 3)**2", 1), bounds=(3e6, 4e6))) == 1


def test_mortality_that_vanishes_with_the_population():
    empty, full = equilibria(Population(0.8, "0.2*P"))
    assert not empty.stable and empty.roots(1)[0] == pytest.approx(0.8)
    assert full.state["P"] == pytest.approx(4) and net_reproduction(Population(0.8, "0.2*P")) == math.inf


def test_survival_with_a_jump_and_a_weighted_total():
    survival = "exp(-0.5*a)*Piecewise((1, a < 1), (0.5, True))"
    model = Population(
        "4*Heaviside(a - 1)*exp(-adults)", survival=survival, totals={"adults": "Heaviside(a - 1)"}
    )
    full, reach = equilibria(model)[1], 0.5 * math.exp(-0.5)
    adults = math.log(8 * reach)
    assert full.count((1, None)) == pytest.approx(adults, abs=1e-10)
    assert full.density(1.0) == pytest.approx(full.density(1 - 1e-11) / 2)
    # The adults obey A' = 4 reach A(t - 1) exp(-A(t - 1)) - A/2.
    assert full.roots(1)[0] == pytest.approx(lambertw(0.5 * (1 - adults) * math.exp(0.5)) - 0.5, abs=1e-9)


def test_an_age_of_maturity_that_moves_with_the_total():
    full = equilibria(Population("Piecewise((0, a < 1 + P), (2, True))", 0.5))[1]
    age = 2 * math.log(4)
    assert full.state["P"] == pytest.approx(age - 1, abs=1e-10)
    root = full.roots(1)[0]
    assert abs(1 - 0.5 * np.exp(-root * age) / (root + 0.5) + 0.25 * (age - 1) / (root + 0.5)) < 1e-7


def gopalsamy():
    first = "3*a*exp(-a)/(1 + 0.1*P_y(t - 1.5))", "0.2 + 0.05*a + 0.3*P_x + 0.1*P_y(t - 1.5)"
    second = "1.5*exp(-a/2)", "0.3 + 0.2*P_x(t - 1.5) + 0.4*P_y"
    return Community({"x": Population(*first, box(1, 1)), "y": Population(*second, box(0.25, 2))})


def test_competing_species():
    model = gopalsamy()
    empty, only_y, both, only_x = found = equilibria(model)
    assert [eq.stable for eq in found] == [False, False, True, False]
    assert empty.state == {"x": 0, "y": 0} and only_x.state["y"] == only_y.state["x"] == 0
    assert only_y.state["y"] == pytest.approx(1.75)
    assert both.state == pytest.approx({"x": 0.82652141, "y": 1.33673929}, abs=1e-8)
    assert net_reproduction(model, both.state) == pytest.approx({"x": 1, "y": 1}, abs=1e-11)
    assert net_reproduction(model, {"x": 1, "y": 2})["y"] == pytest.approx(1.5 / 1.8)
    assert only_x.roots(1)[0] == pytest.approx(0.7 - 0.2 * only_x.state["x"], abs=1e-10)
    assert decay_rate(model, "x", both["x"].total, (70, 80)) == pytest.approx(both.roots(1)[0].real, abs=2e-4)


def test_patches_with_durations_settle_at_the_rightmost_root():
    north = Population("2.5*a*exp(-a)", "0.1 + 0.2*P_south", box(1, 1), max_age=6)
    south = Population(0.3, "0.2 + 0.1*P_south", box(0.5, 1), max_age=6)
    moves = {("north", "south"): "0.6*a/(1 + a)", ("south", "north"): 0.1}
    onward = {("south", "north"): "P_south*duration/(1 + duration)"}
    model = Patches({"north": north, "south": south}, moves, onward, {"south": 0.15})
    empty, full = equilibria(model)
    assert full.stable and not empty.stable
    matrix, births = next_generation(model, full.state), np.array([full[p].births for p in full.state])
    assert_allclose(matrix @ births, births, rtol=1e-10)
    # Successive gaps of a damped oscillation obey a recurrence whose roots are exp(λ) and its conjugate.
    gaps = model.simulate((0, 39), rtol=1e-7)["south"].total(np.arange(30, 40, 3)) - full.state["south"]
    recurrence = np.linalg.solve([gaps[1::-1], gaps[2:0:-1]], gaps[2:])
    observed = np.sort_complex(np.log(np.roots([1, *-recurrence]) + 0j) / 3)[-1]
    assert observed == pytest.approx(full.roots(1)[0], abs=3e-3)


def test_pairs_with_durations_match_their_delay_equations():
    """That divorce rate is the hazard of two stages, each left at the rate 0.5."""
    model = Pairs(
        "same-age", 1, 2, "0.25*duration/(1 + 0.5*duration)", "0.7*exp(-P_pairs)", 0.3, "0.2 + 0.1*P_pairs"
    )
    death, born = "(0.2 + 0.1*(u + v))", "0.7*(u(t - 1) + v(t - 1))*exp(-u(t - 1) - v(t - 1) - 0.3)"
    stages = System(
        {
            "x": f"{born} - 2.3*x + {death}*(u + v) + 0.5*v",
            "u": f"2*x - (2*{death} + 0.5)*u",
            "v": f"0.5*u - (2*{death} + 0.5)*v",
        }
    )
    full, (reduced,) = equilibria(model)[1], equilibria(stages, bounds=(0.01, 10))
    assert full.state["pairs"] == pytest.approx(reduced.state["u"] + reduced.state["v"], abs=1e-9)
    assert full.total == pytest.approx(2 * full.state["female"] + 2 * full.state["pairs"])
    assert full.roots(1)[0] == pytest.approx(reduced.roots(1)[0], abs=1e-7)


def test_crowded_pairs_settle_at_the_rightmost_root():
    model = Pairs("same-age", 1, 2, 0.1, "1.6*exp(-P_pairs)", 0.5, initial=box(0.3, 2))
    full = equilibria(model)[1]
    observed = decay_rate(model, "pairs", full.state["pairs"], (90, 100))
    assert observed == pytest.approx(full.roots(1)[0].real, abs=2e-3)


def test_harmonic_mating_has_only_the_empty_state():
    (empty,) = equilibria(Pairs("harmonic", 1, 2, 0.1, 1.5, 0.2))
    assert not empty.stable and empty.roots(1)[0] == pytest.approx(0.381808390210, abs=1e-9)


@pytest.mark.parametrize(("count", "rate"), [(2, 1e4), (4, 0.1)])
def test_like_patches_in_a_ring_are_one_population(count, rate):
    names = [f"p{i}" for i in range(count)]
    ring = Patches(
        dict.fromkeys(names, Population("1.2*exp(-0.5*a)/(1 + P)", "0.5 + 0.1*P")),
        {(name, names[i - 1]): rate for i, name in enumerate(names)},
    )
    _, full = equilibria(ring)
    assert_allclose(list(full.state.values()), 0.178908345800, atol=1e-9)
    assert full.stable and full.roots(1)[0] == pytest.approx(-0.235781669160, abs=1e-7)


def test_patches_with_a_threshold_have_mixed_equilibria():
    moves = {("a", "b"): 0.002, ("b", "a"): 0.002}
    found = equilibria(Patches(dict.fromkeys("ab", Population("3*P/(1 + P)", "0.5 + 0.5*P")), moves))
    totals = np.array([list(eq.state.values()) for eq in found])
    growth = totals * (3 * totals / (1 + totals) - 0.5 - 0.5 * totals) + 0.002 * (totals[:, ::-1] - totals)
    assert len(found) == 9 and np.abs(growth).max() < 1e-10


def test_a_population_in_which_nobody_dies_is_not_stable():
    (empty,) = equilibria(Population("P", 0))
    assert not empty.stable


def test_two_sexes():
    model = Population("2/(1 + P)", {"female": 0.2, "male": 0.4}, sex_ratio=1.5)
    full = equilibria(model)[1]
    assert full.state == pytest.approx({"female": 3 * 2 / 3.5, "male": 3 * 1.5 / 3.5})
    assert net_reproduction(model, full.state) == pytest.approx(1)


def test_immigration_below_replacement():
    model = Population(box(0.3, 2), 0.1, migration="exp(-a)")
    state = stationary_population(model)
    migrants = lambda a: (math.exp(-0.1 * a) - math.exp(-a)) / 0.9  # noqa: E731
    births = 0.3 * quad(migrants, 0, 2)[0] / (1 - 3 * (1 - math.exp(-0.2)))
    assert_allclose([state.births, state.natives, state.migrants], [births, 10 * births, 10], rtol=1e-10)
    assert state.density(3) == pytest.approx(births * math.exp(-0.3) + migrants(3))
    assert equilibria(model)[0].state == pytest.approx(state.state) and state.stable
    varying = Population(box(0.3, 2), "0.05*t", migration="t*exp(-a)")
    assert stationary_population(varying, at=2).total == pytest.approx(2 * state.total)


def test_migration_with_crowding():
    """The total obeys P' = P(0.6 - 0.2 P) + m."""
    (state,) = equilibria(Population(0.7, "0.1 + 0.2*P", migration="0.8*exp(-a)"))
    assert state.state["P"] == pytest.approx(4)
    low, high = equilibria(Population(0.7, "0.1 + 0.2*P", migration="-0.75*exp(-3*a)"))
    assert_allclose([low.total, high.total], [0.5, 2.5], rtol=1e-9)
    assert_allclose([low.roots(1)[0], high.roots(1)[0]], [0.4, -0.4], atol=1e-9)


def test_emigration_of_more_than_there_are_warns():
    with pytest.warns(NegativeDensityWarning, match="age"):
        equilibria(Population(0.1, 1, migration="exp(-3*a) - 0.1*exp(-0.5*a)"))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: equilibria(Population(0.5, 0.3, migration="exp(-a)")), "no equilibrium.*not below one"),
        (lambda: equilibria(Population(0.1, 0.3, migration="-exp(-a)")), "no equilibrium.*emigration"),
        (lambda: equilibria(Population("1 + sin(t)", "P")), "vary in time.*fertility"),
        (lambda: equilibria(Population(0.1, 1, migration="exp(-a - t)")), "vary in time.*migration"),
        (lambda: equilibria(Population("b", "P")), "unknown name 'b'"),
        (lambda: equilibria(Population(0.1, 1, migration=1)), "no finite integral"),
        (lambda: stationary_population(Population(0.5, 0.3, migration="exp(-a)")), "grows without limit"),
        (lambda: stationary_population(Population(0.1, 0.3)), "no migration"),
        (lambda: net_reproduction(gopalsamy(), {"x": 1}), "P_y"),
        (lambda: net_reproduction(gopalsamy(), {"z": 1}), "no total 'z'"),
    ],
)
def test_plain_statements(call, words):
    with pytest.raises(ModelError, match=words):
        call()


def test_a_run_leaves_an_unstable_state_at_the_rightmost_root():
    """With an Allee effect the middle equilibrium repels."""

    def model(initial=None):
        return Population("2*P*exp(-a)/(1 + P**2/4)", 0.3, initial)

    middle = equilibria(model())[1]
    level = middle.state["P"]
    gaps = model(f"{0.3 * level * (1 + 1e-6)}*exp(-0.3*a)").simulate((0, 9), rtol=1e-11).total([8, 9]) - level
    assert not middle.stable
    assert np.log(gaps[1] / gaps[0]) == pytest.approx(middle.roots(1)[0].real, abs=2e-3)


def test_an_equilibrium_answers_after_pickling():
    """So many patches are solved with sparse factors, which cannot be stored."""
    names = [f"p{i}" for i in range(7)]
    patch = Population(lambda a: 0.1 + 0 * a, 0.3, migration="exp(-a)")
    moves = {(name, names[i - 1]): 0.1 for i, name in enumerate(names)}
    (state,) = equilibria(Patches(dict.fromkeys(names, patch), moves))
    assert state.stable
    state = pickle.loads(pickle.dumps(state))
    assert state["p3"].total == pytest.approx(5) and state.roots(1)[0] == pytest.approx(-0.2)


@pytest.mark.parametrize("fertility", ["2/(1 + P)", lambda P: 2 / (1 + P)])
def test_a_parameter_may_be_replaced_by_a_function(fertility):
    model, params = Population("b", 0.5, params={"b": 1}), {"b": fertility}
    assert equilibria(model, params=params)[1].state["P"] == pytest.approx(3)
    assert net_reproduction(model, 1, params=params) == pytest.approx(2)


def test_the_whole_follows_from_singles_and_pairs():
    model = Pairs("same-age", 1, 2, 0.1, "1.6*exp(-P)", 0.3)
    assert net_reproduction(model, equilibria(model)[1].state) == pytest.approx(1)
