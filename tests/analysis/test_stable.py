"""Stable populations, and migration as a policy."""

import math
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.optimize import brentq, fsolve

import fde
from fde import ModelError, Pairs, Patches, Population, stable_population
from fde.analysis import replacement_migration, stationary_population


def box(height, width):
    return f"Piecewise(({height}, a < {width}), (0, True))"


def test_constant_rates_with_migration():
    stable = stable_population(Population(0.5, 0.3, "exp(-a)", "0.4*exp(-2*a)"))
    figures = [stable.growth_rate, stable.net_reproduction, stable.life_expectancy, stable.total_amplitude]
    assert_allclose(figures, [0.2, 5 / 3, 10 / 3, 2], rtol=1e-11)
    assert_allclose(
        [stable.momentum, stable.total, stable.mean_age, stable.births], [1, 1, 2, 0.5], rtol=1e-11
    )
    assert_allclose(stable.density([0, 3, 40]), 0.5 * np.exp([0, -1.5, -20]), rtol=1e-9)
    assert_allclose(stable.reproductive_value([0, 7, 500]), 1, rtol=1e-10)


@pytest.mark.parametrize("fertility", [box(0.8, 2), lambda a: 0.8 if int(a) < 2 else 0.0])
def test_step_fertility(fertility):
    stable, r = stable_population(Population(fertility, 0.2, max_age=5)), 0.313585053873
    assert_allclose([stable.growth_rate, stable.net_reproduction], [r, 1.31871981586], atol=1e-10)
    assert stable.generation_time == pytest.approx(math.log(1.31871981586) / r)
    assert_allclose(
        stable.reproductive_value([1.5, 3]), [0.8 * -math.expm1(-0.5 * (r + 0.2)) / (r + 0.2), 0], atol=1e-9
    )
    age = quad(lambda a: a * 0.8 * math.exp(-0.2 * a), 0, 2)[0] / 1.31871981586
    keyfitz = stable.births * 5 * (1 - math.exp(-1)) * 0.31871981586 / (r * age * 1.31871981586)
    assert stable.momentum == pytest.approx(keyfitz, rel=1e-8)


def test_births_can_fall_faster_than_the_old_die():
    stable = stable_population(Population(box(0.3, 2), 0.1))
    assert stable.growth_rate == pytest.approx(-0.573702440808, abs=1e-11)
    with pytest.raises(ModelError, match="ages for ever"):
        stable.density(1)


def test_extremes():
    assert stable_population(Population(mortality="0.01*a")).life_expectancy == pytest.approx(
        (50 * math.pi) ** 0.5
    )
    assert stable_population(Population(mortality="0.5/sqrt(a)")).life_expectancy == pytest.approx(
        2, rel=1e-9
    )
    assert stable_population(Population(survival="1/(1 + a)**3")).life_expectancy == pytest.approx(0.5)
    assert stable_population(Population(mortality=1)).growth_rate == -math.inf
    assert stable_population(Population(2)).growth_rate == pytest.approx(2)
    assert stable_population(Population("0.1*exp(-a)", 0.2)).growth_rate == pytest.approx(-1.1)
    narrow = stable_population(Population("100*exp(-((a - 30)/0.05)**2)", 0.001))
    assert narrow.net_reproduction == pytest.approx(
        5 * math.pi**0.5 * math.exp(-0.03 + 0.001**2 * 0.05**2 / 4)
    )


def moving(**more):
    north, south = (
        Population("2.5*a*exp(-a)", 0.1, box(1, 1), max_age=6),
        Population(0.3, 0.2, box(0.5, 1), max_age=6),
    )
    moves = {("north", "south"): "0.6*a/(1 + a)", ("south", "north"): 0.1}
    return Patches({"north": north, "south": south}, moves, **more)


DIVORCE = "0.25*duration/(1 + 0.5*duration)"
RUNS = {
    "seasonal migration": lambda: Population(box(0.8, 2), 0.2, "exp(-a)", "0.1*exp(-a)*(1 + sin(t))", 5),
    "a past": lambda: Population(box(0.8, 2), 0.2, past_births="exp(0.1*t)", max_age=5),
    "two sexes": lambda: Population(
        box(2, 2), {"female": 0.2, "male": 0.3}, box(1, 3), sex_ratio=1.1, max_age=5
    ),
    "patches": lambda: moving(migrant_moves={("south", "north"): "Piecewise((0, duration < 1), (2, True))"}),
    "pairs": lambda: Pairs(
        "same-age",
        1,
        2,
        DIVORCE,
        1.5,
        0.2,
        0.1,
        box(1, 2),
        "Piecewise((1 + duration, (a > 2) & (a < 3) & (duration < 1)), (0, True))",
    ),
}


