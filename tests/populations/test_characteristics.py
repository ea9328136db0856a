"""The characteristics route on models whose only axis is age."""

import signal
import subprocess
import sys
import time
import warnings
from itertools import pairwise

import numpy as np
import pytest
from scipy.integrate import quad, simpson, solve_ivp
from scipy.linalg import expm

import fde
from fde import Community, Patches, Population
from fde.formulas import AGE, TIME, vectorized

T = np.linspace(0, 5, 38)
DECAY = "exp(-a)"


def box(height, width):
    return f"Piecewise(({height}, a < {width}), (0, True))"


def simulate(model, end, rtol=1e-8, start=0):
    return model.simulate((start, end), method="characteristics", rtol=rtol)


def close(found, expected, rtol=1e-7):
    np.testing.assert_allclose(found, expected, rtol=rtol)


def test_constant_rates_with_migration():
    run = simulate(Population(0.5, 0.3, DECAY, "0.4*exp(-2*a)"), 5)
    total = 2 * np.exp(0.2 * T) - 1
    close(run.total(T), total)
    close(run.migrants(T[1:]), 2 / 3 * (1 - np.exp(-0.3 * T[1:])))
    close(run.natives(T) + run.migrants(T), total)
    close(run.births(T), 0.5 * total)
    close(run.deaths(T), 0.3 * total)
    close(run.net_migration(T), 0.2)


def test_step_fecundity():
    run = simulate(Population(box(0.8, 2), 0.2, DECAY, "0.1*exp(-a)*(1 + sin(t))", max_age=5), 12)
    close(run.births([1, 6, 12]), [1.16509003, 6.74610158, 45.9892385])
    close(run.total([1, 6, 12]), [1.77019722, 12.1104821, 82.6574329])
    close(run.migrants([1, 6, 12]), [0.132140714, 0.159461485, 0.172948161])


def test_a_shrinking_population_keeps_its_relative_accuracy():
    close(
        simulate(Population(box(0.3, 2), 0.1, DECAY, max_age=5), 30).births([10, 30]),
        [1.40232586e-3, 1.45779708e-8],
    )
    # Nobody past age 2 gives birth, so the births cannot depend on the maximum age.
    close(simulate(Population(box(0.3, 2), 0.1, DECAY), 30).births([10, 30]), [1.40232586e-3, 1.45779708e-8])


def test_smooth_rates():
    pop = Population(
        "0.9*exp(-(a - 3)**2)", "0.02 + 0.005*exp(0.5*a)", DECAY, "0.2*a*exp(-a)*(1 + sin(t))", 10
    )
    run = simulate(pop, 30)
    close(run.births([2, 10, 30]), [0.811071448, 2.85333732, 40.5220094])
    close(run.total([2, 10, 30]), [2.35903904, 12.8142677, 185.89515])


def test_a_jump_in_the_density_stays_sharp():
    run = simulate(Population(2, 0.5, DECAY), 5)
    a, t = np.linspace(0.013, 7, 30)[:, None], T
    close(
        run.density(a, t),
        np.where(a < t, 2 * np.exp(1.5 * (t - a)), np.exp(t - a)) * np.exp(-0.5 * np.minimum(a, t)),
        1e-6,
    )
    close(run.density(1.3 - 1e-9, 1.3) / run.density(1.3 + 1e-9, 1.3), 2)
    close(run.count(2, ages=(0.5, 1)), np.exp(3) * (np.exp(-1) - np.exp(-2)))


def test_breaks_without_a_common_grid():
    """With step fertility and no deaths, B' = b B - b B(t - T) - b exp(t - T) before T, solved by hand."""
    b, width = 0.8, np.sqrt(2)
    run = simulate(
        Population(box(b, "sqrt(2)"), f"0.4*Heaviside(a - {np.e})", DECAY, max_age=np.pi), 2.8, rtol=1e-10
    )

    def first(t):
        extra = -b * np.exp(-width) / (1 - b)
        return (b * (1 - np.exp(-width)) - extra) * np.exp(b * t) + extra * np.exp(t)

    def second(t):
        return (
            np.exp(b * (t - width)) * first(width)
            - b * quad(lambda s: np.exp(b * (t - s)) * first(s - width), width, t)[0]
        )

    times = np.linspace(0, 2.8, 41)
    close(run.births(times), [first(t) if t <= width else second(t) for t in times], 1e-9)


def test_survival_that_jumps():
    pop = Population(
        survival="Piecewise((exp(-a), a < 1.3), (exp(-a)/2, a < 3), (0, True))", initial=box(1, 1)
    )
    run = simulate(pop, 4)
    close(run.total([0.2, 0.8, 1.5, 2.5]), np.exp([-0.2, -0.8, -1.5, -2.5]) * [1, 0.75, 0.5, 0.25])
    close(run.deaths(0.8), np.exp(-0.8) * (0.75 + 0.5))
    assert run.total(3.5) < 1e-14


