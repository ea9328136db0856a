"""Models and results that `pickle` can store, although they hold lambdas and closures."""

import copyreg
import io
import pickle
from typing import Any, Self

import cloudpickle


class Picklable:
    """A base class that hands its instances, and all that they hold, to cloudpickle."""

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        file = io.BytesIO()
        _Pickler(file).dump(self)
        return pickle.loads, (file.getvalue(),)

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, item: Any) -> Any:
        if isinstance(item, Picklable):  # stored in the usual way here, so that shared parts stay shared
            return copyreg.__newobj__, (type(item),), item.__getstate__()  # type: ignore[attr-defined]
        if (
            type(item) in copyreg.dispatch_table
        ):  # such as sympy's functions, which cloudpickle would search for
            return NotImplemented
        return super().reducer_override(item)
