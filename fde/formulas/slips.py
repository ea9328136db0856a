"""The common slips in writing a formula, and what to say of each."""

import re
import warnings
from collections.abc import Collection

import sympy as sp
from sympy.core.function import AppliedUndef

from fde.formulas.functions import BY_NAME
from fde.formulas.symbols import TIME

_FUNCTION = "|".join(BY_NAME)
_NUMBER = r"(?<![\w.])(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?+"
# For a text that could not be read, the first pattern that it holds gives the hint.
_HINTS = (
    (
        r"^[\w'/*() ]*\w[') ]*=(?!=)",
        'give only the right side; an equation\'s left side is its key, as in {"x\'": "-x"}',
    ),
    (r"(?<![<>=!])=[<>]", "the comparisons are written <= and >="),
    (r"(?<![<>=!])=(?!=)", "a single = has no meaning here; a comparison is written =="),
    (r"\\", "this is not LaTeX; write a/b, exp(x) and tau without a backslash"),
    (r"\w\[|\w_\{|\w_\(", "an earlier value takes round brackets, as in x(t - 1)"),
    (r"[\[\]{}]", "group with round brackets only"),
    (r"\b(?:np|numpy|math|sp|sympy)\.\w", "leave out the library's name, as in exp(x)"),
    (rf"\b(?:{_FUNCTION})\*\*", "a power of a function follows its argument, as in sin(x)**2"),
    (rf"\b(?:{_FUNCTION}) +\w", "a function's argument takes brackets, as in sin(x)"),
    (r"(?:^|[-+*/(,] *)\|", "an absolute value is written Abs(x)"),
    (r"!(?!=)", "a factorial is written factorial(n)"),
    (r"[-+*/] *(?:$|\))", "an operator has nothing after it"),
    (rf"{_NUMBER} *[^\W\d]|{_NUMBER} *\(|\) *[\w(]|\w +(?!if|else|and|or)\w", "products need a *, as in 2*a"),
)


def hint_for_text(text: str) -> str | None:
    """What is likely wrong with a text that could not be read. Its powers are spelled ``**``."""
    unclosed = text.count("(") - text.count(")")
    if unclosed and not re.search(r"[\[\]{}]", text):
        return "a bracket is not closed" if unclosed > 0 else "a closing bracket has no opening one"
    return next((hint for pattern, hint in _HINTS if re.search(pattern, text)), None)


def hint_for_names(missing: Collection[str]) -> str | None:
    """What names without a value were likely meant to be."""
    if "e" in missing or "E" in missing:
        return "The exponential is written exp(x), not e^x."
    if "dt" in missing:
        return "A derivative on the right side is written with a prime, as in x'(t - 1)."
    if called := [name for name in missing if name in BY_NAME]:
        return f"As a function, {called[0]} takes its argument in brackets."
    return None


def warn_of_missing_products(expr: sp.Expr, states: Collection[str], what: str) -> None:
    """Warn of a state followed by a bracket that holds a sum without the time, as in ``x(1 - x)``."""
    clocks = {TIME, *(x for integral in expr.atoms(sp.Integral) for x in integral.variables)}
    for past in sorted(expr.atoms(AppliedUndef), key=str):
        time = past.args[0]
        if past.name in states and time.is_Add:
            outside_lookups = time.xreplace({inner: sp.Dummy() for inner in time.atoms(AppliedUndef)})
            if not outside_lookups.has(*clocks):
                message = (
                    f"{what}: {past} is read as the value of {past.name} at the time {time}. "
                    f"For a product write {past.name}*({time})."
                )
                warnings.warn(message, stacklevel=4)
