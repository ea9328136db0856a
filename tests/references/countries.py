"""``python countries.py FOLDER``: totals and life expectancies from the UN's tables, by country in FOLDER.

The tables are read as docs/files.md says: rates are constant in each age group and period, counts are spread
evenly, and migrants are half of each sex. The time zero is 2020.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from cohorts import Problem, extrapolated
from digits import confirm
from scipy.integrate import quad

SEXES = ["female", "male"]
OLDEST = 260  # less than 1e-10 of the migrants arrive older


def by_period(file, columns):
    """The lower ends of a table's age groups, and its values by period, column and age group."""
    periods = [rows for _, rows in pd.read_csv(file).groupby("period")]
    starts = periods[0]["age"].str.extract(r"(\d+)")[0].to_numpy(float)
    return starts, np.array([rows[columns].to_numpy().T for rows in periods])


def at(values, t):
    return values[min(int(t // 5), len(values) - 1)]


def rogers_castro(a):
    return 0.02 * np.exp(-0.1 * a) + 0.06 * np.exp(-0.1 * (a - 20) - np.exp(-0.4 * (a - 20)))


def country(folder):
    people = pd.read_csv(folder / "population.csv")[SEXES].to_numpy().T
    death_ages, mortality = by_period(folder / "mortality.csv", SEXES)
    birth_ages, fertility = by_period(folder / "fertility.csv", "asfr")
    ratio = pd.read_csv(folder / "sex_ratio.csv")["males_per_female"].to_numpy()
    migrants = pd.read_csv(folder / "migration.csv")["net_migrants"].to_numpy()
    area = quad(rogers_castro, 0, OLDEST, points=[20, 40], epsabs=1e-13, epsrel=1e-13)[0]

    def initial(a):
        return (a < 105) * people[:, np.minimum(a // 5, 20).astype(int)] / 5

    def change(t, a, u, totals):
        hazard = at(mortality, t)[:, np.searchsorted(death_ages, a) - 1]
        return at(migrants, t) / 5 / 2 * rogers_castro(a) / area - hazard * u

    def totals(t, a, u, integral, ago):
        rate = (a > 15) * (a < 50) * at(fertility, t)[np.searchsorted(birth_ages, a) - 1]
        girls = integral(rate * u[0]) / (1 + at(ratio, t))
        return {"newborn": [girls, girls * at(ratio, t)], "total": integral(u)}

    return Problem(initial, change, totals, OLDEST)


def life_expectancy(starts, hazard):
    kept = np.exp(-hazard * np.diff(starts, append=np.inf))
    reaching = np.cumprod([1, *kept[:-1]])
    return np.sum(reaching * (1 - kept) / hazard)


if __name__ == "__main__":
    if len(sys.argv) != 2:
        raise SystemExit(__doc__)
    folder = Path(sys.argv[1])
    starts, mortality = by_period(folder / "germany/mortality.csv", SEXES)
    confirm(
        "Germany: life expectancy of women and men in 2020-2025",
        [life_expectancy(starts, hazard) for hazard in mortality[0]],
        "84.025433 79.508249",
    )
    pinned = {"germany": "83_025_647 79_998_305 75_611_970", "nigeria": "262_884_981 400_241_593 728_750_658"}
    for name, totals in pinned.items():
        computed = extrapolated(country(folder / name), ["total"], [10, 30, 80], steps=(2, 3, 4, 6))
        confirm(f"{name}: total in 2030, 2050 and 2100", computed, totals)
