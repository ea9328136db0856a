"""A country's projection against a plain second-order NumPy cohort scheme.

python benchmarks/projection.py [MODEL.toml]

The model needs two sexes, five-year tables and no maximum age. By default it is Germany, from the
folder of real tables beside the checkout.
"""

import resource
import sys
import time
from functools import partial
from pathlib import Path

import numpy as np

import fde
from fde.formulas import AGE, TIME, vectorized

GERMANY = Path(__file__).resolve().parents[2] / "shared/data/un/germany/model.toml"
SEXES = ("female", "male")
SPAN, YEARS, TARGET = (2020, 2100), [2030, 2050, 2100], 1e-6


def cohort_scheme(structure, per_year, tuned):
    """Cells of one step's width, shifted once a step.

    The plain scheme looks its rates up at every step. The tuned one knows that they change every five years.
    """
    h = 1 / per_year
    ages = (np.arange(190 * per_year + 1) + 0.5) * h
    natives, migrants = ([structure[f"{sex} {group}"] for sex in SEXES] for group in ("natives", "migrants"))

    def table(exprs, t):
        return np.array([vectorized(expr, [AGE, TIME])(ages, t) for expr in exprs])

    people, totals = table([c.initial for c in natives], 0) * h, []
    for step in range((SPAN[1] - SPAN[0]) * per_year):
        if not tuned or step % (5 * per_year) == 0:
            t = SPAN[0] + (step + 0.5) * h
            half = np.exp(-table([c.mortality for c in natives], t) * h / 2)
            arrivals = table([c.migration for c in migrants], t) * h * h / 2
            fertility = table([birth.rate for birth in structure.births[:2]], t) * h / 2
        born = fertility @ people[0]
        people[:, 1:] = ((people + arrivals) * half)[:, :-1] * half[:, 1:]
        people[:, 0] = 0
        people += arrivals
        people[:, 0] += (born + fertility @ people[0]) * half[:, 0]
        totals.append(people.sum())
    return np.array([totals[(year - SPAN[0]) * per_year - 1] for year in YEARS])


def best(function, repeats):
    times = []
    for _ in range(repeats):
        start = time.process_time()
        result = function()
        times.append(time.process_time() - start)
    return min(times), result


def main(path):
    model = fde.load(path).model
    structure, exact = model.structure, model.simulate(SPAN, rtol=1e-10).total(YEARS)

    def measure(name, function, repeats):
        seconds, totals = best(function, repeats)
        print(f"{name:44}{seconds * 1e3:9.1f} ms   error {np.abs(totals / exact - 1).max():.0e}")

    enough = next(
        n for n in range(2, 99) if np.abs(cohort_scheme(structure, n, True) / exact - 1).max() <= TARGET
    )
    for per_year, tuned in ((enough, False), (enough, True), (100, False), (100, True)):
        name = f"NumPy, {'tuned' if tuned else 'plain'}, {per_year} steps a year"
        measure(name, partial(cohort_scheme, structure, per_year, tuned), 5 if per_year == enough else 1)
    for rtol in (1e-3, 1e-6):
        measure(f"fde, rtol {rtol:g}", lambda rtol=rtol: model.simulate(SPAN, rtol=rtol).total(YEARS), 15)
    measure("fde, rtol 1e-06, from the files", lambda: fde.load(path).run().total(YEARS), 3)
    print(f"peak memory of this process: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MB")


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) > 1 else GERMANY)
