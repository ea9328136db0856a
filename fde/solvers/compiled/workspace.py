"""The state of a run: one C structure that Python, the compiled solver and the model's code all read."""

import ctypes
from typing import Any

import numpy as np
from numba import types
from numba.extending import models, register_model
from numpy.typing import NDArray

Doubles = NDArray[np.float64]
Integers = NDArray[np.int64]
Complexes = NDArray[np.complex128]
INT, REAL, POINTER = types.int64, types.float64, types.CPointer(types.float64)

# Why the main loop returned, or why an evaluation failed.
RUNNING, ARRIVED, FULL, SWITCH, TOO_SMALL, NOT_FINITE, FUTURE, SLIDING, DIVERGENT, UNSETTLED = range(10)
FORGOTTEN, RAISED = 10, 11  # from here on, a shorter step is no cure
# Flags of a lookup: of the derivative; with a delay that varies; inside an integral.
DERIVATIVE, MOVING, INTEGRATED = 1, 2, 4
# The order of a point that is no breaking point.
SMOOTH = 99


class Workspace(ctypes.Structure):
    """In Python an attribute is a number or an array; in compiled code it is a number or a bare pointer."""

    # The model. Its functions are all `double f(workspace, double s, double *out)`.
    n: int
    constants: Doubles  # the parameters, then whatever depends on them alone
    rhs: int
    jacobian: int  # 0: by differences
    watch: int  # computes the signals
    external: int  # evaluates a Python function inside a formula, from its table if it has one
    table_starts: Integers  # the first piece of each function's table; each has one more edge than pieces
    table_edges: Doubles
    table_powers: Doubles
    table_in_time: Integers  # whether each table is by time, and not by the function's own argument
    untabulated: int
    now: float  # the time and state at which the model is being evaluated
    stage: Doubles

    # Compiled functions that are chosen at run time.
    slopes: int  # `rhs`, or a wrapper of it
    lookup: int
    delayed: int
    stepper: int
    restart: int
    crossing: int
    integrate: int

    # The step in hand.
    t: float
    h: float
    y: Doubles
    f: Doubles
    y_new: Doubles
    f_new: Doubles
    work: Doubles  # rows of length n, for any function's passing use
    clipped: Doubles  # the stage, raised to `floors`
    earliest: float  # the model is evaluated between these times, so on the right side of any jump
    latest: float
    drafted: int  # whether piece number `count` holds a guess at this step
    overlap: int  # whether a lookup fell inside this step
    vanishing: int  # whether that has ever happened to a derivative with a varying delay
    leeway: int  # whether the time of some lookup depends on the state, and shares its error
    fault: int
    fault_time: float

    # Step size control.
    t1: float
    stop: float  # the next time at which Python has something to do
    budget: int
    rtol: float
    atol: Doubles
    atol_given: Doubles
    floors: Doubles  # 0 for a component that must not be negative, else minus infinity
    bounded: int
    max_step: float
    shortest: float  # the shortest constant delay
    exponent: float
    h_next: float
    last_error: float
    suspect: float  # until this time there may be an undeclared jump
    forced: int  # the recent steps that crossed one, with whatever error
    time_scale: float
    steps: int
    rejected: int
    evaluations: int

    # What a step must not pass over.
    stops: Doubles  # rising, and ending with infinity
    stops_passed: int
    history_stops: Doubles
    history_stop_count: int
    echoes: Doubles  # the lags at which a pulse comes back: constant delays, and the peaks of kernels
    echo_cursors: Integers
    echo_count: int
    gauges: Doubles  # the least and the greatest value of each in this step
    gauge_count: int

    # The stepper's coefficients and room.
    degree: int
    table: Doubles
    eigenvalues: Complexes  # of the inverse Butcher matrix, with its left and right eigenvectors
    left: Complexes
    right: Complexes
    matrix: Doubles
    factors: Complexes
    pivots: Integers
    solved: Complexes  # the right sides and then the solutions of the factored systems
    factored: float  # the step size for which `factors` holds
    stale: int  # whether `matrix` should be computed again
    radius: float  # an estimate of the spectral radius
    stiffness: float  # the step size times that
    evidence: int  # the number of recent steps for which the other kind of stepper would do better
    patience: int  # the evidence at which to switch; 0 never does
    implicit: int
    threshold: float  # the stiffness at which the implicit stepper is the better

    # The solution so far: on piece i, polynomials in (t - edges[i]) * rates[i].
    count: int
    capacity: int
    width: int
    edges: Doubles
    rates: Doubles
    pieces: Doubles
    sites: Integers  # for each lookup, the piece it used last
    cursors: Integers  # the same, from site number 0
    reach: float  # the longest delay met

    # The history.
    t0: float
    read_history: int  # fills `history`; 0 if that is constant
    history: Doubles
    history_at: float
    oldest: float  # the earliest time that a delay has read
    extend: int  # makes the fit, which integrals read, reach further back
    fit_count: int
    fit_edges: Doubles
    fit: Doubles

    # Breaking points: a heap of those ahead, and the marks, which are those passed.
    heap: Doubles
    heap_orders: Integers
    heap_count: int
    heap_room: int
    crowded: int  # the size of heap beyond which only low orders are scheduled
    marks: Doubles
    mark_orders: Integers
    mark_count: int
    mark_room: int
    delay_count: int
    delays: Doubles
    smoothing: Integers  # what each delay adds to the order
    deepest: int
    pending: int  # the order of a breaking point at t that has yet to be dealt with
    located: int  # whether a signal has just left its interval
    kinked: int  # whether the last piece is no guide to the next

    # Signals: the arguments of moving lookups, and the functions whose sign chooses a branch.
    signal_count: int
    moving: Integers
    signal_orders: Integers
    signals: Doubles
    signals_before: Doubles  # at the start of the step
    signals_after: Doubles  # at its end, or just before a crossing
    signals_seen: Doubles  # at the last two samples
    lower: Doubles  # each is expected to stay in [lower, upper)
    upper: Doubles
    regions: Integers  # for a moving lookup, the number of marks at or before its argument
    locked: int  # whether branches and sides of jumps are held as they were at the last restart
    stalls: int
    last_crossing: float

    # Integrals.
    integrals: Integers
    cuts: Doubles
    horizons: Doubles
    masses: Doubles
    tree: Doubles
    poll: int  # gives Python a chance to notice Ctrl-C
    panels: int  # integrated so far
    inexact: float  # the first time at which an integral missed its tolerance

    @property
    def address(self) -> int:
        return ctypes.addressof(self)


