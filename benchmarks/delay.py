"""The delay solver against jitcdde and ddeint, in one run: a table of ratios, and error against time.

    python benchmarks/delay.py [--only PART ...] [--figure delay.png]

Times are CPU seconds, child processes included, and the best of several runs. In each row the peer
runs at the stated tolerance, and fde at the loosest one at which its error is no larger than the peer's.
jitcdde needs a C compiler and the `benchmarks` extra.
"""

import argparse
import contextlib
import functools
import io
import resource
import subprocess
import sys
import time
import warnings
from dataclasses import dataclass

import numpy as np

import fde

TOLERANCES = 10.0 ** -np.arange(3, 12.1, 0.5)


def cpu():
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime


def best(work, budget=0.5, least=2):
    """The shortest time of several runs, and the result."""
    times = []
    while len(times) < least or (sum(times) < budget and len(times) < 50):
        start = cpu()
        result = work()
        times.append(cpu() - start)
    return min(times), result


@dataclass(frozen=True, eq=False)
class Problem:
    """One problem, written for each solver. Errors are measured at the first ``len(exact)`` outputs."""

    name: str
    formulas: dict
    symbolic: object  # (y, t, the symengine module) -> jitcdde's right-hand sides
    history: object
    max_delay: float
    times: np.ndarray
    exact: object  # () -> values, a row for each time
    relative: bool = False
    floor: float = 1e-3  # atol / rtol

    @functools.cached_property
    def reference(self):
        return np.asarray(self.exact())

    def error(self, values):
        miss = np.abs(values[: len(self.reference)] - self.reference)
        return (miss / np.abs(self.reference) if self.relative else miss).max()

    @functools.cached_property
    def system(self):
        return fde.System(self.formulas)

    def by_fde(self, rtol):
        span, options = (0, self.times[-1]), {"rtol": rtol, "atol": rtol * self.floor}
        return self.system.solve(span, history=self.history, t_eval=self.times, **options).y.T

    @functools.cached_property
    def peer(self):
        import jitcdde
        import symengine

        sides = self.symbolic(jitcdde.y, jitcdde.t, symengine)
        peer = jitcdde.jitcdde(sides, max_delay=self.max_delay, verbose=False)
        with contextlib.redirect_stdout(io.StringIO()):
            peer.compile_C(simplify=False)
        return peer

    def by_jitcdde(self, rtol):
        peer = self.peer
        peer.purge_past()
        if callable(self.history):
            anchors = np.linspace(-self.max_delay, 0, 50)
            slopes = (self.history(anchors + 1e-5) - self.history(anchors - 1e-5)) / 2e-5
            peer.add_past_points(zip(anchors, self.history(anchors)[:, None], slopes[:, None], strict=True))
        else:
            peer.constant_past(np.atleast_1d(self.history))
        peer.set_integration_parameters(rtol=rtol, atol=rtol * self.floor, first_step=1e-3, min_step=1e-13)
        peer.adjust_diff(1e-8)
        return np.array([peer.integrate(t) for t in self.times])

    def measure(self, solver, rtol, **timing):
        seconds, values = best(lambda: solver(rtol), **timing)
        return seconds, self.error(values)

    def matching(self, error):
        """fde's loosest tolerance with no larger an error, its time and its error."""
        rtol = next((r for r in TOLERANCES if self.error(self.by_fde(r)) <= error), TOLERANCES[-1])
        return rtol, *self.measure(self.by_fde, rtol)


def tightly(fun, history, times):
    """A reference by the other back end, which shares no stepper with the one being measured."""
    return fde.solve_dde(fun, (0, times[-1]), history, t_eval=times, rtol=1e-12, atol=1e-14).y.T


def mackey_glass(now, earlier):
    return 0.2 * earlier / (1 + earlier**10) - 0.1 * now


def logistic(y, t, symengine):
    from jitcdde import quadrature

    s = symengine.Symbol("s")
    return [1.2 * y(0) * (1 - quadrature(y(0, s), s, t - 2, t - 1))]


def oregonator(y, t, symengine):
    reaction = 480 * y(0) - 1.6e9 * y(0) * y(1, t - 0.15)
    return [0.0804 * y(1) + reaction - 8e7 * y(0) ** 2, reaction - 0.0804 * y(1)]


