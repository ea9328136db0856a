"""A sweep of 1,000 Mackey-Glass solves on one core, on two, and on a local Dask cluster.

Speed-up is a ratio of wall-clock times, so it needs two idle cores. As a check on that, the same ratio is
measured for a bare loop in two processes, which is the most that the machine can give at the time.
"""

import os
import resource
import time
from concurrent.futures import ProcessPoolExecutor
from unittest import mock

import numpy as np
import pandas as pd
from distributed import Client, LocalCluster
from llvmlite import binding as llvm

import fde

GRID = {"tau": np.linspace(5, 30, 40), "beta": np.linspace(0.15, 0.3, 25)}
REPEATS = 5


def model(power=10):
    return fde.System({"x": f"beta*x(t - tau)/(1 + x(t - tau)**{power}) - 0.1*x"}, {"beta": 0.2, "tau": 17})


def solver(system):
    def solve(tau, beta):
        solution = system.solve((0, 10_000), history=1.2, params={"tau": tau, "beta": beta})
        return {"end": solution["x"][-1], "peak": solution["x"].max()}

    return solve


def compiling(power, **options):
    """The number of points of a sweep at which machine code was made, for a model not seen before."""
    solve = solver(model(power))

    def watched(tau, beta):
        with mock.patch.object(llvm, "create_mcjit_compiler", wraps=llvm.create_mcjit_compiler) as compiler:
            solve(tau, beta)
        return {"compiled": compiler.called}

    return fde.sweep(watched, GRID, progress=False, **options)["compiled"].sum()


def cpu():
    usage = [resource.getrusage(who) for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)]
    return sum(part.ru_utime + part.ru_stime for part in usage)


def timed(call):
    wall, used = time.perf_counter(), cpu()
    call()
    return time.perf_counter() - wall, cpu() - used


def spin(count):
    return sum(range(count))


def spin_on(workers):
    with ProcessPoolExecutor(workers) as pool:
        list(pool.map(spin, [2_000_000] * 40))


def main():
    print(f"points that compiled, on two workers: {compiling(8, workers=2)} of 1000")
    solve = solver(model())
    table = fde.sweep(solve, GRID, workers=1, progress=False)
    pd.testing.assert_frame_equal(fde.sweep(solve, GRID, workers=2, progress=False), table, check_exact=True)
    calls = [lambda n=n: fde.sweep(solve, GRID, workers=n, progress=False) for n in (1, 2)]
    calls += [lambda n=n: spin_on(n) for n in (1, 2)]
    one, two, bare_one, bare_two = np.min([[timed(call) for call in calls] for _ in range(REPEATS)], axis=0)
    print(f"one core:  {one[0]:.2f} s ({one[1]:.2f} s of CPU)")
    print(f"two cores: {two[0]:.2f} s ({two[1]:.2f} s of CPU)")
    print(f"speed-up {one[0] / two[0]:.2f}; of a bare loop {bare_one[0] / bare_two[0]:.2f}")
    print(
        f"load average {os.getloadavg()[0]:.1f}; the CPU times allow a speed-up of {2 * one[1] / two[1]:.2f}"
    )
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        print(f"points that compiled, on two Dask workers: {compiling(9, executor=client)} of 1000")
        start = time.perf_counter()
        on_dask = fde.sweep(solve, GRID, client, progress=False)
        print(f"Dask: {time.perf_counter() - start:.2f} s; the same table: {on_dask.equals(table)}")


if __name__ == "__main__":
    main()
