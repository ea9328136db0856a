"""The lattice for durations and pairs: its observed order, and what extrapolation gains over one lattice.

python benchmarks/lattice.py
"""

import resource
import time

import numpy as np

import fde
from fde.populations.lattice.extrapolation import Scheme
from fde.populations.lattice.layout import Layout
from fde.populations.lattice.march import March
from fde.populations.lattice.trajectory import LatticeTrajectory

STEPS = (8, 16, 32)


def box(height, width):
    return f"Piecewise(({height}, a < {width}), (0, True))"


def patches():
    north = fde.Population("2.5*a*exp(-a)", "0.1 + 0.2*P_north", box(1, 1), max_age=6)
    south = fde.Population(0.3, "0.2 + 0.1*P_south", box(0.5, 1), max_age=6)
    moves = {("north", "south"): "0.6*a/(1 + a)", ("south", "north"): 0.1}
    back = {("south", "north"): "4*duration/(1 + 2*duration)"}
    return fde.Patches({"north": north, "south": south}, moves, back, {"south": 0.15})


def pairs(mating, **rates):
    return fde.Pairs(
        mating,
        **({"maturation": 1, "pairing": 2, "initial": box(1, 2), "divorce": 0.1, "mortality": 0.2} | rates),
    )


def ring(size):
    """Human rates, and migrants who are ever less likely to move on."""
    life = {
        "fertility": "0.09*exp(-((a - 29)/8)**2)",
        "mortality": "0.001 + 3e-5*exp(0.09*a)",
        "max_age": 100,
    }
    places = {f"p{i}": fde.Population(initial=f"{1 + i % 3}*exp(-0.02*a)", **life) for i in range(size)}
    links = [(f"p{i}", f"p{(i + j) % size}") for i in range(size) for j in (1, -1)]
    return fde.Patches(places, dict.fromkeys(links, 0.01), dict.fromkeys(links, "0.05*exp(-duration/10)"))


# Each model with its end, a part, and that part's total there, known to nine digits.
CASES = {
    "patches, return by duration": (patches(), 10, "north", 1.90931142),
    "same-age pairs, divorce by duration": (
        pairs("same-age", fertility=1.5, paired_mortality=0.1, divorce="0.25*duration/(1 + 0.5*duration)"),
        10,
        "pairs",
        56.5696158,
    ),
    "harmonic pairs, unlike sexes": (
        pairs("harmonic", fertility={"female": 0.9, "male": 1.1}, mortality={"female": 0.2, "male": 0.3}),
        10,
        "pairs",
        5.89810317,
    ),
    "harmonic pairs, fertility by both ages": (
        pairs("harmonic", fertility="4*exp(-0.3*(a + partner_age))"),
        4,
        "pairs",
        2.25505634,
    ),
}


def timed(function, *arguments, **options):
    start = time.process_time()
    return function(*arguments, **options), time.process_time() - start


def one_lattice(model, end, part, n):
    layout = Layout(model.structure, (0, end), 1e-6)
    trajectory = LatticeTrajectory(layout, [March(layout, n).run(lambda share: None)], Scheme((n,)), np.inf)
    return sum(trajectory.count(c, np.array([end], float), 0, np.inf)[0] for c in model.structure.parts[part])


def main():
    patches().simulate((0, 1), rtol=1e-2)  # loads the compiled loops
    print(f"{'model':40}orders      error at 1/32, s   extrapolated: error, estimate, s")
    for name, (model, end, part, known) in CASES.items():
        values, seconds = zip(*(timed(one_lattice, model, end, part, n) for n in STEPS), strict=True)
        errors = np.abs(np.array(values) / known - 1)
        run, took = timed(model.simulate, (0, end), method="characteristics")
        orders = " ".join(f"{x:.2f}" for x in -np.diff(np.log2(errors)))
        error = abs(run[part].total(end) / known - 1)
        single = f"{errors[-1]:.0e}  {seconds[-1]:.2f}"
        print(f"{name:40}{orders}   {single}        {error:.0e}  {run.error:.0e}  {took:.2f}")
    print("\nA ring of patches with durations, at rtol=1e-4")
    for size, end in [(10, 100), (10, 1000), (100, 100)]:
        run, took = timed(ring(size).simulate, (0, end), rtol=1e-4)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        print(f"{size:4} patches, {end:5} years: {took:5.1f} s, error {run.error:.0e}, peak {peak:.0f} MB")


if __name__ == "__main__":
    main()
