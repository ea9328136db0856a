"""Which problem each seed stands for."""

from . import equations, populations
from .draws import Draws
from .problem import Problem

# The family, what solves it, and its share of the seeds.
FAMILIES = (
    (equations.forced, "System", 35),
    (equations.remembered, "System", 25),
    (equations.distributed, "System", 15),
    (equations.delayed, "System", 20),
    (equations.crossings, "System", 10),
    (equations.echoed, "System", 5),
    (equations.forced, "solve_dde", 10),
    (equations.remembered, "solve_dde", 10),
    (equations.distributed, "solve_dde", 5),
    (equations.delayed, "solve_dde", 10),
    (equations.crossings, "solve_dde", 5),
    (equations.echoed, "solve_dde", 5),
    (equations.renewed, "Renewal", 10),
    (equations.renewed, "mixed", 5),
    (equations.coupled, "mixed", 5),
    (equations.echoed, "Renewal", 5),
    (equations.remembered, "Renewal", 10),
    (equations.distributed, "Renewal", 5),
    (populations.in_time, "characteristics", 10),
    (populations.in_time, "fde", 5),
    (populations.in_time, "reduced", 5),
    (populations.in_age, "characteristics", 10),
    (populations.in_age, "fde", 5),
    (populations.in_age, "reduced", 5),
    (populations.crowded, "characteristics", 5),
    (populations.crowded, "reduced", 5),
    (populations.moving, "characteristics", 1),  # the lattice can take a minute
)
_LOTS = [(family, solver) for family, solver, count in FAMILIES for _ in range(count)]


def name(seed: int) -> str:
    family, solver = Draws(seed).among(_LOTS)
    return f"{solver} {family.__name__}"


def problem(seed: int) -> Problem:
    draw = Draws(seed)
    family, solver = draw.among(_LOTS)
    return family(draw, solver)
