"""Dense output is one type for every solver, and solutions can be selected from and joined."""

import pickle

import numpy as np
import pytest

import fde
from fde.numerics.piecewise import Piecewise
from fde.solvers.solution import joined, selected


def circle(t):
    return np.array([np.sin(t), np.cos(t)])


def by_formulas(span, history, **options):
    return fde.System({"x": "-x(t - pi/2)", "y": "-x"}).solve(
        span, history, rtol=1e-10, atol=1e-12, **options
    )


def by_function(span, history, **options):
    def fun(t, y, past):
        return [-past(t - np.pi / 2)[0], -y[0]]

    return fde.solve_dde(fun, span, history, rtol=1e-10, atol=1e-12, **options)


SOLVERS = pytest.mark.parametrize("solve", [by_formulas, by_function])


@SOLVERS
def test_dense_output_is_a_piecewise_polynomial(solve):
    dense, t = solve((0, 4), circle)._dense, np.linspace(0, 4, 12).reshape(3, 4)
    for form in dense, Piecewise(dense.edges, dense.powers, dense.lengths):
        assert form(t) == pytest.approx(circle(t), abs=1e-8)
        assert form.derivative(t) == pytest.approx(circle(t + np.pi / 2), abs=1e-7)
        assert form(9.0) == pytest.approx(circle(4.0), abs=1e-8)


@SOLVERS
def test_selected_components_keep_their_history(solve):
    cosine, t = selected(solve((0, 4), circle), slice(1, 2)), np.linspace(-1, 4, 21)
    assert pickle.loads(pickle.dumps(cosine))(t)[0] == pytest.approx(np.cos(t), abs=1e-8)
    assert cosine.derivative(t)[0] == pytest.approx(-np.sin(t), abs=1e-7)


@SOLVERS
def test_joined_solutions_are_one_run(solve):
    def event(t, y, past):
        return y[1]

    first = solve((0, 2), circle, events=event)
    whole, t = joined([first, solve((2, 6), first, events=event)]), np.linspace(-1, 6, 30)
    assert whole(t) == pytest.approx(circle(t), abs=1e-8)
    assert whole.t_events[0] == pytest.approx([np.pi / 2, 3 * np.pi / 2])
    assert whole.stats["steps"] == whole.t.size - 1
