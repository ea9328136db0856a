"""Results as tables, and their writing to disk all at once or not at all."""

import math
import os
import shutil
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from fde.errors import ModelError
from fde.numerics.arrays import Array
from fde.populations.run import Run
from fde.solvers.solution import Solution

if TYPE_CHECKING:
    import pandas as pd

MAX_ROWS, MAX_GROUPS = 5_000_000, 10_000
FIRST_YEAR = 1500  # later times are taken for calendar years


def round_step(size: float) -> float:
    """The nearest of 1, 2 or 5 times a power of ten."""
    power = 10.0 ** math.floor(math.log10(size))
    return min((power * k for k in (1, 2, 5, 10)), key=lambda step: abs(math.log(step / size)))


def oldest(run: Run[Any], share: float = 1e-3) -> float:
    """An age that at most ``share`` of the people pass, at the start, the middle and the end of a run."""
    times = np.linspace(run.t_span[0], run.t_span[1], 3)
    allowed = share * abs(run.total(times))
    if not allowed.any():
        return 1.0
    low, high = -12.0, 20.0  # powers of two, which eleven halvings narrow to a hundredth of the age
    for _ in range(11):
        middle = (low + high) / 2
        passed = (abs(run.count(times, ages=(2**middle, math.inf))) > allowed).any()
        low, high = (middle, high) if passed else (low, middle)
    return 2**high


def age_edges(run: Run[Any], step: float | None = None) -> Array:
    """The starts of about twenty even age groups (five years wide for people), and the last one's end."""
    top = oldest(run)
    human = 70 < top < 125
    step = step or (5.0 if human else round_step(top / 20))
    top = 100 + step if human else top
    if top / step > MAX_GROUPS:
        raise ModelError(f"age_step = {step:g} makes too many age groups: the limit is {MAX_GROUPS:,}")
    return np.round(step * np.arange(math.ceil(top / step - 0.25) + 1), 12)


def ages_frame(run: Run[Any], times: Array, step: float | None = None) -> "pd.DataFrame":
    """The numbers by time and age group, in all and by part. The last group is open."""
    import pandas as pd

    starts = age_edges(run, step)[:-1]
    ends = np.append(starts[1:], np.inf)
    if len(starts) * len(times) > MAX_ROWS:
        raise ModelError(f"ages.csv would pass the limit of {MAX_ROWS:,} rows; raise 'every' or 'age_step'")
    columns = {
        "time": np.repeat(times, len(starts)),
        "age": np.tile(starts, len(times)),
        "age_end": np.tile(ends, len(times)),
    }
    parts = [run, *(run[name] for name in run.parts)]
    # Group by group, because a route counts one group in every part at once.
    counts = np.array([[part.count(times, ages=x) for part in parts] for x in zip(starts, ends, strict=True)])
    for name, values in zip(["total", *run.parts], counts.transpose(1, 2, 0), strict=True):
        columns[f"total_{name}" if name in columns else name] = values.ravel()
    return pd.DataFrame(columns)


def solution_frame(solution: Solution, times: Array) -> "pd.DataFrame":
    import pandas as pd

    return pd.DataFrame(np.column_stack([times, solution(times).T]), columns=["time", *solution.names])


def csv_bytes(frame: "pd.DataFrame") -> bytes:
    """A table as CSV in which no name or message can be taken by a spreadsheet for a formula."""

    def text(cell: Any) -> Any:
        risky = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{cell}" if risky else cell

    frame = frame.apply(lambda column: column if column.dtype.kind in "fiub" else column.map(text))
    header = [text(str(name)) for name in frame.columns]
    return frame.to_csv(index=False, header=header, float_format="%.15g", lineterminator="\n").encode()


def check_folder(folder: Path) -> Path:
    """The nearest existing folder at or above ``folder``, which must be open to writing."""
    base = next(path for path in (folder, *folder.absolute().parents) if os.path.exists(path))
    if not base.is_dir():
        raise ModelError(f"cannot write to {folder}: {base} is a file, not a folder")
    if not os.access(base, os.W_OK):
        raise ModelError(f"cannot write to {folder}: permission denied")
    return base


def write_files(folder: Path, files: Mapping[str, bytes]) -> None:
    """Write every file, or leave ``folder`` as it was."""
    for name in files:
        if (folder / name).is_dir():
            raise ModelError(f"cannot write {folder / name}: it is a folder")
    staging = Path(tempfile.mkdtemp(prefix=".fde-", dir=check_folder(folder)))
    moved: list[tuple[Path, Path]] = []
    try:
        for name, data in files.items():
            (staging / name).write_bytes(data)
        folder.mkdir(parents=True, exist_ok=True)
        for name in files:
            for source, target in ((folder / name, staging / f"old-{name}"), (staging / name, folder / name)):
                if os.path.lexists(source):
                    source.replace(target)
                    moved.append((source, target))
    except BaseException:
        for source, target in reversed(moved):
            target.replace(source)
        raise
    finally:
        shutil.rmtree(staging, ignore_errors=True)
