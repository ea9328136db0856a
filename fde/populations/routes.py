"""The routes by which a population can be solved, and what each supports.

A route is imported when it is taken: each brings libraries that the others do not need, and that cost a
command half a second to load.
"""

from collections.abc import Callable
from typing import NamedTuple

from fde.errors import ModelError
from fde.inputs import Progress, Span
from fde.populations.run import Trajectory
from fde.populations.start import started
from fde.populations.structure import Structure


class Route(NamedTuple):
    """One way to solve a structure whose parameters are bound and whose values are checked.

    ``obstacle`` says why the route does not apply, if the structure's form shows that. ``solve`` may still
    raise `ModelError` for what only the attempt shows. Its `SolverError` carries the `Trajectory` computed
    so far in ``solution``, and its end in ``time``.
    """

    name: str
    obstacle: Callable[[Structure], str | None]
    solve: Callable[[Structure, Span, float, Progress | None], Trajectory]


def _by_characteristics(
    structure: Structure, span: Span, rtol: float, progress: Progress | None
) -> Trajectory:
    """Follow the cohorts: on slabs of high order if age is the only axis, and otherwise on the lattice."""
    structure = started(structure, span[0])
    if structure.mating or structure.has_durations:
        from fde.populations.lattice import route as lattice

        return lattice.solve(structure, span, rtol, progress)
    from fde.populations.slabs import route as slabs

    return slabs.solve(structure, span, rtol, progress)


def _by_renewal(structure: Structure, span: Span, rtol: float, progress: Progress | None) -> Trajectory:
    from fde.populations.renewal import trajectory

    return trajectory.solve(structure, span, rtol, progress)


def _by_reduction(structure: Structure, span: Span, rtol: float, progress: Progress | None) -> Trajectory:
    from fde.populations.reduced import route

    return route.solve(structure, span, rtol, progress)


def _not_a_convolution(structure: Structure) -> str | None:
    """Why the births obey no linear renewal equation with a fixed kernel."""
    reasons = [f"a rate depends on the total {term}" for term in structure.feedbacks()]
    if structure.mating:
        reasons.append("harmonic mating is not linear")
    reasons += [f"{rate} varies in time" for rate in structure.varies_in_time()]
    if structure.has_durations:
        reasons.append("a rate or a density depends on duration")
    return f"needs linear rates that depend on age alone, but {reasons[0]}" if reasons else None


CHARACTERISTICS = Route("characteristics", lambda _: None, _by_characteristics)
RENEWAL = Route("fde", _not_a_convolution, _by_renewal)
REDUCED = Route("reduced", lambda _: None, _by_reduction)  # only the derivation shows whether rates reduce
ROUTES = {route.name: route for route in (CHARACTERISTICS, RENEWAL, REDUCED)}


def require_support(route: Route, structure: Structure, what: str) -> None:
    """Raise, saying why, if ``what`` the user asked for needs a route that does not apply."""
    if obstacle := route.obstacle(structure):
        raise ModelError(f'{what} {obstacle}; simulate with method="characteristics"')
