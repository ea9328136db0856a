"""The way into compiled code, and the way back from it into Python."""

import ctypes
import math
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from fde.solvers.compiled.workspace import RAISED, Workspace

# The type of every function of a model.
FUNCTION = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_void_p, ctypes.c_double, ctypes.c_void_p)


class Callbacks:
    """Python functions as C pointers. An exception in one stops the compiled code, and `enter` raises it."""

    def __init__(self, w: Workspace) -> None:
        self._w = w
        self._alive: list[Any] = []
        self._error: BaseException | None = None
        self._would_be_lost = False  # an exception raised at this moment: ctypes would print it, and go on

    def pointer(self, function: Callable[..., Any], *arguments: Any) -> int:
        """The address of a C function with these ctypes arguments."""

        def guarded(*values: Any) -> float:
            if self._error is None:
                try:
                    self._would_be_lost = False
                    result = float(function(*values) or 0.0)
                    self._would_be_lost = True
                    return result
                except BaseException as error:
                    self._would_be_lost, self._error = True, error
            self._w.fault = RAISED
            return math.nan

        self._alive.append(ctypes.CFUNCTYPE(ctypes.c_double, *arguments)(guarded))
        return ctypes.c_int64.from_buffer(self._alive[-1]).value

    def enter(self, function: Callable[..., float], *arguments: Any) -> float:
        """Call a C function on the workspace and these further arguments."""
        self._would_be_lost = True
        try:
            result = function(self._w.address, *arguments)
        finally:
            self._would_be_lost = False
        error, self._error = self._error, None
        if error is not None:
            raise error
        return result

    @contextmanager
    def interruptible(self) -> Iterator[None]:
        """Keep Ctrl-C from being lost on the way into a callback or out of it."""
        usual = signal.getsignal(signal.SIGINT) if self._alive else None
        if not (callable(usual) and threading.current_thread() is threading.main_thread()):
            yield
            return

        def interrupt(*details: Any) -> None:
            try:
                usual(*details)
            except BaseException as error:
                if not self._would_be_lost:
                    raise
                self._error = error

        signal.signal(signal.SIGINT, interrupt)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, usual)
