"""Edges between which a formula hides nothing: no pulse, dip or steep step much narrower than its cell.

Sums and products of tame functions are tame, so a narrow feature comes from a node that is not: an
exponential, a step such as tanh, a high power or a reciprocal. A cell is halved until the argument of each
such node, as `Bounds` encloses it, moves too little for the node to do anything sudden, or until the node can
no longer matter there. Nothing rests on samples, so a feature is found however narrow it is.
"""

import warnings
from collections.abc import Iterable, Mapping
from functools import lru_cache

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef

from fde.errors import AccuracyWarning
from fde.formulas.bounds import Bounds
from fde.formulas.breaks import breaks, sampled_features
from fde.formulas.external import External
from fde.formulas.functions import BY_CLASS, Pace
from fde.numerics.arrays import Array, Mask
from fde.numerics.mesh import SAME_POINT, distinct, merged

# Within a cell an exponential may change by e**4, and a step's argument by 4: a few samples show either.
_MOST_CHANGE = 4.0
_HIGHEST_TAME_POWER = 6
_FLAT = 1e-15  # a node that varies by less than this share of itself is constant
# A factor below this share of its peak hides nothing, unless another is huge there, and is followed.
_VANISHED = 1e-30
_UNDERFLOW = 1e-300
_FINEST = 1e-18  # of the whole range; this ends the halving at a pole at zero
_MOST_CELLS = 2_000_000


def features(
    exprs: sp.Basic | Iterable[sp.Basic],
    variable: sp.Symbol,
    lower: float,
    upper: float,
    held: Mapping[sp.Expr, float] | None = None,
) -> Array:
    """Points strictly between two finite bounds that, with `breaks`, leave nothing hidden in any cell.

    A method that steps onto them, or cuts its panels there, sees every feature and can resolve it by its
    error control. The formulas are smooth at these points. There are none for a formula such as ``sin(t)``.
    Bind the parameters first. Any other name, or value of the past, is ``held`` at a value, by default one.

    Examples
    --------
    >>> from fde.formulas import TIME, parse
    >>> points = features(parse("x + exp(-((t - 37.3)/1e-6)**2)"), TIME, 0, 100)
    >>> bool(abs(points - 37.3).min() < 1e-6)
    True
    """
    values = tuple((held or {}).items())
    every = [exprs] if isinstance(exprs, sp.Basic) else list(exprs)
    terms = dict.fromkeys(term for expr in every for term in sudden_terms(expr, variable, values))
    found = [_search(term, variable, float(lower), float(upper)) for term in terms]
    return merged(sampled_features(every, variable, lower, upper), *found)


@lru_cache(maxsize=4096)
def sudden_terms(
    expr: sp.Basic, variable: sp.Symbol, held: tuple[tuple[sp.Expr, float], ...]
) -> list[sp.Expr]:
    """The terms that can be sudden, as functions of the variable alone."""
    if not _can_be_sudden(expr, variable):
        return []
    if expr.is_Add:
        return [term for part in expr.args for term in sudden_terms(part, variable, held)]
    # What stands in a lag, or in the argument of a table, can be sudden too.
    hidden = [part for node in expr.atoms(AppliedUndef, External) for part in node.args]
    inner = [term for part in hidden for term in sudden_terms(part, variable, held)]
    return [_alone(expr, variable, dict(held)), *inner]


@lru_cache(maxsize=16384)
def _can_be_sudden(expr: sp.Basic, variable: sp.Symbol) -> bool:
    if isinstance(expr, AppliedUndef) or not _pace(expr, variable):
        return any(_can_be_sudden(part, variable) for part in expr.args)
    return _moves(expr, variable)


def _moves(expr: sp.Basic, variable: sp.Symbol) -> bool:
    """Whether it depends on the variable, other than through values of the past."""
    if isinstance(expr, AppliedUndef):
        return False
    return expr == variable or any(_moves(part, variable) for part in expr.args)


def _pace(node: sp.Basic, variable: sp.Symbol) -> Pace | None:
    if node.is_Pow:
        if _moves(node.exp, variable):
            return Pace.EXPONENTIAL
        return None if node.exp.is_number and 0 <= float(node.exp) <= _HIGHEST_TAME_POWER else Pace.POWER
    return BY_CLASS[node.func].pace if node.func in BY_CLASS else None


