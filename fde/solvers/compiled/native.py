"""What the kernels need from numba: C pointers, calls through them, and a cache that is never stale."""

import ctypes
import hashlib
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import Any

import numba
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic as _intrinsic

intrinsic: Any = _intrinsic  # callers do not pass the typing context, which a type checker cannot know

_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}, "_nrt": False}
_UNWRAPPED: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
# numba watches only the file that defines a function, but kernels hold code from these too.
_SOURCES = hashlib.sha256(
    b"".join(Path(__file__).with_name(f"{name}.py").read_bytes() for name in ("native", "workspace", "past"))
).hexdigest()[:10]


def helper(function: Callable[..., Any]) -> Any:
    """Compile a function for use by kernels only."""
    return numba.njit(**_UNWRAPPED)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a helper that is too short, or too hot, to be worth a call."""
    return numba.njit(forceinline=True, **_UNWRAPPED)(function)


class Kernel:
    """A C function that returns a double, compiled or loaded when its address is first asked for."""

    def __init__(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
        function.__qualname__ += f"_{_SOURCES}"
        self._function, self._arguments = function, arguments

    @cached_property
    def address(self) -> int:
        signature = types.float64(*self._arguments)
        try:
            self._code: Any = numba.cfunc(signature, cache=True, **_OPTIONS)(self._function)
        except (RuntimeError, OSError):  # there is nowhere to write the cache
            self._code = numba.cfunc(signature, **_OPTIONS)(self._function)
        return self._code.address

    @cached_property
    def call(self) -> Callable[..., float]:
        """The kernel as a Python function, which takes pointers as addresses."""
        known: dict[Any, Any] = {types.float64: ctypes.c_double, types.int64: ctypes.c_int64}
        arguments = [known.get(kind, ctypes.c_void_p) for kind in self._arguments]
        return ctypes.CFUNCTYPE(ctypes.c_double, *arguments)(self.address)


def kernel(*arguments: Any) -> Callable[[Callable[..., Any]], Kernel]:
    """Make a function of these numba types a `Kernel`."""
    return lambda function: Kernel(function, arguments)


@intrinsic
def call(typing: Any, address: Any, arguments: Any) -> Any:
    """Call the C function at ``address`` with a tuple of arguments. It returns a double."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        unpacked = cgutils.unpack_tuple(builder, values[1])
        kind = cgutils.ir.FunctionType(cgutils.ir.DoubleType(), [value.type for value in unpacked])
        return builder.call(builder.inttoptr(values[0], kind.as_pointer()), unpacked)

    return types.float64(address, arguments), generate


@intrinsic
def shifted(typing: Any, pointer: Any, count: Any) -> Any:
    """``pointer + count``, as in C."""
    return pointer(pointer, types.int64), lambda context, builder, _, args: builder.gep(args[0], [args[1]])


@intrinsic
def bits(typing: Any, x: Any) -> Any:
    """A double's bits as an integer, or the reverse."""
    other = types.int64 if x == types.float64 else types.float64
    return other(x), lambda context, builder, _, args: builder.bitcast(args[0], context.get_value_type(other))


@intrinsic(prefer_literal=True)
def local(typing: Any, size: Any) -> Any:
    """Room on the stack for a fixed number of doubles."""
    if not isinstance(size, types.IntegerLiteral):
        return None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return cgutils.alloca_once(builder, cgutils.ir.DoubleType(), size=size.literal_value)

    return types.CPointer(types.float64)(size), generate
