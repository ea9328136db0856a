"""The adaptive fit, the integral, the end of a tail and the search for breaks, against closed forms."""

import math

import numpy as np
import pytest
from scipy.special import erf, gamma, gammaincc

from fde.numerics.adapt import fit, integrate, integrate_rows
from fde.numerics.mesh import distinct, merged, refine
from fde.numerics.sampling import find_breaks, thorough_fit
from fde.numerics.tails import tail_end

INF = math.inf


def peak(centre, width):
    return lambda x: np.exp(-(((x - centre) / width) ** 2))


@pytest.mark.parametrize(
    ("function", "edges", "exact"),
    [
        (np.sin, [0, 100], 1 - math.cos(100)),
        (lambda x: (x < 2) + np.abs(x - math.e), [0, 4.001], 2 + (math.e**2 + (4.001 - math.e) ** 2) / 2),
        (lambda x: 1.0 * (x > 1e-4), [0, 1], 1 - 1e-4),  # a jump outside the nodes
        (lambda x: 1.0 * (x < 2020.3), [2020, 2021], 2020.3 - 2020),
        (lambda x: x**-0.9, [0, 1], 10),
        (np.log, [0, 1], -1),
        (lambda x: np.sqrt(1 - x), [0, 1], 2 / 3),
        (peak(3, 0.05), [0, 10], 0.05 * math.sqrt(math.pi)),
        (lambda x: 1e-200 * np.exp(-x), [0, 1], 1e-200 * (1 - 1 / math.e)),
        (lambda x: np.exp(-x), [0, INF], 1),
        (lambda x: np.exp(-1e8 * x), [0, INF], 1e-8),
        (lambda x: np.exp(-1e-8 * x), [0, INF], 1e8),
        (lambda x: np.exp(x) * np.exp(-2 * x), [0, INF], 1),  # NaN far out
        (lambda x: x**-0.5 * np.exp(-x), [0, INF], math.sqrt(math.pi)),
        (lambda x: x**-1.5, [1, INF], 2),
        (lambda x: (1 + x) ** -1.2, [0, INF], 5),
        (lambda x: np.exp(-x) * np.sin(5 * x), [0, 1, INF], 5 / 26),
        (peak(400, 10), [0, INF], 10 * math.sqrt(math.pi)),
        (np.zeros_like, [0, INF], 0),
        (np.exp, [1, 1], 0),
    ],
)
def test_an_integral_meets_its_tolerance(function, edges, exact):
    found = integrate(function, edges, 1e-12)
    assert abs(found.value - exact) <= 1e-11 * found.size + found.error
    assert found.relative_error < 1e-10


@pytest.mark.parametrize(
    ("function", "exact"),
    [
        (lambda x: np.abs(x - 1 / 3) ** -0.9, 10 * ((1 / 3) ** 0.1 + (2 / 3) ** 0.1)),  # a pole on no edge
        (lambda x: np.sin(1e7 * x), (1 - math.cos(1e7)) / 1e7),
    ],
)
def test_an_integral_that_misses_says_by_how_much(function, exact):
    found = integrate(function, [0, 1], 1e-12)
    assert 1e-9 < abs(found.value - exact) < 3 * found.error


@pytest.mark.parametrize("power", [0.6, 0.9, 0.99])
@pytest.mark.parametrize("pole", [0, 1.3, 2020])
def test_a_pole_on_an_edge_is_integrated(power, pole):
    def function(x):
        return np.abs(x - pole) ** -power * (1 + (x - pole))

    edges, exact = pole + np.array([-1.0, 0, 1]), 2 / (1 - power)
    found = integrate(function, edges, 1e-12)
    assert abs(found.value - exact) < 1e-11 * exact + 3 * found.error < 1e-2 * exact
    assert found.value == pytest.approx(exact, rel=1e-6 * max(pole, 1))
    assert fit(function, edges, 1e-12, close_poles=True).integrated()(edges[-1]) == pytest.approx(
        exact, rel=1e-6 * max(pole, 1)
    )


@pytest.mark.parametrize("function", [np.ones_like, np.exp, lambda x: 1 / (1 + x)])
def test_a_divergent_integral_is_nan(function):
    found = integrate(function, [0, INF], 1e-10)
    assert math.isnan(found.value)
    assert found.error == INF


def test_rows_have_their_own_edges_and_components():
    rates = np.linspace(-1, 5, 3000)
    edges = np.column_stack([np.zeros(3000), np.ones(3000), np.where(np.arange(3000) % 2, INF, 2)])

    def function(x, row):
        decay = np.exp(-rates[row] * x)
        return np.array([decay, 1e-30 * decay])

    exact = np.where(np.isinf(edges[:, 2]), np.where(rates > 0, 1, np.nan), -np.expm1(-2 * rates)) / rates
    np.testing.assert_allclose(integrate_rows(function, edges, 1e-12).value, [exact, 1e-30 * exact], 1e-11)