@pytest.mark.parametrize("name", RUNS)
def test_a_run_approaches_its_amplitude(name):
    model = RUNS[name]()
    stable, run = stable_population(model), model.simulate((0, 40), rtol=1e-6)
    growth = math.exp(40 * stable.growth_rate)
    assert run.births(40) == pytest.approx(stable.amplitude * growth, rel=2e-5)
    assert run.total(40) == pytest.approx(stable.total_amplitude * growth, rel=2e-5)
    for part in run.parts:
        expected = stable.total_amplitude * growth * stable[part].density(1.7)
        assert run[part].density(1.7, 40) == pytest.approx(expected, rel=1e-4)


def test_many_like_patches_grow_as_one():
    names = [f"p{i}" for i in range(20)]
    moves = {(name, names[i - 1]): 0.3 for i, name in enumerate(names)}
    stable = stable_population(Patches(dict.fromkeys(names, Population(box(0.8, 2), 0.2, max_age=5)), moves))
    assert stable.growth_rate == pytest.approx(0.313585053873, abs=1e-10)
    assert stable["p3"].total == pytest.approx(1 / 20)


def test_momentum_is_what_a_run_at_replacement_reaches():
    stable = stable_population(Population(box(0.8, 2), 0.2, "exp(-a)", max_age=5))
    run = Population(box(0.8 / 1.31871981586, 2), 0.2, "exp(-a)", max_age=5).simulate((0, 30), rtol=1e-8)
    assert stable.momentum == pytest.approx(run.total(30) / run.total(0), rel=1e-7)


@pytest.mark.parametrize("mating", ["same-age", "harmonic"])
def test_persistent_solution_of_like_sexes(mating):
    stable, z = stable_population(Pairs(mating, 1, 2, 0.1, 1.5, 0.2, initial=box(1, 2))), 0.381808390210
    assert stable.growth_rate == pytest.approx(z, abs=1e-10)
    assert stable.net_reproduction == pytest.approx(3 * math.exp(-0.2) / (0.2 * 2.5), rel=1e-8)
    assert stable["pairs"].total == pytest.approx((z + 0.2) / 3, rel=1e-8)
    # The residue of the delay equation for the mature singles and the pairs.
    matured = 1 + (1 - math.exp(-z - 0.2)) / (z + 0.2)
    slope = 2 * z + 2.7 + 3 * math.exp(-z - 0.2)
    assert stable.q == pytest.approx(3 * matured / slope, rel=1e-6)


def test_persistent_solution_of_unlike_sexes():
    def hadeler(u):
        x, y, z = u
        formed = 2 * x * y / (x + y)
        females = 0.9 * math.exp(-0.2 - z) - (0.2 + z) * x + 0.4 - formed
        return females, 1.1 * math.exp(-0.3 - z) - (0.3 + z) * y + 0.3 - formed, formed - 0.6 - z

    x, _, z = fsolve(hadeler, [1, 1, 0.1], xtol=1e-13)
    sexes = {"female": 0.9, "male": 1.1}, {"female": 0.2, "male": 0.3}
    stable = stable_population(Pairs("harmonic", 1, 2, 0.1, *sexes, weights=(1, 1)))
    assert stable.growth_rate == pytest.approx(z, abs=1e-9)
    assert stable["female"].count((1, None)) / stable["pairs"].total == pytest.approx(x, rel=1e-7)
    assert stable.life_expectancy == pytest.approx({"female": 5, "male": 10 / 3})


def test_fertility_by_both_ages():
    """With u = exp(-0.3 a), the sums of u over singles and of u and u u' over pairs close the equations."""

    def excess(z):
        mature = math.exp(-0.2 - z)
        singles = mature / (z + 2.2 - 0.3 * 2 / (z + 0.5))
        weighted = mature * math.exp(-0.3) / (z + 2.5 - 0.3 * 2 / (z + 0.8))
        return 4 * 2 * weighted**2 / singles / (z + 1.1) - 1

    stable = stable_population(Pairs("harmonic", 1, 2, 0.1, "4*exp(-0.3*(a + partner_age))", 0.2))
    assert stable.growth_rate == pytest.approx(brentq(excess, 0, 1, xtol=1e-14), abs=1e-9)


def test_a_jump_in_the_partners_age():
    """With other rates constant, a male's chance of being paired is the same under both matings."""
    stable = stable_population(Pairs("harmonic", 1, 2, 0.1, "2*Heaviside(4 - partner_age)", 0.2))
    same_age = stable_population(Pairs("same-age", 1, 2, 0.1, "2*Heaviside(4 - a)", 0.2))
    assert stable.growth_rate == pytest.approx(same_age.growth_rate, abs=1e-7)
    assert stable["male"].births == pytest.approx(stable["female"].births, rel=1e-6)


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (Population(1, "P"), "depend on the total P"),
        (Population("1 + sin(t)", 1), "vary in time"),
        (3, "must be a"),
    ],
)
def test_no_stable_population(model, words):
    with pytest.raises(ModelError, match=words):
        stable_population(model)


def test_germany_in_the_long_run(shared):
    model = fde.load(shared / "data/un/germany/model.toml").model
    stable = stable_population(model, at=2020)
    assert stable.life_expectancy == pytest.approx({"female": 84.025433, "male": 79.508249}, abs=1e-6)
    state = stationary_population(model, at=2020)
    natives = sum(state[sex].births * years for sex, years in stable.life_expectancy.items())
    assert state.natives == pytest.approx(natives, rel=1e-10) and state.stable


