"""Sharing a job among the user's executor or processes of our own, and stopping them at Ctrl-C."""

import multiprocessing
import pickle
import signal
import sys
from collections import deque
from collections.abc import Generator, Iterator
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from multiprocessing import resource_tracker
from multiprocessing.connection import Connection, wait
from queue import Empty, SimpleQueue
from types import ModuleType
from typing import Any

import cloudpickle
import numpy as np

from fde.analysis.sweeps.job import Batch, Job, Outcome, batches, describe, received

# A forked worker starts at once, with everything imported and compiled. Only on Linux is that dependable.
START_METHOD = "fork" if sys.platform == "linux" else "spawn"
_WAKE = 0.1  # seconds between looks for Ctrl-C, which on Windows does not end a wait
_WORTH_A_FIRST_CALL = 8  # points for each worker, beyond which one point alone delays the rest little


def on_executor(job: Job, points: Batch, executor: Executor, workers: int) -> Generator[Outcome, None, None]:
    """Run on the user's executor, which is left open. If it breaks, the points that remain have failed."""
    if not isinstance(executor, ThreadPoolExecutor):
        job.pack()
    left, waiting = dict(points), deque(batches(points, workers))
    most = len(waiting)  # at the executor at once: batches may split, and Dask is slow to cancel thousands
    pending: dict[Future[list[Outcome]], Batch] = {}
    finished: SimpleQueue[Future[list[Outcome]]] = SimpleQueue()
    try:
        while left:
            while waiting and len(pending) < most:
                batch = waiting.popleft()
                future = executor.submit(job, batch)
                pending[future] = batch
                future.add_done_callback(finished.put)
            future = _next(finished)
            reply = future.exception() or future.result()
            if isinstance(reply, BrokenExecutor):
                raise reply
            outcomes, rest = received(pending.pop(future), reply)
            waiting.extend(rest)
            for outcome in outcomes:
                del left[outcome.index]
                yield outcome
    except BrokenExecutor as error:
        yield from (Outcome(index, error=describe(error)) for index in left)
    finally:
        job.stopped = True
        for future in reversed(pending):  # or each one cancelled would make room for the next to start
            future.cancel()


def _next(finished: SimpleQueue[Future[list[Outcome]]]) -> Future[list[Outcome]]:
    while True:
        with suppress(Empty):
            return finished.get(timeout=_WAKE)


def on_processes(job: Job, points: Batch, count: int) -> Generator[Outcome, None, None]:
    """Run on processes of our own. Unlike an executor's, they can be killed, and one can crash alone."""
    if START_METHOD != "fork":
        job.pack()
    elif len(points) > _WORTH_A_FIRST_CALL * count:
        yield job.outcome(*points[0])  # what this compiles, the workers inherit
        points = points[1:]
    waiting = deque(batches(points, count))
    workers: list[_Worker] = []
    busy: dict[Any, _Worker] = {}  # by pipe
    try:
        while waiting or busy:
            while waiting and len(workers) < count:
                with _starting():
                    workers.append(_Worker(job))
            for worker in workers:
                if waiting and worker.pipe not in busy:
                    worker.send(waiting.popleft())
                    busy[worker.pipe] = worker
            for pipe in wait(list(busy), _WAKE):
                worker = busy.pop(pipe)
                outcomes, rest = received(worker.batch, worker.reply())
                if worker.pipe.closed:
                    workers.remove(worker)
                waiting.extendleft(reversed(rest))
                yield from outcomes
        for worker in workers:
            worker.send([])  # it ends by itself, and so writes out what it has printed
        for worker in workers:
            worker.process.join()
    finally:
        for worker in workers:
            worker.kill()


class _Worker:
    """A process that is sent one batch at a time."""

    def __init__(self, job: Job) -> None:
        context: Any = multiprocessing.get_context(START_METHOD)
        self.pipe, far_end = context.Pipe()
        self.process = context.Process(target=_serve, args=(job, far_end))
        self.process.start()
        far_end.close()

    def send(self, batch: Batch) -> None:
        self.batch = batch
        with suppress(OSError):  # it has crashed, as `reply` will find
            self.pipe.send_bytes(cloudpickle.dumps(batch))

    def reply(self) -> list[Outcome] | BaseException:
        try:
            packed = self.pipe.recv_bytes()
        except (EOFError, OSError):
            self.kill()
            return ChildProcessError("the process crashed, or ran out of memory")
        try:
            return pickle.loads(packed)
        except Exception as error:
            return error

    def kill(self) -> None:
        self.process.kill()
        self.process.join()
        self.pipe.close()


def _serve(job: Job, pipe: Connection) -> None:
    """The life of a worker. It leaves Ctrl-C to its parent, while programs that it starts still obey it."""
    signal.signal(signal.SIGINT, lambda *_: None)
    if sys.platform != "win32":
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGINT])
    np.random.seed()  # forked workers would otherwise all draw the same numbers
    while batch := pipe.recv():
        try:
            pipe.send(job(batch))
        except BaseException as error:
            pipe.send(error)


@contextmanager
def _starting() -> Iterator[None]:
    """Hold back Ctrl-C from a new worker until it is ready, and keep it from running the user's script."""
    script = sys.modules["__main__"]
    if sys.platform != "win32":
        if START_METHOD == "spawn":
            resource_tracker.ensure_running()  # starting it would lift the mask
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        if START_METHOD == "spawn":
            sys.modules["__main__"] = ModuleType("__main__")  # the job has all it needs from there
        yield
    finally:
        sys.modules["__main__"] = script
        if sys.platform != "win32":
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
