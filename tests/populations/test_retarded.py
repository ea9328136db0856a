import math
import warnings

import cloudpickle
import numpy as np
import pytest
import sympy as sp
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.linalg import expm

import fde
from fde.formulas import Table


def box(height, width):
    return f"Piecewise(({height}, a < {width}), (0, True))"


CASE_1 = {"fertility": 0.5, "mortality": 0.3, "migration": "0.4*exp(-2*a)"}
CASE_2 = {"fertility": box(0.8, 2), "mortality": 0.2, "max_age": 5, "migration": "0.1*exp(-a)*(1 + sin(t))"}
CASE_3 = {"fertility": box(0.3, 2), "mortality": 0.1, "max_age": 5}
CASE_4 = {
    "fertility": "0.9*exp(-(a - 3)**2)",
    "mortality": "0.02 + 0.005*exp(0.5*a)",
    "max_age": 10,
    "migration": "0.2*a*exp(-a)*(1 + sin(t))",
}
BIRTHS_2 = [1.16509003, 6.74610158, 45.9892385]


class Opaque:
    """A function that can only be called on numbers."""

    def __init__(self, function):
        self.function = function

    def __call__(self, *args):
        return self.function(*(np.asarray(x, float) for x in args))


def population(**rates):
    return fde.Population(**({"initial": "exp(-a)"} | rates))


def run(end, rtol=1e-8, start=0, **rates):
    return population(**rates).simulate((start, end), method="fde", rtol=rtol)


def assert_conserved(result, cuts):
    nodes, weights = np.polynomial.legendre.leggauss(20)
    cuts = np.array(cuts, float)
    t = cuts[:-1, None] + np.diff(cuts)[:, None] * (nodes + 1) / 2
    change = (result.births(t) - result.deaths(t) + result.net_migration(t)) @ weights @ np.diff(cuts) / 2
    assert result.total(cuts[0]) + change == pytest.approx(result.total(cuts[-1]), rel=1e-7)


@pytest.mark.parametrize("rtol", [1e-3, 1e-6, 1e-10])
def test_case_1_and_an_honest_error(rtol):
    result, t = run(30, rtol, **CASE_1), np.linspace(0, 30, 31)
    assert result.method == "fde" and result.error <= rtol
    assert_allclose(result.total(t), 2 * np.exp(0.2 * t) - 1, rtol=result.error)
    assert_allclose(result.births(t), np.exp(0.2 * t) - 0.5, rtol=result.error)
    assert_allclose(result.migrants(t), 2 / 3 * (1 - np.exp(-0.3 * t)), rtol=result.error)
    assert_allclose(result.deaths(t), 0.3 * result.total(t), rtol=result.error)


@pytest.mark.parametrize(
    "rates",
    [
        {},
        {"mortality": None, "max_age": None, "survival": box("exp(-0.2*a)", 5), "initial": box("exp(-a)", 5)},
        {"mortality": "Piecewise((0.2, a < 5), (oo, True))", "max_age": None},
        {"fertility": Table([0, 2], [0.8])},
        {"fertility": lambda a: Opaque(lambda a: 0.8 * (a < 2))(a), "mortality": lambda a: 0.2},
        {"migration": lambda a, t: Opaque(lambda a, t: 0.1 * np.exp(-a) * (1 + np.sin(t)))(a, t)},
    ],
)
def test_case_2_however_it_is_written(rates):
    result, t = run(12, **(CASE_2 | rates)), [1, 6, 12]
    assert_allclose(result.births(t), BIRTHS_2, rtol=1e-8)
    assert_allclose(result.total(t), [1.77019722, 12.1104821, 82.6574329], rtol=1e-8)
    assert_allclose(result.migrants(t), [0.132140714, 0.159461485, 0.172948161], rtol=1e-8)
    assert_conserved(result, [5, 6])


def test_case_3_shrinks_at_the_models_rate_and_not_the_extra_modes():
    result = run(100, **CASE_3)
    assert_allclose(result.births([10, 30]), [1.40232586e-3, 1.45779708e-8], rtol=1e-8)
    assert math.log(result.total(100) / result.total(90)) / 10 == pytest.approx(-0.573702440808, rel=1e-9)


def test_case_4():
    result, t = run(30, **CASE_4), [2, 10, 30]
    assert_allclose(result.births(t), [0.811071448, 2.85333732, 40.5220094], rtol=1e-8)
    assert_allclose(result.total(t), [2.35903904, 12.8142677, 185.89515], rtol=1e-8)


def test_case_5_keeps_its_jump_sharp():
    result = run(2005, start=2000, fertility=2, mortality=0.5)
    assert result.total(2005) == pytest.approx(math.exp(7.5), rel=1e-8)
    assert_allclose(result.density([3 - 1e-9, 3 + 1e-9], 2003), np.array([2, 1]) * math.exp(-1.5), rtol=1e-8)
    assert result.count(2003, (3, 4)) == pytest.approx(math.exp(-1.5) * (1 - math.exp(-1)), rel=1e-8)