def _alone(node: sp.Basic, variable: sp.Symbol, held: dict[sp.Expr, float]) -> sp.Basic:
    """With other names held, and without what would only scale a feature, or could switch it off."""

    def unknown(part: sp.Basic) -> bool:
        return bool(part.free_symbols - {variable} - held.keys()) or part.has(AppliedUndef)

    if node.is_Symbol or isinstance(node, AppliedUndef):
        return node if node == variable else sp.Float(held.get(node, 1.0))
    if isinstance(node, External) and not _moves(node, variable):
        return sp.S.One
    if isinstance(node, sp.Integral):
        return _alone(node.function, variable, held)
    if isinstance(node, sp.Piecewise) and any(unknown(condition) for _, condition in node.args):
        return sp.Add(*(_alone(value, variable, held) for value, _ in node.args), evaluate=False)
    if isinstance(node, sp.Min | sp.Max) and unknown(node):
        return sp.Add(*(_alone(part, variable, held) for part in node.args), evaluate=False)
    if node.is_Mul:
        factors = [x for x in node.args if _moves(x, variable) or not unknown(x)]
        return sp.Mul(*(_alone(x, variable, held) for x in factors))
    if isinstance(node, sp.exp):
        terms = [x for x in sp.Add.make_args(node.exp) if _moves(x, variable) or not unknown(x)]
        return sp.exp(_alone(sp.Add(*terms), variable, held), evaluate=False)
    return node.func(*(_alone(part, variable, held) for part in node.args)) if node.args else node


@lru_cache(maxsize=256)
def _search(expr: sp.Expr, variable: sp.Symbol, lower: float, upper: float) -> Array:
    edges = distinct(breaks(expr, variable, lower, upper), lower, upper)
    left, right, found = edges[:-1], edges[1:], [np.empty(0)]
    peaks: dict[sp.Basic, float] = {}
    while left.size:
        inset = SAME_POINT / 4 * np.maximum(np.abs(left), np.abs(right))  # clear of the breaks
        with np.errstate(all="ignore"):
            sudden = _sudden(expr, Bounds(variable, left + inset, right - inset), peaks)
        sudden &= right - left > 16 * inset + _FINEST * (upper - lower)
        if sum(map(len, found)) + sudden.sum() > _MOST_CELLS:
            message = (
                f"{expr} has too many narrow features between {variable} = {lower:g} and {upper:g} "
                "to find them all, and some may be passed over; solve a shorter span at a time"
            )
            warnings.warn(message, AccuracyWarning, stacklevel=2)
            break
        left, right = left[sudden], right[sudden]
        found.append((left + right) / 2)
        left, right = np.concatenate([left, found[-1]]), np.concatenate([found[-1], right])
    return np.sort(np.concatenate(found))


def _sudden(node: sp.Basic, bounds: Bounds, peaks: dict[sp.Basic, float]) -> Mask:
    """The cells in which a node, or one below it, may do something sudden that matters."""
    variable = bounds.variable
    sudden = np.zeros(bounds.cells.low.shape, bool)
    if isinstance(node, External) or not _can_be_sudden(node, variable):
        return sudden
    if node.func in BY_CLASS and (definition := BY_CLASS[node.func].definition):
        return _sudden(definition(*node.args), bounds, peaks)
    if isinstance(node, sp.Piecewise):  # its conditions make breaks, which are edges already
        for (value, _), taken in zip(node.args, bounds.possible(node), strict=True):
            sudden |= taken & _sudden(value, bounds, peaks)
        return sudden
    for part in node.args:
        sudden |= _sudden(part, bounds, peaks)
    own = bounds(node)
    matters = (own.high - own.low > _FLAT * own.least + _UNDERFLOW) & (own.least < np.inf)
    if pace := _pace(node, variable):
        peaks[node] = max(peaks.get(node, 0.0), np.fmax.reduce(own.least, initial=0))
        share = own.size / min(peaks[node], 1.0)
        depth = np.fmax(-np.log(share), 0)  # far down a flank, cells may grow
        sudden |= ~(_change(pace, node, bounds) <= _MOST_CHANGE + depth)
        matters &= ~(share <= _VANISHED)
    return sudden & matters


def _change(pace: Pace, node: sp.Basic, bounds: Bounds) -> Array:
    """How far a node's argument moves in each cell, in units that change the node by about itself."""
    if pace is Pace.POWER:
        base = bounds(node.base)
        return abs(float(node.exp)) * np.log(base.size / base.least)
    argument = bounds(node.exp * sp.log(node.base) if node.is_Pow else node.args[0])
    change = argument.high - argument.low
    return change / np.maximum(argument.least, 1) if pace is Pace.STEP else change
