"""The lattice for durations, against closed forms and the adaptive mesh, which shares no step with it."""

import itertools
import time
from dataclasses import replace

import numpy as np
import pytest
import sympy as sp
from numpy.testing import assert_allclose
from scipy.integrate import quad

import fde
from fde.populations.lattice import route
from fde.populations.lattice.compiled import pass_on
from fde.populations.lattice.layout import Layout
from fde.populations.lattice.march import March
from fde.populations.models.base import Model
from fde.populations.run import Run
from fde.populations.structure import Birth, Flow

pytestmark = pytest.mark.filterwarnings("error")
ERLANG = "4*duration/(1 + 2*duration)"  # the hazard of two stages, each left at the rate 2


def box(height, width):
    return f"Piecewise(({height}, a < {width}), (0, True))"


def two_patches(outward="0.6*a/(1 + a)"):
    north = fde.Population("2.5*a*exp(-a)", "0.1 + 0.2*P_north", box(1, 1), max_age=6)
    south = fde.Population(0.3, "0.2 + 0.1*P_south", box(0.5, 1), max_age=6)
    moves = {("north", "south"): outward, ("south", "north"): 0.1}
    return fde.Patches({"north": north, "south": south}, moves, {("south", "north"): ERLANG}, {"south": 0.15})


def in_stages(model):
    """The same patches, with the southern migrants' duration replaced by two stages."""
    structure, early, late = model.structure, "south migrants", "south late"
    flows = [flow for flow in structure.flows if flow.source != early]
    flows += [Flow(early, late, sp.Integer(2)), Flow(late, "north migrants", sp.Integer(2))]
    totals = {
        name: replace(total, weights={**total.weights, late: total.weights[early]})
        if early in total.weights
        else total
        for name, total in structure.totals.items()
    }
    staged = replace(
        structure,
        compartments=(*structure.compartments, replace(structure[early], name=late)),
        births=(
            *structure.births,
            *(Birth(late, x.target, x.rate) for x in structure.births if x.source == early),
        ),
        flows=tuple(flows),
        totals=totals,
        parts={**structure.parts, "south": (*structure.parts["south"], late)},
    )
    return Model(staged, {})


def on_lattice(model, span, rtol=1e-6):
    return Run(
        model, model.structure, route.solve(model.structure, span, rtol, None), span, "characteristics"
    )


def assert_same(run, reference, rtol, loosely=10):
    """Totals and births to ``rtol``, and the other queries to ``loosely`` times that, at arbitrary points."""
    random = np.random.default_rng(1)
    t, a = np.append(random.uniform(*run.t_span, 60), run.t_span), random.uniform(0, 5, 62)
    for part, other in [(run[name], reference[name]) for name in run.parts] or [(run, reference)]:
        error = max(np.max(np.abs(query(part, t) / query(other, t) - 1)) for query in (Run.total, Run.births))
        assert error <= min(rtol, 10 * run.error + reference.error)
        for query in (
            lambda r: r.deaths(t),
            lambda r: r.migrants(t),
            lambda r: r.density(a, t),
            lambda r: r.count(t, (0.37, 2)),
        ):
            assert_allclose(
                query(part), query(other), rtol=0, atol=loosely * rtol * np.abs(query(other)).max()
            )


def test_patches_with_return_by_duration():
    run, t = two_patches().simulate((0, 10), method="characteristics"), [2, 5, 10]
    assert_allclose(run["north"].total(t), [1.56876499, 1.92605073, 1.90931142], rtol=1e-7)
    assert_allclose(run["south"].total(t), [0.788821372, 1.00101098, 0.956704057], rtol=1e-7)
    assert_allclose(run["south"].migrants(t), [0.301894629, 0.47061136, 0.45640155], rtol=1e-7)
    stages = in_stages(two_patches()).simulate((0, 10), rtol=1e-8)
    assert_same(run, stages, 1e-6)
    assert_allclose(run.flow("south", "north", [0, 3.3]), stages.flow("south", "north", [0, 3.3]), rtol=1e-6)


def test_one_lattice_has_second_order():
    layout = Layout(two_patches().structure, (0, 2), 1e-6)
    means = [March(layout, n).run(lambda share: None).series[:, :4].mean(0) for n in (8, 16, 32)]
    assert_allclose(-np.diff(np.log2(np.linalg.norm(np.diff(means, axis=0), axis=1))), 2, atol=0.1)