@pytest.mark.parametrize("max_age", [None, 7])
def test_both_forms_of_initial_data(max_age):
    rates = {"fertility": box(0.8, 2), "mortality": 0.3, "migration": "exp(-a)", "max_age": max_age}
    past = run(8, initial=None, past_births="exp(0.2*t)", past_migration="exp(-a)", **rates)
    now = run(8, initial="exp(-0.5*a)", initial_migrants="(exp(-0.3*a) - exp(-a))/0.7", **rates)
    for query in ("births", "natives", "migrants", "deaths"):
        assert_allclose(getattr(past, query)([0, 1, 8]), getattr(now, query)([0, 1, 8]), rtol=1e-8)


@pytest.mark.parametrize("rates", [{"mortality": "1/(1 - a)", "max_age": 1}, {"survival": "Max(1 - a, 0)"}])
def test_a_hazard_without_bound(rates):
    result, t = (
        run(4, fertility="exp(1)", initial=box("(1 - a)*exp(1 - a)", 1), **rates),
        np.linspace(0, 4, 9),
    )
    assert_allclose(result.total(t), np.exp(t), rtol=1e-8)
    assert_allclose(result.deaths(t), (math.e - 1) * np.exp(t), rtol=1e-7)


def test_survival_with_jumps_at_any_ages():
    survival = "exp(-0.1*a)*Piecewise((1, a < 0.7), (0.6, a < pi), (0.2, True))"
    result = run(6, fertility=f"{box(1.5, 'sqrt(7)')}*Heaviside(a - 0.31)", survival=survival)
    shape = sp.lambdify(sp.Symbol("a"), fde.formulas.parse(survival))
    expected = quad(lambda a: 1.5 * shape(a) * result.births(6 - a), 0.31, 7**0.5, points=[0.7], epsrel=1e-9)[
        0
    ]
    assert result.births(6) == pytest.approx(expected, rel=1e-8)
    assert result.density(3.5, 3) == pytest.approx(0.2 * math.exp(-0.8), rel=1e-10)
    assert_conserved(result, [0, 0.31, 0.39, 0.7])


def test_heavy_tails_steep_hazards_and_narrow_peaks():
    assert run(5, fertility=0.5, mortality=0.3, initial="1/(1 + a)**2").total(5) == pytest.approx(
        math.e, rel=1e-8
    )
    expected = quad(lambda a: math.exp(-a - 0.01 * math.exp(a / 2) * math.expm1(2)), 0, 40, epsrel=1e-12)[0]
    assert run(4, mortality="0.005*exp(0.5*a)").total(4) == pytest.approx(expected, rel=1e-8)
    peak = run(9, initial="1 + exp(-((a - 37)/0.05)**2)", max_age=100)
    assert peak.total(9) == pytest.approx(91 + 0.05 * math.pi**0.5, rel=1e-8)


@pytest.mark.parametrize(
    ("migration", "arrivals"),
    [
        ("Piecewise((1, (a < t) & (a < 2)), (0, True))", lambda t: min(t, 2)),
        ("exp(-a*(1 + t))", lambda t: 1 / (1 + t)),
        (Table([0, 1, 3], [[1, 0], [0, 2]], [0, 2, 4]), lambda t: 1 if t < 2 else 4),
        ("exp(-a)*exp(-((t - 2)/0.01)**2)", lambda t: math.exp(-(((t - 2) / 0.01) ** 2))),
    ],
)
def test_any_migration(migration, arrivals):
    gained = quad(lambda t: arrivals(t) * math.exp(0.2 * (4 - t)), 0, 4, points=[1.9, 2, 2.1], epsrel=1e-12)[
        0
    ]
    result = run(4, **(CASE_1 | {"migration": migration}))
    assert result.total(4) == pytest.approx(math.exp(0.8) + gained, rel=1e-8)


def test_singularities_at_age_zero():
    expected = quad(lambda a: math.exp(-a - 0.6 * ((a + 2) ** 0.5 - a**0.5)), 0, 50, epsrel=1e-11)[0]
    assert run(2, mortality="0.3/sqrt(a)").total(2) == pytest.approx(expected, rel=1e-8)
    result = run(2, fertility=0.5, mortality=0.3, initial="exp(-a)/sqrt(a)")
    assert result.total(2) == pytest.approx(math.pi**0.5 * math.exp(0.4), rel=1e-8)


