"""How the slabs' loops are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function, flags: tuple[str, ...] = ()) -> Function:
    options: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract", *flags}}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # there is nowhere to write the cache
        return numba.njit(**options)(function)


def summing(function: Function) -> Function:
    """A kernel whose sums may be reordered, and so vectorised. It must not rely on exact differences."""
    return kernel(function, ("reassoc", "nsz"))
