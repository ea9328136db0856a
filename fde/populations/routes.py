"""The route that follows cohorts through age and time. It applies to every model.

A model whose only axis is age is solved on adaptive slabs of high order. One that needs durations or both
partners' ages is solved on a lattice, whose cells stay aligned along all its axes.
"""

from collections.abc import Callable

from fde.formulas import DURATION
from fde.populations.run import Trajectory
from fde.populations.start import started
from fde.populations.structure import Structure


def solve(
    structure: Structure, t_span: tuple[float, float], rtol: float, progress: Callable[[float], None] | None
) -> Trajectory:
    structure = started(structure, t_span[0])
    if structure.mating or any(expr.has(DURATION) for expr in structure.expressions()):
        from fde.populations import lattice

        return lattice.solve(structure, t_span, rtol, progress)
    from fde.populations.slabs import route as slabs

    return slabs.solve(structure, t_span, rtol, progress)
