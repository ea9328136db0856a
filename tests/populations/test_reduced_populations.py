import cloudpickle
import numpy as np
import pytest
import sympy as sp
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.special import erfcx

import fde
from fde import Population
from fde.formulas import parse


def box(height, width):
    return f"Piecewise(({height}, a < {width}), (0, True))"


def reduced(model, end, start=0, rtol=1e-8):
    run = model.simulate((start, end), method="reduced", rtol=rtol)
    assert run.method == "reduced" and run.error <= rtol
    return run


def test_constant_rates_with_migration():
    run, t = reduced(Population(0.5, 0.3, "exp(-a)", "0.4*exp(-2*a)"), 20), np.linspace(0, 20, 21)
    assert_allclose(run.total(t), 2 * np.exp(0.2 * t) - 1, rtol=1e-8)
    assert_allclose(run.migrants(t), 2 / 3 * (1 - np.exp(-0.3 * t)), rtol=1e-8)
    assert_allclose(run.deaths(t), 0.3 * run.total(t), rtol=1e-12)


def test_step_fecundity_with_migration_and_a_maximum_age():
    model = Population(box(0.8, 2), 0.2, "exp(-a)", "0.1*exp(-a)*(1 + sin(t))", max_age=5)
    run, t = cloudpickle.loads(cloudpickle.dumps(reduced(model, 12))), [1, 6, 12]
    assert_allclose(
        run.births([0, *t]), [0.8 * (1 - np.exp(-2)), 1.16509003, 6.74610158, 45.9892385], rtol=1e-8
    )
    assert_allclose(run.total(t), [1.77019722, 12.1104821, 82.6574329], rtol=1e-8)
    assert_allclose(run.migrants(t), [0.132140714, 0.159461485, 0.172948161], rtol=1e-8)
    assert_allclose(run.count(t, (0, 1.3)) + run.count(t, (1.3, 9)), run.total(t), rtol=1e-9)
    change = quad(lambda t: run.births(t) - run.deaths(t) + run.net_migration(t), 0, 6, points=[2, 4, 5])[0]
    assert change == pytest.approx(run.total(6) - run.total(0), rel=1e-8)


def test_a_shrinking_population_is_not_swamped_by_the_extra_root():
    run = reduced(Population(box(0.3, 2), 0.1, "exp(-a)", max_age=5), 200)
    assert_allclose(run.births([10, 30]), [1.40232586e-3, 1.45779708e-8], rtol=1e-8)
    assert run.total(200) / run.total(100) == pytest.approx(np.exp(-57.3702440808), rel=1e-7)


def test_the_density_keeps_its_jump_and_the_error_is_honest():
    run, t = reduced(Population(2, 0.5, "exp(-a)"), 10, rtol=1e-4), np.linspace(0, 10, 50)
    assert np.abs(run.total(t) / np.exp(1.5 * t) - 1).max() <= run.error
    assert run.density(3 - 1e-9, 3) / run.density(3 + 1e-9, 3) == pytest.approx(2, rel=1e-6)
    assert run.count(2, (5, np.inf)) == pytest.approx(np.exp(-4), rel=1e-6)


def test_crowding():
    run = reduced(Population("6*a**2*exp(-a - P)", "0.2 + 0.1*P", box(1, 1)), 10)
    assert_allclose(run.total([2, 5, 10]), [1.50707642, 1.66435103, 1.57755641], rtol=1e-8)
    assert_allclose(run.births([2, 5, 10]), [0.708461564, 0.596154859, 0.556432493], rtol=1e-8)


def test_a_mortality_that_is_unbounded_at_the_maximum_age():
    run, t = (
        reduced(Population("exp(1)", "1/(1 - a) + P", "(1 - a)*exp(1 - a)/2", max_age=1), 8),
        np.arange(9.0),
    )
    assert_allclose(run.total(t), 1 / (1 + np.exp(-t)), rtol=1e-8)


def test_a_blow_up_keeps_the_part_computed():
    with pytest.raises(fde.SolverError) as caught:
        reduced(Population("P", 0, "exp(-a)"), 2)
    assert caught.value.time == pytest.approx(1, abs=1e-3)
    assert caught.value.solution.total(0.5) == pytest.approx(2, rel=1e-7)


def test_hadelers_pairs():
    sexed = {"fertility": {"female": 0.9, "male": 1.1}, "mortality": {"female": 0.2, "male": 0.3}}
    run = reduced(fde.Pairs("harmonic", 1, 2, 0.1, initial=box(1, 2), **sexed), 10)
    found = [run[part].total(10) for part in ("female", "male", "pairs")]
    assert_allclose(found, [7.35143639, 7.06022758, 5.89810317], rtol=1e-8)
    mature = run["male"].count(10, (1, np.inf))
    assert mature == pytest.approx(run["male"].count(10, (1, 99)), rel=1e-8)
    assert run["male"].count(10, (0, 3)) + run["male"].count(10, (3, 99)) == pytest.approx(found[1], rel=1e-8)


