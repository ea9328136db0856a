"""The slabs' observed order, and how time and memory grow with patches and with the horizon.

python benchmarks/populations.py
"""

import multiprocessing
import resource
import time

import numpy as np

import fde
from fde.populations.slabs.compiled.work import Buffers
from fde.populations.slabs.encoding import Encoding
from fde.populations.slabs.layout import Layout
from fde.populations.slabs.step import Step
from fde.populations.slabs.trajectory import Slabs


def convergence():
    """Slabs of one length, on a crowded population whose total is logistic."""
    pop = fde.Population("2", "0.5 + P", "0.1*exp(-a)")
    layout, t = Layout(Encoding(pop.structure), (0, 4)), np.linspace(0, 4, 2001)
    exact = 1.5 / (1 + 14 * np.exp(-1.5 * t))
    for order in (4, 6, 8):
        errors = []
        for count in (8, 16):
            run = Slabs(layout, order, 1e-11)
            splits = np.zeros(0)
            for end in np.linspace(0, 4, count + 1)[1:]:
                step = Step(run, splits, end, Buffers())
                density, splits = step.density()
                run.accept(end, step.sums, density)
            errors.append(np.abs(run.births("natives", t) / (2 * exact) - 1).max())
        print(f"{order} nodes: {errors[0]:.1e}, {errors[1]:.1e}; order {np.log2(errors[0] / errors[1]):.1f}")


def ring(count, years):
    rates = {"fertility": "0.09*exp(-((a - 28)/7)**2)", "mortality": "0.0005 + 0.00005*exp(0.09*a) + 0.001*P"}
    patches = {
        f"p{i}": fde.Population(**rates, initial=f"{1 + i % 7}*exp(-a/40)/40", max_age=100)
        for i in range(count)
    }
    moves = {
        (f"p{i}", f"p{(i + d) % count}"): "0.05*exp(-((a - 25)/15)**2)" for i in range(count) for d in (1, -1)
    }
    fde.Population(1, "P", "exp(-a)").simulate((0, 1))  # load the compiled code
    start = time.process_time()
    run = fde.Patches(patches, moves).simulate((0, years), rtol=1e-4)
    seconds, memory = time.process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(f"{count} patches, {years} years: {seconds:.2f} s, {memory:.0f} MB, error {run.error:.0e}")


if __name__ == "__main__":
    for size in ((10, 100), (10, 1000), (100, 100)):
        process = multiprocessing.get_context("spawn").Process(target=ring, args=size)
        process.start()
        process.join()
    convergence()
