"""The population classes: their arguments, their errors, and what is known before a run."""

import cloudpickle
import numpy as np
import pandas as pd
import pytest
import sympy as sp

import fde
from fde import Community, Pairs, Patches, Population
from fde.formulas import Table

DECAY = "exp(-a)"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"mortality": -1}, "mortality is negative"),
        ({"mortality": "1 - a", "max_age": 3}, "mortality.* is negative"),
        ({"mortality": "2 - a"}, "mortality.* is negative"),
        ({"fertility": "1 - P", "initial": "2*exp(-a)"}, "fertility.* is negative"),
        ({"fertility": "b", "params": {"b": -1}}, "fertility.* is negative"),
        ({"fertility": float("nan")}, "fertility is NaN"),
        ({"fertility": "sqrt(1 - a)"}, "fertility.* is NaN"),
        ({"initial": "exp(-a)*cos(a)"}, "initial density"),
        ({"initial": 1}, "no finite integral"),
        ({"migration": 1}, "no finite integral"),
        ({"survival": "exp(a)"}, "survival rises"),
        ({"survival": "exp(-a)/2"}, "survival must be 1"),
        ({"survival": DECAY, "mortality": 1}, "not both"),
        ({"past_births": 1}, "not both"),
        ({"fertility": "bta"}, "unknown name 'bta'"),
        ({"fertility": "P_north"}, "P_north is the total of no"),
        ({"fertility": "duration"}, "cannot depend on 'duration'"),
        ({"mortality": "P(t + 1)"}, "into the future"),
        ({"mortality": "P(t - tau)", "params": {"tau": -1}}, "into the future"),
        ({"max_age": 0}, "max_age must be positive"),
        ({"mortality": {"female": 1, "male": 1}}, "sex_ratio"),
        ({"params": {"a": 1}}, "already means"),
        ({"past": {"Q": 1}}, "no total 'Q'"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(fde.ModelError, match=message):
        Population(**{"initial": DECAY, **arguments}).simulate((0, 2))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"t_span": (2, 0)}, "reversed"),
        ({"t_span": 2}, "two numbers"),
        ({"t_span": (0, 1), "method": "characteristic"}, "Did you mean 'characteristics'"),
        ({"t_span": (0, 1), "rtol": 0}, "rtol"),
        ({"t_span": (0, 1), "params": {"c": 1}}, "no parameter 'c'"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(fde.ModelError, match=message):
        Population("b", 1, DECAY, params={"b": 1}).simulate(**options)


def test_unknown_species_and_patches_are_named():
    with pytest.raises(fde.ModelError, match="no species 'wolf'"):
        Community({"hare": Population(1, "P_wolf")})
    with pytest.raises(fde.ModelError, match=r"no patch 'nroth'.*'north'"):
        Patches({"north": Population(), "south": Population()}, {("south", "nroth"): 1})
    with pytest.raises(fde.ModelError, match="harmonic"):
        Pairs("same-age", mortality={"female": 1, "male": 2})


def test_queries_check_their_arguments_and_keep_their_shapes():
    run = Population(1, 1, DECAY).simulate((0, 2))
    assert isinstance(run.total(1), float)
    assert run.total([]).shape == (0,)
    assert run.density(np.ones((3, 1)), [0, 1]).shape == (3, 2)
    assert list(run.to_frame([0, 1])) == [
        "time",
        "total",
        "births",
        "deaths",
        "net_migration",
        "natives",
        "migrants",
    ]
    for query, message in [
        (lambda: run.total(3), "outside the run"),
        (lambda: run.density(-1, 1), "negative"),
        (lambda: run.count(1, ages=(2, 1)), "must rise"),
        (lambda: run["north"], "no part"),
    ]:
        with pytest.raises(fde.ModelError, match=message):
            query()


def test_every_kind_of_formula_gives_the_same_run():
    a = sp.Symbol("a", positive=True)
    forms = [
        "0.8*Heaviside(2 - a)",
        sp.Piecewise((0.8, a < 2), (0, True)),
        lambda a: 0.8 if a < 2 else 0,
        Table([0, 2], [0.8]),
    ]
    for fertility in forms:
        pop = cloudpickle.loads(
            cloudpickle.dumps(Population(fertility, 0.2, DECAY, "0.1*exp(-a)*(1 + sin(t))", 5))
        )
        assert pop.simulate((0, 6)).births(6) == pytest.approx(6.74610158, rel=1e-6)


def test_two_sexes():
    run = Population(1, {"female": 0.1, "male": 0.3}, DECAY, sex_ratio=1.5).simulate((0, 2))
    assert run["female"].total(2) == pytest.approx(0.5 * np.exp(0.6))
    assert run["male"].total(2) == pytest.approx(0.5 * np.exp(0.6))  # m' = 0.6 f - 0.3 m holds with m = f
    assert run.births(0) == pytest.approx(0.5)


def test_each_species_keeps_its_own_parameters():
    species = {name: Population("b", "d", DECAY, params={"b": b}) for name, b in (("x", 1), ("y", 2))}
    model = Community(species, params={"d": 0.5})
    run = model.simulate((0, 1))
    assert [run["x"].total(1), run["y"].total(1)] == pytest.approx(np.exp([0.5, 1.5]))
    assert model.simulate((0, 1), params={"b_y": 0.5})["y"].total(1) == pytest.approx(1)


def test_compatibility():
    smooth = Population("exp(1)", "1/(1 - a) + P", "(1 - a)*exp(1 - a)/2", max_age=1).compatibility()
    assert smooth.continuous
    assert smooth.smooth
    jump = Population(2, 0.5, DECAY).compatibility()
    assert not jump.continuous
    assert (jump.density, jump.births) == pytest.approx((1, 2))
    # Births 2 A with A = 1/2 and A' = (2 - 1 - 0.5) A, so the newborn's slope is -0.5 - 0.5.
    assert Population("2*exp(-a)", 0.5, DECAY).compatibility().smooth
    kink = Population(1, 0.5, "(1 + a)*exp(-a)*4/3 - exp(-2*a)*4/3 + 2*exp(-3*a)*3/2").compatibility()
    assert kink.continuous
    assert not kink.smooth


def test_growth_bound():
    bound = Population("6*a**2*exp(-a - P)", "0.2 + 0.1*P", DECAY).growth_bound()
    assert bound.rate == pytest.approx(24 * np.exp(-2) - 0.2)
    assert Population("P", 0, DECAY).growth_bound().rate == np.inf
    assert Population(0.5, 0.3, DECAY, "0.4*exp(-2*a)").growth_bound().total(3) == pytest.approx(
        2 * np.exp(0.6) - 1
    )


def test_a_table_of_one_sex_is_not_taken_for_both():
    women = pd.DataFrame({"age": [0, 1, 2], "female": [0.1, 0.2, 0.3]})
    people, deaths = (
        fde.read_table(women.assign(female=1000), "population"),
        fde.read_table(women, "mortality"),
    )
    with pytest.raises(fde.ModelError, match="holds only females"):
        Population(initial=people, sex_ratio=1.05)
    with pytest.warns(UserWarning, match="females alone serves for the males"):
        Population(mortality=deaths, sex_ratio=1.05)
