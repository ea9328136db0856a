"""Model files: a model, and how to run it."""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from fde import inputs
from fde.analysis.models import AnyModel
from fde.errors import ModelError
from fde.formulas import Params
from fde.inputs import Progress, Span
from fde.io.documents import checked, number, read_toml, spelled
from fde.io.models import SECTIONS, Reader
from fde.io.results import FIRST_YEAR, round_step
from fde.numerics.arrays import Array
from fde.populations.models.base import Model
from fde.populations.run import Run
from fde.solvers.solution import Solution

FORMAT = 1
MAX_TIMES = 100_000
_TIMES_AND_AGES = ("start", "end", "every", "age_step")  # the keys of [run] that are not for the solver
_RUN_KEYS = ("start", "end", "every", "method", "rtol")
_POPULATION_KEYS = (*_RUN_KEYS, "age_step")
_EQUATION_KEYS = {"system": (*_RUN_KEYS, "atol", "history", "y0"), "renewal": (*_RUN_KEYS, "atol", "history")}


@dataclass(frozen=True, repr=False)
class ModelFile:
    """What `load` returns.

    Attributes
    ----------
    model
        A `Population`, `Community`, `Patches`, `Pairs`, `System` or `Renewal`.
    settings : dict
        The ``[run]`` section.
    path, title
        Where it was read, and what it calls itself.
    """

    path: Path
    model: AnyModel
    settings: dict[str, Any] = field(default_factory=dict)
    title: str = ""

    @property
    def t_span(self) -> Span:
        """The start and the end of the run."""
        if "end" not in self.settings:
            raise ModelError(f"{self.path}: a run needs a [run] section with its start and end")
        return self.settings.get("start", 0.0), self.settings["end"]

    @property
    def times(self) -> Array:
        """The times to report: the start, each ``every`` after it, and the end."""
        start, end = self.t_span
        least = 1.0 if start > FIRST_YEAR and end - start >= 5 else 0.0  # whole calendar years
        every = self.settings.get("every") or max(round_step((end - start) / 100), least)
        steps = max(math.ceil((end - start) / every - 1e-9), 1)
        return np.append(start + every * np.arange(steps), end)

    def run(
        self,
        *,
        params: Params | None = None,
        progress: Progress | None = None,
        **options: Any,
    ) -> Run[Any] | Solution:
        """Run the model: a `Run` for a population, a `Solution` for equations.

        ``params`` and ``options`` (such as ``method`` and ``rtol``) replace the file's.
        """
        span = self.t_span
        options = {key: x for key, x in self.settings.items() if key not in _TIMES_AND_AGES} | options
        with _named(self.path):
            if isinstance(self.model, Model):
                return self.model.simulate(span, params=params, progress=progress, **options)
            if "history" not in options:
                raise ModelError("[run] needs a history: the values before the start, as in history = 1")
            return self.model.solve(span, params=params, **options)

    def __repr__(self) -> str:
        span = ", from {:g} to {:g}".format(*self.t_span) if "end" in self.settings else ""
        return f"<ModelFile {str(self.path)!r}: {type(self.model).__name__}{span}>"


def load(path: str | os.PathLike[str]) -> ModelFile:
    """Read a model file and its tables.

    ``load(path).run()`` is the computation of ``fde run``, and ``load(path).model`` is the model itself.
    A folder stands for the ``model.toml`` in it.
    """
    file = Path(path) / "model.toml" if os.path.isdir(path) else Path(path)
    document = read_toml(file)
    with _named(file):
        _check_format(next((value for key, value in document.items() if spelled(key) == "format"), FORMAT))
        document = checked(document, (*SECTIONS, "run", "params", "title", "format"), "a model file")
        sections = [section for section in SECTIONS if section in document]
        if len(sections) != 1:
            raise ModelError(f"it needs exactly one of the sections [{'], ['.join(sections or SECTIONS)}]")
        (section,) = sections
        table, run = document[section], document.get("run", {})
        if not (isinstance(table, dict) and isinstance(run, dict)):
            raise ModelError(f"write [{section}] and [run] as sections, in single brackets")
        if section in _EQUATION_KEYS:
            run = {key: table.pop(key) for key in list(table) if spelled(key) in ("history", "y0")} | run
        if "params" in document:
            if any(spelled(key) == "params" for key in table):
                raise ModelError(f"give params in [params] or in [{section}], not in both")
            table["params"] = document["params"]
        settings = _settings(checked(run, _EQUATION_KEYS.get(section, _POPULATION_KEYS), "[run]"))
        model = Reader(file.parent, settings.get("start")).model(section, table, section)
    return ModelFile(file, model, settings, str(document.get("title", "")))


def _check_format(value: Any) -> None:
    version = number(value, "format")
    if version > FORMAT:
        raise ModelError(f"it is in format {version:g}, and this fde reads only format {FORMAT}; upgrade fde")
    if version != FORMAT:
        raise ModelError(f"there is no format {version:g}; write format = {FORMAT}")


def _settings(run: dict[str, Any]) -> dict[str, Any]:
    for key in run.keys() - {"method", "history", "y0"}:
        run[key] = number(run[key], f"[run] {key}")
        if key in ("every", "age_step", "rtol") and run[key] <= 0:
            raise ModelError(f"[run] {key} must be above zero, not {run[key]:g}")
    if "method" in run:
        run["method"] = str(run["method"]).strip()
    if "end" in run:
        start, end = inputs.span((run.get("start", 0.0), run["end"]), "[run] the time span")
        if "every" in run and (end - start) / run["every"] > MAX_TIMES:
            raise ModelError(f"[run] asks for too many times: the limit is {MAX_TIMES:,}; raise 'every'")
    return run


@contextmanager
def _named(path: Path) -> Iterator[None]:
    """Put the model file's name before any error in it."""
    try:
        yield
    except ModelError as error:
        raise type(error)(f"{path}: {error}") from None
