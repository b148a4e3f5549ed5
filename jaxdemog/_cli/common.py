"""What the commands share: their options, their output, and how they report trouble."""

import contextlib
import contextvars
import csv
import errno
import functools
import io
import os
import re
import shlex
import sys
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Annotated, Any

import typer

from .._core.errors import InputError, Remark, SolverError, listing, recording_remarks, remarks_once
from .._core.progress import clear_progress, progress_bar

if TYPE_CHECKING:
    import pandas as pd

FILES = "Reading files"

Output = Annotated[Path | None, typer.Option("--output", "-o", help="Write a .csv, .tsv, .parquet or .xlsx file.")]
Plot = Annotated[Path | None, typer.Option(metavar="FILE", help="Draw the results in a .png, .svg or .pdf file.")]
By = Annotated[str | None, typer.Option(help="The columns that tell populations apart, such as Code,Year.")]
Errors = Annotated[str | None, typer.Option(help="poisson (the default), quasi-poisson or sandwich.")]
Ages = Annotated[str | None, typer.Option(help="Keep the ages from one up to another, such as 15:50.")]
Dtype = Annotated[str, typer.Option(help="The precision: float64, or float32, which a TPU needs.")]
Verbose = Annotated[bool, typer.Option("--verbose", "-v", help="Say on which device the work runs.")]
Level = Annotated[float, typer.Option(help="The coverage of the intervals.")]
Sex = Annotated[str | None, typer.Option(help="female, male or both, if the files do not say.")]
Pool = Annotated[bool, typer.Option("--pool", help="Let small populations borrow strength from one another.")]
PoolTrends = Annotated[bool, typer.Option("--pool", help="Let the populations borrow trends, and share shocks.")]
LeaveOut = Annotated[str | None, typer.Option(metavar="YEARS", help="Forecast without these, as in 2020,2021.")]
KeepOdd = Annotated[bool, typer.Option("--keep-odd", help="Use years far off the trend like any other.")]
Draws = Annotated[int, typer.Option(help="The number of simulated futures.")]
Seed = Annotated[int, typer.Option(help="Sets those futures.")]
Backtest = Annotated[
    str | None, typer.Option(metavar="YEARS", help="Report error and coverage from these jump-offs, as in 1990,2000.")
]
Standard = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Counts or rates as the standard of TOPALS, in place of the total.")
]
PoolOn = Annotated[
    str | None, typer.Option(metavar="COLS", help="Pool toward areas alike in these columns, or in size.")
]
Standardise = Annotated[
    str | None, typer.Option(metavar="NAME|FILE", help="The standard ages: esp2013, who2000, us2000, total, or a file.")
]
ExposureFile = Annotated[
    Path | None, typer.Argument(metavar="[EXPOSURE]", help="The exposure, if in a file of its own.")
]
AgeColumn = Annotated[str | None, typer.Option(help="The column of ages.", rich_help_panel=FILES)]
Decimal = Annotated[str | None, typer.Option(help="The decimal mark, a point or a comma.", rich_help_panel=FILES)]
Encoding = Annotated[str | None, typer.Option(help="The text encoding, such as cp1250.", rich_help_panel=FILES)]
Sheet = Annotated[str | None, typer.Option(help="The sheet of a workbook, or an R data frame.", rich_help_panel=FILES)]

_ROWS_ON_A_TERMINAL = 40
_NOTES = contextvars.ContextVar[Callable[[dict[str, str]], list[tuple[str, str]]]]("notes")


def command(function: Callable[..., None]) -> Callable[..., None]:
    """Print remarks on standard error, and turn bad input into one message and exit code 2."""

    @functools.wraps(function)
    def run(**options: Any) -> None:
        def say(kind: str, message: object) -> None:
            typer.echo(f"{kind}: {_as_flags(str(message), options)}", err=True)

        for stream in (sys.stdout, sys.stderr):
            if isinstance(stream, io.TextIOWrapper):  # a label may hold what the locale's encoding cannot
                stream.reconfigure(encoding="utf-8", errors="backslashreplace")
        with warnings.catch_warnings(), remarks_once(), recording_remarks() as remarks:
            _NOTES.set(functools.partial(_notes, function, options, remarks))
            warnings.simplefilter("always", Remark)
            warnings.showwarning = lambda message, kind, *_, **__: say("note" if kind is Remark else "warning", message)
            try:
                with progress_bar(function.__name__.replace("_", " ")):
                    _check_outputs(options)
                    with _computing(options):
                        function(**options)
            except (InputError, SolverError) as error:
                say("error", error)
                raise typer.Exit(2) from None
            except OSError as error:
                if error.errno not in (errno.EPIPE, errno.ENOSPC, errno.EDQUOT):
                    raise
                os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python complains again on exit
                if error.errno != errno.EPIPE:  # which is usual after `| head`
                    say("error", f"Cannot write the results: {error.strerror}. Make room, or write them elsewhere.")
                    raise typer.Exit(2) from None

    return run


