"""Write the tables of an imaginary country from model schedules. None of the numbers are observations.

Mortality is Siler's, fertility a gamma curve, and the migrants' ages follow Rogers and Castro.
Run it as ``python make_tables.py [FOLDER]``.
"""

import sys
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import gamma

AGE = np.arange(0.05, 120, 0.1)
YEARS = range(2025, 2100, 5)
FIVES = np.arange(0, 101, 5)


def siler(year, sex):
    """Infant, background and senescent hazards, all falling with time."""
    gain = np.exp(-0.009 * (year - 2025))
    background, senescent = {"female": (2e-4, 7e-6), "male": (5e-4, 1.3e-5)}[sex]
    return gain * (0.012 * gain**2 * np.exp(-3 * AGE) + background + senescent * np.exp(0.109 * AGE))


def survival(year, sex):
    hazard = siler(year, sex)
    return np.exp(-0.1 * (np.cumsum(hazard) - hazard / 2))


def rogers_castro():
    curve = 0.02 * np.exp(-0.1 * AGE) + 0.06 * np.exp(-0.1 * (AGE - 22) - np.exp(-0.35 * (AGE - 22)))
    return curve / (0.1 * curve.sum())


def grouped(density, starts):
    """The integral over each age group; the last is open."""
    return 0.1 * np.add.reduceat(density, np.searchsorted(AGE, starts))


def names(starts):
    closed = [f"{x}-{y - 1}" if y - x > 1 else f"{x}" for x, y in pairwise(starts)]
    return [*closed, f"{starts[-1]}+"]


def population():
    """The survivors of past births, with a baby boom around 1962 and its echo."""
    born = 2025 - AGE
    births = (
        56_000 + 30_000 * np.exp(-(((born - 1962) / 11) ** 2)) + 13_000 * np.exp(-(((born - 1990) / 8) ** 2))
    )
    shares = {"female": 1.0, "male": 1.05}
    counts = {sex: grouped(share * births * survival(2005, sex), FIVES) for sex, share in shares.items()}
    return {"age": names(FIVES)} | {sex: values.round().astype(int) for sex, values in counts.items()}


def mortality(year):
    starts, rates = np.insert(FIVES, 1, 1), {}
    for sex in ("female", "male"):
        alive = survival(year + 2.5, sex)
        rates[sex] = grouped(alive * siler(year + 2.5, sex), starts) / grouped(alive, starts)
    return {"age": names(starts)} | rates


def fertility(year):
    total, mean = 1.7 - 0.15 * np.exp(-(year - 2025) / 25), 32 - 1.5 * np.exp(-(year - 2025) / 25)
    shares = np.diff(gamma.cdf(FIVES[3:11], 12, loc=12, scale=(mean - 12) / 12))
    return {"age": names(FIVES)[3:10], "asfr": total * shares / shares.sum() / 5}


def migration(year):
    arrivals = 5 * (32_000 + 14_000 * np.exp(-(year - 2025) / 15)) * grouped(rogers_castro(), FIVES)
    counts = {"female": 0.48 * arrivals, "male": 0.52 * arrivals}
    return {"age": names(FIVES)} | {sex: values.round().astype(int) for sex, values in counts.items()}


def main(folder):
    tables = {"population": pd.DataFrame(population())}
    for schedule in (mortality, fertility, migration):
        periods = [pd.DataFrame({"period": f"{year}-{year + 5}"} | schedule(year)) for year in YEARS]
        tables[schedule.__name__] = pd.concat(periods)
    for name, table in tables.items():
        table.to_csv(folder / f"{name}.csv", index=False, float_format="%.5g", lineterminator="\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent)