def test_both_matings_grow_alike_even_from_juveniles_alone():
    runs = [
        reduced(fde.Pairs(x, 1, 2, 0.1, 1.5, 0.2, initial=box(1, 0.5)), 40) for x in ("same-age", "harmonic")
    ]
    assert runs[0].total(40) == pytest.approx(runs[1].total(40), rel=1e-8)
    assert np.log(runs[0].total(40) / runs[0].total(39)) == pytest.approx(0.381808390210, rel=1e-8)


def test_past_births_give_the_stable_population():
    rate = -0.573702440808
    model = Population(box(0.3, 2), 0.1, max_age=5, past_births=f"exp({rate}*(t - 2000))")
    assert_allclose(
        reduced(model, 2010, start=2000).births([2000, 2001, 2010]), np.exp(rate * np.array([0, 1, 10]))
    )


def test_a_survival_that_falls_to_zero_where_there_are_people():
    run = reduced(Population(0, initial=1, survival="1 - a/4", max_age=4), 5, rtol=1e-7)
    t = np.array([0.01, 1, 3])
    assert_allclose(run.total(t), 4 - t - t * np.log(4 / t), rtol=1e-7)
    assert_allclose(run.deaths(t), np.log(4 / t), rtol=1e-6)


def test_a_long_decline_keeps_its_relative_accuracy():
    assert reduced(Population(0.1, 0.6, "exp(-a)"), 200).total(200) * np.exp(100) == pytest.approx(
        1, rel=1e-8
    )


def test_a_rate_that_the_total_makes_negative():
    with pytest.raises(fde.ModelError, match=r"fertility.*negative.*time 7"):
        reduced(Population("1 - P", 0.1, "2*exp(-a)"), 9, start=7)


def test_symbolic_breaks_take_the_order_that_uses_every_branch():
    fertility = "Piecewise((0, a < young), (b, a < old), (0, True))"
    reduction = Population(fertility, "d", "exp(-a)", max_age="last").reduce()
    expected = "b*exp(-d*young)*B(t - young) - b*exp(-d*old)*B(t - old) - d*B"
    assert sp.expand(reduction.system.equations["B"] - parse(expected)) == 0
    assert "young <= old" in str(reduction) and "old <= last" in str(reduction)


def test_migration_that_the_total_deters():
    model = Population(box(1, 2), 0.2, "exp(-a)", "a*exp(-a)/(1 + P)", max_age=4)
    expected = model.simulate((0, 9), method="characteristics", rtol=1e-8)
    assert_allclose(reduced(model, 9).migrants([1, 3, 9]), expected.migrants([1, 3, 9]), rtol=1e-7)


def test_extinction_is_exact():
    run = reduced(Population(0, 0.1, 1, max_age=3), 50)
    assert_allclose(run.total([1, 2.5, 4, 50]), [2 * np.exp(-0.1), 0.5 * np.exp(-0.25), 0, 0], atol=1e-10)


def test_emigration_below_zero_is_reported():
    with pytest.warns(fde.NegativeDensityWarning, match="age"):
        reduced(Population(0.1, 0.1, "exp(-a)", "-0.1*exp(-0.2*a)"), 2)


STAGED = "Piecewise((0.1, a < 1), (0.2 + 0.1*P(t - 0.5), True))"
ADULT = "Piecewise((0, a < 1), (1.5*exp(-0.2*a), a < 2.5), (0, True))"
SOUTH = Population(0.3, "0.2 + 0.1*P", box(0.5, 1))
MODELS = {
    "crowded migrants": Population(ADULT, "0.1 + 0.2*P", "exp(-a)", "a*exp(-a)*(2 + cos(t))", max_age=4),
    "crowded adults": Population(ADULT, STAGED, "exp(-a)", max_age=3.3, past={"P": "1 + t"}),
    "seasons": Population(
        f"{ADULT}*(1 + sin(t))", "0.2 + 0.1*Heaviside(t - 2.2)", "exp(-a**2)", "exp(-a)*(1 + t)"
    ),
    "spreading migration": Population(ADULT, 0.2, "exp(-a)", "exp(-a*(1 + t))"),
    "weighted total": Population("a*exp(-a)*4/(1 + W)", 0.2, "exp(-a)", totals={"W": "Min(a, 2)"}),
    "two sexes": Population(ADULT, {"female": 0.1, "male": 0.3}, "exp(-a)", "exp(-a**2)", 4, sex_ratio=1.05),
    "patches": fde.Patches(
        {"north": Population("2.5*a*exp(-a)", "0.1 + 0.2*P", box(1, 1)), "south": SOUTH},
        {("north", "south"): 0.6, ("south", "north"): "0.1*P_north"},
        migrant_fertility={"south": 0.15},
    ),
    "patches with breaks": fde.Patches(
        {
            "x": Population(ADULT, 0.1, "exp(-a)", "exp(-a)", 4),
            "y": Population(0.4, 0.3, box(1, 1), max_age=4),
        },
        {("x", "y"): "0.6*Heaviside(a - 0.5)", ("y", "x"): 0.2},
    ),
    "species": fde.Community({"x": Population(ADULT, "0.1*P + 0.1*P_y(t - 1.5)", "exp(-a)"), "y": SOUTH}),
    "pairs": fde.Pairs("same-age", 1, 2, 0.1, box(1.5, 3), 0.2, 0.1, box(1, 2), "exp(-a)"),
}