def _notes(
    function: Callable[..., None], options: dict[str, Any], remarks: list[Remark], method: dict[str, str]
) -> list[tuple[str, str]]:
    """What a workbook records of how its table was made."""
    listed = {name: value if isinstance(value, list | tuple) else [value] for name, value in options.items()}
    given = [f"{name}={one}" for name, some in listed.items() for one in some if one is not None and one is not False]
    notes = [("Command", f"jaxdemog {function.__name__.replace('_', '-')}"), ("Options", "; ".join(given))]
    notes += [("Method", " ".join((function.__doc__ or "").split())), *method.items()]
    return notes + [("Remark", _as_flags(text, options)) for text in dict.fromkeys(map(str, remarks))]


def _check_outputs(options: dict[str, Any]) -> None:
    if options.get("output") is not None:
        from .._tables.formats.output import check_output

        check_output(options["output"])
    if options.get("plot") is not None:
        plotting().check(options["plot"])


@contextlib.contextmanager
def _computing(options: dict[str, Any]) -> Iterator[None]:
    """For a command that uses JAX, which is one that has `--dtype`."""
    if "dtype" not in options:
        yield
        return
    from .._core.devices import describe_devices, devices_at_work
    from .._core.programs import one_off

    with one_off():
        yield
    if options["verbose"]:
        typer.echo(f"note: Computed in {options['dtype']} on {describe_devices(devices_at_work())}.", err=True)


def plotting() -> ModuleType:
    """The module that draws for `--plot`."""
    os.environ["MPLBACKEND"] = "agg"  # no window, and not the backend of a notebook that runs the command
    from ..plots import _commands

    return _commands


def _as_flags(message: str, options: dict[str, Any]) -> str:
    """The library's messages name Python's arguments. Here the user has flags."""

    def flag(match: re.Match[str]) -> str:
        name, value = match["name"] or match["bare"], match["value"] or ""
        name = "by" if name == "groups" and name not in options else name
        if name not in options or match["bare"] in ("events", "exposure", "length", "tfr"):  # those name columns
            return match[0]
        if value in ("True", "False"):
            return f"--{'no-' * (value == 'False')}{name.replace('_', '-')}"
        value = re.sub(r"^\((\S+), (\S+)\)$", r"\1:\2", value)
        value = re.sub(r'^\{"(.*)": "?(.*?)"?\}$', r"\1=\2", value).strip("\"'")
        return f"--{name.replace('_', '-')} {shlex.quote(value) if ' ' in value else value}".rstrip()

    return re.sub(
        r"""`?(?<![\w/.-])(?P<name>\w+)=(?P<value>"[^"]*"|'[^']*'|\([^)]*\)|\{[^}]*\}|\d+|True|False)?`?|`(?P<bare>\w+)`""",
        flag,
        message,
    )


def names(text: str | None) -> list[str]:
    """The names in a list with commas between. One that holds a comma has it in brackets, or is in double quotes."""
    line = " ".join((text or "").splitlines())
    row = next(csv.reader([line], skipinitialspace=True)) if '"' in line else re.split(r",(?![^()]*\))", line)
    return [name.strip() for name in row if name.strip()]


def numbers(text: str, flag: str) -> list[float]:
    try:
        return [float(name) for name in names(text)]
    except ValueError:
        raise InputError(f"{flag} must be numbers with commas between, but is {text!r}. See --help.") from None


def standard_in(path: Path | None) -> "pd.DataFrame | None":
    """A life table that a command wrote, or any table that `read_counts` reads."""
    from .._tables.counts.reading import read_counts
    from .._tables.formats.reading import read_table

    if path is None:
        return None
    table = read_table(path)
    return table if {"age", "age_width", "mx"} <= set(table.columns) else read_counts(path)


def population_in(text: str | None) -> Any:
    """A standard population's name, or the table in its file."""
    from .._tables.counts.reading import read_counts

    return read_counts(Path(text)) if text is not None and (Path(text).suffix or Path(text).exists()) else text


def age_range(text: str) -> tuple[float, float]:
    try:
        lo, hi = text.split(":")
        return float(lo or 0), float(hi or "inf")
    except ValueError:
        raise InputError(f"--ages must be two ages with a colon between, such as 15:50, but is {text!r}.") from None


def emit(frame: "pd.DataFrame", output: Path | None = None) -> None:
    """Write a file, or else print a readable table on a terminal and CSV in a pipe."""
    from .._tables.formats.output import write_csv, write_table

    if output is not None:
        if output.suffix.lower() == ".xlsx":
            frame.attrs["notes"] = _NOTES.get()(frame.attrs.get("method", {}))
        write_table(frame, output)
    elif sys.stdout.isatty():
        show(frame)
    else:
        clear_progress()  # the pipe may end on the same terminal
        write_csv(frame, sys.stdout)
        sys.stdout.flush()


def show(frame: "pd.DataFrame") -> None:
    """Print a table for people to read, within the terminal's width."""
    import shutil

    from .._tables.formats.printing import as_lines

    text, omitted = as_lines(frame, shutil.get_terminal_size((100, 24)).columns, _ROWS_ON_A_TERMINAL, missing="")
    clear_progress()
    typer.echo(text)
    unseen = [f"{len(frame) - _ROWS_ON_A_TERMINAL:,} rows"] * (len(frame) > _ROWS_ON_A_TERMINAL)
    if unseen := unseen + [listing(omitted)] * bool(omitted):
        typer.echo(f"Not shown: {'; '.join(unseen)}. For all, use -o FILE or a pipe.", err=True)
