"""Pairs: reference cases, closed forms, and a plain first-order scheme for all of Skakauskas's (1.3)."""

import warnings

import cloudpickle
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import fde

pytestmark = pytest.mark.filterwarnings("error")
BOX = "Piecewise((1, a < 2), (0, True))"
UNLIKE = {"fertility": {"female": 0.9, "male": 1.1}, "mortality": {"female": 0.2, "male": 0.3}}


def run_pairs(mating, end, rtol=1e-6, **rates):
    model = fde.Pairs(mating, **({"maturation": 1, "pairing": 2, "initial": BOX} | rates))
    return model.simulate((0, end), method="characteristics", rtol=rtol)


def totals(run, t):
    return np.array([run[part].total(t) for part in run.parts])


def assert_honest(run, values, expected, rtol, digits=5e-9):
    error = np.max(np.abs(np.divide(values, expected) - 1))
    assert error <= rtol
    assert error <= 10 * run.error + digits


def test_same_age_pairs_with_divorce_by_duration():
    divorce = "0.25*duration/(1 + 0.5*duration)"
    run = run_pairs("same-age", 10, fertility=1.5, mortality=0.2, paired_mortality=0.1, divorce=divorce)
    expected = [[2.56802602, 9.47829211, 85.0904665], [1.67276676, 6.30175257, 56.5696158]]
    assert_honest(run, totals(run, [2, 5, 10])[1:], expected, 1e-6)


def test_harmonic_mating_of_unlike_sexes():
    run = run_pairs("harmonic", 10, divorce=0.1, **UNLIKE)
    assert_honest(run, totals(run, 10), [7.35143639, 7.06022758, 5.89810317], 1e-6)


