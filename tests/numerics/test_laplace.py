"""The Laplace transform, against closed forms."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import erf, exp1, gamma

from fde import AccuracyWarning
from fde.numerics.adapt import fit
from fde.numerics.laplace import CurveTransform, Transform

Z = np.array([0.3, 1 + 2j, 0.5 + 40j, 0.2 + 3e3j])


def peak(width, centre):
    def exact(z):
        return width * math.sqrt(math.pi) * np.exp((width * z / 2) ** 2 - centre * z)

    return lambda s: np.exp(-(((s - centre) / width) ** 2)), exact


CASES = {
    "hidden jump": (lambda s: 1.0 * (s < np.e), lambda z: -np.expm1(-np.e * z) / z, [0, 5]),
    "jump that ends a tail": (lambda s: 1.0 * (s < np.e), lambda z: -np.expm1(-np.e * z) / z, [0, np.inf]),
    "kink": (lambda s: np.maximum(0.7 - s, 0), lambda z: (np.expm1(-0.7 * z) + 0.7 * z) / z**2, [0, 2]),
    "singularity": (lambda s: s**-0.5, lambda z: np.sqrt(np.pi / z) * erf(np.sqrt(z)), [0, 1]),
    "strong singularity": (
        lambda s: s**-0.9 * np.exp(-s),
        lambda z: gamma(0.1) / (z + 1) ** 0.1,
        [0, np.inf],
    ),
    "peak between the nodes": (*peak(2e-3, 3.3), [0, 10]),
    "far peak": (*peak(0.5, 30), [0, np.inf]),
    "algebraic tail": (lambda s: 1 / (1 + s), lambda z: np.exp(z) * exp1(z), [0, np.inf]),
    "oscillating tail": (np.cos, lambda z: z / (z**2 + 1), [0, np.inf]),
}


@pytest.mark.parametrize("name", CASES)
def test_values_and_bounds(name):
    function, exact, edges = CASES[name]
    transform, expected = Transform(function, edges), exact(Z)
    assert_allclose(transform(Z), expected, rtol=1e-9, atol=1e-10 * abs(expected[0]))
    assert transform.error < 1e-9
    for z, value in zip(Z, expected, strict=True):
        assert abs(value) <= transform.bound(z.real, abs(z)) < math.inf


@pytest.mark.parametrize(
    ("function", "essential"),
    [
        (lambda s: np.exp(-2 * s), -2),
        (lambda s: np.exp(s / 2), 0.5),
        (lambda s: (1 + s) ** -3.0, 0),
        (lambda s: np.exp(-(s**2)), -math.inf),
    ],
)
def test_a_tail_gives_its_rate(function, essential):
    transform = Transform(function, [0, np.inf])
    assert transform.essential == pytest.approx(essential)
    assert essential == -math.inf or transform.bound(essential - 0.1, 1.0) == math.inf


def test_a_tail_is_followed_to_the_left_of_the_axis():
    assert Transform(lambda s: np.exp(-2 * s), [0, np.inf])([-1.8])[0] == pytest.approx(5, rel=1e-10)


def test_noise_in_the_values_is_no_roughness():
    transform = Transform(lambda s: np.exp(-s).round(10), [0, 1])
    assert_allclose(transform(Z), -np.expm1(-Z - 1) / (Z + 1), atol=1e-9)


@pytest.mark.parametrize(
    ("function", "integral"),
    [(lambda s: (1 - s) ** -0.8, 5), (lambda s: np.sin(1e6 * s) ** 2, 0.5 - math.sin(2e6) / 4e6)],
)
def test_what_cannot_be_resolved_is_reported(function, integral):
    with pytest.warns(AccuracyWarning, match="too rough"):
        transform = Transform(function, [0, 1])
    assert abs(transform([0])[0] / integral - 1) < 100 * transform.error


def test_each_component_of_a_curve():
    transform = CurveTransform(fit(lambda s: np.array([[s**0, np.exp(-s)]]), np.array([0.0, 3.0]), 1e-13))
    rates = Z[:, None, None] + [[0, 1]]
    assert_allclose(transform(Z), -np.expm1(-3 * rates) / rates, rtol=1e-10)
