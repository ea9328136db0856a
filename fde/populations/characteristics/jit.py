"""How the meshes' loops are compiled."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# numba watches only the file that defines a function, but a kernel holds code from its neighbours too.
_TEXTS = (path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py")))
_SOURCES = hashlib.sha256(b"".join(text for text in _TEXTS if b"@kernel" in text)).hexdigest()[:10]


def kernel(function: Function, flags: tuple[str, ...] = ()) -> Function:
    function.__qualname__ += f"_{_SOURCES}"
    options: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract", *flags}}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # there is nowhere to write the cache
        return numba.njit(**options)(function)


def summing(function: Function) -> Function:
    """A kernel whose sums may be reordered, and so vectorised. It must not rely on exact differences."""
    return kernel(function, ("reassoc", "nsz"))
