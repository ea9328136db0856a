"""Fits to data made by closed forms, or by another solver."""

import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.optimize import curve_fit

import fde

TIMES = np.linspace(0, 4, 41)


def noise(size, deviation):
    return np.random.default_rng(7).normal(0, deviation, size)


@pytest.mark.parametrize("tau", [15, 21])
def test_mackey_glass_from_noisy_data(tau):
    def fun(t, y, past):
        return 0.2 * past(t - 17) / (1 + past(t - 17) ** 10) - 0.1 * y

    times = np.arange(1.0, 301)
    data = fde.solve_dde(fun, (0, 300), 1.2, delays=[17], rtol=1e-8)(times)[0] + noise(300, 0.02)
    system = fde.System({"x": "beta*x(t - tau)/(1 + x(t - tau)**10) - gamma*x"})
    guess = {"tau": tau, "beta": 0.25, "gamma": 0.08}
    result = fde.fit(system, times, {"x": data}, guess=guess, t_span=(0, 300), history=1.2)
    for name, true in {"tau": 17, "beta": 0.2, "gamma": 0.1}.items():
        assert abs(result.params[name] - true) < 3 * result.errors[name] < 0.02 * true


@pytest.mark.parametrize("sigma", [None, 0.01 * (1 + TIMES)])
def test_estimates_and_errors_are_those_of_the_closed_form(sigma):
    data = 3 * np.exp(-0.7 * TIMES) + noise(41, 0.02)
    data[5] = np.nan
    kept = ~np.isnan(data)
    weights = {} if sigma is None else {"sigma": sigma[kept], "absolute_sigma": True}
    expected, covariance = curve_fit(lambda t, k, x0: x0 * np.exp(-k * t), TIMES[kept], data[kept], **weights)
    result = fde.fit(
        fde.System({"x": "-k*x"}), TIMES, {"x": data}, {"k": 1, "x0": 1}, history="x0", sigma=sigma
    )
    np.testing.assert_allclose(result.to_frame()["value"], expected, rtol=1e-6)
    np.testing.assert_allclose(result.covariance, covariance, rtol=1e-4)


def test_a_failed_trial_does_not_end_the_fit():
    """x' = k x² blows up before the last time for k >= 1/4."""
    result = fde.fit(
        fde.System({"x": "k*x**2"}), TIMES, {"x": 1 / (1 - 0.24 * TIMES)}, {"k": 0.15}, history=1
    )
    assert result.failures > 0 and result.params["k"] == pytest.approx(0.24, rel=1e-6)


def test_a_failed_guess_is_mended_on_the_early_data():
    result = fde.fit(fde.System({"x": "k*x**2"}), TIMES, {"x": 1 / (1 - 0.2 * TIMES)}, {"k": 0.5}, history=1)
    assert result.params["k"] == pytest.approx(0.2, rel=1e-6)


def test_bounds_hold():
    result = fde.fit(
        fde.System({"x": "-k*x"}), TIMES, {"x": np.exp(-TIMES)}, {"k": 0.2}, history=1, bounds={"k": (0, 0.5)}
    )
    assert result.params["k"] == pytest.approx(0.5)


def test_parameters_that_the_data_leave_open():
    with pytest.warns(UserWarning, match="do not determine p, q"):
        result = fde.fit(
            fde.System({"x": "-p*q*x"}), TIMES, {"x": np.exp(-TIMES)}, {"p": 2, "q": 1}, history=1
        )
    assert result.errors == {"p": np.inf, "q": np.inf}


def test_renewal_equation():
    renewal = fde.Renewal({"x": "exp(-t) + Integral(c*s*exp(-s)*x(t - s), (s, 0, t))"})
    data = np.exp(-TIMES) * np.cosh(np.sqrt(2) * TIMES)
    assert fde.fit(renewal, TIMES, {"x": data}, {"c": 1}).params["c"] == pytest.approx(2, rel=1e-6)


def test_population():
    population = fde.Population(fertility="b", mortality="m", initial="exp(-a)")
    data = {"total": np.exp(0.2 * TIMES), "births": 0.5 * np.exp(0.2 * TIMES)}
    result = fde.fit(population, TIMES, data, {"b": 0.3, "m": 0.4})
    assert result.params == pytest.approx({"b": 0.5, "m": 0.3}, rel=1e-6)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"data": {"y": TIMES}}, "no variable 'y'"),
        ({"data": {"x": [1, 2]}}, "2 values for 41 times"),
        ({"guess": {"c": 1}}, "no parameter 'c'"),
        ({"guess": {}}, "at least one"),
        ({"bounds": {"k": (2, 3)}}, "outside its bounds"),
        ({"t_span": (0, 1)}, "outside t_span"),
        ({"sigma": 0}, "positive"),
    ],
)
def test_plain_refusals(change, message):
    arguments = {"times": TIMES, "data": {"x": TIMES}, "guess": {"k": 1}, "history": 1} | change
    with pytest.raises(fde.ModelError, match=message):
        fde.fit(fde.System({"x": "-k*x"}), **arguments)


def decay(rate, **options):
    return fde.fit(
        fde.System({"x": "-k*x"}), TIMES, {"x": np.exp(-rate * TIMES)}, {"k": 1}, history=1, **options
    )


def test_fits_on_threads_leave_the_warning_filters():
    decay(0.5)  # libraries add filters as they are imported
    before, rates = (list(warnings.filters), warnings.showwarning), np.linspace(0.2, 0.9, 8)
    with ThreadPoolExecutor(4) as pool:
        assert [result.params["k"] for result in pool.map(decay, rates)] == pytest.approx(rates, rel=1e-6)
    assert (warnings.filters, warnings.showwarning) == before


def test_ctrl_c_in_compiled_code_stops_a_fit():
    def interrupted(solution, times):
        raise SystemError("returned a result with an exception set") from KeyboardInterrupt()

    with pytest.raises(KeyboardInterrupt):
        decay(0.5, observe={"x": interrupted})


def test_a_fit_survives_pickle():
    result = pickle.loads(pickle.dumps(decay(0.5)))
    assert result.params == pytest.approx({"k": 0.5}) and result.solution(2) == pytest.approx(np.exp(-1))
