"""How the meshes' loops are compiled."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# numba watches only the file that defines a function, but a kernel holds code from its neighbours too.
_TEXTS = (path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py")))
_SOURCES = hashlib.sha256(
    b"".join(text for text in _TEXTS if b"characteristics.jit import" in text)
).hexdigest()[:10]


def kernel(function: Function, flags: tuple[str, ...] = (), **more: bool) -> Function:
    function.__qualname__ += f"_{_SOURCES}"
    options: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract", *flags}, **more}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # there is nowhere to write the cache
        return numba.njit(**options)(function)


def inner(function: Function, flags: tuple[str, ...] = ()) -> Function:
    """A kernel that only other kernels call. It cannot allocate, and so need not count references."""
    return kernel(function, flags, _nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True)


def summing(function: Function) -> Function:
    """An inner kernel whose sums may be reordered, and so vectorised."""
    return inner(function, ("reassoc", "nsz"))
