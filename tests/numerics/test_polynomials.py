"""Gauss rules and piecewise polynomials."""

import pickle

import numpy as np
import pytest

from fde.numerics.gauss import rule
from fde.numerics.piecewise import Piecewise, join


@pytest.mark.parametrize("order", [2, 5, 16, 24])
def test_a_rule_is_exact_for_polynomials(order):
    gauss, degree = rule(order), order - 1
    values, x = gauss.nodes**degree, np.array([0, 0.3, gauss.nodes[1], 1])
    highest = gauss.integrate(lambda x: x ** (2 * order - 1), np.array([0.0]), np.array([2.0]))
    np.testing.assert_allclose(highest, 4**order / (2 * order), rtol=1e-13)
    np.testing.assert_allclose(gauss.basis(x) @ values, x**degree, atol=1e-13)
    np.testing.assert_allclose([gauss.start @ values, gauss.end @ values], [0, 1], atol=1e-13)
    np.testing.assert_allclose(gauss.integral @ values, gauss.nodes**order / order, atol=1e-14)


def test_the_galerkin_step_is_accurate_for_slow_decay_and_damps_fast_decay():
    gauss = rule(8)
    slow, fast = (gauss.end @ np.linalg.solve(np.eye(8) + k * gauss.galerkin, np.ones(8)) for k in (1, 1e9))
    assert slow == pytest.approx(np.exp(-1), rel=1e-13)
    assert abs(fast) < 1e-7


def parabola_and_line():
    """x**2 and -x on [0, 2], and then the constants 7 and 8 up to 3."""
    powers = np.array([[[1, 7], [-1, 8]], [[2, 0], [-1, 0]], [[1, 0], [0, 0]]], float)
    return Piecewise(np.array([0.0, 2, 3]), powers)


def test_pieces_are_continuous_from_the_right_and_keep_their_end_values():
    pieces = pickle.loads(pickle.dumps(parabola_and_line()))
    assert pieces([-1, 1.5, 2, 9]).tolist() == [[0, 2.25, 7, 7], [0, -1.5, 8, 8]]
    assert pieces.derivative(1.5).tolist() == [3, -1]
    assert pieces.select([1])(1.5).tolist() == [-1.5]


def test_a_joined_part_cuts_the_one_before_it_short():
    later = Piecewise(np.array([1.0, 5]), np.array([[[3.0], [-4.0]]]), floor=np.array([-np.inf, -0.25]))
    both = join([parabola_and_line(), later])
    assert both([0.2, 0.5, 1, 4]).round(12).tolist() == [[0.04, 0.25, 3, 3], [-0.2, -0.25, -0.25, -0.25]]