@pytest.mark.parametrize("name", MODELS)
def test_every_query_agrees_with_the_characteristics(name):
    runs = [MODELS[name].simulate((0, 6), method=x, rtol=1e-8) for x in ("reduced", "characteristics")]
    t = np.array([0, 0.7, 2.9, 6])
    for part in runs[0].parts or [None]:
        ours, theirs = (run[part] if part else run for run in runs)
        for query in ("total", "births", "migrants", "deaths", "net_migration"):
            assert_allclose(getattr(ours, query)(t), getattr(theirs, query)(t), 1e-6, 1e-10, err_msg=query)
        assert_allclose(ours.count(t, (0.4, 2.7)), theirs.count(t, (0.4, 2.7)), 1e-6, 1e-10)
        assert_allclose(ours.density(1.9, t), theirs.density(1.9, t), 1e-5, 1e-9)


def test_a_real_life_table_reduces_exactly(shared):
    folder = shared / "data/un/germany"
    held = {"period": "2020-2025"}
    model = Population(
        fertility=fde.read_table(folder / "fertility.csv", "fertility", **held),
        mortality=fde.read_table(folder / "mortality.csv", "mortality", sex="female", **held),
        initial=fde.read_table(folder / "population.csv", "initial", sex="female"),
    )
    system = model.reduce().system
    assert len(system.delays) == 21 and not any(x.has(sp.Integral) for x in system.equations.values())
    ours, theirs = (model.simulate((2020, 2150), method=x, rtol=1e-7) for x in ("reduced", "characteristics"))
    t = np.linspace(2020, 2150, 14)
    assert_allclose(ours.total(t), theirs.total(t), rtol=2e-7)
    assert_allclose(ours.births(t), theirs.births(t), rtol=2e-7)


def test_the_start_up_system_can_be_solved_by_itself():
    reduction = Population(box("b", "T"), "d", "exp(-a)", "0.1*exp(-a)*(1 + sin(t))", "U").reduce()
    values = {"b": 0.8, "T": 2, "d": 0.2, "U": 5}
    start = {name: float(x.subs(values)) for name, x in reduction.initial.items()}
    solution = reduction.start_up.solve((0, 6), history=start, params=values, rtol=1e-11, atol=1e-13)
    assert_allclose([solution[x][-1] for x in "BPM"], [6.74610158, 12.1104821, 0.159461485], rtol=1e-8)


@pytest.mark.parametrize("name", MODELS)
def test_a_derivation_has_all_its_steps(name):
    reduction = MODELS[name].reduce()
    titles = " ".join(step.title for step in reduction.steps).lower()
    for title in (
        "assumptions",
        "kernel",
        "renewal",
        "retarded",
        "reduced system",
        "initial data",
        "characteristic",
    ):
        assert title in titles
    latex = reduction.latex()
    assert latex.count("{") == latex.count("}") and latex.count(r"\begin") == latex.count(r"\end") > 0
    assert "Dummy" not in str(reduction) + latex and "$$" in reduction._repr_latex_()


@pytest.mark.parametrize(
    ("model", "named"),
    [
        (Population("0.9*exp(-(a - 3)**2)", 0.1, "exp(-a)"), r"fertility.*\(a - 3\)\*\*2"),
        (Population(1, "0.02 + 0.005*exp(0.5*a)", "exp(-a)"), r"mortality.*exp\(0\.5\*a\)"),
        (Population(1, "a*P", "exp(-a)"), r"mortality.*P\*a"),
        (Population("exp(-a*P)", 0.1, "exp(-a)"), "does not separate"),
        (Population(lambda a: float(erfcx(a)), 0.1, "exp(-a)"), "fertility"),
        (fde.Pairs("same-age", 1, 2, "duration", 1, 0.2, initial="exp(-a)"), "duration"),
        (fde.Pairs("harmonic", 1, 2, 0.1, "exp(-a*partner_age)", 0.2, initial="exp(-a)"), "both ages"),
    ],
)
def test_the_term_in_the_way_is_named(model, named):
    for attempt in (model.reduce, lambda: reduced(model, 1)):
        with pytest.raises(fde.NotReducible, match=named):
            attempt()
