"""System: its inputs, jumps, options and errors."""

import math
import os
import shutil
import signal
import subprocess
import sys
import threading
import tracemalloc
from pathlib import Path

import cloudpickle
import numpy as np
import pytest
import sympy as sp
from scipy.linalg import expm
from scipy.special import lambertw

import fde
from fde import AccuracyWarning, ModelError, SolverError, System
from fde.equations.compile.codegen import Module
from fde.formulas import TIME, Table, parse, vectorized

TIGHT = {"rtol": 1e-9, "atol": 1e-12}
MACKEY_GLASS = System({"x": "beta*x(t - tau)/(1 + x(t - tau)**10) - 0.1*x"}, {"beta": 0.2, "tau": 17})
every_stepper = pytest.mark.parametrize("method", ["dopri5", "dopri8", "radau9"])


def test_it_describes_itself():
    system = System({"x": "x(t - tau) + y(t - 2) + Integral(x(t - s), (s, 0, 1))", "y": "x'(t - 1) + y(t/2)"})
    assert system.names == ("x", "y")
    assert system.delays == (1, 2, TIME / 2, sp.Symbol("tau"))


@pytest.mark.parametrize(
    "text",
    [
        "tan(t) + asin(t) + acos(t) + atan2(t, 2) + sinh(t)*cosh(t)/tanh(t + 1) + erf(t) + Gamma(1 + t)",
        "(1 + t)**-2.5 + 2**t + (1 + t)**(1/3) + 1/(1 + t)**7",
        "Max(t, 0.3, 1 - 2*t) + Min(t**2, 0.2) + Abs(t - 0.4) + sign(t - 0.6) + floor(5*t) + Mod(t, 0.35)",
        "Piecewise((1, (t > 0.1) & (t <= 0.3)), (t, (t < 0.05) | (t**2 > 0.5)), (-1, True))",
    ],
)
def test_compiled_formulas_agree_with_numpy(text):
    sol = System({"x": text}).solve((0, 0.9), 0, rtol=1e-11, atol=1e-13)
    t = np.linspace(0.013, 0.887, 50)
    np.testing.assert_allclose(sol.derivative(t)[0], vectorized(parse(text), [TIME])(t), atol=1e-6)


def test_new_parameters_compile_nothing(monkeypatch):
    system = System({"x": "-k*x(t - tau)"}, {"k": 1, "tau": 1})
    system.solve((0, 1), 1)
    monkeypatch.delattr(Module, "compile")
    assert system.solve((0, 2.5), 1, params={"k": 0.4, "tau": 3})["x"][-1] == pytest.approx(0, abs=1e-12)


@every_stepper
@pytest.mark.parametrize("tau", [0, 1e-9, 1e-3, 0.05])
def test_delays_shorter_than_the_step(tau, method):
    rate = lambertw(-tau).real / tau if tau else -1
    system = System({"x": "-x(t - tau)"}, {"tau": tau})
    sol = system.solve((0, 10), lambda t: math.exp(rate * t), method=method, rtol=1e-8, atol=1e-14)
    np.testing.assert_allclose(sol["x"], np.exp(rate * sol.t), rtol=2e-7)
    assert sol.stats["steps"] < 220


def test_stiffness_behind_a_tiny_delay():
    sol = System({"x": "-1e5*(x(t - 1e-7) - cos(t - 1e-7)) - sin(t)"}).solve((0, 10), np.cos)
    np.testing.assert_allclose(sol["x"], np.cos(sol.t), atol=1e-5)
    assert sol.stats["steps"] < 500


@every_stepper
def test_the_pantograph(method):
    exact = sum((-3) ** k / math.factorial(k) * 0.5 ** (k * (k - 1) / 2) for k in range(30))
    sol = System({"x": "-x(t/2)"}).solve((0, 3), 1, method=method, **TIGHT)
    assert sol["x"][-1] == pytest.approx(exact, rel=1e-8)


