"""Zeros in a rectangle, for functions whose zeros are known."""

import numpy as np
import pytest
from scipy.special import lambertw

from fde.numerics.contours import Box, Unresolved, follow, newton


def with_zeros(*zeros):
    def log(z):
        with np.errstate(divide="ignore"):
            return sum(np.log(z - zero) for zero in zeros)

    return log


def delayed(z):
    """z + exp(-z), whose zeros are the values of Lambert's W at -1."""
    with np.errstate(divide="ignore"):
        return np.log(z + np.exp(-z))


def located(log, box):
    """The zeros on and above the real axis."""
    zeros = box.zeros(log, 1.0)
    if zeros is not None:
        return zeros
    parts = box.split(log, 1.0, upright=box.right - box.left == box.size)
    return [z for part in parts for z in located(log, part)]


def test_the_phase_is_followed_through_many_turns():
    _, change = follow(lambda z: np.log(np.exp(-50 * z)), [1, 0, 10j], 1 / 50)
    assert change.sum() == pytest.approx(50 - 500j)


@pytest.mark.parametrize(
    ("edges", "count", "total"), [((-2, 3, -4, 4), 3, 0.5), ((-2, 3, 1, 4), 1, -0.5 + 2j)]
)
def test_a_box_counts_and_sums_its_zeros(edges, count, total):
    box = Box.around(with_zeros(1.5, -0.5 + 2j, -0.5 - 2j, 7), *edges, np.inf)
    assert box.count == count and box.total == pytest.approx(total, abs=0.05)


@pytest.mark.parametrize(("real", "count"), [(1e-9, 2), (-1e-9, 0)])
def test_a_zero_beside_an_edge_is_on_the_right_side_of_it(real, count):
    assert Box.around(with_zeros(real + 0.7j, real - 0.7j), 0, 1, -2, 2, np.inf).count == count


@pytest.mark.parametrize(
    "log",
    [with_zeros(0.7j, -0.7j), lambda z: -np.log(z - 0.5), lambda z: z * np.nan],
    ids=["a zero on an edge", "a pole inside", "not finite"],
)
def test_what_cannot_be_counted_is_refused(log):
    with pytest.raises(Unresolved):
        Box.around(log, 0, 1, -2, 2, np.inf)


def test_every_zero_of_a_delay_equation_is_found():
    box = Box.around(delayed, -6, 1, -100, 100, 1.0)
    exact = lambertw(-1, np.arange(16))
    assert box.count == 32
    np.testing.assert_allclose(sorted(located(delayed, box), key=np.imag), exact, rtol=1e-12)


@pytest.mark.parametrize("zeros", [[0.3, 0.3], [0.3, 0.3, 0.3], [0.3, 0.300001]])
def test_a_multiple_zero_is_told_from_close_ones(zeros):
    log = with_zeros(*zeros)
    found = located(log, Box.around(log, -1, 1, -1, 1, np.inf))
    np.testing.assert_allclose(np.sort(found), zeros, rtol=1e-11)


def test_newton_gives_nan_beyond_its_reach():
    near, far = newton(with_zeros(1j, -1j), np.array([0.1 + 0.9j, 5 + 5j]), 1.0, 1.0)
    assert near == pytest.approx(1j, abs=1e-13) and np.isnan(far)
