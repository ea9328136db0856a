"""The ``fde`` command. Heavy libraries are imported by the command that needs them."""

import io
import math
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from importlib.resources import files
from pathlib import Path
from typing import Annotated, Any

import typer

from fde import __version__
from fde.errors import ModelError, SolverError, interruptible, suggestion

_KINDS = ("country", "population", "community", "patches", "pairs", "system", "renewal")
_MAX_POINTS, _USUAL_POINTS = 1_000_000, 11
_INTERRUPTED = 130  # the status that shells give to Ctrl-C
_MODEL, _RESULTS = Path("model.toml"), Path("results")

app = typer.Typer(add_completion=False, rich_markup_mode=None, pretty_exceptions_enable=False)
ModelPath = Annotated[
    Path, typer.Argument(metavar="MODEL", help="A model file, or a folder with a model.toml.")
]
Folder = Annotated[Path, typer.Option("--out", "-o", metavar="DIR", help="The folder for the results.")]
Changes = Annotated[
    list[str] | None, typer.Option("--set", metavar="NAME=VALUE", help="Change a parameter; may be repeated.")
]


def _examples(*lines: str) -> str:
    return "\b\nExamples:\n" + "\n".join(f"  fde {line}" for line in lines)


@app.callback(
    invoke_without_command=True,
    epilog=_examples(
        "new", "run model.toml --out results", "new crowd.toml --kind population", "derive crowd.toml"
    ),
)
def _root(
    context: typer.Context,
    version: Annotated[bool, typer.Option("--version", help="Show the version and exit.")] = False,
) -> None:
    """Project, derive and analyse age-structured populations and delay equations."""
    if version or context.invoked_subcommand is None:
        print(f"fde {__version__}" if version else context.get_help())
        raise typer.Exit


@app.command(epilog=_examples("new", "new fishery --kind patches", "new blood.toml --kind system"))
def new(
    path: Annotated[Path, typer.Argument(help="The .toml file to write, or a folder for it.")] = _MODEL,
    kind: Annotated[str, typer.Option(help=f"One of: {', '.join(_KINDS)}.")] = _KINDS[0],
) -> None:
    """Write a starter model file, ready to run."""
    if kind.lower() not in _KINDS:
        raise ModelError(f"there is no starter {kind!r}.{suggestion(kind, _KINDS)}")
    path = path if path.suffix.lower() == ".toml" else path / _MODEL
    if path.exists():
        raise ModelError(f"{path} already exists; choose another name")
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes((files("fde") / "io" / "starters" / f"{kind.lower()}.toml").read_bytes())
    print(f"Wrote {path}. Next: fde run {path} --out {path.parent / _RESULTS}")


@app.command(epilog=_examples("run model.toml --out results", "run model.toml --set tfr=2.1 --rtol 1e-8"))
def run(
    model: ModelPath = _MODEL,
    out: Folder = _RESULTS,
    changes: Changes = None,
    method: Annotated[str | None, typer.Option(help="The route or stepper, in place of the file's.")] = None,
    rtol: Annotated[
        float | None, typer.Option(help="The relative tolerance, in place of the file's.")
    ] = None,
    figures: Annotated[bool, typer.Option(help="Whether to draw figures.")] = True,
) -> None:
    """Run a model, print a summary, and write tables and figures."""
    from fde.io import results, summaries
    from fde.io.model_file import load
    from fde.plot import report
    from fde.populations.run import Run

    file, params = load(model), _params(changes)
    results.check_folder(out)
    options: dict[str, Any] = {k: v for k, v in {"method": method, "rtol": rtol}.items() if v is not None}
    with _progress() as progress:
        result = file.run(params=params or None, progress=progress, **options)
    if isinstance(result, Run):
        ages = results.ages_frame(result, file.times, file.settings.get("age_step"))
        tables = {"totals.csv": result.to_frame(file.times), "ages.csv": ages}
    else:
        tables = {"solution.csv": results.solution_frame(result, file.times)}
    written = {name: results.csv_bytes(frame) for name, frame in tables.items()}
    if figures:
        written |= report.figures(file.model, result, file.title, params)
    summary = summaries.of_run(file, result, next(iter(tables.values())))
    results.write_files(out, written)
    print(f"{summary}\n\nWrote to {out}: {', '.join(written)}")