def test_a_fit_is_relative_down_to_its_floor():
    curve, x = fit(lambda x: np.exp(-x), np.array([0.0, 300]), 1e-10, 1e-40), np.linspace(0, 80, 999)
    np.testing.assert_allclose(curve(x), np.exp(-x), rtol=1e-8)
    np.testing.assert_allclose(curve.derivative(x), -np.exp(-x), rtol=1e-6)
    assert curve.complete
    assert curve.error == 0


@pytest.mark.parametrize(
    ("function", "primitive"),
    [
        (lambda x: 1.0 * (x > 1 / 3), lambda x: np.maximum(x - 1 / 3, 0)),
        (lambda x: x**-0.5, lambda x: 2 * np.sqrt(x)),
    ],
)
def test_a_fit_keeps_the_integral_across_a_jump_or_a_singularity(function, primitive):
    x = np.linspace(0, 1, 101)
    curve = fit(function, np.array([0.0, 1]), 1e-11)
    np.testing.assert_allclose(curve.integrated()(x), primitive(x), atol=1e-10)


def test_fewer_terms_give_a_mesh_for_a_lower_order():
    edges = fit(np.exp, np.array([0.0, 1]), 1e-6, terms=2).edges
    quadratic = np.diff(edges) ** 2 / 12  # that Legendre coefficient of exp, over its value
    assert 1e-6 / 5 < quadratic.min() <= quadratic.max() < 1.01e-6


def test_a_fit_that_runs_out_of_panels_says_so():
    curve = fit(lambda x: np.sin(1e6 * x), np.array([0.0, 1]), 1e-10, most=100)
    assert not curve.complete
    assert curve.error > 0.1


def test_a_thorough_fit_sees_a_peak_between_the_nodes():
    curve = thorough_fit(lambda x: 1 + peak(37.3, 0.02)(x), np.array([0.0, 100]), 1e-12, 1e-14)
    assert curve.integrated()(100.0) == pytest.approx(100 + 0.02 * math.sqrt(math.pi), rel=1e-12)


@pytest.mark.parametrize(
    ("function", "rest"),
    [
        (lambda x: np.exp(-x), lambda x: np.exp(-x)),
        (lambda x: np.exp(-1e6 * x), lambda x: np.exp(-1e6 * x)),
        (lambda x: x**9 * np.exp(-x) / gamma(10), lambda x: gammaincc(10, x)),
        (lambda x: (1 + x) ** -3.0, lambda x: (1 + x) ** -2.0),
        (peak(1000, 30), lambda x: (1 - erf((x - 1000) / 30)) / 2),
        (lambda x: np.array([1e9 * np.exp(-9 * x), np.exp(-x)]), lambda x: np.exp(-x)),
    ],
)
def test_a_tail_ends_where_the_rest_is_negligible(function, rest):
    end = tail_end(function, share=1e-10)
    assert rest(end) <= 1e-10 < rest(end / 3)


def test_a_tail_ends_at_a_break_and_never_before_one():
    assert tail_end(lambda x: 1.0 * (x < 2030.5), 2020, [2030.5]) == 2030.5
    assert tail_end(lambda x: np.exp(-x) + (x > 9000) * (x < 9001), 0, [9000, 9001]) == 9001
    assert tail_end(np.zeros_like, 3.0) == 3.0


def test_jumps_and_kinks_are_found_and_told_apart():
    found = find_breaks(
        lambda x: (x < 2) + np.abs(x - math.e) + np.sin(x) * (x > math.pi / 4), np.array([0.0, 4])
    )
    np.testing.assert_allclose(found.points, [math.pi / 4, 2, math.e], rtol=1e-9)
    assert found.points[1] == 2
    assert found.jumps.tolist() == [True, True, False]


def test_a_jump_is_found_at_zero_and_in_single_precision():
    assert find_breaks(np.sign, np.array([-1.0, 2])).points.tolist() == [0]
    found = find_breaks(lambda x: np.exp(x).astype(np.float32) + 1.0 * (x > 0.3), np.array([0.0, 1]))
    assert found.points.tolist() == [0.3]


def test_smooth_functions_and_known_edges_give_no_breaks():
    assert (
        find_breaks(lambda x: np.exp(-x * x) + np.sqrt(x) + (x > 1), np.array([0.0, 1, 50])).points.size == 0
    )


def test_noise_is_an_incomplete_search():
    random = np.random.default_rng(0)
    assert not find_breaks(lambda x: random.random(x.shape), np.array([0.0, 1]), most=500).complete


def test_points_that_differ_by_rounding_are_one():
    assert merged([0.3, INF, 1], [0.1 + 0.2, INF]).tolist() == [0.3, 1, INF]
    assert distinct([-1, 0.5, 0.5001, 1 - 1e-15, 2], 0, 1, gap=0.01).tolist() == [0, 0.5, 1]


def test_a_mesh_is_refined_within_its_budget():
    edges, enough = refine(np.array([0.0, 1]), lambda edges: (np.diff(edges) > 0.3) / 2, 10)
    assert (edges.tolist(), enough) == ([0, 0.25, 0.5, 0.75, 1], True)
    assert not refine(np.array([0.0, 1]), lambda edges: np.full(edges.size - 1, 0.5), 10)[1]
