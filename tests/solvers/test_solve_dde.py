"""The options of solve_dde, its failures, and ddeint."""

import math
import pickle

import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp
from scipy.special import lambertw

import fde

TIGHT = {"rtol": 1e-8, "atol": 1e-11}
METHODS = ["auto", "RK45", "Radau", "BDF", "LSODA"]


def decay(t, y, past):
    return -past(t - 1)


def fundamental(t, tau=1.0):
    """The solution of y' = -y(t - tau) from a unit impulse at 0."""
    return sum((-1) ** k * (t - k * tau) ** k / math.factorial(k) for k in range(40) if t >= k * tau)


def event(function, **attributes):
    function.__dict__.update(attributes)
    return function


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("tau", [0.0, 1e-6, 0.02])
def test_delays_shorter_than_the_step(method, tau):
    root = lambertw(-tau).real / tau if tau else -1
    sol = fde.solve_dde(
        lambda t, y, past: -past(t - tau), (0, 5), lambda t: np.exp(root * t), delays=tau, method=method
    )
    assert sol.y[0] == pytest.approx(np.exp(root * sol.t), rel=1e-5)
    assert sol.stats["steps"] < 300


def test_auto_copes_with_stiffness_at_a_tight_tolerance():
    def fun(t, y, past):
        return -1e4 * (y - math.sin(t)) + math.cos(t) + past(t - 1) - math.sin(t - 1)

    sol = fde.solve_dde(fun, (0, 3), np.sin, rtol=1e-10, atol=1e-12)
    assert sol.y[0] == pytest.approx(np.sin(sol.t), abs=1e-9)
    assert sol.stats["steps"] < 3000


def test_compiled_names_select_their_counterparts():
    stats = fde.solve_dde(decay, (0, 2), 1, method="radau9").stats
    assert (stats["requested"], stats["method"]) == ("radau9", "Radau")


def test_stiffness_through_a_short_delay():
    def fun(t, y, past):
        return -1e4 * (past(t - 1e-6) - math.sin(t - 1e-6)) + math.cos(t)

    sol = fde.solve_dde(fun, (0, 10), np.sin, delays=[1e-6])
    assert sol.y[0] == pytest.approx(np.sin(sol.t), abs=1e-5)
    assert sol.stats["steps"] < 2000


@pytest.mark.parametrize("method", METHODS)
def test_impulses_are_right_on_both_sides(method):
    impulses = {0: 1.0, 0.7: 2.0, 2.0: lambda t, y: y - 0.5}
    sol = fde.solve_dde(decay, (0, 5), 0, delays=[1], impulses=impulses, method=method)
    t = [0, 0.7 - 1e-9, 0.7, 1.7, 2 - 1e-9, 2, 3.3, 5]
    exact = [fundamental(s) + 2 * fundamental(s - 0.7) - 0.5 * fundamental(s - 2) for s in t]
    assert sol(t)[0] == pytest.approx(exact, abs=1e-5)


@pytest.mark.parametrize("jumps", [(), (-0.3, 2.5)])
def test_jumps_in_the_history_and_the_model(jumps):
    sol = fde.solve_dde(
        lambda t, y, past: -past(t - 1) + (t > 2.5),
        (0, 4),
        lambda t: float(t > -0.3),
        delays=1,
        jumps=jumps,
        **TIGHT,
    )
    assert sol(4)[0] == pytest.approx(fundamental(4.3) + 1.5 - 0.5**2 / 2, abs=1e-6)


def test_continuation_reaches_through_several_runs():
    sol = fde.solve_dde(decay, (0, 0.4), 0, y0=1, delays=[1], **TIGHT)
    sol = fde.solve_dde(decay, (0.4, 0.7), sol, y0=3, delays=[1], **TIGHT)
    sol = fde.solve_dde(decay, (0.7, 6), pickle.loads(pickle.dumps(sol)), delays=[1], **TIGHT)
    assert sol(6)[0] == pytest.approx(fundamental(6) + 2 * fundamental(5.6), abs=1e-9)
    assert sol.derivative(1.2)[0] == pytest.approx(-1)


def test_output_points_change_nothing_and_memory_is_bounded():
    def fun(t, y, past):
        return -np.pi / 2 * past(t - 1)

    t = np.linspace(0, 22, 77)
    problem = {"history": lambda t: np.sin(np.pi * t / 2), "max_step": 0.02, "method": "LSODA"}
    lean = fde.solve_dde(fun, (0, 22), t_eval=t, dense_output=False, **problem)
    assert np.array_equal(lean.y, fde.solve_dde(fun, (0, 22), **problem)(t))
    with pytest.raises(fde.ModelError, match="dense_output"):
        lean(1.0)
    with pytest.raises(fde.ModelError, match="no longer stored"):
        fde.solve_dde(
            lambda t, y, past: past(t - 1 - 15 * (t > 21)) * 0, (0, 22), dense_output=False, **problem
        )