@app.command(epilog=_examples("derive model.toml", "derive model.toml --latex > derivation.tex"))
def derive(
    model: ModelPath = _MODEL,
    latex: Annotated[bool, typer.Option("--latex", help="Print LaTeX in place of text.")] = False,
) -> None:
    """Derive the ODE or delay system that a model implies."""
    from fde.io import summaries
    from fde.io.model_file import load

    derivation = summaries.derivation(load(model).model)
    print(derivation.latex() if latex else derivation)


@app.command(epilog=_examples("analyse model.toml", "analyse model.toml --vary tau=0.5:10"))
def analyse(
    model: ModelPath = _MODEL,
    changes: Changes = None,
    vary: Annotated[
        str | None, typer.Option(metavar="NAME=LOW:HIGH", help="Find Hopf points in a range.")
    ] = None,
    roots: Annotated[int, typer.Option(min=1, max=100, help="How many characteristic roots to show.")] = 4,
    at: Annotated[
        float | None, typer.Option(metavar="TIME", help="Hold rates as they are at this time.")
    ] = None,
) -> None:
    """Find equilibria and their stability, or the stable population."""
    from fde.io import summaries
    from fde.io.model_file import load

    file, params = load(model), _params(changes)
    name, values = _range(vary) if vary else ("", [])
    lines = [summaries.long_run(file, params, roots, at)]
    if name:
        lines.append(summaries.hopf_points(file.model, params, name, (min(values), max(values))))
    print("\n\n".join(lines))


app.command("analyze", hidden=True)(analyse)


@app.command(epilog=_examples("sweep model.toml --vary tfr=1.2:2.2:11 --vary arrivals=0,30000 --workers 4"))
def sweep(
    vary: Annotated[
        list[str],
        typer.Option(metavar="NAME=VALUES", help="LOW:HIGH:COUNT or a list, 1,2,5; may be repeated."),
    ],
    model: ModelPath = _MODEL,
    out: Folder = _RESULTS,
    changes: Changes = None,
    workers: Annotated[int | None, typer.Option(min=1, help="How many processes to use.")] = None,
    scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="A Dask scheduler to use.")] = None,
) -> None:
    """Run a model on a grid of parameter values, and write sweep.csv."""
    from fde import analysis
    from fde.analysis.models import parameter_names
    from fde.formulas import check_params
    from fde.io import results, summaries
    from fde.io.model_file import load

    file, params, grid = load(model), _params(changes), dict(map(_range, vary))
    check_params(dict.fromkeys([*grid, *params], 0), parameter_names(file.model))
    if math.prod(map(len, grid.values())) > _MAX_POINTS:
        raise ModelError(f"--vary asks for too many runs: the limit is {_MAX_POINTS:,}")
    results.check_folder(out)
    with _client(scheduler) if scheduler else nullcontext() as executor:
        frame = analysis.sweep(partial(summaries.outcome, file, params), grid, executor, workers=workers)
    if "error" in frame and frame["error"].fillna("").astype(bool).all():
        raise ModelError(f"every run failed; the first with: {frame['error'].iloc[0]}")
    results.write_files(out, {"sweep.csv": results.csv_bytes(frame)})
    print(f"{summaries.excerpt(frame)}\n\nWrote to {out}: sweep.csv ({len(frame)} runs)")


@app.command(
    epilog=_examples(
        "table population.csv",
        "table demo_frate.tsv --kind fertility --country DE --period 2010:2020",
        """table census.csv --set 'codes = { sex = { 0 = "total", 1 = "male", 2 = "female" } }'""",
    )
)
def table(
    file: Annotated[Path, typer.Argument(help="A table: CSV, text or a workbook.")],
    kind: Annotated[str | None, typer.Option(help="What to read it as; by default, what it says.")] = None,
    country: Annotated[str | None, typer.Option(help="The country or region to read.")] = None,
    period: Annotated[str | None, typer.Option(help="A year or period, or a span FIRST:LAST.")] = None,
    sex: Annotated[str | None, typer.Option(help="female, male or total.")] = None,
    sheet: Annotated[str | None, typer.Option(help="The sheet of a workbook.")] = None,
    column: Annotated[str | None, typer.Option(help="The column or indicator to read.")] = None,
    scale: Annotated[float | None, typer.Option(help="A factor for the values.")] = None,
    changes: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="NAME=VALUE", help="Any option, as in a model file; may be repeated."),
    ] = None,
) -> None:
    """Show how a table is read, and its line for a model file."""
    from fde.io.documents import checked
    from fde.io.tables.report import describe
    from fde.io.tables.request import OPTIONS

    span = period.split(":") if period and period.count(":") == 1 else period
    given = {"country": country, "period": span, "sex": sex, "sheet": sheet, "column": column, "scale": scale}
    options = {name: value for name, value in given.items() if value is not None}
    options |= checked(dict(map(_option, changes or ())), OPTIONS, "--set")
    print(describe(str(file), kind, options))


