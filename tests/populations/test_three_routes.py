"""Rates drawn from the whole reducible family give one answer by all three routes.

The two routes that rest on integrals over age are also held to closed forms where those are singular.
"""

import math
import pickle

import numpy as np
import pytest
from scipy.integrate import quad

import fde


def term(rng):
    """A non-negative exponential polynomial that decays."""
    power, decay, frequency = rng.integers(0, 3), rng.uniform(0.2, 1.5), rng.uniform(0.5, 4)
    wave = rng.choice(["1", f"(1 + sin({frequency:.3f}*a + 1))", f"cos({frequency:.3f}*a)**2"])
    return f"{rng.uniform(0.1, 1.2):.3f}*a**{power}*exp(-{decay:.3f}*a)*{wave}"


def piecewise(rng, draw):
    ages = np.cumsum(rng.uniform(0.5, 2, rng.integers(0, 3)))
    pieces = [f"({draw()}, a < {age:.3f})" for age in ages]
    return f"Piecewise({', '.join([*pieces, f'({draw()}, True)'])})"


def population(rng):
    fertility = piecewise(rng, lambda: rng.choice(["0", "0.4", term(rng), f"{term(rng)} + {term(rng)}"]))
    arguments = {"fertility": f"0.2*exp(-a) + {fertility}"}
    if rng.random() < 0.6:
        arguments["mortality"] = piecewise(rng, lambda: f"{rng.uniform(0.05, 0.6):.3f}")
    else:
        k, age = rng.uniform(0.3, 0.9), rng.uniform(0.5, 3)
        smooth = rng.choice([f"(1 + {k / 2:.3f}*a)*exp(-{k:.3f}*a)", f"(exp(-{k:.3f}*a) + exp(-0.2*a))/2"])
        arguments["survival"] = f"{smooth}*Piecewise((1, a < {age:.3f}), ({rng.choice([1, 0.7])}, True))"
    if rng.random() < 0.5:
        arguments["max_age"] = round(rng.uniform(3, 7), 2)
    if rng.random() < 0.7:
        when = rng.choice(["1", "(1 + sin(2*t))", "t*exp(-0.3*t)", "Heaviside(t - 1.3)"])
        arguments["migration"] = f"{piecewise(rng, lambda: term(rng))}*{when}"
    if rng.random() < 0.7:
        arguments["initial"] = f"exp(-a) + {piecewise(rng, lambda: term(rng))}"
    else:
        arguments["past_births"] = "exp(0.1*t)*(2 + cos(t))"
    return fde.Population(**arguments)


@pytest.mark.parametrize("seed", range(10))
def test_the_routes_agree(seed):
    model, t = population(np.random.default_rng(seed)), np.linspace(0, 10, 23)
    first, *others = (
        model.simulate((0, 10), method=x, rtol=1e-7) for x in ("reduced", "fde", "characteristics")
    )
    for other in others:
        for query in ("births", "total", "natives", "migrants"):
            expected = getattr(other, query)(t)
            np.testing.assert_allclose(getattr(first, query)(t), expected, 1e-6, 1e-10, err_msg=other.method)
        np.testing.assert_allclose(first.count(t, (0.5, 2.5)), other.count(t, (0.5, 2.5)), 1e-6)


def below(formula, age):
    return f"Piecewise(({formula}, a < {age}), (0, True))"


def gaining(arrivals):
    """The total at t = 1 of P' = 0.2 P + arrivals, from one."""
    return (1 + 5 * arrivals) * math.exp(0.2) - 5 * arrivals


both_routes = pytest.mark.parametrize("method", ["reduced", "fde"])


@both_routes
@pytest.mark.parametrize(
    ("changes", "total"),
    [
        ({"migration": below("a**(-0.9)", 1)}, gaining(10)),
        ({"migration": below("(1 - a)**(-0.5)", 1)}, gaining(2)),
        ({"initial": "exp(-a)*a**(-0.9)"}, math.gamma(0.1) * math.exp(0.2)),
        ({"initial": below("(1 - a)**(-0.5)", 1)}, 2 * math.exp(0.2)),
        # Those below the age 0.25 are left, with the density a**-0.9 in their age at the start.
        ({"initial": "a**(-0.9)", "fertility": 0, "max_age": 1.25}, 10 * 0.25**0.1 * math.exp(-0.3)),
        (
            {"initial": below("(1 - a)**(-0.5)", 1), "fertility": 0, "max_age": 1.5},
            (2 - 2**0.5) / math.exp(0.3),
        ),
    ],
)
def test_an_integrable_singularity_gives_the_total_within_the_stated_error(method, changes, total):
    model = fde.Population(**{"fertility": 0.5, "mortality": 0.3, "initial": "exp(-a)"} | changes)
    run = model.simulate((0, 1), method=method)
    assert abs(run.total(1) / total - 1) <= run.error <= 1e-6