class _Array:
    """A field that keeps an array alive, and shows compiled code its address."""

    def __init__(self, name: str) -> None:
        self._name, self._field, self._dtype = name, f"_{name}", _ARRAYS[name]

    def __set__(self, w: Workspace, value: Any) -> None:
        w.__dict__[self._name] = array = np.ascontiguousarray(value, self._dtype)
        setattr(w, self._field, array.ctypes.data)


_FIELDS = Workspace.__annotations__
_ELEMENTS = {Doubles: "float64", Integers: "int64", Complexes: "complex128"}
_ARRAYS = {name: np.dtype(_ELEMENTS[kind]) for name, kind in _FIELDS.items() if kind in _ELEMENTS}
OFFSETS = {name: 8 * i for i, name in enumerate(_FIELDS)}
Workspace._fields_ = [
    (f"_{name}" if name in _ARRAYS else name, ctypes.c_double if kind is float else ctypes.c_int64)
    for name, kind in _FIELDS.items()
]
for _name in _ARRAYS:
    setattr(Workspace, _name, _Array(_name))


class _WorkspaceType(types.Record):
    """A record whose fields may be pointers, for which NumPy has no dtype."""

    dtype = np.dtype(f"V{8 * len(_FIELDS)}")
    mangling_args = ("Workspace", ())


def _member(name: str) -> tuple[str, Any]:
    scalar = REAL if _FIELDS[name] is float else INT
    kind = types.CPointer(getattr(types, _ARRAYS[name].name)) if name in _ARRAYS else scalar
    return name, {"type": kind, "offset": OFFSETS[name]}


register_model(_WorkspaceType)(models.RecordModel)
WORKSPACE = _WorkspaceType([_member(name) for name in _FIELDS], 8 * len(_FIELDS), True)
