"""A function's results over a grid, or a sample, of parameters."""

import inspect
import multiprocessing
import os
import sys
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from concurrent.futures import Executor
from contextlib import closing
from itertools import product
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from fde.analysis.sweeps.job import Job, Outcome, Point
from fde.analysis.sweeps.workers import on_executor, on_processes
from fde.errors import ModelError

if TYPE_CHECKING:
    from distributed import Client

_REDRAW = 0.1  # seconds between drawings of the progress bar


def sweep(
    function: Callable[..., Any],
    points: Mapping[str, Any] | pd.DataFrame | Iterable[Point],
    executor: "Executor | Client | None" = None,
    *,
    workers: int | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Call a function at many values of its parameters, on all cores.

    Parameters
    ----------
    function
        Takes the parameters by name and returns a dict of results. It may be a lambda or a closure.
    points
        ``{name: values}`` for the grid of all combinations, the last name varying fastest; or samples,
        as a DataFrame or a list of dicts.
    executor
        Any `concurrent.futures` executor, or a Dask client. It is left open.
    workers
        The number of processes, when there is no executor. With 1 everything runs in this process.
    progress
        Whether to show a progress bar; by default, on a terminal and in a notebook.

    Returns
    -------
    DataFrame
        A row for each point, in order, and a column for each parameter and result. If points fail, their
        results are NaN, and a column ``error`` holds their messages.

    Examples
    --------
    >>> sweep(lambda a, b: {"sum": a + b}, {"a": [1, 2], "b": [10, 20]})["sum"].tolist()
    [11, 21, 12, 22]
    """
    rows = _rows(points)
    _check_call(function, list(rows[0]))
    if workers is not None and not (isinstance(workers, Integral) and workers >= 1):
        raise ModelError(f"workers must be a positive whole number, not {workers!r}")
    with closing(_outcomes(Job(function), rows, executor, workers or _cores())) as outcomes:
        done = sorted(_with_bar(outcomes, len(rows), progress), key=lambda outcome: outcome.index)
    _pass_on_warnings(done, rows)
    return _table(rows, done)


def _rows(points: Any) -> list[Point]:
    """The values of the parameters at each point."""
    rows: list[Any] = []
    if isinstance(points, pd.DataFrame):
        rows = points.to_dict("records")
    elif isinstance(points, Mapping):
        axes = [[v] if isinstance(v, str) or not np.iterable(v) else list(v) for v in points.values()]
        rows = [dict(zip(map(str, points), values, strict=True)) for values in product(*axes)]
    elif np.iterable(points):
        rows = list(points)
    if not rows or not all(isinstance(row, Mapping) and row and row.keys() == rows[0].keys() for row in rows):
        raise ModelError(
            'points must be a grid such as {"tau": [1, 2]}, a DataFrame, or a list of dicts with the same '
            "keys, and must not be empty"
        )
    return rows


def _check_call(function: Any, names: list[str]) -> None:
    if not callable(function):
        raise ModelError(f"function must be callable, not {type(function).__name__}")
    try:
        inspect.signature(function).bind(**dict.fromkeys(names))
    except TypeError as error:
        raise ModelError(f"function cannot be called with the parameters {names}: {error}") from None
    except ValueError:
        pass  # a compiled function does not show its arguments


def _cores() -> int:
    """The cores that this process may use. A worker of another pool keeps to its own."""
    if multiprocessing.parent_process():
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _outcomes(job: Job, rows: list[Point], executor: Any, workers: int) -> Generator[Outcome, None, None]:
    """Executors are known by their methods, since Dask is slow to import and others share no base class."""
    points = list(enumerate(rows))
    if hasattr(executor, "get_executor"):
        threads = sum(executor.nthreads().values())
        return on_executor(job, points, executor.get_executor(pure=False), max(workers, threads))
    if hasattr(executor, "submit"):
        return on_executor(job, points, executor, workers)
    if executor is not None:
        raise ModelError(f"executor must be a concurrent.futures executor or a Dask client, not {executor!r}")
    if min(workers, len(points)) == 1:
        return (job.outcome(index, point) for index, point in points)
    return on_processes(job, points, min(workers, len(points)))


def _with_bar(outcomes: Iterator[Outcome], total: int, show: bool | None) -> Iterable[Outcome]:
    if show is None:
        show = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not show:
        return outcomes
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    # Without a thread of its own, the bar holds no lock at the moment when a worker is forked.
    bar = Progress(
        *columns,
        console=Console(stderr=True),
        auto_refresh=False,
        redirect_stdout=False,
        redirect_stderr=False,
    )
    done, drawn = [], 0.0
    with bar:
        task = bar.add_task("sweep", total=total)
        for outcome in outcomes:
            done.append(outcome)
            bar.advance(task)
            if bar.get_time() > drawn + _REDRAW:
                bar.refresh()
                drawn = bar.get_time()
    return done


def _table(rows: list[Point], outcomes: list[Outcome]) -> pd.DataFrame:
    """A result that merely repeats a parameter is dropped, and any other of that name is kept apart."""
    pairs = list(zip(rows, outcomes, strict=True))
    renamed = {
        key: f"{key}_result"
        for key in rows[0]
        if not all(np.array_equal(done.results[key], row[key]) for row, done in pairs if key in done.results)
    }
    records = [dict(row) for row in rows]
    for record, done in zip(records, outcomes, strict=True):
        for key, value in done.results.items():
            record[renamed.get(key, key)] = value[()] if isinstance(value, np.ndarray) else value
    table = pd.DataFrame(records)
    if any(outcome.error for outcome in outcomes):
        table["sweep_error" if "error" in table else "error"] = [outcome.error for outcome in outcomes]
    return table


def _pass_on_warnings(outcomes: list[Outcome], rows: list[Point]) -> None:
    """Repeat the first warning of each kind here, since a worker's own would go unseen."""
    kinds: dict[type[Warning], dict[int, str]] = {}
    for outcome in outcomes:
        for category, message in outcome.warned:
            kinds.setdefault(category, {}).setdefault(outcome.index, message)
    for category, messages in kinds.items():
        index, message = next(iter(messages.items()))
        where = ", ".join(f"{name}={value}" for name, value in rows[index].items())
        warnings.warn(f"at {len(messages)} of {len(rows)} points, first at {where}: {message}", category, 3)