@both_routes
def test_singular_migration_and_initial_ages_in_the_other_queries(method):
    run = fde.Population(0, 0.3, "a**(-0.9)*exp(-a)", below("a**(-0.9)", 1)).simulate((0, 1), method=method)
    assert run.net_migration(1) == pytest.approx(10, rel=1e-10)
    assert run.natives(1, (0.5, 99)) == pytest.approx(math.gamma(0.1) * math.exp(-0.3), rel=1e-8)


@both_routes
def test_a_singular_cohort_passes_the_end_of_fertility(method):
    """Until t = 0.5 all are fertile. Until t = 1 only initial members stop, so P' = (P - stopped)/2."""
    run = fde.Population(below(0.5, 1), 0, below("a**(-0.5)", 0.5)).simulate((0, 1.2), method=method)
    start = 2 * math.sqrt(0.5)
    lost = quad(lambda u: (start - 2 * math.sqrt(1 - u)) / 2 * math.exp((1 - u) / 2), 0.5, 1, epsrel=1e-12)[0]
    assert run.total(1) == pytest.approx(start * math.exp(0.5) - lost, rel=run.error)


@pytest.mark.parametrize("fertility", [0.5, 0])
def test_a_strong_pole_in_migration_is_reduced_exactly(fertility):
    model = fde.Population(fertility, fertility, "exp(-a)", below("(1 - a)**(-0.9)", 1))
    assert model.simulate((0, 1), method="reduced").total(1) == pytest.approx(11, rel=1e-6)


@pytest.mark.parametrize("fertility", [0.5, 0])
def test_a_singularity_that_doubles_cannot_resolve_shows_in_the_error(fertility):
    model = fde.Population(fertility, fertility, "exp(-a)", below("(1 - a)**(-0.9)", 1))
    with pytest.warns(fde.AccuracyWarning, match="reached a relative error"):
        run = model.simulate((0, 1), method="fde")
    assert abs(run.total(1) / 11 - 1) <= run.error < 0.5


def test_a_singular_mortality():
    """A stationary past leaves the survival exp(-a**0.1) as the density."""
    model = fde.Population(0, "0.1*a**(-0.9)", past_births=1, max_age=1)
    run = model.simulate((0, 0.5), method="fde")
    expected = quad(lambda a: math.exp(-(a**0.1)), 0.5, 1, epsrel=1e-12)[0]
    assert run.total(0.5) == pytest.approx(expected, rel=run.error)


def test_a_rising_weight_follows_the_initial_density_as_far_as_it_needs():
    run = fde.Population("exp(0.8*a)", 1, "exp(-a)").simulate((0, 1), method="reduced")
    assert run.births(1) == pytest.approx(5 * math.exp(0.8), rel=1e-6)  # B' = (0.8 - 1 + 1) B
    with pytest.raises(fde.NotReducible, match="no start"):
        fde.Population("exp(1.1*a)", 1, "exp(-a)").simulate((0, 1), method="reduced")


@both_routes
def test_migration_separates_in_calendar_years(method):
    model = fde.Population(0.5, 0.3, "exp(-a)", "exp(-a - 0.8*(t - 2020))")
    expected = 2 * math.exp(0.2) - math.exp(-0.8)
    assert model.simulate((2020, 2021), method=method).total(2021) == pytest.approx(expected, rel=1e-6)


def test_a_stop_is_told_in_the_users_time():
    with pytest.raises(fde.SolverError, match=r"t = (2001|2000\.99)") as caught:
        fde.Population("P", 0, "exp(-a)").simulate((2000, 2002), method="reduced")
    assert pickle.loads(pickle.dumps(caught.value)).solution.total(2000.5) == pytest.approx(2, rel=1e-6)


def test_a_reduction_is_pickled_whole():
    reduction = fde.Population(below("b", 2), 0.3, lambda a: math.exp(-a), params={"b": 0.5}).reduce()
    twin = pickle.loads(pickle.dumps(reduction))
    assert str(twin) == str(reduction)
    twin = pickle.loads(pickle.dumps(twin))
    assert twin.system.solve((0, 1), history={"P": 1, "B": 0})(1)[0] == pytest.approx(
        math.exp(-0.3), rel=1e-5
    )
    start = {name: float(x.subs({"b": 0.5})) for name, x in twin.initial.items()}
    assert start["B"] == pytest.approx(0.5 * (1 - math.exp(-2)))
    assert twin.start_up.solve((0, 1), history=start).t[-1] == 1


@pytest.mark.parametrize("mortality", [0.3, "0.3 + (a > 40)"])
def test_a_renewal_equation_is_pickled_whole(mortality):
    renewal = fde.Population(0.5, mortality, "exp(-a)").renewal()
    for _ in range(2):  # before it has been solved, and after
        renewal = pickle.loads(pickle.dumps(renewal))
        assert renewal.solve((0, 2))(2)[0] == pytest.approx(0.5 * math.exp(0.4), rel=1e-6)


def test_a_kernel_that_was_cut_off_says_so():
    still = fde.Population(1e-3, 1e-3, "exp(-a)")
    renewal = fde.Patches({"x": still, "y": still}, {("x", "y"): 1e-3}).renewal()
    with pytest.warns(fde.AccuracyWarning, match="cut off"):
        renewal.solve((0, 600))