def test_events_count_and_have_a_direction():
    rising = event(lambda t, y, past: y[0], direction=1, terminal=2)
    sol = fde.solve_dde(
        lambda t, y, past, rate: -rate * past(t - 1),
        (0, 20),
        lambda t: np.sin(np.pi * t / 2),
        args=(np.pi / 2,),
        events=[rising, lambda t, y, past: past(t - 0.5)[0]],
        **TIGHT,
    )
    assert sol.t_events[0] == pytest.approx([4, 8])
    assert sol.t_events[1] == pytest.approx([0.5, 2.5, 4.5, 6.5])
    assert sol.t[-1] == sol.t_events[0][-1]
    assert sol.y_events[0].shape == (2, 1)


def test_a_bouncing_ball_stops_where_its_bounces_accumulate():
    bounce = event(lambda t, y, past: y[0], action=lambda t, y: [y[0], -y[1] / 2])
    with pytest.raises(fde.SolverError, match="ever faster") as caught:
        fde.solve_dde(lambda t, y, past: [y[1], -2], (0, 4), [1, 0], events=bounce)
    assert caught.value.time == pytest.approx(3)
    assert caught.value.solution.t_events[0][:3] == pytest.approx([1, 2, 2.5])


@pytest.mark.parametrize("method", METHODS)
def test_nonnegative_rests_on_zero_and_leaves_it(method):
    sol = fde.solve_dde(
        lambda t, y, past: [t - 2, past(t - 1)[0], -1], (0, 4), [1.5, 0, 0], nonnegative=[0], method=method
    )
    assert sol([0.5, 1.5, 3, 4])[0] == pytest.approx([0.625, 0, 0.5, 2], abs=1e-5)
    assert sol.y[1:, -1] == pytest.approx([1.5 + 2 / 3 + 1 / 6, -4], abs=1e-5)
    assert sol(np.linspace(0, 4, 999))[0].min() == 0


@pytest.mark.parametrize(
    ("kernel", "lower", "upper"),
    [
        (lambda s: math.exp(-s) if s < 1.3 else 0.1, 0.2, 3),
        (lambda s: np.exp(-((s - 20) ** 2) / 0.02), 0, np.inf),
        (lambda s: s**30 * math.exp(-9 * s), 0, np.inf),
        (lambda s: s**-0.5 * np.exp(-s), 0, np.inf),
        (lambda s: np.exp(-0.3 * s), 0, np.inf),
    ],
)
def test_kernels(kernel, lower, upper):
    # y = exp(-t/5) solves y' = c * integral for the right c.
    laplace = quad(
        lambda s: kernel(s) * math.exp(s / 5), lower, min(upper, 300), points=[1.3, 19, 21], limit=200
    )[0]
    sol = fde.solve_dde(
        lambda t, y, past: -0.2 / laplace * past.integral(kernel, lower, upper),
        (0, 3),
        lambda t: np.exp(-t / 5),
    )
    assert sol.y[0] == pytest.approx(np.exp(-sol.t / 5), rel=1e-5)


def test_an_integral_from_the_start_with_a_singular_kernel():
    # The Laplace transform of y is 1/(p + p**-0.5); its series is summed here.
    sol = fde.solve_dde(lambda t, y, past: -past.integral(lambda s: (np.pi * s) ** -0.5, 0, t), (0, 2), 1)
    assert sol(2)[0] == pytest.approx(
        sum((-(2**1.5)) ** k / math.gamma(1.5 * k + 1) for k in range(40)), abs=1e-5
    )


def test_a_long_memory_uses_blocks_of_steps():
    def fun(t, y, past):
        return [
            np.cos(t),
            past.integral(lambda s: np.exp(-s / 30), 0, t)[0] - y[1],
            y[0] - y[2] / 30,
            y[2] - y[3],
        ]

    sol = fde.solve_dde(fun, (0, 30), [0, 0, 0, 0], max_step=0.1, method="RK45", rtol=1e-5, atol=1e-6)
    assert sol.y[1] == pytest.approx(sol.y[3], abs=1e-5)


def test_a_nonlinear_integrand_and_a_kernel_that_changes():
    def fun(t, y, past):
        return -past.integral(lambda s: np.cos(t) * np.exp(-s), 0, np.inf, of=lambda y: y**3)

    chain = solve_ivp(
        lambda t, y: [-np.cos(t) * y[1], y[0] ** 3 - y[1]], (0, 4), [1, 1], rtol=1e-10, atol=1e-12
    )
    assert fde.solve_dde(fun, (0, 4), 1)(4)[0] == pytest.approx(chain.y[0, -1], rel=1e-5)


