"""The keys of equations as they are written on paper: ``x``, ``x'``, ``x''`` and ``dx/dt``."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import sympy as sp

from fde.errors import ModelError
from fde.formulas import TIME, Rate
from fde.formulas.parser import plain_spelling

_PRIMED = re.compile(r"(?P<name>\w+)(?P<primes>'*)(\(t\))?")
_LEIBNIZ = re.compile(r"d(\*\*)?(?P<order>\d?)(?P<name>\w+?)(\(t\))?/dt(\*\*)?(?P=order)")


class Unknowns(NamedTuple):
    """A right side for each unknown, and the unknowns for which that is the rate of change."""

    rights: dict[str, Rate]
    differential: frozenset[str]


def read_keys(equations: Mapping[Any, Rate], bare_order: int) -> Unknowns:
    """Equations of any order as those of the first order: ``x''`` has the unknowns ``x`` and ``x'``.

    ``bare_order`` is what a key without a prime means: 1 for a rate of change, 0 for the value itself.
    """
    by_name: dict[str, list[tuple[int, Rate]]] = {}
    for key, right in equations.items():
        name, order = _key(key)
        by_name.setdefault(name, []).append((max(order, bare_order), right))
    rights: dict[str, Rate] = {}
    differential: set[str] = set()
    for name, (*lower, (order, right)) in by_name.items():
        if lower:  # only a model's own `equations` may do this, in which the right side of x is x'
            if any(str(given) != name + "'" * k for k, (_, given) in enumerate(lower, 1)):
                raise ModelError(
                    f"equations: {name!r} cannot be the name of a state twice; give it one equation"
                )
            order = len(lower) + 1
        states = [name + "'" * k for k in range(max(order, 1))]
        rights |= dict(zip(states, [*map(sp.Symbol, states[1:]), right], strict=True))
        differential.update(states[:order])
    return Unknowns(rights, frozenset(differential))


def _key(key: Any) -> tuple[str, int]:
    """The name in a key, and the order of its derivative."""
    if isinstance(key, sp.Derivative) and set(key.variables) == {TIME}:
        return _key(key.expr)[0], int(key.derivative_count)
    text = "".join(plain_spelling(str(key)).split())
    if match := _LEIBNIZ.fullmatch(text):
        name, order = match["name"], int(match["order"] or 1)
    elif (match := _PRIMED.fullmatch(text)) and match["name"] in str(key):
        name, order = match["name"], len(match["primes"])
    else:
        name, order = "", 0
    if not name.isidentifier() or name == TIME.name:
        raise ModelError(
            f"equations: {str(key)!r} cannot be the name of a state. A key is a name or its derivative, "
            'as in "x", "x\'", "x\'\'" or "dx/dt", and all else goes on the right side'
        )
    return name, order
