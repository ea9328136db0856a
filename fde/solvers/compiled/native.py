"""What compiled code needs beyond numba's own: C pointers, and calls through them."""

from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic as _intrinsic

intrinsic: Any = _intrinsic  # callers do not pass the typing context, which a type checker cannot know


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
