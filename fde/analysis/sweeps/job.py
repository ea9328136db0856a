"""Calling one function at a batch of points, without losing the rest when one call fails."""

import pickle
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any
from uuid import uuid4

import cloudpickle

from fde.errors import ModelError, interruptible
from fde.pickling import Picklable
from fde.recording import collected_warnings

Point = Mapping[str, Any]
Batch = Sequence[tuple[int, Point]]  # each point with its row in the table

# No executor can stop a batch that has begun, so after this many seconds it hands back the points left.
_LONGEST_BATCH = 0.5
_BATCHES_EACH = 12  # for a worker: few enough to hide the cost of sending them


@dataclass
class Outcome(Picklable):
    """What became of the point ``index``: its results or its error, and the warnings that it gave."""

    index: int
    results: dict[Any, Any] = field(default_factory=dict)
    error: str | None = None
    warned: list[tuple[type[Warning], str]] = field(default_factory=list)


class Stopped(Exception):
    """Ctrl-C on its way from a worker to the client. As ``KeyboardInterrupt`` it would end a Dask worker."""


class Job:
    """A function that travels by value, so that it may be a lambda or come from a script or a notebook."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function, self.stopped = function, False
        self._token, self._packed = uuid4().hex, b""

    def pack(self) -> bytes:
        """The function as bytes. Call it before sending the job, to be refused once, not at every point."""
        try:
            self._packed = self._packed or cloudpickle.dumps(self.function)
        except (TypeError, ValueError, pickle.PicklingError) as error:
            raise ModelError(
                f"the function cannot be sent to other processes ({error}); create that object inside it, "
                "or pass workers=1"
            ) from None
        return self._packed

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpack, (self._token, self.pack())

    def outcome(self, index: int, point: Point) -> Outcome:
        outcome = Outcome(index)
        with collected_warnings(obey_filters=True) as caught:
            try:
                with interruptible():
                    value = self.function(**point)
                outcome.results = dict(value) if isinstance(value, Mapping) else {"value": value}
            except Exception as error:
                outcome.error = describe(error)
        outcome.warned = [(type(warning), str(warning)) for warning in caught]
        return outcome

    def __call__(self, batch: Batch) -> list[Outcome]:
        """A worker's outcomes at the first points of a batch: as many as there is time for."""
        outcomes, deadline = [], time.monotonic() + _LONGEST_BATCH
        for index, point in batch:
            if self.stopped:
                raise Stopped
            try:
                outcomes.append(self.outcome(index, point))
            except KeyboardInterrupt:
                self.stopped = True  # for the batches that are already queued at this worker
                raise Stopped from None
            if time.monotonic() > deadline:
                break
        return outcomes


@lru_cache(maxsize=2)
def _unpack(token: str, packed: bytes) -> Job:
    """A worker unpacks a job once, and so compiles its models once."""
    return Job(pickle.loads(packed))


def describe(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}"


def batches(points: Batch, workers: int) -> Iterator[Batch]:
    """Even batches, which shrink over the last quarter of the points so that the workers end together."""
    start = 0
    while start < len(points):
        size = max(1, min(len(points), 4 * (len(points) - start)) // (_BATCHES_EACH * workers))
        yield points[start : start + size]
        start += size


def received(batch: Batch, reply: list[Outcome] | BaseException) -> tuple[list[Outcome], list[Batch]]:
    """The outcomes in a worker's reply, and what is left to do. A lost batch is tried point by point."""
    if isinstance(reply, Stopped | KeyboardInterrupt):
        raise KeyboardInterrupt
    if isinstance(reply, BaseException):
        reply = [Outcome(batch[0][0], error=describe(reply))] if len(batch) == 1 else []
    size = len(reply) or 1
    return reply, [batch[start : start + size] for start in range(len(reply), len(batch), size)]
