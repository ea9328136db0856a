"""Solve random problems with known solutions, and count those that come out wrong without a warning.

    python -m benchmarks.manufactured                   # 2,000 problems
    python -m benchmarks.manufactured --only Renewal    # those of them in some families
    python -m benchmarks.manufactured --seed 17         # one, printed as a program that stands alone

A result is wrong if it is off by more than 100 times the tolerance. The exit status is 1 if any is silently
wrong, or if 2% warn needlessly.
"""

import argparse
import math
import signal
import sys
import time
from collections import Counter, defaultdict
from concurrent.futures.process import BrokenProcessPool, ProcessPoolExecutor

import fde

from . import families
from .problem import Outcome, Problem, Verdict

NEEDLESS_SHARE = 0.02


def _judge_within(problem: Problem, limit: float) -> tuple[Outcome, float]:
    began = time.process_time()
    signal.setitimer(signal.ITIMER_PROF, limit)  # its signal ends the process, even in compiled code
    outcome = problem.judge()
    signal.setitimer(signal.ITIMER_PROF, 0)
    return outcome, time.process_time() - began


class Worker:
    """A process that solves problems, and is replaced if one crashes it or takes over ``limit`` seconds."""

    def __init__(self, limit: float) -> None:
        self.limit, self.pool = limit, ProcessPoolExecutor(1)

    def judge(self, problem: Problem) -> tuple[Outcome, float]:
        """The outcome, and the CPU seconds that it took."""
        try:
            return self.pool.submit(_judge_within, problem, self.limit).result()
        except BrokenProcessPool:
            self.pool = ProcessPoolExecutor(1)
            return Outcome(Verdict.RAISED, math.nan, "It ran out of time, or crashed."), self.limit


def warm_up() -> None:
    """Import and compile here, so that neither counts against a problem's time."""
    fde.Population(1, 1, "a < 1").simulate((0, 1))
    for method in ("dopri5", "dopri8", "radau9"):
        for rate in ("-x(t - 1)", "-Integral(x(t - s), (s, 0, 1))"):
            fde.System({"x": rate}).solve((0, 1), 1, method=method)


def describe(seed: int, problem: Problem, outcome: Outcome) -> str:
    return (
        f"{seed} {families.name(seed)} ({problem.variant}): {outcome.verdict.value}, "
        f"{outcome.error:.2g} tolerances. {outcome.message}"
    )


def report(counts: dict[str, Counter[Verdict]], seconds: dict[str, float]) -> None:
    print(f"\n| family | {' | '.join(verdict.value for verdict in Verdict)} | CPU seconds |")
    print("| --- " * (len(Verdict) + 2) + "|")
    for name, count in counts.items():
        print(f"| {name} | {' | '.join(str(count[verdict]) for verdict in Verdict)} | {seconds[name]:.0f} |")


def main() -> bool:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--count", type=int, default=2000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--only", default="", help="a part of a family's name")
    parser.add_argument("--seed", type=int, help="print and solve this problem alone")
    parser.add_argument("--limit", type=float, default=60, help="CPU seconds for one problem")
    options = parser.parse_args()
    warm_up()
    worker = Worker(options.limit)
    if options.seed is not None:
        problem = families.problem(options.seed)
        print(problem.program(), flush=True)
        outcome, _ = worker.judge(problem)
        print("#", describe(options.seed, problem, outcome))
        return outcome.verdict is not Verdict.SILENTLY_WRONG

    counts: dict[str, Counter[Verdict]] = defaultdict(Counter)
    seconds: dict[str, float] = defaultdict(float)
    for seed in range(options.first, options.first + options.count):
        if options.only not in (name := families.name(seed)):
            continue
        problem = families.problem(seed)
        outcome, spent = worker.judge(problem)
        counts[name][outcome.verdict] += 1
        seconds[name] += spent
        if outcome.verdict is not Verdict.RIGHT:
            print(describe(seed, problem, outcome), flush=True)
    total = sum(counts.values(), Counter[Verdict]())
    report(counts | {"all": total}, seconds | {"all": sum(seconds.values())})
    needless = total[Verdict.WARNED_NEEDLESSLY]
    return not total[Verdict.SILENTLY_WRONG] and needless < NEEDLESS_SHARE * total.total()


if __name__ == "__main__":
    sys.exit(0 if main() else 1)
