"""Whatever a user gives as a function becomes one sympy expression, and that becomes numbers.

Conventions that the rest of the package relies on:

- Every name is a plain ``Symbol`` without assumptions.
- ``x(t)`` is the symbol ``x``; ``x(t - tau)`` is an undefined function applied to a time;
  the derivative of ``x`` at ``t - tau`` is the undefined function named ``x'``.
- Tables and Python callables sit inside expressions as `External` nodes.
- Functions are continuous from the right: ``Heaviside(0)`` is 1.
"""

from fde.formulas.breaks import breaks
from fde.formulas.convert import Rate, bind, formula, names_in, renamed
from fde.formulas.data import Series
from fde.formulas.external import External, expand_tables
from fde.formulas.features import features
from fde.formulas.numeric import vectorized
from fde.formulas.parameters import Parameters, Params, check_params, require_values
from fde.formulas.parser import parse
from fde.formulas.switching import as_piecewise, switches
from fde.formulas.symbols import AGE, DURATION, PARTNER_AGE, TIME
from fde.formulas.table import Table

__all__ = [
    "AGE",
    "DURATION",
    "PARTNER_AGE",
    "TIME",
    "External",
    "Parameters",
    "Params",
    "Rate",
    "Series",
    "Table",
    "as_piecewise",
    "bind",
    "breaks",
    "check_params",
    "expand_tables",
    "features",
    "formula",
    "names_in",
    "parse",
    "renamed",
    "require_values",
    "switches",
    "vectorized",
]