def _option(change: str) -> tuple[str, Any]:
    """A name and its value, which is read as TOML, or failing that as text."""
    import tomllib

    name, equals, value = (part.strip() for part in change.partition("="))
    if not equals:
        raise ModelError(f"--set takes NAME=VALUE, as in missing=0, not {change!r}")
    try:
        return name, tomllib.loads(f"value = {value}")["value"]
    except tomllib.TOMLDecodeError:
        return name, value


def _client(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise ModelError("--scheduler needs Dask: pip install 'dask[distributed]'") from None
    try:
        return Client(address)
    except ValueError as error:
        raise ModelError(f"--scheduler: {error}") from None


def _params(changes: list[str] | None) -> dict[str, float]:
    from fde.formulas import check_params

    values = {}
    for change in changes or ():
        name, equals, value = change.partition("=")
        if not equals:
            raise ModelError(f"--set takes NAME=VALUE, as in tau=2, not {change!r}")
        values[name.strip()] = value
    return check_params(values)


def _range(text: str) -> tuple[str, list[float]]:
    import numpy as np

    name, _, values = text.partition("=")
    try:
        numbers = [float(part) for part in values.split(":" if ":" in values else ",")]
        if ":" in values:
            low, high, count = numbers if len(numbers) > 2 else (*numbers, _USUAL_POINTS)
            numbers = np.linspace(low, high, int(count)).tolist() if count in range(2, _MAX_POINTS) else []
    except ValueError:
        numbers = []
    if not (name.strip() and numbers and np.isfinite(numbers).all()):
        raise ModelError(f"--vary takes NAME=LOW:HIGH:COUNT or NAME=1,2,5, not {text!r}")
    return name.strip(), numbers


@contextmanager
def _progress() -> Iterator[Callable[[float], None] | None]:
    """A progress bar that appears on a terminal once a run has taken a second."""
    if not sys.stderr.isatty():
        yield None
        return
    from rich.console import Console
    from rich.progress import Progress

    bar, begun = Progress(console=Console(stderr=True), transient=True), time.monotonic()
    task = bar.add_task("Running", total=1.0)

    def update(share: float) -> None:
        bar.update(task, completed=share)
        if time.monotonic() - begun > 1:
            bar.start()

    try:
        yield update
    finally:
        if bar.live.is_started:
            bar.stop()


def _say(label: str, message: object) -> None:
    line = "".join(c if c.isprintable() else " " for c in " ".join(str(message).split()))
    print(f"{label}: {line}", file=sys.stderr)


def main(args: list[str] | None = None) -> None:
    """Run the command. Whatever goes wrong is one line on standard error, and a status other than 0."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        warnings.simplefilter("ignore", DeprecationWarning)  # libraries' notices to programmers
        warnings.filterwarnings("ignore", "Glyph .* missing")  # matplotlib's, for a name that its font lacks
        try:
            with interruptible():
                status = app(args, prog_name="fde", standalone_mode=False)
        except (KeyboardInterrupt, typer.Abort):
            status = _INTERRUPTED  # which some versions of typer return by themselves
        except (ModelError, SolverError, OSError, MemoryError) as error:
            _say("error", str(error) or "out of memory; loosen rtol or shorten the run")
            sys.exit(1)
        except Exception as error:
            if not hasattr(error, "format_message"):  # typer does not export its usage errors
                raise
            _say("error", f"{error.format_message()} See --help.")
            sys.exit(2)
    if status == _INTERRUPTED:
        _say("error", "interrupted")
        sys.exit(status)
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        _say("warning", message)
    sys.exit(status or 0)
