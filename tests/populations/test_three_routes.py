"""Rates drawn from the whole reducible family give one answer by all three routes."""

import numpy as np
import pytest

import fde


def term(rng):
    """A non-negative exponential polynomial that decays."""
    power, decay, frequency = rng.integers(0, 3), rng.uniform(0.2, 1.5), rng.uniform(0.5, 4)
    wave = rng.choice(["1", f"(1 + sin({frequency:.3f}*a + 1))", f"cos({frequency:.3f}*a)**2"])
    return f"{rng.uniform(0.1, 1.2):.3f}*a**{power}*exp(-{decay:.3f}*a)*{wave}"


def piecewise(rng, draw):
    ages = np.cumsum(rng.uniform(0.5, 2, rng.integers(0, 3)))
    pieces = [f"({draw()}, a < {age:.3f})" for age in ages]
    return f"Piecewise({', '.join([*pieces, f'({draw()}, True)'])})"


def population(rng):
    fertility = piecewise(rng, lambda: rng.choice(["0", "0.4", term(rng), f"{term(rng)} + {term(rng)}"]))
    arguments = {"fertility": f"0.2*exp(-a) + {fertility}"}
    if rng.random() < 0.6:
        arguments["mortality"] = piecewise(rng, lambda: f"{rng.uniform(0.05, 0.6):.3f}")
    else:
        k, age = rng.uniform(0.3, 0.9), rng.uniform(0.5, 3)
        smooth = rng.choice([f"(1 + {k / 2:.3f}*a)*exp(-{k:.3f}*a)", f"(exp(-{k:.3f}*a) + exp(-0.2*a))/2"])
        arguments["survival"] = f"{smooth}*Piecewise((1, a < {age:.3f}), ({rng.choice([1, 0.7])}, True))"
    if rng.random() < 0.5:
        arguments["max_age"] = round(rng.uniform(3, 7), 2)
    if rng.random() < 0.7:
        when = rng.choice(["1", "(1 + sin(2*t))", "t*exp(-0.3*t)", "Heaviside(t - 1.3)"])
        arguments["migration"] = f"{piecewise(rng, lambda: term(rng))}*{when}"
    if rng.random() < 0.7:
        arguments["initial"] = f"exp(-a) + {piecewise(rng, lambda: term(rng))}"
    else:
        arguments["past_births"] = "exp(0.1*t)*(2 + cos(t))"
    return fde.Population(**arguments)


@pytest.mark.parametrize("seed", range(10))
def test_the_routes_agree(seed):
    model, t = population(np.random.default_rng(seed)), np.linspace(0, 10, 23)
    first, *others = (
        model.simulate((0, 10), method=x, rtol=1e-7) for x in ("reduced", "fde", "characteristics")
    )
    for other in others:
        for query in ("births", "total", "natives", "migrants"):
            expected = getattr(other, query)(t)
            np.testing.assert_allclose(getattr(first, query)(t), expected, 1e-6, 1e-10, err_msg=other.method)
        np.testing.assert_allclose(first.count(t, (0.5, 2.5)), other.count(t, (0.5, 2.5)), 1e-6)
