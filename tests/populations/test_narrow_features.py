"""Pulses far narrower than any sample, data as series, and totals given as densities."""

import math

import numpy as np
import pytest

import fde
from fde import Population

E = math.e


def pulse(x, centre, width=1e-3):
    """A bell with the integral one."""
    return f"exp(-(({x} - {centre})/{width})**2)/({width}*sqrt(pi))"


IN_TIME = [
    (Population(0.1, f"0.1 + {pulse('t', 37.3, 0.005)}", "1e6*exp(-0.1*a)"), 100, 1e7 / E),
    (Population(0, "P(t - 10)", "exp(-a)", past={"P": pulse("t", -3.3)}), 9, 1 / E),
]
LINEAR = [
    (Population(0, pulse("a", 37.3), "a < 10"), 50, 10 / E),
    (Population(0.1, 0.1, f"exp(-a) + {pulse('a', 870.3)}"), 10, 2),
    (Population(0.1, 0.1, "exp(-a)", pulse("a", 87.3)), 10, 11),
    (Population(0.1, 0.1, "exp(-a)", f"exp(-a)*{pulse('t', 7.3)}"), 10, 2),
    (Population(0.1, 0.1, past_births=f"1 + 100*{pulse('t', -20.3)}"), 10, 10 + 100 * E**-2.03),
    (Population(0.1, 0.1, "exp(-a)", past_migration=f"exp(-a)*{pulse('t', -20.3)}"), 10, 1 + E**-2.03),
]


@pytest.mark.parametrize(
    ("model", "end", "total", "method"),
    [(*row, "characteristics") for row in IN_TIME + LINEAR] + [(*row, "fde") for row in LINEAR],
)
def test_a_pulse_counts_in_full(model, end, total, method):
    assert model.simulate((0, end), method=method).total(end) == pytest.approx(total, rel=1e-6)


def two_patches(width):
    north, south = (Population(0, pulse("t", 1.37, width), initial, max_age=4) for initial in ("a < 1", 0))
    return fde.Patches({"n": north, "s": south}, {("n", "s"): 0.3}, {("s", "n"): "0.1*duration"})


def test_the_lattice_owns_to_a_pulse_that_it_cannot_resolve():
    with pytest.warns(fde.AccuracyWarning) as caught:
        run = two_patches(1e-5).simulate((0, 2), rtol=1e-3)
    assert any("wide" in str(warning.message) for warning in caught)
    assert abs(run.total(2) * E - 1) < run.error < 1


def test_a_pulse_that_cohorts_cross_on_a_slant():
    run = Population(0, pulse("a - t/2", 13.3), "a < 10").simulate((0, 30))
    assert run.total(30) == pytest.approx(10 / E**2, rel=1e-6)


def test_net_migration_holds_a_narrow_age_group():
    run = Population(0.1, 0.1, "exp(-a)", pulse("a", 87.3), 200).simulate((0, 1))
    assert run.net_migration(0.5) == pytest.approx(1, rel=1e-9)


def test_a_narrow_dip_below_zero_is_refused():
    with pytest.raises(fde.ModelError, match=r"negative.*t = 37\.[23]"):
        Population(0.1, f"0.1 - 0.001*{pulse('t', 37.3)}", "exp(-a)").simulate((0, 100))


@pytest.mark.parametrize(
    ("initial", "people"),
    [("a**-0.8*(a < 2)", 5 * 2**0.2), ("Abs(a - 1.3)**-0.5*(a < 2)", 2 * (1.3**0.5 + 0.7**0.5))],
)
def test_a_pole_keeps_its_people(initial, people):
    run = Population(0.5, 0.3, initial).simulate((0, 1))
    assert run.total(1) == pytest.approx(people * E**0.2, rel=1e-6)


@pytest.mark.parametrize("method", ["characteristics", "fde", "reduced"])
def test_migration_from_a_series(method):
    flow = fde.series(np.arange(21) / 4, np.random.default_rng(0).random(21))
    run = Population(0.1, 0.1, "exp(-a)", "u*exp(-a)", params={"u": flow}).simulate((0, 5), method=method)
    assert run.total(5) == pytest.approx(1 + (flow.values[1:] + flow.values[:-1]).sum() / 8, rel=1e-6)


def test_a_total_given_as_a_density():
    with pytest.warns(UserWarning, match="migration is a density by age.*22,000,000"):
        Population(0.01, 0.01, "1e6*(a < 80)", 200_000, 110).simulate((0, 1))
    with pytest.warns(UserWarning, match="initial is a density by age.*100,000,000"):
        Population(0.01, 0.01, 1e6, max_age=100).simulate((0, 1))


def test_nobody_alive():
    with pytest.warns(UserWarning, match="nobody is ever alive"):
        Population(0.1, 0.1).simulate((0, 1))