@pytest.mark.parametrize(
    ("file", "keys", "years"),
    [
        ("hmd_EST_fltper_1x1.txt", {"period": "2019"}, 82.74),
        ("ssa_PerLifeTables_F_Hist_TR2020.csv", {"period": "2017"}, 80.96),
        ("ons_nationallifetables3yearuk.xlsx", {"sheet": "2017-2019", "sex": "female"}, 83.06),
        ("ons_nationallifetables3yearuk.xlsx", {"sheet": "2017-2019", "sex": "male"}, 79.37),
    ],
)
def test_published_life_expectancies(shared, file, keys, years):
    mortality = fde.read_table(shared / "data/as-published" / file, "mortality", **keys)
    assert stable_population(Population(mortality=mortality)).life_expectancy == pytest.approx(
        years, abs=0.05
    )


def test_germany_is_held_constant(shared):
    folder = shared / "data/un/germany"
    policy = replacement_migration(fde.load(folder / "model.toml").model, (2020, 2100), rtol=5e-6)
    files = {
        "initial": "population",
        "mortality": "mortality",
        "fertility": "fertility",
        "sex_ratio": "sex_ratio",
    }
    tables = {kind: fde.read_table(folder / f"{name}.csv", kind) for kind, name in files.items()}
    run = Population(**tables, migration=policy.migration).simulate((2020, 2100))
    assert_allclose(run.total(np.linspace(2020, 2100, 1237)), run.total(2020), rtol=1e-5)


def test_policy_on_a_path_and_with_crowding():
    """The total obeys P' = (0.5 - P) P + m."""
    times, model = np.linspace(0, 4, 30), Population(0.6, "0.1 + P", "exp(-a)")
    policy, total = replacement_migration(model, (0, 4), "1 + 0.2*t", profile="exp(-a)"), 1 + 0.2 * times
    assert_allclose(policy.rate(times), 0.2 + (total - 0.5) * total, rtol=1e-4)
    assert policy.error < 1e-6 and policy.run.migrants(4) > 0


def test_policy_for_an_age_group_and_for_a_patch():
    times, model = np.linspace(0, 6, 301), Population(box(0.3, 3), 0.2, box(1, 2.5), max_age=5)
    policy = replacement_migration(model, (0, 6), "1.5 + t", ages=(1, 4), profile="a*exp(-a)", rtol=1e-5)
    assert_allclose(policy.model.simulate((0, 6)).count(times, (1, 4)), 1.5 + times, rtol=1e-5)
    policy = replacement_migration(moving(), (0, 2), "0.5 + t", profile="exp(-a)", part="south", rtol=1e-5)
    assert policy.run["south"].total(1.3) == pytest.approx(1.8, rel=1e-5)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"target": 2}, "begins at 2"),
        ({"target": "1 + Heaviside(t - 1)"}, "jumps at t = 1"),
        ({"ages": (2, 4), "profile": box(1, 1)}, "almost nobody arrives"),
        ({"emigration": False}, "would have to leave"),
        ({"profile": "Heaviside(a - 8)*exp(-a)"}, "more emigrants than there are"),
        ({"profile": None}, "give profile"),
    ],
)
def test_no_policy_can(options, words):
    with pytest.raises(ModelError, match=words):
        replacement_migration(Population(0.5, 0.3, "exp(-a)"), (0, 2), **{"profile": "exp(-a)"} | options)


def test_doubling_time_and_stable_ages_of_constant_rates():
    stable = fde.stable_population(fde.Population(0.5, 0.3, "exp(-a)"))
    assert stable.doubling_time == pytest.approx(np.log(2) / 0.2)
    assert stable.age_distribution(3) == pytest.approx(0.5 * np.exp(-1.5))


def test_results_answer_after_pickling():
    model = Population(lambda a: 0.1 + 0 * a, 0.3, "exp(-a)", migration="exp(-a)")
    stable = stable_population(model)
    assert stable.births == pytest.approx(0.1)
    stable = pickle.loads(pickle.dumps(stable))
    assert_allclose([stable.growth_rate, stable.density(1)], [-0.2, 0.1 * math.exp(-0.1)])
    assert pickle.loads(pickle.dumps(stationary_population(model))).migrants == pytest.approx(10 / 3)
    policy = pickle.loads(pickle.dumps(replacement_migration(model, (0, 1))))
    assert_allclose([policy.rate(0.5), policy.arrivals, policy.run.total(1)], [0.2, 0.2, 1], rtol=1e-5)
    assert policy.model.simulate((0, 1)).total(1) == pytest.approx(1, rel=1e-5)
    pairs = pickle.loads(pickle.dumps(stable_population(Pairs("harmonic", 1, 2, 0.1, 1.5, 0.2))["pairs"]))
    assert pairs.total == pytest.approx((0.381808390210 + 0.2) / 3)