@every_stepper
def test_a_piecewise_constant_argument(method):
    sol = System({"x": "-0.5*x(floor(t))"}).solve((0, 6), 1, method=method, **TIGHT)
    assert sol["x"][-1] == pytest.approx(0.5**6, rel=1e-8)


@every_stepper
def test_a_neutral_delay_that_varies(method):
    system = System({"x": "cos(t) + 0.5*(x'(t - 1 - x**2/4) - cos(t - 1 - sin(t)**2/4))"})
    sol = system.solve((0, 8), np.sin, method=method, rtol=1e-8)
    np.testing.assert_allclose(sol["x"], np.sin(sol.t), atol=5e-7)


@every_stepper
def test_a_relay_oscillates_exactly(method):
    sol = System({"x": "-sign(x(t - 1))"}).solve((0, 41), 1, method=method)
    t = np.linspace(0, 41, 200)
    np.testing.assert_allclose(sol(t)[0], abs(t % 4 - 2) - 1, atol=1e-9)


@every_stepper
def test_a_branch_that_is_undefined_beyond_its_condition(method):
    sol = System({"x": "Piecewise((-1 - sqrt(x), x > 0), (0, True))"}).solve(
        (0, 2), 1, method=method, **TIGHT
    )
    assert sol["x"][-1] == pytest.approx(0, abs=1e-9)
    assert abs(sol.t - 2 * (1 - math.log(2))).min() < 1e-7


@every_stepper
def test_an_undeclared_jump_in_the_history(method):
    for c in np.linspace(0.1, 0.9, 12):
        sol = System({"x": "-x(t - 1)"}).solve((0, 1), lambda t, c=c: 1.0 if t < -c else 2.0, method=method)
        assert sol["x"][-1] == pytest.approx(1 - c, abs=4e-5)


def test_short_periodic_pulses_are_all_found():
    sol = System({"x": "Piecewise((1, Mod(t, 24) < 0.05), (0, True))"}).solve((0, 2400), 0)
    assert sol["x"][-1] == pytest.approx(5, rel=1e-9)


@every_stepper
def test_impulses_and_both_sides_of_their_jumps(method):
    sol = System({"x": "-x", "y": "x(t - 1)"}).solve(
        (0, 4), 0, impulses={1: {"x": 2}}, method=method, **TIGHT
    )
    np.testing.assert_allclose(sol["x"][sol.t == 1], [0, 2])
    np.testing.assert_allclose(sol([1 - 1e-12, 1, 2])[0], [0, 2, 2 / math.e], rtol=1e-8)
    np.testing.assert_allclose(sol([2, 4])[1], [0, 2 - 2 * math.exp(-2)], atol=1e-8)


@pytest.mark.parametrize(
    "forcing",
    [
        "Piecewise((1, t < 2), (3, True))",
        lambda t: 1 if t < 2 else 3,
        Table([0, np.inf], [[1], [3]], [0, 2, 9]),
    ],
)
@pytest.mark.parametrize("use", ["u", "u(t)"])
def test_a_parameter_that_changes_during_the_run(use, forcing):
    sol = System({"x": use}, {"u": 7} if use == "u" else {}).solve((0, 3), 0, params={"u": forcing}, **TIGHT)
    assert sol["x"][-1] == pytest.approx(5, rel=1e-7)


def test_a_run_can_be_continued_and_pickled():
    system = cloudpickle.loads(cloudpickle.dumps(System({"y": "-y(t - 1)"})))
    sol = system.solve((0, 0.4), 0, y0=1, **TIGHT)
    for span in [(0.4, 0.9), (0.9, 3), (3, 10)]:
        sol = system.solve(span, cloudpickle.loads(cloudpickle.dumps(sol)), **TIGHT)
    assert sol["y"][-1] == pytest.approx(0.05297343474426808, rel=1e-8)