MODELS = {
    "migration and a jump in survival, off the end": lambda: fde.Population(
        1,
        survival="Piecewise((exp(-0.1*a), a < 1.5), (0.6*exp(-0.2*a), True))",
        initial="exp(-a)",
        migration="0.1*exp(-a)*(1 + sin(t))",
        max_age=4,
    ),
    "a change of rates, and a lagged weighted total with a past": lambda: fde.Population(
        "Piecewise((a, t < 2.8), (0.3, True))",
        "0.2 + 0.1*A(t - 1)",
        box(1, 2),
        totals={"A": "Heaviside(a - 1)"},
        past={"A": "1 + t"},
    ),
    "infinite ages and crowding": lambda: fde.Population("6*a**2*exp(-a - P)", "0.2 + 0.1*P", "exp(-a)"),
}


@pytest.mark.parametrize("name", MODELS)
def test_the_lattice_agrees_with_the_adaptive_mesh(name):
    model, span = MODELS[name](), (1.3, 6.47)
    assert_same(on_lattice(model, span), model.simulate(span, method="characteristics", rtol=1e-9), 1e-6)


def test_breaks_with_no_common_measure():
    model = fde.Population(box(0.8, "sqrt(5)"), "0.2 + 0.1*P(t - pi/4)", box(1, 1), max_age=5)
    assert_same(on_lattice(model, (0, 3.9), 1e-3), model.simulate((0, 3.9), rtol=1e-8), 1e-3)


def test_mortality_unbounded_at_the_maximum_age():
    model = fde.Population("exp(1)", "1/(1 - a) + P", "(1 - a)*exp(1 - a)/2", max_age=1)
    t = np.linspace(0, 3, 17)
    assert_allclose(on_lattice(model, (0, 3)).total(t), 1 / (1 + np.exp(-t)), rtol=1e-6)


def test_the_jump_along_the_first_cohort_is_sharp():
    run = on_lattice(fde.Population(2, 0.5, "exp(-a)"), (0, 2))
    a = 0.737 + np.array([-1e-9, 1e-9])
    assert_allclose(run.density(a, 0.737), np.exp(-0.5 * 0.737) * np.array([2, 1]), rtol=1e-6)


def test_migrants_by_duration_follow_the_closed_form():
    """Those who leave at the rate 0.5 die at the rate 1 once they have stayed for 0.5."""
    model = fde.Patches(
        {"home": fde.Population(initial=box(1, 2)), "away": fde.Population(initial=0)},
        {("home", "away"): 0.5},
        migrant_mortality={"away": "Heaviside(duration - 0.5)"},
        initial_migrants={"away": f"{box(3, 2)}*Heaviside(a - 1)*{box(1, 1).replace('a <', 'duration <')}"},
    )
    away = model.simulate((0, 2), method="characteristics")["away"]
    d, t = np.array([0.2, 0.499, 0.501, 1.1]), 1.37
    arrived = 0.5 * np.exp(-0.5 * (t - d) - np.maximum(d - 0.5, 0))
    assert_allclose(away.density(1.9, t, duration=d), arrived, rtol=1e-5)
    assert away.density(2.9, t, duration=t + 0.2) == pytest.approx(3 * np.exp(0.3 - t), rel=1e-5)
    assert away.total(0) == pytest.approx(3, rel=1e-12)


def test_a_weibull_hazard_by_duration():
    patches = {"home": fde.Population(initial=box(1, 2)), "away": fde.Population(initial=0)}
    model = fde.Patches(patches, {("home", "away"): 1}, migrant_mortality={"away": "1.5*sqrt(duration)"})
    run = model.simulate((0, 2), rtol=1e-4)
    exact = quad(lambda d: 2 * np.exp(d - 2 - d**1.5), 0, 2, epsabs=1e-12)[0]
    assert run["away"].total(2) == pytest.approx(exact, rel=run.error)


