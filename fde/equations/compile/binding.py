"""A compiled program with values for its parameters: its delays, jumps and kernels as numbers."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
import sympy as sp

from fde.equations.compile.kernels import bound_integral, integral_stops, known_breaks
from fde.equations.compile.program import DISTRIBUTED, NEUTRAL, Program
from fde.equations.compile.stops import (
    Values,
    between_zeros,
    event_stops,
    history_stops,
    landmarks,
    search_history,
    waves,
)
from fde.errors import ModelError
from fde.formulas import TIME, External, Series, bind, vectorized
from fde.formulas.external import is_opaque
from fde.solvers.compiled.callbacks import FUNCTION
from fde.solvers.compiled.model import CompiledModel, Outside
from fde.solvers.compiled.workspace import Workspace
from fde.solvers.options import Options


@dataclass(frozen=True)
class BoundModel(CompiledModel):
    """A model, with what it was made from."""

    equations: Mapping[str, sp.Expr]
    params: Mapping[str, float]


def bound_model(program: Program, params: Mapping[str, float], options: Options) -> BoundModel:
    """The model for one run."""
    t0, t1 = options.t0, options.t1
    values = tuple((x.name, params[x.name]) for x in list(program.slots)[: len(program.parameters)])
    w = Workspace()
    w.constants = np.zeros(len(program.slots) + 1)
    w.constants[: len(values)] = [value for _, value in values]
    FUNCTION(program.setup)(w.address, 0.0, None)
    constants = w.constants.tolist()
    for (slot, smoothing), term in program.delays.items():
        delay = constants[slot]
        usable = 0 < delay < math.inf or (delay == 0 and smoothing != NEUTRAL)
        if not usable and smoothing != DISTRIBUTED:
            why = "is negative, which looks into the future" if delay < 0 else "must be positive and finite"
            raise ModelError(f"at t = {t0:g} the delay in {term}, {delay:g}, {why}")
    jumps = [constants[slot] for slot in program.break_slots]
    timed = [node for node in program.externals if program.timed(node)]
    if program.scanned or timed:
        switches = [sp.Heaviside(g, evaluate=False) for g in program.scanned]
        jumps += known_breaks(frozenset([*switches, *timed]), TIME, values, t0, t1)
    integrals = [bound_integral(program, *parts, values, options) for parts in program.integrals]
    stops = [event_stops(options)]
    for (form, _), integral in zip(program.integrals, integrals, strict=True):
        stops.append(integral_stops(program, form, integral, values, options))
    if program.forcing:
        stops.append(landmarks(program.forcing, TIME, values, t0, t1))
    if watched := waves(signal for signal, moving in program.signals if not moving):
        stops.append(between_zeros(filter(program.timed, watched), params, t0, t1))
    return BoundModel(
        names=tuple(program.equations),
        rhs=program.rhs,
        watch=program.watch,
        jacobian=lambda: program.jacobian,
        constants=w.constants,
        sites=len(program.sites),
        delays=[max(constants[slot], 0.0) for slot, _ in program.delays],
        smoothing=[smoothing for _, smoothing in program.delays],
        jumps=[t for t in jumps if t0 < t < t1],
        signals=[(moving, program.orders[k]) for (_, moving), k in program.signals.items()],
        integrals=integrals,
        state_dependent=program.state_dependent,
        gauges=len(program.gauges),
        stops=np.concatenate(stops),
        history_stops=partial(history_stops, options.history),
        search_history=partial(search_history, options.history),
        equations=program.equations,
        params=params,
        outside=[_outside(node, node in timed, values) for node in program.externals],
    )


def _outside(node: External, timed: bool, values: Values) -> Outside:
    function, arity = node.function, len(node.arguments)
    if timed:
        in_time = vectorized(bind(node, dict(values)), [TIME])
        return Outside(function, arity, str(node), in_time=in_time, opaque=is_opaque(node))
    return Outside(
        function, arity, str(node), pieces=function.pieces if isinstance(function, Series) else None
    )
