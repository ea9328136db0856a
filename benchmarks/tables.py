"""The cost of reading a table as its rows grow tenfold, and of one country from a file of a million rows.

Both stand beside pandas' parser, which checks nothing.
"""

import tempfile
import time
import tracemalloc
from pathlib import Path

import pandas as pd

from fde import read_table


def seconds(function, *args, **options):
    times = []
    for _ in range(3):
        start = time.process_time()
        function(*args, **options)
        times.append(time.process_time() - start)
    return min(times)


def rows(years, prefix=""):
    for year in range(years):
        for age in range(100):
            yield f"{prefix}{1950 + year},{age},{1e-4 * 1.08**age + year * 1e-8:.8f},{2e-4 * 1.08**age:.8f}\n"


def one_country(path, quote):
    with path.open("w") as file:
        file.write("country,variant,year,age,female,male\n")
        for country in range(200):
            file.writelines(rows(50, f"{quote}Country {country}{quote},{quote}Medium{quote},"))
    ours, theirs = seconds(read_table, path, "mortality", country="Country 120"), seconds(pd.read_csv, path)
    tracemalloc.start()
    read_table(path, "mortality", country="Country 120")
    peak = tracemalloc.get_traced_memory()[1] / 2**20
    tracemalloc.stop()
    what = "quoted rows" if quote else "rows"
    print(f"One country from 1,000,000 {what}: {ours:.2f} s, {ours / theirs:.1f} times pandas, {peak:.0f} MB")


def growth(path):
    print(f"{'rows':>8} {'seconds':>8} {'growth':>7} {'over pandas':>12}")
    before = None
    for years in (5, 50, 500):
        path.write_text("year,age,female,male\n" + "".join(rows(years)))
        ours, theirs = seconds(read_table, path, "mortality"), seconds(pd.read_csv, path)
        factor = f"{ours / before:.1f}" if before else ""
        print(f"{100 * years:>8,} {ours:>8.2f} {factor:>7} {ours / theirs:>12.0f}")
        before = ours


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        for quote in ("", '"'):
            one_country(Path(folder) / "mortality.csv", quote)
        growth(Path(folder) / "mortality.csv")