def test_a_flow_of_ten_thousand_needs_no_fine_lattice():
    model, t = two_patches(1e4), np.array([0, 1e-4, 0.3, 1, 2.2, 4])
    run, expected = model.simulate((0, 4), rtol=1e-3), in_stages(model).simulate((0, 4), rtol=1e-5)
    assert max(run._trajectory.scheme.ns) <= 64
    assert_allclose(run["south"].total(t), expected["south"].total(t), rtol=min(1e-3, 10 * run.error))
    assert_allclose(run["north"].total(t), expected["north"].total(t), atol=1e-5, rtol=2e-2)


def random_ring(random, size, speed, **rates):
    names = [f"p{i}" for i in range(size)]
    patches = {
        name: fde.Population(**({"initial": box(random.uniform(0.5, 2), 1)} | rates)) for name in names
    }
    pairs = [(names[i], names[(i + j) % size]) for i in range(size) for j in (1, -1)]
    moves = {pair: f"{speed * random.uniform()}*(1 + sin(t + a))" for pair in pairs}
    return fde.Patches(patches, moves, {pair: f"{speed * random.uniform()}*(1 + duration)" for pair in pairs})


@pytest.mark.parametrize(("seed", "speed"), [(0, 1), (1, 100), (2, 1e4), (3, 1e6)])
def test_every_lattice_conserves_people_and_stays_positive(seed, speed):
    model = random_ring(np.random.default_rng(seed), 5, speed)
    level = March(Layout(model.structure, (0, 3), 1e-6), 4).run(lambda share: None)
    assert_allclose(level.series[:, :10].sum(1), level.start[:10].sum(), rtol=1e-9)
    assert min(numbers.min() for numbers in level.numbers) >= 0


def test_patches_with_the_same_rates_add_up_to_one_population():
    rates = {"fertility": "2*a*exp(-a)", "mortality": "0.1 + 0.1*a", "initial": box(1, 1), "max_age": 3}
    run = random_ring(np.random.default_rng(7), 3, 0.5, **rates).simulate((0, 4), rtol=1e-4)
    one, t = fde.Population(**rates).simulate((0, 4), rtol=1e-8), np.linspace(0, 4, 12)
    assert_allclose(run.total(t), 3 * one.total(t), rtol=1e-5)


@pytest.mark.parametrize("share", [0.05, 0.499])
def test_passing_on_solves_its_linear_system(share):
    source = np.tile(np.arange(9), 2)
    target = (source + np.repeat([1, 4], 9)) % 9
    first, matrix = np.random.default_rng(0).uniform(size=(9, 3)), np.eye(9)
    matrix[target, source] -= share
    assert_allclose(pass_on(first, source, target, np.full((18, 3), share)), np.linalg.solve(matrix, first))


def test_emigration_below_zero_warns():
    model = fde.Population(0, 0, box(1, 1), migration=f"-{box(1, 2)}")
    with pytest.warns(fde.NegativeDensityWarning, match="negative at age"):
        on_lattice(model, (0, 1), 1e-3)


def test_a_rate_that_fails_only_after_the_end_is_not_met():
    model = fde.Population("sqrt(2.75 - t)", 0.5, box(1, 1))
    exact = np.exp((2.75**1.5 - 0.08**1.5) / 1.5 - 0.5 * 2.67)
    assert on_lattice(model, (0, 2.67), 1e-3).total(2.67) == pytest.approx(exact, rel=1e-3)


def test_a_spent_budget_warns(monkeypatch):
    monkeypatch.setattr(route, "BUDGET", 1e-3)
    with pytest.warns(fde.AccuracyWarning, match="reached a relative error"):
        run = two_patches().simulate((0, 10))
    assert abs(run["north"].total(10) / 1.90931142 - 1) < run.error


def test_the_result_does_not_depend_on_the_speed_of_the_machine(monkeypatch):
    def answers():
        run = two_patches().simulate((0, 2), rtol=1e-4)
        return run.error, run.total(2), run["south"].density(1.3, 1.7, duration=0.4)

    fast, hours = answers(), itertools.count(0, 3600.0)
    with monkeypatch.context() as patch:
        for clock in ("process_time", "perf_counter", "monotonic", "time"):
            patch.setattr(time, clock, lambda: next(hours))
        slow = answers()
    assert slow == fast


def test_a_lattice_too_large_for_memory_is_refused():
    model = fde.Pairs(pairing=1, divorce="duration*a", initial=box(1, 1))
    with pytest.raises(fde.ModelError, match="GB of memory"):
        model.simulate((0, 1e4))
