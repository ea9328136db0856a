"""Equations, what is derived from them, and their solutions still work after `pickle`."""

import pickle

import numpy as np
import pytest

import fde

TIGHT = {"rtol": 1e-9, "atol": 1e-12}


def again(item):
    return pickle.loads(pickle.dumps(item))


def chain():
    # The kernel's transform at i is 1/(1 + i)**2 = -i/2, so cos(t) is a solution.
    return fde.System(
        {"x": "-g*Integral(k(s)*x(t - s), (s, 0, oo))"}, {"g": 2, "k": lambda s: s * np.exp(-s)}
    )


def window():
    # The forcing is what cos(t) lacks of its integral over the last two units of time.
    forcing = "cos(t) - g*(sin(t) - sin(t - 2))"
    return fde.Renewal({"x": f"{forcing} + g*Integral(x(t - s), (s, 0, 2))"}, {"g": 0.2})


MODELS = {
    "system": chain,
    "reduced system": lambda: chain().reduce(),
    "renewal": window,
    "retarded form": lambda: window().to_fde(),
    "reduced renewal": lambda: window().reduce(),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_model_and_its_solution(name):
    model = MODELS[name]()
    twin = again(model)
    assert (type(twin), str(twin), twin.params) == (type(model), str(model), model.params)
    first = again(twin.solve((0, 3), "cos(t)", **TIGHT))
    times = np.array([-1, 0.5, 3])
    np.testing.assert_allclose(first(times)[0], np.cos(times), atol=1e-7)
    assert again(twin).solve((3, 6), first, **TIGHT)(6)[0] == pytest.approx(np.cos(6), abs=1e-6)


def test_a_long_run_that_was_reduced_unasked():
    solution = again(chain().solve((0, 600), lambda t: np.cos(t), **TIGHT))
    assert solution.stats["reduced"]
    assert solution.names == ("x",)
    assert solution.derivative(500.0) == pytest.approx([-np.sin(500)], abs=1e-5)
