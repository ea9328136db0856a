"""A country's projection against a plain second-order NumPy cohort scheme.

python benchmarks/projection.py [MODEL.toml]

The model needs two sexes, five-year tables and no maximum age. By default it is Germany, if the UN's
tables lie in ../shared/data.
"""

import resource
import sys
import time
from pathlib import Path

import numpy as np

import fde
from fde.formulas import AGE, TIME, vectorized

GERMANY = Path(__file__).resolve().parents[2] / "shared/data/un/germany/model.toml"
SPAN, YEARS, TARGET = (2020, 2100), [2030, 2050, 2100], 1e-6


def cohort_scheme(structure, per_year):
    """Cells of one step's width, shifted once a step. Rates are looked up once in each period."""
    h = 1 / per_year
    ages = (np.arange(190 * per_year + 1) + 0.5) * h

    def table(expr, t):
        return vectorized(expr, [AGE, TIME])(ages, t)

    sexes = ("female", "male")
    people = np.array([table(structure[f"{sex} natives"].initial, 0) * h for sex in sexes])
    totals = {}
    for start in range(*SPAN, 5):
        half = np.exp(
            -np.array([table(structure[f"{s} natives"].mortality, start + 1) for s in sexes]) * h / 2
        )
        arrivals = (
            np.array([table(structure[f"{s} migrants"].migration, start + 1) for s in sexes]) * h * h / 2
        )
        fertility = np.array([table(b.rate, start + 1) for b in structure.births[:2]]) * h / 2
        for _ in range(5 * per_year):
            born = fertility @ people[0]
            people[:, 1:] = ((people + arrivals) * half)[:, :-1] * half[:, 1:]
            people[:, 0] = 0
            people += arrivals
            people[:, 0] += (born + fertility @ people[0]) * half[:, 0]
        totals[start + 5] = people.sum()
    return np.array([totals[year] for year in YEARS])


def best(function, repeats):
    times = []
    for _ in range(repeats):
        start = time.process_time()
        result = function()
        times.append(time.process_time() - start)
    return min(times), result


def main(path):
    model = fde.load(path).model
    exact = model.simulate(SPAN, rtol=1e-10).total(YEARS)
    for per_year in (4, 6, 8, 10, 12, 14, 16, 18, 20, 24, 28, 32, 48, 64):
        error = np.abs(cohort_scheme(model.structure, per_year) / exact - 1).max()
        if error <= TARGET:
            break
    peer, _ = best(lambda: cohort_scheme(model.structure, per_year), 5)
    print(f"NumPy, {per_year} steps a year: {peer * 1e3:.0f} ms, error {error:.1e}")
    for rtol in (1e-4, 1e-6):
        ours, totals = best(lambda rtol=rtol: model.simulate(SPAN, rtol=rtol).total(YEARS), 15)
        mine = np.abs(totals / exact - 1).max()
        print(f"fde, rtol {rtol:g}: {ours * 1e3:.1f} ms, error {mine:.1e}, {peer / ours:.1f} times as fast")
    for per_year in (100, 200):
        slow, totals = best(lambda per_year=per_year: cohort_scheme(model.structure, per_year), 1)
        error = np.abs(totals / exact - 1).max()
        print(
            f"NumPy, {per_year} steps a year: {slow * 1e3:.0f} ms, error {error:.1e}, {slow / ours:.0f} times fde's"
        )
    fresh, _ = best(lambda: fde.load(path).run(), 3)
    print(f"fde, reading the files and preparing the model too: {fresh * 1e3:.0f} ms")
    print(f"peak memory of this process: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MB")


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) > 1 else GERMANY)
