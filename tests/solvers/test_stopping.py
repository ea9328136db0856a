"""Ctrl-C and a lack of memory stop a run cleanly, on either solver."""

import signal
import subprocess
import sys
import threading
import time

import numpy as np
import pytest

import fde
from fde.solvers import failures

CIRCLE = fde.System({"x": "-x(t - pi/2)"})
# One evaluation of this takes many seconds once the range is long.
NESTED = fde.System({"x": "Integral(Integral(sin(s*u*x(t - s)), (u, 0, n)), (s, 0, n))"}, {"n": 0.1})


def circle(t, y, past):
    return -past(t - np.pi / 2)


def slow(t):
    """A history that hangs, though not at the start, where it is first checked."""
    return time.sleep(20) if np.any(t < -1) else np.sin(t)


@pytest.mark.parametrize(
    "solve",
    [
        lambda: CIRCLE.solve((0, 1e9), np.sin, t_eval=[1e9], dense_output=False),
        lambda: CIRCLE.solve((0, 9), slow),
        lambda: CIRCLE.solve((0, 9), np.sin, events=lambda t, y, past: time.sleep(20)),
        lambda: CIRCLE.solve((0, 9), np.sin, impulses={1: lambda t, y: time.sleep(20)}),
        lambda: CIRCLE.solve((0, 1e9), np.sin, method="RK45"),
        lambda: NESTED.solve((0, 1), 1, params={"n": 300}),
        lambda: fde.solve_dde(circle, (0, 1e5), np.sin),
        lambda: fde.solve_dde(circle, (0, 9), slow, method="LSODA"),
        lambda: fde.solve_dde(lambda t, y, past: time.sleep(20) if t > 1 else -y, (0, 9), 1, method="LSODA"),
    ],
    ids=["steps", "history", "event", "impulse", "scipy", "integral", "python", "python history", "lsoda"],
)
def test_ctrl_c_stops_at_once(solve):
    CIRCLE.solve((0, 9), np.sin), NESTED.solve((0, 0.01), 1)  # compile
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    timer = threading.Timer(0.2, signal.pthread_kill, [threading.get_ident(), signal.SIGINT])
    began = time.perf_counter()
    try:
        with pytest.raises(KeyboardInterrupt):
            timer.start()
            solve()
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        timer.cancel()
        signal.signal(signal.SIGINT, previous)
    assert time.perf_counter() - began < 5


UNDER_A_LIMIT = """
import resource
import numpy as np, fde

system = fde.System({"x": "-x(t - pi/2)"})
runs = [
    lambda end: system.solve((0, end), np.sin),
    lambda end: fde.solve_dde(
        lambda t, y, past: np.full(y.size, np.cos(t)), (0, end), np.zeros(4000), method="DOP853"
    ),
]
for run in runs:
    run(9)
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 150_000_000, resource.RLIM_INFINITY))
for run in runs:
    try:
        run(1e9)
    except fde.SolverError as error:
        assert "memory" in str(error) and "dense_output=False" in str(error)
        assert error.solution.t[-1] == error.time > 10
        assert abs(error.solution(10)[0] - np.sin(10)) < 1e-4
        print("stopped")
"""


@pytest.mark.skipif(sys.platform != "linux", reason="it limits the address space as Linux does")
def test_a_run_under_a_memory_limit_returns_its_part():
    done = subprocess.run([sys.executable, "-c", UNDER_A_LIMIT], capture_output=True, text=True)
    assert done.stdout.split() == ["stopped"] * 2, done.stderr


@pytest.mark.parametrize("solve", [CIRCLE.solve, lambda *given: fde.solve_dde(circle, *given)])
def test_a_run_stops_before_the_system_would_kill_it(solve, monkeypatch):
    monkeypatch.setattr(failures, "_memory", lambda: 100_000)
    with pytest.raises(fde.SolverError, match="memory") as caught:
        solve((0, 1e4), np.sin)
    assert caught.value.solution(10) == pytest.approx(np.sin(10), abs=1e-4)
