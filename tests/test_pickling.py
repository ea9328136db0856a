"""Models and results come back from `pickle` whole."""

import copy
import pickle

import numpy as np
import pytest

import fde


def again(item):
    return pickle.loads(pickle.dumps(item))


@pytest.mark.parametrize("method", ["characteristics", "fde", "reduced"])
def test_a_run(method):
    run = fde.Population(0.5, 0.3, lambda a: np.exp(-a), "exp(-a)").simulate((0, 1), method=method)
    run.count(1, (0.2, 0.5))
    for twin in (again(run), copy.deepcopy(run)):
        assert twin.total(1) == pytest.approx(6 * np.exp(0.2) - 5, rel=1e-6)
        assert twin.to_frame([0.3]).equals(run.to_frame([0.3]))
        assert twin.density(0.4, 0.7) == run.density(0.4, 0.7)


def test_a_run_on_the_lattice():
    run = fde.Pairs("harmonic", 1, 2, fertility=1, mortality=0.2, initial="1.0*(a < 2)").simulate((0, 1))
    assert again(run)["pairs"].total(0.7) == run["pairs"].total(0.7)


def test_a_function_that_is_no_formula():
    table = {0: 0.3}
    pop = fde.Population(0.5, lambda a: table[int(a) * 0], "exp(-a)", max_age=60)
    assert again(pop).simulate((0, 1)).total(1) == pytest.approx(np.exp(0.2), rel=1e-6)


def test_a_failed_run_keeps_its_part():
    with pytest.raises(fde.SolverError) as caught:
        fde.Population("P", 0, "exp(-a)").simulate((0, 2))
    error = again(caught.value)
    assert (str(error), error.time) == (str(caught.value), caught.value.time)
    assert error.solution.total(0.5) == pytest.approx(2, rel=1e-4)


@pytest.mark.parametrize(
    "solve",
    [
        lambda: fde.System({"x": "-pi/2*x(t - 1)"}).solve((0, 3), "cos(pi*t/2)"),
        lambda: fde.solve_dde(
            lambda t, y, past: -np.pi / 2 * past(t - 1), (0, 3), lambda t: np.cos(np.pi * t / 2)
        ),
        lambda: fde.Renewal({"x": "-pi/4*Integral(x(t - s), (s, 1, 3))"}).solve((0, 3), "cos(pi*t/2)"),
    ],
)
def test_a_solution_with_its_history(solve):
    t = np.array([-0.5, 0.5, 2.5])
    np.testing.assert_allclose(again(solve())(t)[0], np.cos(np.pi * t / 2), atol=1e-4)