def test_two_sexes():
    result = run(5, fertility=1.5, mortality={"female": 0.1, "male": 0.3}, sex_ratio=2)
    assert result["female"].total(5) == pytest.approx(math.exp(2) / 2, rel=1e-8)
    males = math.exp(-1.5) / 2 + (math.exp(2) - math.exp(-1.5)) / 1.4
    assert cloudpickle.loads(cloudpickle.dumps(result))["male"].total(5) == pytest.approx(males, rel=1e-8)


def test_linear_patches_against_a_matrix_exponential():
    patches = {
        "north": population(fertility=0.5, mortality=0.1),
        "south": population(fertility=0.2, mortality=0.4, migration="exp(-a)"),
    }
    model = fde.Patches(patches, moves={("north", "south"): 0.3, ("south", "north"): 0.1})
    result = model.simulate((0, 6), method="fde", rtol=1e-8)
    north, south, _ = expm(6 * np.array([[0.1, 0.1, 0], [0.3, -0.3, 1], [0, 0, 0]])) @ np.ones(3)
    assert_allclose([result["north"].total(6), result["south"].total(6)], [north, south], rtol=1e-8)
    assert result.flow("north", "south", 6) == pytest.approx(0.3 * north, rel=1e-8)
    assert result["south"].deaths(6) == pytest.approx(0.4 * south, rel=1e-8)


def test_emigration_warns_only_when_it_takes_too_many():
    with pytest.warns(fde.NegativeDensityWarning, match=r"age [\d.]+ and time [\d.]+"):
        run(3, **(CASE_1 | {"migration": "-0.5*exp(-(a - 3)**2)"}))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert run(3, **(CASE_1 | {"migration": "-0.01*exp(-2*a)"})).migrants(3) < 0


@pytest.mark.parametrize(
    ("rates", "message"),
    [
        ({"mortality": "0.1*P"}, "total P"),
        ({"fertility": "1 + sin(t)"}, "varies in time"),
        ({"initial": 1}, "finite"),
        ({"initial": "exp(-a)*(3 - a)"}, "negative"),
        ({"migration": 1}, "finite"),
        ({"mortality": "1 - a/20"}, "negative"),
    ],
)
def test_refusals(rates, message):
    with pytest.raises(fde.ModelError, match=message):
        run(1, **rates)


@pytest.mark.parametrize("mortality", ["d", "Piecewise((d, a < 3), (0.2, True))"])
def test_the_renewal_equation_and_its_retarded_form(mortality):
    renewal = population(**(CASE_2 | {"mortality": mortality}), params={"d": 0.2}).renewal()
    sol = renewal.solve((0, 12), t_eval=[0, 1, 6, 12], rtol=1e-9)
    assert_allclose(sol["B"][1:], BIRTHS_2, rtol=1e-8)
    system = renewal.to_fde()
    assert [float(delay) for delay in system.delays] == [2]
    assert_allclose(system.solve((0, 12), history=sol.y[0, 0], rtol=1e-9)([1, 6, 12])[0], BIRTHS_2, rtol=1e-6)


def test_the_renewal_equation_of_two_sexes_from_a_later_start():
    model = population(
        **(CASE_2 | {"fertility": lambda a: np.interp(a, [1, 2.5], [2, 1], 0, 0)}), sex_ratio=1.05
    )
    sol, result = (
        model.renewal(start=3).solve((3, 12), rtol=1e-9),
        model.simulate((3, 12), method="characteristics", rtol=1e-9),
    )
    assert_allclose(sol(12), [result[sex].births(12) for sex in ("female", "male")], rtol=1e-8)
    assert sol.names == ("B_female", "B_male")


def test_the_renewal_equation_keeps_its_parameters():
    renewal = population(fertility="b", mortality="d").renewal()
    assert renewal.solve((0, 3), params={"b": 2, "d": 0.5})(3)[0] == pytest.approx(
        2 * math.exp(4.5), rel=1e-6
    )


@pytest.mark.filterwarnings("ignore::fde.NegativeDensityWarning")
@pytest.mark.parametrize("country", ["canada", "germany", "japan", "nigeria"])
def test_real_tables_agree_with_the_cohorts_followed(country, shared, tmp_path):
    folder = shared / "data" / "un" / country
    text = (folder / "model.toml").read_text().replace('file = "', f'file = "{folder.as_posix()}/')
    for name in ("mortality", "fertility", "sex_ratio"):
        text = text.replace(f'{name}.csv"', f'{name}.csv", period = "2020-2025"')
    (tmp_path / "model.toml").write_text(text)
    ours, theirs = (fde.load(tmp_path).run(method=method, rtol=1e-8) for method in ("fde", "characteristics"))
    t = [2020, 2033.3, 2050, 2100]
    for query in ("total", "births", "deaths", "natives"):
        assert_allclose(getattr(ours, query)(t), getattr(theirs, query)(t), rtol=1e-6)
    assert_allclose(ours["male"].count(t, (15, 65)), theirs["male"].count(t, (15, 65)), rtol=1e-6)
