"""Reading the formula out of a Python function, by running it on symbols down every branch."""

import builtins
import functools
import math
import types
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import sympy as sp

from fde.formulas.algebra import linear
from fde.formulas.callables.traced import RULES, Traced, number
from fde.formulas.data import Series
from fde.formulas.external import External

_MOST_BRANCHES = 300
_LIBRARIES = ("numpy", "scipy", "sympy", "pandas", "math", "builtins")

# A cut in a variable's range: (c, False) is "below c" and (c, True) is "at most c".
_Cut = tuple[float, bool]


def trace(function: Callable[..., Any], symbols: Sequence[sp.Symbol]) -> sp.Expr:
    """The expression that ``function`` computes. Raises whatever the attempt raises."""
    runnable = _rewired(function, {})
    pieces, script = [], list[bool]()
    for _ in range(_MOST_BRANCHES):
        path = _Path(script)
        value = number(runnable(*(Traced(symbol, path) for symbol in symbols)))
        if path.spoilt:
            raise TypeError("the function caught an error that a number would not have raised")
        pieces.append((value, path.condition()))
        script = path.taken
        while script and not script[-1]:
            script.pop()
        if not script:
            return sp.Piecewise(*pieces)
        script[-1] = False
    raise RecursionError("too many branches")


class _Path:
    """One way through a function: first as ``script`` says, then "yes" at every open question.

    Bounds on single variables are tracked, so that ways that cannot occur are never entered. As "yes"
    always comes first, a piece's condition need not repeat the questions answered with "no".
    """

    def __init__(self, script: list[bool]) -> None:
        self.script, self.spoilt = script, False
        self.taken: list[bool] = []
        self._answers: dict[Any, bool] = {}
        self._lower: dict[sp.Symbol, _Cut] = {}
        self._upper: dict[sp.Symbol, _Cut] = {}
        self._affirmed: dict[Any, Any] = {}
        self._asked = 0

    def condition(self) -> Any:
        return sp.And(*self._affirmed.values())

    def decide(self, condition: Any) -> bool:
        self._asked += 1
        if self._asked > 4 * _MOST_BRANCHES:
            raise RecursionError("too many branches")
        if condition in (sp.true, sp.false):
            return bool(condition)
        bound = _as_bound(condition)
        if bound is None:
            if condition not in self._answers:
                self._answers[condition] = self._choose()
                if self._answers[condition]:
                    self._affirmed[condition] = condition
            return self._answers[condition]
        symbol, value, closed, means_below = bound
        cut = float(value), closed
        if cut <= self._lower.get(symbol, (-math.inf, True)):
            return not means_below
        if cut >= self._upper.get(symbol, (math.inf, False)):
            return means_below
        if self._choose():
            self._upper[symbol], self._affirmed[symbol] = cut, symbol <= value if closed else symbol < value
            return means_below
        self._lower[symbol] = cut
        return not means_below

    def _choose(self) -> bool:
        self.taken.append(self.script[len(self.taken)] if len(self.taken) < len(self.script) else True)
        return self.taken[-1]


@functools.lru_cache(maxsize=4096)
def _as_bound(condition: Any) -> tuple[sp.Symbol, sp.Expr, bool, bool] | None:
    """A linear inequality in one variable: the variable, its cut, and whether it holds below the cut."""
    if not isinstance(condition, sp.Lt | sp.Le | sp.Gt | sp.Ge) or len(condition.free_symbols) != 1:
        return None
    (symbol,) = condition.free_symbols
    line = linear(condition.lts - condition.gts, symbol)
    if not (line and line.slope.is_number and line.slope != 0 and line.offset.is_number):
        return None
    below = bool(line.slope > 0)
    return symbol, line.root, isinstance(condition, sp.Le | sp.Ge) == below, below


class _Module:
    def __init__(self, module: types.ModuleType, done: dict[int, Any]) -> None:
        self._module, self._done = module, done

    def __getattr__(self, name: str) -> Any:
        return _rewired(getattr(self._module, name), self._done)


def _rewired(value: Any, done: dict[int, Any]) -> Any:
    """A copy of a function in which ``math.exp``, ``max`` and the like accept symbols."""
    if id(value) in done:
        return done[id(value)]
    if isinstance(value, types.ModuleType):
        return _Module(value, done)
    if isinstance(value, np.vectorize):
        return _rewired(value.pyfunc, done)
    if isinstance(value, functools.partial):
        return functools.partial(_rewired(value.func, done), *value.args, **value.keywords)
    if isinstance(value, Series):
        return functools.partial(_read_series, value)
    if not callable(value):
        return value
    if str(getattr(value, "__module__", "")).partition(".")[0] in _LIBRARIES:
        known = getattr(value, "__name__", None) in RULES and not isinstance(
            value, np.ufunc | types.MethodType
        )
        return _Accepting(value) if known else value
    if isinstance(value, types.MethodType):
        return types.MethodType(_rewired(value.__func__, done), value.__self__)
    if isinstance(value, types.FunctionType):
        return _copied(value, done)
    if isinstance(type(value).__call__, types.FunctionType):
        return _rewired(value.__call__, done)
    return value


def _read_series(data: Series, time: Any) -> Any:
    """Data keep their exact knots when a traced function reads them."""
    return (
        Traced(External.of(data, data.name, number(time)), time.way)
        if isinstance(time, Traced)
        else data(time)
    )


def _copied(function: types.FunctionType, done: dict[int, Any]) -> types.FunctionType:
    names: dict[str, Any] = {"__builtins__": builtins}
    cells = tuple(types.CellType() for _ in function.__closure__ or ())
    copy = done[id(function)] = types.FunctionType(function.__code__, names, closure=cells)
    copy.__defaults__ = tuple(_rewired(value, done) for value in function.__defaults__ or ())
    copy.__kwdefaults__ = function.__kwdefaults__
    for cell, original in zip(cells, function.__closure__ or (), strict=True):
        cell.cell_contents = _rewired(original.cell_contents, done)
    for name in _names(function.__code__):
        if name in function.__globals__ or name in vars(builtins):
            names[name] = _rewired(function.__globals__.get(name, vars(builtins).get(name)), done)
    return copy


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)


class _Accepting:
    """A library function that follows its rule when it is given a symbol."""

    dtype = np.dtype(float)  # so that it still serves in ``dtype=float``

    def __init__(self, function: Any) -> None:
        self._function = function

    def __call__(self, *args: Any, **options: Any) -> Any:
        for arg in args:
            if isinstance(arg, Traced):
                return arg.apply(self._function.__name__, *args, **options)
        return self._function(*args, **options)

    def __instancecheck__(self, value: Any) -> bool:
        return isinstance(value, Traced | self._function)