def test_fertility_by_both_ages():
    run = run_pairs("harmonic", 4, divorce=0.1, mortality=0.2, fertility="4*exp(-0.3*(a + partner_age))")
    assert_honest(run, totals(run, [2, 4])[1:], [[1.64150775, 2.125491], [1.41863663, 2.25505634]], 1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_symmetric_harmonic_mating_equals_same_age_mating(seed):
    random = np.random.default_rng(seed)
    names = ["pairing", "divorce", "fertility", "mortality", "paired_mortality"]
    rates = dict(zip(names, random.uniform(0.05, 1.5, 5), strict=True))
    rates["maturation"] = random.integers(0, 4) / 2
    t = random.uniform(0.1, 4, 20)
    harmonic, same_age = (run_pairs(mating, 4, **rates) for mating in ("harmonic", "same-age"))
    assert_allclose(totals(harmonic, t), totals(same_age, t), rtol=2e-6)


@pytest.mark.parametrize("seed", range(3))
def test_pairing_conserves_each_cohort_of_each_sex(seed):
    m, s, k = np.random.default_rng(seed).uniform(0.2, 2, 3)
    run = run_pairs(
        "harmonic",
        1.5,
        1e-4,
        pairing=f"{m}*exp(-(a - partner_age)**2)*(1 + t)",
        divorce=f"{s}*duration + 0.1*partner_age",
        initial={"female": BOX, "male": f"{k}*a*{BOX}"},
    )
    t = np.linspace(0, 1.5, 14)
    female, male, pairs = totals(run, t)
    assert_allclose(female + pairs, 2, rtol=1e-7)
    assert_allclose(male + pairs, 2 * k, rtol=1e-7)
    assert pairs[-1] > 0.05
    assert_allclose(run["female"].density(t + 0.7, t) + run["pairs"].density(t + 0.7, t), 1, rtol=1e-6)


def test_without_maturation_totals_follow_an_ode():
    """Crowding, seasons, Hadeler's weights and ages without a bound. Y is the pairs' fertility."""

    def slopes(t, state):
        x, y, p, fertile = state
        formed, mu = (2 + np.sin(t)) * x * y / (x + y), 0.1 + 0.05 * (x + y + 2 * p)
        back, ending = (0.3 + mu) * p, 0.3 + 2 * mu
        singles = [share * fertile - mu * u - formed + back for share, u in ((2, x), (3, y))]
        return [*singles, formed - ending * p, formed - (ending + 0.5) * fertile]

    t = np.array([0, 0.013, 0.77, 2.9, 4])
    expected = solve_ivp(slopes, (0, 4), [1, 0.5, 0.25, 0.2], t_eval=t, rtol=1e-12, atol=1e-14).y
    run = run_pairs(
        "harmonic",
        4,
        maturation=0,
        pairing="2 + sin(t)",
        divorce=0.3,
        weights=(1, 1),
        mortality="0.1 + 0.05*P",
        fertility={"female": "2*exp(-duration/2)", "male": "3*exp(-duration/2)"},
        initial={"female": "2*exp(-2*a)", "male": "exp(-2*a)"},
        initial_pairs="8*exp(-4*a - 4*partner_age - 2*duration)",
    )
    assert_honest(run, totals(run, t), expected[:3], 1e-6)
    assert_allclose(run.births(t), 5 * expected[3], rtol=1e-6)
    everyone = run.total(t)
    assert_allclose(run.deaths(t), (0.1 + 0.05 * everyone) * everyone, rtol=1e-6)


def euler(n):
    """Totals at t = 1 of the model in `test_every_rate_may_depend_on_everything`, with step 1/n."""
    h, age = 1 / n, (np.arange(3 * n) + 0.5) / n
    a, b, c = np.meshgrid(age, age, age[: 2 * n], indexing="ij", sparse=True)
    x, y = (age < 2) * h, (age < 1.5) * age * h
    p = (a > 1) * (a < 2) * (b > 1) * (b < 1.5) * (c < 0.5) * a * h**3
    for t in np.arange(n) * h:
        her, his = 0.1 * a + 0.05 * b * c, 0.2 * b + 0.1 * a * t
        divorce = 0.3 * (c > 0.5) + 0.1 * a * b
        born = [(p * rate).sum() * h for rate in (np.exp(-c) * b, a * (1 + t))]
        u, v = x * (age > 0.5), y * (age > 0.5)
        crowd = (u @ (0.5 + 0.1 * np.outer(age, age)))[None, :] + ((0.3 + t + 0.2 * age[:, None]) * (v @ age))
        formed = 2 * np.exp(-((age[:, None] - age + 0.2) ** 2)) * (1 + t) * np.outer(u, v) / crowd * h
        x = x * (1 - 0.2 * age * h) - formed.sum(1) + (p * (divorce + his)).sum((1, 2)) * h
        y = y * (1 - (0.3 + t) * h) - formed.sum(0) + (p * (divorce + her)).sum((0, 2)) * h
        x, y = np.append(born[0], x[:-1]), np.append(born[1], y[:-1])
        p = np.roll(p * (1 - (divorce + her + his) * h), 1, 2)
        p[..., 0] = formed
        p = np.roll(p, (1, 1), (0, 1))
    return [x.sum(), y.sum(), p.sum()]


def test_every_rate_may_depend_on_everything():
    ns = np.array([8, 12, 16, 20, 24])
    expected = np.polyfit(1 / ns, [euler(n) for n in ns], 4)[-1]
    run = run_pairs(
        "harmonic",
        1,
        1e-5,
        maturation=0.5,
        pairing="2*exp(-(a - partner_age + 0.2)**2)*(1 + t)",
        weights=("0.5 + 0.1*a*partner_age", "(0.3 + t + 0.2*partner_age)*a"),
        divorce="0.3*Heaviside(duration - 0.5) + 0.1*a*partner_age",
        fertility={"female": "exp(-duration)*partner_age", "male": "a*(1 + t)"},
        mortality={"female": "0.2*a", "male": "0.3 + t"},
        paired_mortality={"female": "0.1*a + 0.05*partner_age*duration", "male": "0.2*a + 0.1*partner_age*t"},
        initial={"female": BOX, "male": "Piecewise((a, a < 1.5), (0, True))"},
        initial_pairs="Piecewise((a, (a > 1) & (a < 2) & (partner_age > 1) & (partner_age < 1.5)"
        " & (duration < 0.5)), (0, True))",
    )
    assert_allclose(totals(run, 1), expected, rtol=2e-5)


def test_joint_densities_restore_the_axes_that_were_dropped():
    """Everyone is mature and nobody is born or dies, so singles decay as exp(-t) and pairs are known."""
    run = run_pairs("harmonic", 1, maturation=0, pairing=1, initial={"female": BOX, "male": f"a*{BOX}"})[
        "pairs"
    ]
    a, b, t = np.array([[1.3, 2.2, 0.9, 2.95], [2.1, 1.05, 2.4, 1.5], [0.83, 1, 0.55, 0.9]])
    shape = (a - t < 2) * (b - t) / 2
    assert_allclose(run.density(a, t, partner_age=b), shape * (1 - np.exp(-t)), atol=1e-6)
    assert_allclose(run.density(a, t, duration=0.3), (a - t < 2) * np.exp(0.3 - t), atol=1e-6)
    assert_allclose(run.density(a, t, duration=0.3, partner_age=b), shape * np.exp(0.3 - t), atol=1e-5)
    assert run.density(1.3, 0.5, duration=0.51) == pytest.approx(0, abs=1e-9)


def test_pairing_within_a_band_of_ages():
    """At first pairs form at the rate of the area of the band, which runs through the cells' centres."""
    pairing = "Piecewise((1e-7, Abs(a - partner_age - 0.25) < 0.5), (0, True))"
    run = run_pairs("harmonic", 1, maturation=0, pairing=pairing)
    area = 4 - 1.25**2 / 2 - 1.75**2 / 2
    assert run["pairs"].total(1) == pytest.approx(1e-7 * area / 2, rel=1e-6)


def test_fast_pairing_needs_no_fine_lattice():
    def slopes(t, state):
        x, y, p = state
        formed = 1e4 * 2 * x * y / (x + y)
        return [1.3 * p - 0.2 * x - formed, 1.4 * p - 0.3 * y - formed, formed - 0.6 * p]

    t = np.array([0.4, 1, 2.5, 3])
    expected = solve_ivp(slopes, (0, 3), [2, 0.4, 0], "Radau", t_eval=t, rtol=1e-9, atol=1e-12).y
    initial = {"female": BOX, "male": f"0.2*{BOX}"}
    run = run_pairs("harmonic", 3, 1e-3, maturation=0, pairing=1e4, divorce=0.1, initial=initial, **UNLIKE)
    assert_honest(run, totals(run, t)[[0, 2]], expected[[0, 2]], 1e-3)
    assert_allclose(run["male"].total(t), expected[1], rtol=1e-2)
    assert_allclose(totals(run, 0), [2, 0.4, 0], atol=1e-12)


def test_fast_pairing_passes_the_time_when_the_sexes_balance():
    """Only sons are born, and each pairs at once until no female is left."""
    initial, fertility = {"female": BOX, "male": f"0.5*{BOX}"}, {"female": 0, "male": 1}
    run = run_pairs("harmonic", 2, 0.5, maturation=0, pairing=1e4, initial=initial, fertility=fertility)
    t = np.array([0.2, 0.5, 1.2, 2])
    assert_allclose(run["pairs"].total(t), np.minimum(np.exp(t), 2), rtol=run.error)
    assert_allclose(run["pairs"].total(t[2:]), 2, rtol=1e-4)


def test_a_run_much_shorter_than_the_ages_present():
    run = run_pairs("harmonic", 1e-3, 1e-4, maturation=0, fertility="0.1*a*partner_age", mortality=0.2)
    assert run["pairs"].total(1e-3) == pytest.approx(4e-3 * (1 - 1.3e-3), rel=1e-5)  # Taylor's series


def test_one_sex_alone_forms_no_pairs():
    run = run_pairs("harmonic", 2, initial={"female": BOX, "male": 0}, **UNLIKE)
    assert_allclose(totals(run, 2), [2 * np.exp(-0.4), 0, 0], rtol=1e-8)


def test_blow_up_keeps_the_part_computed():
    """Pairs that never part and singles who never pair: with x' = x**2, x = 1 / (1 - t)."""
    square = "Piecewise((1, (a < 1) & (partner_age < 1)), (0, True))"
    with pytest.raises(fde.SolverError, match="blows up") as caught, warnings.catch_warnings(action="ignore"):
        run_pairs("harmonic", 2, pairing=0, fertility="P_female**2", initial=f"{BOX}/2", initial_pairs=square)
    assert 0.9 < caught.value.time < 1
    assert caught.value.solution["female"].total(0.8) == pytest.approx(5, rel=1e-4)


@pytest.mark.parametrize(
    ("rates", "words"),
    [
        ({"divorce": "0.5 - 0.1*P"}, "divorce is negative at t"),
        ({"pairing": "sqrt(5 - P)"}, "pairing is NaN at t"),
        ({"initial": 1}, "initial|does not die away"),
    ],
)
def test_bad_rates_met_in_the_run_are_named(rates, words):
    with pytest.raises(fde.ModelError, match=words):
        run_pairs("harmonic", 4, fertility=1.5, **rates)


def test_a_run_survives_pickling():
    run = run_pairs("harmonic", 2, 1e-3, **UNLIKE)
    assert cloudpickle.loads(cloudpickle.dumps(run)).density(1.2, 1.7) == run.density(1.2, 1.7)


def test_a_lattice_too_large_for_memory_is_refused_at_once():
    pairs = fde.Pairs(
        "harmonic", 1, 2, "duration/(1 + duration)", "exp(-a - partner_age)", 0.01, initial="a < 2"
    )
    with pytest.raises(fde.ModelError, match=r"GB of memory.*loosen rtol"):
        pairs.simulate((0, 2000), method="characteristics", rtol=1e-10)