@every_stepper
def test_nonnegative_rests_on_zero_and_leaves_it(method):
    sol = System({"x": "t - 2"}).solve((0, 4), 1.5, nonnegative=True, method=method)
    t = np.linspace(0, 4, 401)
    exact = np.select([t < 1, t < 2], [1.5 - 2 * t + t**2 / 2, 0], (t - 2) ** 2 / 2)
    assert sol(t).min() >= 0
    np.testing.assert_allclose(sol(t)[0], exact, atol=1e-5)


def test_an_event_may_read_the_past():
    sol = System({"x": 1}).solve(
        (0, 5), "t", events=lambda t, y, past: past(t - 1)[0] + past.integral(1, 0, 2)[0]
    )
    np.testing.assert_allclose(sol.t_events[0], [1])


def test_an_event_may_be_a_formula():
    sol = System({"x": "k"}, {"k": 2}).solve((0, 5), 0, events=["x - 3", "x(t - 1) - k"])
    np.testing.assert_allclose(sol.t_events, [[1.5], [2]])


@pytest.mark.parametrize("method", ["auto", "DOP853"])
def test_a_delay_that_reads_the_past(method):
    system = System({"x": "cos(t) - x(t - 1 - x(t - 0.5)**2) + sin(t - 1 - sin(t - 0.5)**2)"})
    sol = system.solve((0, 4), np.sin, method=method)
    np.testing.assert_allclose(sol["x"], np.sin(sol.t), atol=1e-5)


def test_outputs_do_not_change_the_answer_and_long_runs_forget():
    t = np.linspace(0, 2e5, 101)
    kept = MACKEY_GLASS.solve((0, 2e5), 1.2)
    tracemalloc.start()
    lean = MACKEY_GLASS.solve((0, 2e5), 1.2, t_eval=t, dense_output=False)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_array_equal(lean.y, kept(t))
    assert peak < 8 * 7 * kept.t.size / 10


def test_a_delay_that_grows_past_what_was_kept():
    system = System({"x": "cos(t) - 0.1*x(t - Piecewise((1, t < 3000), (2900, True)))"})
    t = np.linspace(0, 3100, 7)
    lean = system.solve((0, 3100), 0, t_eval=t, dense_output=False)
    np.testing.assert_array_equal(lean.y, system.solve((0, 3100), 0)(t))


@pytest.mark.parametrize("rtol", [1e-6, 1e-9])
def test_dozens_of_incommensurate_delays(rtol):
    """Exact by the method of steps: x is a sum of truncated powers, one for each sum of delays."""
    delays = np.random.default_rng(0).uniform(1, 2, 40)
    system = System({"x": "-(" + " + ".join(f"x(t - {float(d)!r})" for d in delays) + ")/40"})
    exact, starts = 1.0, np.zeros(1)
    for k in range(1, 6):
        exact += (-1) ** k * ((5 - starts) ** k).sum() / math.factorial(k) / 40 ** (k - 1)
        starts = (sums := np.add.outer(starts, delays).ravel())[sums < 5]
    sol = system.solve((0, 5), 1, rtol=rtol, atol=rtol / 1000)
    assert sol["x"][-1] == pytest.approx(exact, rel=10 * rtol)
    assert sol.stats["steps"] < 2000


def test_a_large_stiff_system():
    n = 60
    matrix = 1e3 * (np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n))
    x = sp.symbols(f"x:{n}")
    system = System({x[i]: sum(a * y for a, y in zip(matrix[i], x, strict=True) if a) for i in range(n)})
    sol = system.solve((0, 2), y0=1)
    np.testing.assert_allclose(sol.y[:, -1], expm(2 * matrix).sum(axis=1), rtol=1e-5)
    assert sol.stats["method"] == "radau9"


def test_ddeint_can_be_chosen():
    with pytest.warns(AccuracyWarning, match="ddeint"):
        sol = System({"y": "-y(t - 1)"}).solve((0, 1), 1, method="ddeint", t_eval=np.linspace(0, 1, 11))
    np.testing.assert_allclose(sol["y"], 1 - sol.t, atol=1e-3)