MACKEY_GLASS = Problem(
    "Mackey-Glass",
    {"x": "0.2*x(t - 17)/(1 + x(t - 17)**10) - 0.1*x"},
    lambda y, t, _: [mackey_glass(y(0), y(0, t - 17))],
    history=1.2,
    max_delay=17,
    times=np.arange(10_001.0),
    exact=lambda: tightly(lambda t, y, past: mackey_glass(y, past(t - 17)), 1.2, np.arange(301.0)),
)
STIFF = Problem(
    "stiff linear",
    {"y": "-1e4*(y - sin(t)) + cos(t) + y(t - 1) - sin(t - 1)"},
    lambda y, t, m: [-1e4 * (y(0) - m.sin(t)) + m.cos(t) + y(0, t - 1) - m.sin(t - 1)],
    history=np.sin,
    max_delay=1,
    times=np.linspace(0, 10, 101),
    exact=lambda: np.sin(np.linspace(0, 10, 101))[:, None],
)
OREGONATOR = Problem(
    "Oregonator",
    {
        "u": "0.0804*v - 1.6e9*u*v(t - 0.15) + 480*u - 8e7*u**2",
        "v": "-0.0804*v - 1.6e9*u*v(t - 0.15) + 480*u",
    },
    oregonator,
    history=[1e-10, 1e-5],
    max_delay=0.15,
    times=np.array([100.5]),
    exact=lambda: [[2.7498530e-10, 3.5590490e-7]],
    relative=True,
    floor=1e-9,  # the concentrations fall below 1e-10
)
LOGISTIC = Problem(
    "distributed logistic",
    {"x": "1.2*x*(1 - Integral(x(t - s), (s, 1, 2)))"},
    logistic,
    history=0.5,
    max_delay=2,
    times=np.linspace(0, 50, 501),
    exact=lambda: tightly(  # the integral as a second state
        lambda t, y, past: [1.2 * y[0] * (1 - y[1]), past(t - 1)[0] - past(t - 2)[0]],
        [0.5, 0.5],
        LOGISTIC.times,
    )[:, :1],
)
WARM = [
    (MACKEY_GLASS, 1e-6, 20),
    (MACKEY_GLASS, 1e-9, 40),
    (STIFF, 1e-6, 50),
    (OREGONATOR, 1e-9, 10),
    (LOGISTIC, 1e-9, 10),
]


def row(work, peer, theirs, ours, goal):
    """``theirs`` and ``ours`` are (seconds, error or None)."""
    cells = [
        f"{1e3 * t:,.{2 if t < 0.1 else 0}f}" + ("" if e is None else f" ({e:.0e})")
        for t, e in (theirs, ours)
    ]
    ratio = theirs[0] / ours[0]
    verdict = "" if ratio >= goal and (ours[1] is None or ours[1] <= theirs[1]) else " (missed)"
    shown = f"{ratio:,.{1 if ratio < 10 else 0}f}"
    print(f"| {work} | {peer} | {cells[0]} | {cells[1]} | {shown} | {goal:,g}{verdict} |", flush=True)


def against_jitcdde(problem, rtol, goal):
    theirs = problem.measure(problem.by_jitcdde, rtol)
    used, *ours = problem.matching(theirs[1])
    row(f"{problem.name}, {rtol:.0e} (fde at {used:.0e})", "jitcdde", theirs, ours, goal)


def against_ddeint():
    from ddeint import ddeint

    problem = MACKEY_GLASS
    theirs = problem.measure(
        lambda _: ddeint(lambda Y, t: mackey_glass(Y(t), Y(t - 17)), lambda t: 1.2, problem.times),
        None,
        least=1,
    )
    row("Mackey-Glass (fde at 1e-06)", "ddeint", theirs, problem.measure(problem.by_fde, 1e-6), 1000)


def oscillators(inputs, distinct_delays):
    """100 phase oscillators, each driven by a few others. Every timed run builds and compiles a new model."""
    random, n, times = np.random.default_rng(0), 100, np.linspace(0, 100, 101)
    sources = np.array([random.choice(np.delete(np.arange(n), i), inputs, replace=False) for i in range(n)])
    delays = random.uniform(0.5, 1.5, sources.shape) if distinct_delays else np.ones(sources.shape)
    speeds, start = random.normal(1, 0.05, n), random.uniform(0, 1, n)
    links = [list(zip(sources[i].tolist(), delays[i].tolist(), strict=True)) for i in range(n)]

    def problem():
        gain = 0.5 / inputs * (1 + 1e-14 * (time.time_ns() % 997))  # so that no cache has seen it
        pulls = [" + ".join(f"sin(x{j}(t - {d!r}) - x{i})" for j, d in links[i]) for i in range(n)]
        return Problem(
            "oscillators",
            {f"x{i}": f"{speeds[i]} + {gain!r}*({pulls[i]})" for i in range(n)},
            lambda y, t, m: [
                speeds[i] + gain * sum(m.sin(y(j, t - d) - y(i)) for j, d in links[i]) for i in range(n)
            ],
            history=start,
            max_delay=delays.max(),
            times=times,
            exact=lambda: reference,
        )

    warm = problem()
    reference = warm.by_fde(1e-12)
    theirs = warm.measure(lambda rtol: problem().by_jitcdde(rtol), 1e-6, least=1)
    used = warm.matching(theirs[1])[0]
    ours = warm.measure(lambda rtol: problem().by_fde(rtol), used)
    kind = f"{n * inputs} delays" if distinct_delays else "one delay"
    row(f"100 oscillators, {n * inputs} links, {kind}, with compiling", "jitcdde", theirs, ours, 2)


