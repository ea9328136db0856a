"""Every class of model gives meanings to names in the same way."""

import math

import numpy as np
import pandas as pd
import pytest

import fde


def by_system(rate, params, changes=None):
    return fde.System({"x": f"({rate})*x"}, params).solve((0, 1), 1.0, params=changes, rtol=1e-9)(1)[0]


def by_renewal(rate, params, changes=None):
    right = f"1 + Integral(({rate})*x(u), (u, 0, t))"
    return fde.Renewal({"x": right}, params).solve((0, 1), params=changes, rtol=1e-9)(1)[0]


def by_population(rate, params, changes=None):
    return fde.Population(rate, 0, "exp(-a)", params=params).simulate((0, 1), params=changes).total(1)


def by_community(rate, params, changes=None):
    model = fde.Community({"x": fde.Population(rate, 0, "exp(-a)")}, params)
    return model.simulate((0, 1), params=changes).total(1)


each_class = pytest.mark.parametrize("grown", [by_system, by_renewal, by_population, by_community])


@each_class
@pytest.mark.parametrize(
    ("rate", "params", "changes"),
    [
        ("r", {"r": "1/2"}, None),
        ("r", pd.Series({"r": 0.5}), None),
        ("r", {"r": 3}, pd.Series({"r": 0.5})),
        ("r", {"q": "2*k", "r": "q/4", "k": 1}, None),
        ("r", {"r": "q/4", "k": 7, "q": "2*k"}, {"k": 1}),
        ("r", {"r": lambda t: 1 + t}, {"r": 0.5}),
        ("r", {"r": 3}, {"r": "k/2", "k": 1}),
        ("f(2)", {"f": lambda x: x / 4}, None),
        ("f(1, 2)", {"f": lambda x, y: x / y}, None),
        ("gamma*gamma(3)", {"gamma": 0.25}, None),
    ],
)
def test_every_class_takes_the_same_parameters(grown, rate, params, changes):
    assert grown(rate, params, changes) == pytest.approx(math.exp(0.5), rel=1e-6)


@each_class
@pytest.mark.parametrize(
    ("params", "changes", "message"),
    [
        ({}, None, "unknown name 'r'"),
        ({"r": 1}, {"rr": 1}, "no parameter 'rr'. Did you mean 'r'"),
        ({"r": 1}, {"f": "2*t"}, "no parameter 'f'"),
        ({"r": "q", "q": "r + 1"}, None, "defined by each other"),
        ({"r": [1, 2]}, None, "must be a number"),
        ({"r": 1, "t": 1}, None, "already means"),
        ([1], None, "must be a dict"),
    ],
)
def test_every_class_refuses_the_same_mistakes(grown, params, changes, message):
    with pytest.raises(fde.ModelError, match=message):
        grown("r", params, changes)


@pytest.mark.parametrize(
    ("right", "params"),
    [
        ("-Q(t - 1)", {"Q": "x"}),
        ("-Q(t - 0.25)", {"Q": "x(t - 0.75)"}),
        ("-f(x(t - 1))/2", {"f": "2*x"}),
        ("-sech(x(t - 1))", {"sech": lambda x: x}),
        ("-pi*x(t - 1)", {"pi": 1}),
    ],
)
def test_a_name_keeps_its_delay_and_wins_over_a_builtin(right, params):
    early = fde.System({"x": right}, params).solve((0, 5), 1.0, rtol=1e-9)
    late = fde.System({"x": right}).solve((0, 5), 1.0, params=params, rtol=1e-9)
    np.testing.assert_allclose([early(5)[0], late(5)[0]], 19 / 120, rtol=1e-7)


@pytest.mark.parametrize(("before", "after"), [(1, 2), ("t", 2), (1, "4*t")])
def test_a_parameter_changed_in_place_is_used(before, after):
    system = fde.System({"x": "r*x"}, {"r": before})
    system.params["r"] = after
    assert system.solve((0, 1), 1.0)(1)[0] == pytest.approx(math.exp(2), rel=1e-5)


@pytest.mark.parametrize(
    "make",
    [
        lambda: fde.Population("pi", 0, "exp(-a)", params={"pi": 0.5}),
        lambda: fde.Population("sec(a)", 0, "exp(-a)", params={"sec": lambda a: 0.5}),
        lambda: fde.Population("0.5*pi/P", 0, "exp(-a)", totals={"pi": 1}),
        lambda: fde.Population("\u00b5", 0, "exp(-a)", params={"\u00b5": 0.5}),
        lambda: fde.Community({"x": fde.Population("pi", 0, "exp(-a)", params={"pi": 0.5})}),
        lambda: fde.Patches(
            {"x": fde.Population(1, 0, "exp(-a)"), "y": fde.Population()},
            {("x", "y"): "pi"},
            params={"pi": 0.5},
        ),
    ],
)
def test_a_populations_own_names_win_over_builtins(make):
    run = make().simulate((0, 1))
    assert (run["x"] if run.parts else run).total(1) == pytest.approx(math.exp(0.5), rel=1e-6)


def test_a_name_that_a_species_has_read_as_a_builtin_is_refused():
    with pytest.raises(fde.ModelError, match="already read 'pi'"):
        fde.Community({"x": fde.Population("pi", 0, "exp(-a)")}, params={"pi": 0.5})


def test_a_named_total_can_be_delayed():
    pop = fde.Population(0, "Q(t - 1)", "exp(-a)", params={"Q": "2*P"})
    assert pop.simulate((0, 1)).total(1) == pytest.approx(math.exp(-2), rel=1e-6)


def test_a_named_quantity_can_be_integrated():
    system = fde.System({"x": "-Integral(Q(t - s), (s, 0, 1))"}, {"Q": "x"})
    assert system.solve((0, 1), 1.0, rtol=1e-9)(1)[0] == pytest.approx(1 - math.sin(1), rel=1e-7)
