"""Collecting the warnings of one thread, which ``warnings.catch_warnings`` cannot do.

That saves and restores the filters of the whole process, so two threads that use it at once leave each
other's filters behind.
"""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any

_collected: ContextVar[list[Warning] | None] = ContextVar("collected", default=None)


class _WhileCollecting:
    """In a filter, this stands where a pattern for the message would. Other threads' warnings pass it by."""

    def match(self, message: str) -> bool:
        return _collected.get() is not None


class _Display:
    """Stands in for ``warnings.showwarning`` for as long as any thread collects."""

    def __init__(self) -> None:
        self._lock, self._users, self._usual = threading.Lock(), 0, warnings.showwarning

    def __enter__(self) -> None:
        with self._lock:
            if warnings.showwarning is not self:
                self._usual, warnings.showwarning = warnings.showwarning, self
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users and warnings.showwarning is self:
                warnings.showwarning = self._usual

    def __call__(self, message: Any, *where: Any, **more: Any) -> None:
        collected = _collected.get()
        if collected is None:
            self._usual(message, *where, **more)
        else:
            collected.append(message)


_display = _Display()


@contextmanager
def collected_warnings(
    category: type[Warning] = Warning, obey_filters: bool = False
) -> Iterator[list[Warning]]:
    """Hold back this thread's warnings of a category, whatever the filters say, and list them.

    Those of other categories that the filters let through are given on leaving. With ``obey_filters``, a
    filter that ignores a warning, or makes it an error, still does so.
    """
    collected: list[Warning] = []
    own: Any = ("always", _WhileCollecting(), category, None, 0)
    filters: Any = warnings.filters
    token = _collected.set(collected)
    filters.insert(len(filters) if obey_filters else 0, own)
    warnings._filters_mutated()  # type: ignore[attr-defined]  # or one that was shown before is skipped
    try:
        with _display:
            yield collected
    finally:
        with suppress(ValueError):  # the filters may have been reset meanwhile
            filters.remove(own)
        _collected.reset(token)
        warnings._filters_mutated()  # type: ignore[attr-defined]
        others = [warning for warning in collected if not isinstance(warning, category)]
        collected[:] = [warning for warning in collected if isinstance(warning, category)]
        for warning in others:
            warnings.warn(warning, stacklevel=3)
