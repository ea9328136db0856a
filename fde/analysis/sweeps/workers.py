"""Calling one function at many points, in other processes, without losing the rest when one call fails."""

import multiprocessing
import pickle
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, ProcessPoolExecutor, wait
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from types import ModuleType
from typing import Any
from uuid import uuid4

import cloudpickle
import numpy as np

from fde.errors import ModelError

Point = Mapping[str, Any]
Batch = Sequence[tuple[int, Point]]

# A forked worker starts at once, with everything imported and compiled. Only on Linux is that dependable.
START_METHOD = "fork" if sys.platform == "linux" else "spawn"


@dataclass
class Outcome:
    """What became of the point ``index``: its results or its error, and the warnings that it gave."""

    index: int
    results: dict[Any, Any] = field(default_factory=dict)
    error: str | None = None
    warned: list[tuple[type[Warning], str]] = field(default_factory=list)

    def __reduce__(self) -> tuple[Any, ...]:
        return _outcome_from, (cloudpickle.dumps(vars(self)),)


def _outcome_from(packed: bytes) -> Outcome:
    return Outcome(**pickle.loads(packed))


class Job:
    """A function that travels by value, so that it may be a lambda or come from a script or a notebook."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function, self.token = function, uuid4().hex

    @cached_property
    def packed(self) -> bytes:
        try:
            return cloudpickle.dumps(self.function)
        except (TypeError, ValueError, pickle.PicklingError) as error:
            raise ModelError(
                f"the function cannot be sent to other processes ({error}); create that object inside it, "
                "or pass workers=1"
            ) from None

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpack, (self.token, self.packed)

    def __call__(self, batch: Batch) -> list[Outcome]:
        return [self._outcome(index, point) for index, point in batch]

    def _outcome(self, index: int, point: Point) -> Outcome:
        outcome = Outcome(index)
        alone = threading.current_thread() is threading.main_thread()  # threads share the warning filters
        with warnings.catch_warnings(record=True) if alone else nullcontext() as caught:
            try:
                value = self.function(**point)
                outcome.results = dict(value) if isinstance(value, Mapping) else {"value": value}
            except Exception as error:
                outcome.error = describe(error)
        outcome.warned = [(warning.category, str(warning.message)) for warning in caught or ()]
        return outcome


@lru_cache(maxsize=2)
def _unpack(token: str, packed: bytes) -> Job:
    """A worker unpacks a job once, and so compiles its models once."""
    return Job(pickle.loads(packed))


def describe(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}"


def _batches(points: Batch, workers: int) -> Iterator[Batch]:
    """Batches that hide the cost of sending them, and then shrink, so that the workers end together."""
    start = 0
    while start < len(points):
        size = max(1, min(len(points) // (12 * workers), (len(points) - start) // (3 * workers)))
        yield points[start : start + size]
        start += size


def _gather(submit: Callable[[Batch], Future[Any]], batches: Iterator[Batch]) -> Iterator[Outcome]:
    """Outcomes as they come. A batch that is lost is tried again point by point."""
    pending = {submit(batch): batch for batch in batches}
    try:
        while pending:
            for future in wait(pending, return_when=FIRST_COMPLETED).done:
                batch, error = pending.pop(future), future.exception()
                if isinstance(error, BrokenExecutor):
                    raise error
                if error is None:
                    yield from future.result()
                elif len(batch) > 1:
                    pending |= {submit([point]): [point] for point in batch}
                else:
                    yield Outcome(batch[0][0], error=describe(error))
    finally:
        for future in pending:
            future.cancel()


def on_executor(job: Job, points: Batch, executor: Any, workers: int) -> Iterator[Outcome]:
    """Run on the user's executor, which is left open. If it breaks, the points that remain have failed."""
    left = dict(points)
    try:
        for outcome in _gather(lambda batch: executor.submit(job, batch), _batches(points, workers)):
            del left[outcome.index]
            yield outcome
    except BrokenExecutor as error:
        yield from (Outcome(index, error=describe(error)) for index in left)


def on_processes(job: Job, points: Batch, workers: int) -> Iterator[Outcome]:
    """Run on processes of our own. After a crash, points go one at a time until the culprit is known."""
    left, careful = dict(points), False
    while left:
        pool = ProcessPoolExecutor(
            1 if careful else workers, multiprocessing.get_context(START_METHOD), _adopt, (job,)
        )

        def submit(batch: Batch, pool: ProcessPoolExecutor = pool) -> Future[Any]:
            with _hidden_script():
                return pool.submit(_run, cloudpickle.dumps(batch))

        todo = list(left.items())
        try:
            for group in ([point] for point in todo) if careful else [todo]:
                for outcome in _gather(submit, _batches(group, workers)):
                    del left[outcome.index]
                    yield outcome
        except BrokenExecutor:
            if careful:
                index = next(iter(left))
                del left[index]
                yield Outcome(index, error="the process crashed, or ran out of memory")
            careful = not careful
        finally:
            pool.shutdown(wait=not left, cancel_futures=True)


_adopted: list[Job] = []


def _adopt(job: Job) -> None:
    _adopted[:] = [job]
    np.random.seed()  # forked workers would otherwise all draw the same numbers


def _run(batch: bytes) -> list[Outcome]:
    return _adopted[0](pickle.loads(batch))


@contextmanager
def _hidden_script() -> Iterator[None]:
    """Keep a spawned worker from running the user's script again; the job has all it needs from there."""
    script = sys.modules["__main__"]
    if START_METHOD == "spawn":
        sys.modules["__main__"] = ModuleType("__main__")
    try:
        yield
    finally:
        sys.modules["__main__"] = script
