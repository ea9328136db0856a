"""Integrals over the whole past: how far they reach, and the forms that they may be written in."""

import math

import numpy as np
import pytest

import fde
from fde.equations.history_depth import history_depth

TIGHT = {"rtol": 1e-9, "atol": 1e-12}


def test_the_depth_of_a_tail():
    assert 20 < history_depth(lambda s: np.exp(-s), 1.0, 1e-10) < 45
    assert history_depth(lambda s: np.exp(-s), 50.0, 1e-10) == 50
    assert history_depth(lambda s: 1 / (1 + s), 1.0, 1e-10) == math.inf
    assert history_depth(lambda s: np.exp(-s) * (s > 30), 1.0, 1e-10, search=100) > 45


def short_record(t):
    assert np.min(t) > -400, "the history was read where it cannot matter"
    return np.exp(-t / 2)


@pytest.mark.parametrize(
    "model",
    [
        lambda: fde.Renewal({"x": "Integral(exp(-s)*x(t - s), (s, 0, oo))/2"}),
        lambda: fde.Renewal({"x": "Integral(exp(-s)*x(t - s), (s, 0, oo))/2"}).reduce(),
        lambda: fde.Renewal({"x": "Integral(sqrt(exp(-2*s)*x(t - s)**2), (s, 0, oo))/2"}),
        lambda: fde.Renewal({"x": "Integral(exp(u - t)*sqrt(x(u)*x(u - 2)), (u, -oo, t))/2/exp(1/2)"}),
    ],
    ids=["product", "reduced", "no product", "two moments"],
)
def test_a_growing_history_is_read_only_as_far_as_it_matters(model):
    assert model().solve((0, 2), short_record, **TIGHT)(2)[0] == pytest.approx(math.exp(-1), rel=1e-7)


def test_a_range_that_is_endless_both_ways():
    renewal = fde.Renewal({"x": "Integral(exp(-s**2)*x(t - 1 - s**2), (s, -oo, oo))"})
    exact = math.sqrt(math.pi / 2) / math.e
    assert renewal.solve((0, 0.5), "exp(t)", **TIGHT)(0.5)[0] == pytest.approx(
        exact * math.exp(0.5), rel=1e-8
    )


@pytest.mark.parametrize(
    ("integrand", "first"),
    [
        ("Piecewise((sqrt(1 - s)*x(t - s), s < 1), (0, True))", -2 / 3),
        ("sqrt((s - 3)*x(t - s))", 12**0.5 - 2 / 3),
    ],
)
def test_factors_that_are_real_only_together(integrand, first):
    renewal = fde.Renewal({"x": f"-9 + Integral({integrand}, (s, 0, 2))"})
    assert renewal.solve((0, 0.01), -1, rtol=1e-8).y[0, 0] == pytest.approx(first - 9, rel=1e-7)


def test_a_reduction_says_when_the_history_does_not_converge():
    with pytest.raises(fde.ModelError, match="does not converge"):
        fde.System({"x": "-Integral(exp(s)*x(t - s), (s, 0, oo))"}).reduce().solve((0, 1), 1)


def test_a_reduction_follows_a_changed_kernel():
    system = fde.System({"x": "-2*Integral(k(s)*x(t - s), (s, 0, oo))"}, {"k": lambda s: np.exp(-s)})
    solution = system.reduce().solve((0, 3), "cos(t)", params={"k": lambda s: s * np.exp(-s)}, **TIGHT)
    assert solution(3)[0] == pytest.approx(math.cos(3), abs=1e-7)


def test_a_reduced_renewal_equation_without_integrals_starts_from_its_own_value():
    assert fde.Renewal({"x": "exp(-t)"}).reduce().solve((0, 1), **TIGHT)(1)[0] == pytest.approx(1 / math.e)


@pytest.mark.parametrize(
    ("integral", "mass"),
    [
        ("Integral(x(t - 1 - s)*exp(-s)/sqrt(s), (s, 0, oo))", math.sqrt(math.pi)),
        ("Integral(x(u - 1)*exp(u - t)/sqrt(t - u), (u, -oo, t))", math.sqrt(math.pi)),
        ("Integral(x(t - s)/(1 + s)**1.2, (s, 0, oo))", 5),
        ("Integral(Integral(x(u), (u, s - 2, s)), (s, t - 3, t))", 6),
    ],
)
def test_the_mass_of_a_kernel_sets_the_equilibrium(integral, mass):
    (found,) = fde.equilibria(fde.System({"x": f"1 - {integral}"}))
    assert found.state["x"] == pytest.approx(1 / mass, rel=1e-7)
