"""This checkout's speed beside an earlier commit's, on the work of all the other benchmarks.

    python benchmarks/against_release.py [--commit 9ed37c7 | --tree FOLDER] [--only WORD ...]

Each version runs in a process of its own, through the public interface. They take turns at each case, and
the best processor time of each is kept, so a busy machine slows both alike.
"""

import argparse
import io
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
COUNTRIES = ROOT.parent / "shared/data/un"
RELEASED = "9ed37c7"
TURN = 0.15  # seconds for which one version repeats a case before the other has its turn
ALLOWED = 1.1


def delay_cases(fde, np):
    def solving(equations, end, history, **options):
        system = fde.System(equations)
        return lambda: system.solve((0, end), history, **options)

    def mackey_glass(now, earlier):
        return 0.2 * earlier / (1 + earlier**10) - 0.1 * now

    def long_memory(t, y, past):
        return np.sin(t) - y - past.integral(lambda s: (1 + s) ** -1.5, 0, t)

    def network():
        gain = 0.25 + 1e-14 * (time.time_ns() % 997)  # so that no cache has seen it
        pulls = {
            f"x{i}": f"1 + {gain!r}*sin(x{(7 * i + 1) % 100}(t - {0.5 + i / 100}) - x{i})" for i in range(100)
        }
        fde.System(pulls).solve((0, 100), np.linspace(0, 1, 100))

    blood = {"x": "0.2*x(t - 17)/(1 + x(t - 17)**10) - 0.1*x"}
    stiff = {"y": "-1e4*(y - sin(t)) + cos(t) + y(t - 1) - sin(t - 1)"}
    outputs = np.arange(10_001.0)
    solution = fde.System(blood).solve((0, 10_000), 1.2)
    start_up = f"import fde; fde.System({blood!r}).solve((0, 300), 1.2)"
    return {
        "System, Mackey-Glass": solving(blood, 10_000, 1.2, t_eval=outputs),
        "System, short run": solving(blood, 300, 1.2),
        "System, dense output": lambda: solution(outputs),
        "System, events": solving(blood, 1000, 1.2, events="x - 1"),
        "System, stiff": solving(stiff, 10, np.sin, t_eval=np.linspace(0, 10, 101)),
        "System, distributed": solving({"x": "1.2*x*(1 - Integral(x(t - s), (s, 1, 2)))"}, 50, 0.5),
        "System, infinite history": solving(
            {"x": "-Integral(s**1.5*exp(-s)*x(t - s), (s, 0, oo))"}, 9, np.sin
        ),
        "System, power law": solving(
            {"x": "sin(t) - x - Integral((1 + s)**-1.5*x(t - s), (s, 0, t))"}, 200, 1
        ),
        "System, chains": solving({"x": "x*(1 - Integral(s*exp(-s)*x(t - s), (s, 0, oo)))"}, 900, 0.5),
        "System, new network": network,
        "System, new process": lambda: subprocess.run([sys.executable, "-P", "-c", start_up], check=True),
        "solve_dde, Mackey-Glass": lambda: fde.solve_dde(
            lambda t, y, past: mackey_glass(y, past(t - 17)), (0, 500), 1.2
        ),
        "solve_dde, power law": lambda: fde.solve_dde(long_memory, (0, 10), 1),
        "ddeint": lambda: fde.ddeint(
            lambda Y, t: mackey_glass(Y(t), Y(t - 17)), lambda t: 1.2, outputs[:300]
        ),
    }


def renewal_cases(fde):
    def solving(right, end, history=None):
        renewal = fde.Renewal({"x": right})
        return lambda: renewal.solve((0, end), history, rtol=1e-8)

    return {
        "Renewal, convolution": solving("exp(-t) + Integral(2*s*exp(-s)*x(t - s), (s, 0, t))", 20),
        "Renewal, nonlinear": solving("2*Integral(x(t - s)*(1 - x(t - s)), (s, 1, 3))", 100, 0.6),
        "Renewal, infinite past": solving("Integral(s*exp(-s)*tanh(2*x(t - s)), (s, 0, oo))", 30, "sin(t)"),
    }