def cold_start():
    scripts = [
        "from jitcdde import jitcdde, t, y\n"
        "d = jitcdde([{0}*y(0, t - 17)/(1 + y(0, t - 17)**10) - 0.1*y(0)], verbose=False)\n"
        "d.constant_past([1.2]); d.adjust_diff(); d.integrate(300)",
        "import fde\n"
        "fde.System({{'x': '{0}*x(t - 17)/(1 + x(t - 17)**10) - 0.1*x'}}).solve((0, 300), history=1.2)",
    ]

    def run(script):
        new = script.format(0.2 + 1e-9 * (time.time_ns() % 999_983))
        subprocess.run([sys.executable, "-c", new], check=True, capture_output=True)

    theirs, ours = ((best(functools.partial(run, script), least=3)[0], None) for script in scripts)
    row("new process, new model", "jitcdde", theirs, ours, 0.5)


def scaling():
    def long_memory(t, y, past):
        return np.sin(t) - y - past.integral(lambda s: (1 + s) ** -1.5, 0, t)

    delayed = fde.System({"x": "0.2*x(t - tau)/(1 + x(t - tau)**10) - 0.1*x"}, params={"tau": 17})
    memory = fde.System({"x": "sin(t) - x - Integral((1 + s)**-1.5*x(t - s), (s, 0, t))"})

    def rainfall(span):  # new data each time, so that no cache has seen them
        days = np.arange(span[1] + 1.0)
        rain = fde.series(days, np.random.default_rng().exponential(size=days.size))
        return fde.System({"x": "rain - 0.1*x(t - 2.5)"}, params={"rain": rain}).solve(span, history=1)

    print(
        "\n| Work | Horizon | ms | Ten times the horizon, ms | Ratio (goal: at most 15) |\n"
        + "| --- " * 5
        + "|"
    )
    for name, horizon, solve in [
        ("Mackey-Glass, System", 10_000, lambda span: delayed.solve(span, history=1.2)),
        ("daily data as a series (goal: under 10)", 365, rainfall),
        ("power-law memory, System", 200, lambda span: memory.solve(span, history=1)),
        ("power-law memory, solve_dde", 20, lambda span: fde.solve_dde(long_memory, span, 1)),
    ]:
        solve((0, 1))
        short, long = (
            best(functools.partial(solve, (0, end)), budget=3, least=1)[0] for end in (horizon, 10 * horizon)
        )
        print(
            f"| {name} | {horizon:,} | {1e3 * short:,.1f} | {1e3 * long:,.1f} | {long / short:.1f} |",
            flush=True,
        )
    taus = iter(np.linspace(18, 19, 100))
    same = best(lambda: delayed.solve((0, 300), history=1.2))[0]
    new = best(lambda: delayed.solve((0, 300), history=1.2, params={"tau": next(taus)}))[0]
    print(f"\nMackey-Glass to t = 300: {1e3 * same:.2f} ms; with a new delay, {1e3 * new:.2f} ms.")


def draw(path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 7), layout="constrained")
    for axes, problem in zip(
        figure.subplots(2, 2).flat, [MACKEY_GLASS, STIFF, OREGONATOR, LOGISTIC], strict=True
    ):
        for label, solver in [("fde", problem.by_fde), ("jitcdde", problem.by_jitcdde)]:
            tolerances = 10.0 ** -np.arange(4, 11)
            seconds, errors = np.transpose([problem.measure(solver, r, budget=0.1) for r in tolerances])
            axes.loglog(1e3 * seconds, errors, "o-", label=label)
        axes.set(title=problem.name, xlabel="CPU time (ms)", ylabel="largest error")
        axes.grid(alpha=0.3)
        axes.legend()
    figure.savefig(path, dpi=110)
    print(f"\nError against time: {path}")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parts = {
        "warm": lambda: [against_jitcdde(*case) for case in WARM],
        "ddeint": against_ddeint,
        "oscillators": lambda: [oscillators(2, False), oscillators(5, True)],
        "cold": cold_start,
        "scaling": scaling,
        "figure": lambda: draw(arguments.figure),
    }
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--figure", default="delay.png")
    arguments = parser.parse_args()
    warnings.filterwarnings("ignore", module="jitc")
    warnings.filterwarnings("ignore", "The target time is smaller")  # jitcdde, when a step spans outputs
    print("| Work | Peer | Peer, ms (error) | fde, ms (error) | Times faster | Goal |\n" + "| --- " * 6 + "|")
    for name in arguments.only:
        parts[name]()


if __name__ == "__main__":
    main()
