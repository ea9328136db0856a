"""How loops are compiled by numba, and kept on disk in a cache that is never stale and never fatal."""

import ctypes
import hashlib
import pickle
import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache, cached_property
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.core import serialize
from numba.core.caching import FunctionCache
from numba.core.ccallback import CFunc
from numba.core.sigutils import normalize_signature

Function = TypeVar("Function", bound=Callable[..., Any])

_njit: Any = numba.njit  # its result is called as the function itself is
_ROOT = Path(__file__).parents[2]
_IMPORT = re.compile(rb"^from (fde[\w.]*) import", re.MULTILINE)
# Division by zero gives inf or NaN, as in NumPy. Of the fast-math liberties only a*b + c is taken.
_ARITHMETIC: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}}
# Code that cannot allocate need not count references, and code that Python never calls needs no wrapper.
_BARE = _ARITHMETIC | {"_nrt": False}
_INNER = _BARE | {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}


def compiled(function: Function) -> Function:
    """Compile a function that Python calls."""
    dispatcher: Any = _njit(**_ARITHMETIC)(function)
    _attach_cache(dispatcher, function)
    return dispatcher


def inner(function: Function) -> Function:
    """Compile a function that only compiled code calls. It cannot allocate, and is cached in its callers."""
    return _njit(**_INNER)(function)


def inlined(function: Function) -> Function:
    """An `inner` function that is too short, or too hot, to be worth a call."""
    return _njit(forceinline=True, **_INNER)(function)


def summing(function: Function) -> Function:
    """An `inner` function whose sums may be reordered, and so vectorised."""
    return _njit(**_INNER | {"fastmath": {"contract", "reassoc", "nsz"}})(function)


class CFunction:
    """A C function that returns a double, compiled or loaded when its address is first asked for."""

    def __init__(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
        self._function, self._arguments = function, arguments

    @cached_property
    def address(self) -> int:
        signature = normalize_signature(numba.float64(*self._arguments))
        code: Any = CFunc(self._function, signature, locals={}, options=dict(_BARE))
        _attach_cache(code, self._function)
        code.compile()
        self._code = code  # the address is good for as long as this lives
        return code.address

    @cached_property
    def call(self) -> Callable[..., float]:
        """The same as a Python function, which takes pointers as addresses."""
        known: dict[Any, Any] = {numba.float64: ctypes.c_double, numba.int64: ctypes.c_int64}
        arguments = [known.get(kind, ctypes.c_void_p) for kind in self._arguments]
        return ctypes.CFUNCTYPE(ctypes.c_double, *arguments)(self.address)


def c_function(*arguments: Any) -> Callable[[Callable[..., Any]], CFunction]:
    """Make a function of these numba types a `CFunction`."""
    return lambda function: CFunction(function, arguments)


class _Checksummed:
    """numba's files, with a hash beside the machine code, since running damaged code would be a crash."""

    def __init__(self, files: Any) -> None:
        self._files, self.flush = files, files.flush

    def save(self, key: Any, data: Any) -> None:
        stored = serialize.dumps(data)
        self._files.save(key, (hashlib.sha256(stored).digest(), stored))

    def load(self, key: Any) -> Any:
        digest, stored = self._files.load(key) or (None, b"")
        return pickle.loads(stored) if digest == hashlib.sha256(stored).digest() else None


class _ForgivingCache(FunctionCache):
    """A damaged file or a full disk costs a compilation, and nothing else."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file: Any = _Checksummed(self._cache_file)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # unpickling a damaged file can raise anything
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):  # saving reads the index too
            super().save_overload(sig, data)


def _attach_cache(code: Any, function: Callable[..., Any]) -> None:
    # numba watches only the file that defines a function, but the machine code holds the functions and
    # constants that this file imports as well. The cache's files are named after the function.
    name = function.__qualname__
    function.__qualname__ = f"{name}_{fingerprint(function.__module__)}"
    with suppress(RuntimeError, OSError):  # there is nowhere to write a cache
        code._cache = _ForgivingCache(function)
    function.__qualname__ = name


@cache
def fingerprint(module: str) -> str:
    """A hash of the name and text of a module of fde, and of all that it imports from fde, at any remove."""
    seen, waiting = {module}, [module]
    while waiting:
        imported = {name.decode() for name in _IMPORT.findall(_source(waiting.pop()))}
        waiting += imported - seen
        seen |= imported
    texts = (name.encode() + _source(name) for name in sorted(seen))
    return hashlib.sha256(b"".join(texts)).hexdigest()[:10]


@cache
def _source(module: str) -> bytes:
    """The text of a module. That of a package is all its modules', since any may be imported from it."""
    path = _ROOT.joinpath(*module.split("."))
    files = sorted(path.glob("*.py")) if path.is_dir() else path.parent.glob(f"{path.name}.py")
    return b"".join(file.read_bytes() for file in files)