def population_cases(fde, np):
    def running(model, end, **options):
        return lambda: model.simulate((0, end), **options).to_frame(np.linspace(0, end, 11))

    def derived():
        import sympy

        from special_cases import hadeler, step_fecundity

        sympy.core.cache.clear_cache()
        return [(str(case.derive()), case.derive().latex()) for case in (hadeler, step_fecundity)]

    human = {"fertility": "0.09*exp(-((a - 28)/7)**2)", "max_age": 100}
    life = fde.Population(mortality="5e-4 + 5e-5*exp(0.09*a) + 0.001*P", initial="exp(-a/40)/40", **human)
    links = [(f"p{i}", f"p{(i + j) % 10}") for i in range(10) for j in (1, -1)]
    ring = fde.Patches({f"p{i}": life for i in range(10)}, dict.fromkeys(links, "0.05*exp(-(a/25)**2)"))
    north = fde.Population("2.5*a*exp(-a)", "0.1 + 0.2*P", "1.0*(a < 1)", max_age=6)
    back = {("y", "x"): "4*duration/(1 + 2*duration)"}
    stays = fde.Patches({"x": north, "y": north}, {("x", "y"): "0.6*a/(1 + a)"}, back)
    pairs = fde.Pairs("harmonic", maturation=1, pairing=2, initial="1.0*(a < 2)", fertility=1, mortality=0.2)
    steps = fde.Population("0.8*(a < 2)", 0.2, "exp(-a)", migration="0.1*exp(-a)")
    cases = {
        "slabs, ten patches": running(ring, 100, rtol=1e-4),
        "slabs, lagged crowding": running(fde.Population("60*a**2*exp(-a - P(t - 2))", 0.5, "exp(-a)"), 20),
        "lattice, durations": running(stays, 5),
        "lattice, harmonic pairs": running(pairs, 10),
        "fde route": running(steps, 50, method="fde"),
        "reduced route": running(steps, 50, method="reduced"),
        "reduced route, pairs": running(pairs, 5, method="reduced"),
        "derivations": derived,
    }
    if (germany := COUNTRIES / "germany/model.toml").exists():
        model = fde.load(germany).model
        cases["slabs, Germany"] = lambda: model.simulate((2020, 2100)).total(2100)
        cases["slabs, Germany from its files"] = lambda: fde.load(germany).run().total(2100)
        cases["stable population, Germany"] = lambda: fde.stable_population(model, at=2020).momentum
    return cases


def analysis_cases(fde, np):
    import pandas as pd

    blood = fde.System({"x": "0.2*x(t - tau)/(1 + x(t - tau)**10) - 0.1*x"}, {"tau": 17})
    spread = fde.System({"x": "x*(1 - Integral(s**1.5*exp(-s)*x(t - s), (s, 0, oo)))"})
    crowded = fde.Population("3*a*exp(-a)", "0.2 + 0.3*P(t - 1.5)")
    times = np.arange(1.0, 101)
    data = {"x": blood.solve((0, 100), 1.2)(times)[0]}
    rows = [(year, age, 1e-4 * 1.08**age) for year in range(1900, 2000) for age in range(100)]
    table = pd.DataFrame(rows, columns=["year", "age", "value"])

    def last(tau):
        return {"x": blood.solve((0, 1000), 1.2, params={"tau": tau})["x"][-1]}

    return {
        "hopf": lambda: fde.hopf(blood, "tau", (1, 10)),
        "roots, distributed delay": lambda: fde.equilibria(spread)[-1].roots(2),
        "roots, population": lambda: fde.equilibria(crowded)[-1].roots(2),
        "fit": lambda: fde.fit(blood, times, data, {"tau": 16}, t_span=(0, 100), history=1.2),
        "sweep": lambda: fde.sweep(last, {"tau": np.linspace(5, 30, 100)}, workers=1),
        "read_table": lambda: fde.read_table(table, "mortality"),
    }


def processor_time():
    used = os.times()
    return time.process_time() + used.children_user + used.children_system


def serve():
    """List the cases, then answer each name on standard input with that case's best time in one turn."""
    import numpy as np

    import fde

    cases = delay_cases(fde, np) | renewal_cases(fde) | population_cases(fde, np) | analysis_cases(fde, np)
    print("\t".join(cases), flush=True)
    for line in sys.stdin:
        times = []
        while sum(times) < TURN:
            start = processor_time()
            cases[line.strip()]()
            times.append(processor_time() - start)
        print(min(times), flush=True)


class Version:
    """A process that has imported fde from one folder."""

    def __init__(self, tree):
        environment = os.environ | {"PYTHONPATH": str(tree), "OPENBLAS_NUM_THREADS": "1"}
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        self.process = subprocess.Popen([sys.executable, __file__, "--serve"], env=environment, **pipes)
        self.cases = self.process.stdout.readline().strip().split("\t")

    def seconds(self, case):
        print(case, file=self.process.stdin, flush=True)
        return float(self.process.stdout.readline())


def compare(tree, words, turns):
    then, now = Version(tree), Version(ROOT)
    print("| Work | Before, ms | Now, ms | Ratio |\n| --- | --- | --- | --- |")
    for case in now.cases:
        if words and not any(word in case for word in words):
            continue
        pairs = [(then.seconds(case), now.seconds(case)) for _ in range(turns)]
        before, after = map(min, zip(*pairs, strict=True))
        verdict = " (slower)" if after > ALLOWED * before else ""
        print(
            f"| {case} | {1e3 * before:,.2f} | {1e3 * after:,.2f} | {after / before:.2f}{verdict} |",
            flush=True,
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--commit", default=RELEASED)
    parser.add_argument("--tree", type=Path, help="a checkout of the earlier version, in place of --commit")
    parser.add_argument("--only", nargs="+", default=[], help="the cases whose names hold one of these words")
    parser.add_argument("--turns", type=int, default=7)
    parser.add_argument("--serve", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.serve:
        serve()
    elif options.tree:
        compare(options.tree.resolve(), options.only, options.turns)
    else:
        archive = subprocess.check_output(["git", "archive", options.commit], cwd=ROOT)
        with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder)
            compare(folder, options.only, options.turns)


if __name__ == "__main__":
    main()