def test_both_forms_of_initial_data_give_one_run():
    rates = {"fertility": box(0.8, 2), "mortality": 0.3, "migration": "0.1*exp(-a)"}
    past = simulate(
        Population(**rates, past_births="exp(0.2*(t - 3))", past_migration="0.4*exp(-2*a)"), 8, start=3
    )
    migrants = "0.4/1.7*(exp(-0.3*a) - exp(-2*a))"
    ages = simulate(Population(**rates, initial="exp(-0.5*a)", initial_migrants=migrants), 8, start=3)
    for query in ("births", "natives", "migrants"):
        close(getattr(past, query)(T + 3), getattr(ages, query)(T + 3))


def test_rates_that_vary_in_time():
    run = simulate(Population("1 + sin(3*t)", "0.2 + Heaviside(t - sqrt(2))", DECAY), 5)
    close(run.total(T), np.exp(0.8 * T + (1 - np.cos(3 * T)) / 3 - np.maximum(T - np.sqrt(2), 0)))


def test_a_narrow_pulse_is_not_stepped_over():
    run = simulate(
        Population(initial=DECAY, migration="exp(-((a - 7.3)/0.05)**2 - ((t - 31.7)/0.1)**2)"), 50, 1e-6
    )
    close(run.total(50), 1 + np.pi * 0.05 * 0.1, 1e-6)


def test_breaks_that_move_with_time():
    # The cohort of age x at the start meets a = 2 + t/2 at t = 4 - 2x.
    run = simulate(Population(0, "Heaviside(a - 2 - t/2)", box(1, 1)), 6)
    close(run.total([3, 6]), [1 - np.exp(-1) / 2, (np.exp(-2) - np.exp(-4)) / 2])
    close(run.count(3, (3.25, 9)), 0.75 - np.exp(-1) / 2)
    close(simulate(Population(0, "Heaviside(a - t - 0.3)", box(1, 1)), 6).total(2), 0.3 + 0.7 * np.exp(-2))


def test_mortality_that_is_unbounded_at_birth():
    run = simulate(Population(0, "0.3/sqrt(a)", box(1, 1)), 1, 1e-6)
    close(run.total(1), quad(lambda x: np.exp(0.6 * (np.sqrt(x) - np.sqrt(x + 1))), 0, 1)[0], 1e-6)


def test_crowding():
    run = simulate(Population("6*a**2*exp(-a - P)", "0.2 + 0.1*P", box(1, 1)), 10)
    close(run.total([2, 5, 10]), [1.50707642, 1.66435103, 1.57755641])
    close(run.births([2, 5, 10]), [0.708461564, 0.596154859, 0.556432493])


@pytest.mark.parametrize("rtol", [1e-3, 1e-5, 1e-7])
def test_unbounded_mortality_and_an_honest_error(rtol):
    run = simulate(Population("exp(1)", "1/(1 - a) + P", "(1 - a)*exp(1 - a)/2", max_age=1), 5, rtol)
    error = np.abs(run.total(T) * (1 + np.exp(-T)) - 1).max()
    assert error <= rtol
    assert error <= 10 * run.error


def test_unbounded_mortality_with_people_at_the_last_age():
    run = simulate(Population(0, "0.3/(1 - a)", 1, max_age=1), 0.9, 1e-7)
    for t in (0.01, 0.4, 0.9):
        close(
            run.total(t), quad(lambda x, t=t: ((1 - x - t) / (1 - x)) ** 0.3, 0, 1 - t, epsrel=1e-11)[0], 1e-6
        )


def test_weighted_totals_and_migration_that_depends_on_them():
    """With weight exp(-a) the weighted total closes into an ODE."""
    pop = Population(0.8, "0.1 + W", DECAY, "exp(-2*a)/(1 + P)", totals={"W": "exp(-a)"})

    def moments(t, y):
        total, weighted = y
        loss = 0.1 + weighted
        return [
            (0.8 - loss) * total + 1 / (2 + 2 * total),
            0.8 * total - (1 + loss) * weighted + 1 / (3 + 3 * total),
        ]

    close(
        simulate(pop, 5).total(T), solve_ivp(moments, (0, 5), [1, 0.5], t_eval=T, rtol=1e-11, atol=1e-13).y[0]
    )
    run = simulate(pop, 1)
    close(run.net_migration([0, 1]), 0.5 / (1 + run.total([0, 1])))