@every_stepper
@pytest.mark.parametrize(
    ("right", "time", "cause"),
    [
        ("x**2", 1, "blow"),
        ("sqrt(2 - t)", 2, "NaN"),
        ("-x(2*t - 1.5)", 1.5, "future"),
        ("-sign(x)", 1, "ceases"),
    ],
)
def test_a_run_that_cannot_go_on(right, time, cause, method):
    with pytest.raises(SolverError, match=cause) as caught:
        System({"x": right}).solve((0, 3), 1, method=method)
    assert caught.value.time == pytest.approx(time, abs=1e-4)
    assert caught.value.solution.t[-1] == caught.value.time


@pytest.mark.parametrize(
    ("right", "options", "message"),
    [
        ("-x(t + 1)", {}, "t = 0.*negative.*future"),
        ("-x(t - tau)", {"params": {"tau": -1}}, "negative"),
        ("-x(t + x)", {}, "t = 0.*future"),
        ("-x(t - tau)", {}, "tau"),
        ("-x", {"params": {"tau": 1}}, "no parameter 'tau'"),
        ("-z(t - 1)", {}, "not a state"),
        ("x'(t)", {}, "positive"),
        ("-x", {"method": "euler"}, "no method"),
        ("-x", {"history": [1, 2]}, "shape"),
        ("-x", {"history": {"y": 1}}, "no state 'y'"),
        ("-x(t - 1)", {"history": None}, "history is missing"),
        ("-x(t - 1)", {"history": None, "y0": 1}, "history is missing.*t = -1"),
        ("-x(t - 1)", {"history": lambda t: 1 if t > -0.5 else [1, 2]}, "shape at t = -1"),
        ("-x(t - 1)", {"history": lambda t: 1 if t > -0.5 else math.nan}, "NaN.*t = -1"),
    ],
)
def test_bad_input(right, options, message):
    with pytest.raises(ModelError, match=message):
        System({"x": right}).solve((0, 1), **{"history": 1} | options)


def test_an_exception_in_a_users_function_comes_through():
    with pytest.raises(KeyError):
        System({"x": "x(t - 1)"}).solve((0, 1), lambda t: {True: 1}[abs(t + 0.5) > 0.2], max_step=0.1)


@pytest.mark.parametrize("system", [MACKEY_GLASS, System({"x": lambda t, x: math.sin(t) - x})])
def test_ctrl_c_stops_a_run(system):
    system.solve((0, 1), 1.2)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    timer = threading.Timer(0.1, signal.raise_signal, [signal.SIGINT])
    try:
        with pytest.raises(KeyboardInterrupt):
            timer.start()
            system.solve((0, 1e9), 1.2, t_eval=[1e9], dense_output=False)
    finally:
        timer.cancel()
        signal.signal(signal.SIGINT, previous)


def test_the_solver_compiles_with_no_compiler_and_nowhere_to_cache(tmp_path):
    shutil.copytree(Path(fde.__file__).parent, tmp_path / "fde", ignore=shutil.ignore_patterns("__pycache__"))
    blocked = tmp_path / "fde" / "solvers" / "compiled" / "__pycache__"
    blocked.touch()  # a file in the way stops even a user who may write anywhere
    environment = {key: value for key, value in os.environ.items() if not key.startswith("NUMBA")}
    environment |= {
        "PATH": "",
        "PYTHONPATH": str(tmp_path),
        "HOME": str(blocked),
        "XDG_CACHE_HOME": str(blocked),
    }
    script = "from fde.solvers.compiled import past; assert past.delayed.address; print(past.__file__)"
    done = subprocess.run(
        [sys.executable, "-c", script], env=environment, cwd=tmp_path, capture_output=True, text=True
    )
    assert done.stdout.startswith(str(tmp_path)), done.stderr
