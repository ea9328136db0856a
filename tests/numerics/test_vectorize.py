"""A function is called on whole arrays only if that gives what single calls give."""

import math

import numpy as np
import pytest

from fde.numerics.vectorize import ArrayCalls


@pytest.mark.parametrize(
    ("function", "takes_arrays"),
    [
        (np.sin, True),
        (lambda x: [np.sin(x), x], True),
        (lambda x: np.where(abs(x - 0.33) < 0.01, 1.0, 0.0), True),
        (math.sin, False),
        (lambda x: x / np.max(np.abs(x) + 1), False),
        (lambda x: 2.0, False),
    ],
)
def test_values_are_those_of_single_calls(function, takes_arrays):
    counts, calls, x = [], ArrayCalls(), np.linspace(0, 1, 101)

    def one_by_one(points):
        counts.append(points.size)
        return np.array([function(point) for point in points.tolist()]).T

    for _ in range(2):
        assert calls.values(function, one_by_one, x) == pytest.approx(np.array([function(u) for u in x]).T)
    assert (max(counts) < x.size) == takes_arrays