@pytest.mark.parametrize("lag", [0.03, 1.7])
def test_a_lag_with_a_given_past(lag):
    run = simulate(Population(0.8, f"0.1 + 0.2*P(t - {lag})", DECAY, past={"P": "2 + sin(t)"}), 5)
    logistic = fde.solve_dde(
        lambda t, y, past: y * (0.7 - 0.2 * past(t - lag)),
        (0, 5),
        lambda t: 2 + np.sin(t),
        y0=1,
        delays=[lag],
        rtol=1e-10,
        atol=1e-12,
    )
    close(run.total(T), logistic(T)[0])


def test_lagged_competition():
    x = Population(
        "3*a*exp(-a)/(1 + 0.1*P_y(t - 1.5))", "0.2 + 0.05*a + 0.3*P_x + 0.1*P_y(t - 1.5)", box(1, 1)
    )
    y = Population("1.5*exp(-a/2)", "0.3 + 0.2*P_x(t - 1.5) + 0.4*P_y", box(0.25, 2))
    run = simulate(Community({"x": x, "y": y}), 10)
    close(run["x"].total([2, 5, 10]), [1.32175133, 1.23745769, 1.04666165])
    close(run["y"].total([2, 5, 10]), [0.77577167, 0.986645773, 1.15150421])


def test_a_rare_species_keeps_its_own_accuracy():
    run = simulate(
        Community(
            {"common": Population(1, 1, "1e9*exp(-a)"), "rare": Population(3, "P_common/1e9", "1e-9*exp(-a)")}
        ),
        5,
    )
    close(run["rare"].total(T), 1e-9 * np.exp(2 * T))


def test_blow_up():
    with pytest.raises(fde.SolverError, match="blows up") as caught:
        simulate(Population("P", 0, DECAY), 2, 1e-6)
    assert caught.value.time == pytest.approx(1, abs=1e-3)
    close(caught.value.solution.total([0.5, 0.9]), [2, 10], 1e-6)


@pytest.mark.parametrize("back", [0, 2e4])
def test_a_fast_flow(back):
    patches = {"n": Population(0.5, 0.1, DECAY), "s": Population(0.2, 0.3, DECAY)}
    run = simulate(Patches(patches, {("n", "s"): 1e4, ("s", "n"): back}), 5, 1e-6)
    matrix = np.array([[0.4 - 1e4, back], [1e4, -0.1 - back]])
    for t in (1e-4, 0.3, 5):
        np.testing.assert_allclose(
            [run["n"].total(t), run["s"].total(t)], expm(matrix * t) @ [1, 1], 1e-6, 1e-10
        )
    assert run["n"].density(np.linspace(0, 6, 50)[:, None], T).min() >= 0
    assert run._trajectory.size < 200


def test_durations_are_recovered_for_a_query():
    run = simulate(Patches({"n": Population(0, 0.1, DECAY), "s": Population(0, 0.3)}, {("n", "s"): 0.5}), 3)
    a, d = 4.0, np.array([0.1, 1.0, 2.5])
    close(run["s"].density(a, 3, duration=d), 0.5 * np.exp(-(a - 3) - 0.6 * (3 - d) - 0.3 * d), 1e-6)
    close(run.flow("n", "s", 2), 0.5 * np.exp(-1.2))
    close(run["s"].net_migration(2), 0.5 * np.exp(-1.2))


def test_patches_with_different_maximum_ages():
    young, old = Population(0, "1/(2 - a)", max_age=2), Population(0, 0, box(1, 1), max_age=9)
    run = simulate(Patches({"young": young, "old": old}, {("old", "young"): 0.5}), 3, 1e-6)
    close(run["old"].total([1, 3]), np.exp([-0.5, -1.5]), 1e-6)
    assert run["young"].total(2.5) < 1e-9 < run["young"].total(1)


def test_emigration_below_zero_warns():
    with pytest.warns(fde.NegativeDensityWarning, match=r"age .* time"):
        run = simulate(Population(0, 0, DECAY, "-0.5*exp(-a)"), 3)
    close(run.total(3), -0.5)


def test_a_singular_initial_density_is_followed():
    close(simulate(Population(0.5, 0.5, box("a**-0.6", 1)), 2, 1e-6).total(2), 2.5, 1e-6)
    close(simulate(Population(0.5, 0.5, box("a**-0.7", 1)), 2, 1e-6).total(2), 1 / 0.3, 1e-6)


def test_an_empty_population_stays_empty():
    with pytest.warns(UserWarning, match="nobody is ever alive"):
        assert simulate(Population(1, "P"), 3).total(3) == 0


def test_a_run_too_long_for_memory_is_refused():
    with pytest.raises(fde.ModelError, match="loosen rtol"):
        simulate(Population(box("1 + sin(t)", 2), "P", DECAY, max_age=3), 1e9, 1e-6)