def test_neutral_with_a_varying_delay_and_a_history_function():
    def fun(t, y, past):
        s = t - 1 - 0.5 * math.sin(y[0])
        return math.cos(t) + 0.5 * (past.derivative(s) - math.cos(s))

    sol = fde.solve_dde(fun, (0, 6), math.sin, delays=lambda t, y: 1 + 0.5 * math.sin(y[0]), **TIGHT)
    assert sol.y[0] == pytest.approx(np.sin(sol.t), abs=1e-7)


@pytest.mark.parametrize("method", METHODS)
def test_blow_up(method):
    with pytest.raises(fde.SolverError, match=r"t = (1|0\.9999).*blow") as caught:
        fde.solve_dde(lambda t, y, past: y**2, (0, 2), 1, method=method)
    assert caught.value.solution(0.9)[0] == pytest.approx(10, rel=1e-4)


@pytest.mark.parametrize("method", ["auto", "Radau", "LSODA"])
@pytest.mark.parametrize(
    ("fun", "delays", "cause"),
    [
        (lambda t, y, past: np.sqrt(1.5 - t), (), "NaN"),
        (lambda t, y, past: math.sqrt(1.5 - t), (), "NaN"),
        (lambda t, y, past: -past(2 * t - 1.5), (), "future"),
        (lambda t, y, past: -past(2 * t - 1.5), lambda t, y: 1.5 - t, "negative"),
    ],
)
def test_failures_during_the_run(fun, delays, cause, method):
    with pytest.raises(fde.SolverError, match=rf"t = 1\.[45].*{cause}") as caught:
        fde.solve_dde(fun, (0, 2), 1, delays=delays, method=method, t_eval=[1, 2])
    assert caught.value.time == pytest.approx(1.5, abs=1e-4)
    assert caught.value.solution.t.tolist() == [1]


@pytest.mark.parametrize("method", METHODS)
def test_chattering_is_an_error_and_not_a_hang(method):
    with pytest.raises(fde.SolverError) as caught:
        fde.solve_dde(lambda t, y, past: -1 if y[0] > 0 else 1, (0, 2), 1, method=method)
    assert caught.value.time == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"fun": lambda t, y, past: past(t + 1)}, "future"),
        ({"fun": lambda t, y, past: [1, 2]}, "wrong shape"),
        ({"fun": lambda t, y, past: None}, "returned None"),
        ({"fun": lambda t, y: y}, "past"),
        ({"fun": lambda t, y, past: past.integral(1, 0, np.inf)}, "converge"),
        ({"history": lambda t: [1, 2] if t < -0.5 else 1}, "wrong shape at t = -1"),
        ({"history": [[1, 2]]}, "wrong shape"),
        ({"history": math.nan}, "NaN"),
        ({"history": "one"}, "history"),
        ({"delays": [-1]}, "negative"),
        ({"t_span": (1, 0)}, "t_span"),
        ({"t_eval": [0, 3]}, "t_eval"),
        ({"method": "RK54"}, "Did you mean"),
        ({"rtol": 0}, "rtol"),
        ({"nonnegative": [3]}, "no component"),
        ({"impulses": {1: [1, 2]}}, "impulse at t = 1"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(fde.ModelError, match=message):
        fde.solve_dde(**({"fun": decay, "t_span": (0, 2), "history": 1} | changes))


@pytest.mark.parametrize("tt", [[0, 10], np.linspace(0, 10, 333)])
def test_ddeint_is_accurate_on_any_grid(tt):
    y = fde.ddeint(lambda Y, t, d: -math.fsum([Y(t - d)]), lambda t: 1, tt, fargs=(1,))
    assert y.shape == (len(tt), 1)
    assert y[-1, 0] == pytest.approx(10493 / 518400, rel=1e-8)


def test_ddeint_agrees_with_the_package_on_a_fine_grid():
    import ddeint

    def model(Y, t):
        (x, y), (xd, yd) = Y(t), Y(t - 0.2 * math.cos(Y(t)[0]) ** 2)
        return np.array([0.5 * x * (1 - yd), -0.5 * y * (1 - xd)])

    call = model, lambda t: np.array([1.0, 2.0]), np.linspace(0, 2, 500)
    assert fde.ddeint(*call) == pytest.approx(ddeint.ddeint(*call), abs=5e-3)


def test_the_ddeint_method_runs_the_package_and_warns():
    import ddeint

    t = np.linspace(0, 5, 51)
    with pytest.warns(fde.AccuracyWarning):
        sol = fde.solve_dde(decay, (0, 5), 1, method="ddeint", t_eval=t)
    assert pytest.approx(ddeint.ddeint(lambda Y, t: -Y(t - 1), lambda t: 1, t)) == sol.y.T
