"""The cost of reading a table as its rows grow tenfold, beside pandas' parser, which checks nothing."""

import tempfile
import time
from pathlib import Path

import pandas as pd

from fde import read_table


def seconds(function, *args):
    times = []
    for _ in range(3):
        start = time.process_time()
        function(*args)
        times.append(time.process_time() - start)
    return min(times)


def main():
    print(f"{'rows':>8} {'seconds':>8} {'growth':>7} {'over pandas':>12}")
    before = None
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "mortality.csv"
        for years in (20, 200, 2000):
            rows = [
                f"{1000 + year},{age},{1e-4 * 1.08**age + year * 1e-8:.8f},{2e-4 * 1.08**age:.8f}\n"
                for year in range(years)
                for age in range(100)
            ]
            path.write_text("year,age,female,male\n" + "".join(rows))
            ours, theirs = seconds(read_table, path, "mortality"), seconds(pd.read_csv, path)
            growth = f"{ours / before:.1f}" if before else ""
            print(f"{len(rows):>8,} {ours:>8.2f} {growth:>7} {ours / theirs:>12.0f}")
            before = ours


if __name__ == "__main__":
    main()