INTERRUPTED = """
import os, sys, time, fde
crowded = fde.Population("2*exp(-P)", 0.5, "exp(-a)")
pairs = fde.Pairs("harmonic", pairing=2, initial="1.0*(a < 2)", fertility=1)
tasks = [lambda: crowded.simulate((0, 1)), lambda: pairs.simulate((0, 1), rtol=1e-3)]
tasks += [lambda run=task(): run.density(0.3, 0.7) + run.density(0.4, 0.6) for task in tasks]
for task in tasks:
    task()
for line in sys.stdin:
    try:
        end = time.monotonic() + 60
        os.write(1, b"working" + bytes([10]))
        while time.monotonic() < end:
            tasks[int(line)]()
        print("never stopped", flush=True)
    except KeyboardInterrupt:
        print("stopped", flush=True)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="Ctrl-C cannot be sent to one process there")
def test_ctrl_c_stops_both_meshes_and_their_queries():
    command, pipe = [sys.executable, "-c", INTERRUPTED], subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True) as child:
        for turn, pause in enumerate(np.random.default_rng(0).uniform(0, 0.005, 400)):
            print(turn % 4, file=child.stdin, flush=True)
            assert child.stdout.readline() == "working\n"
            time.sleep(pause)
            child.send_signal(signal.SIGINT)
            assert child.stdout.readline() == "stopped\n"


def test_progress_rises_to_one():
    shares = []
    Population(1, 1, DECAY).simulate((0, 3), progress=shares.append, method="characteristics")
    assert shares == sorted(shares)
    assert shares[-1] == 1


def random_rates(seed):
    rng = np.random.default_rng(seed)
    u = rng.uniform
    return {
        "fertility": f"{u(0.5, 2)}*Heaviside(a - {u(0.2, 1)})*Heaviside({u(1.5, 3)} - a)/(1 + {u(0, 1)}*P)",
        "mortality": f"{u(0, 0.3)} + {u(0, 0.5)}*Heaviside(a - {u(1, 3)}) + {u(0, 0.2)}*P*a",
        "initial": box(f"1 + sin({u(1, 4)}*a)", u(0.5, 3)),
        "max_age": u(3.5, 6),
    }


@pytest.mark.parametrize("seed", range(4))
def test_properties_of_random_crowded_populations(seed):
    pop = Population(**random_rates(seed))
    run, bound = simulate(pop, 5, 1e-6), pop.growth_bound()
    assert (run.total(T) <= bound.total(T) * (1 + 1e-6)).all()
    assert (run.births(T) <= bound.births(T) * (1 + 1e-6)).all()
    trajectory = run._trajectory  # below the floor at zero that queries apply
    ages, times = (x.ravel() for x in np.meshgrid(np.linspace(0, 6, 40), T))
    assert trajectory.densities_at(ages, times).min() > -1e-6
    close(run.count(T, (0, 1.234)) + run.count(T, (1.234, np.inf)), run.total(T), 1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_identical_patches_equal_one_population(seed):
    rates = random_rates(seed)
    move = f"{seed + 0.5}*a/(1 + a)"
    moves = {(i, j): move for i in "xyz" for j in "xyz" if i != j}
    run = simulate(Patches({name: Population(**rates) for name in "xyz"}, moves), 5, 1e-6)
    close(run["y"].total(T), simulate(Population(**rates), 5).total(T), 1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_moves_conserve_people(seed):
    rng = np.random.default_rng(seed)
    patches = {name: Population(initial=box(rng.uniform(), rng.uniform(1, 3))) for name in "xyz"}
    moves = {
        (i, j): f"{rng.uniform(0, 3)}*Heaviside(a - {rng.uniform(0, 3)})*(1 + sin(t))/(1 + P_{j})"
        for i in "xyz"
        for j in "xyz"
        if i != j
    }
    run = simulate(Patches(patches, moves), 5, 1e-6)
    close(run.total(T), run.total(0), 1e-7)


@pytest.mark.parametrize(
    ("country", "totals"),
    [("germany", [83_025_647, 79_998_305, 75_611_970]), ("nigeria", [262_884_981, 400_241_593, 728_750_658])],
)
def test_real_tables(shared, country, totals):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fde.NegativeDensityWarning)
        run = fde.load(shared / "data/un" / country / "model.toml").run()
    assert run.method == "characteristics"
    close(run.total([2030, 2050, 2100]), totals, 2e-8)
    t = np.linspace(2030, 2035 - 1e-9, 101)
    change = simpson(run.births(t) - run.deaths(t) + run.net_migration(t), x=t)
    assert abs(run.total(2035) - run.total(2030) - change) < 1e-8 * totals[0]
    edges = [0, 1, *range(5, 105, 5), np.inf]
    deaths = sum(
        run[sex].count(2032, (young, old))
        * vectorized(run.model.structure[f"{sex} natives"].mortality, [AGE, TIME])(young, 2032)
        for sex in ("female", "male")
        for young, old in pairwise(edges)
    )
    close(run.deaths(2032), deaths, 1e-6)
