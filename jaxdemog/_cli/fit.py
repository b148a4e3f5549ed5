from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from .._core.errors import InputError, recording_remarks, say
from . import common
from .common import By, Errors, ExposureFile, Output
from .reading import Reading, reads_counts

if TYPE_CHECKING:
    import pandas as pd

    from .._results.fit import Fit
    from ..forces._force import Force


@reads_counts
def fit(
    reading: Reading,
    events_file: Annotated[Path, typer.Argument(metavar="EVENTS", help="An HFD or HMD file, or a tidy table.")],
    force: Annotated[
        str | None,
        typer.Option(
            help="A law, such as hadwiger, gamma, makeham or spline; or a start, such as "
            "\"gamma(2, 28, 6, 12).fix('start')\"; or several to compare, as in hadwiger,gamma. "
            "With --pool it is topals unless given."
        ),
    ] = None,
    exposure_file: ExposureFile = None,
    by: By = None,
    errors: Errors = None,
    measure: Annotated[
        str | None, typer.Option(help="Measures to add, with intervals, such as e0,e65,45q15 or tfr,mean_age.")
    ] = None,
    smoothing: Annotated[
        str | None, typer.Option(metavar="auto|NUMBER", help="The weight of a spline's penalty.")
    ] = None,
    pool: common.Pool = False,
    standard: common.Standard = None,
    output: Output = None,
    plot: common.Plot = None,
    parts: Annotated[
        Path | None,
        typer.Option(metavar="FOLDER", help="Keep the results of a long run here in parts, and resume from them."),
    ] = None,
    dtype: common.Dtype = "float64",
    verbose: common.Verbose = False,
) -> None:
    """Fit a law to the events and exposure of each population."""
    from .expressions import parse_forces
    from .measures import measure_named

    if force is None and not pool:
        raise InputError("Choose a law with --force, such as hadwiger, makeham or spline.")
    laws, measures = parse_forces(force or "topals"), common.names(measure)
    for name in measures:
        measure_named(name)
    options: dict[str, Any] = {"errors": errors} | ({} if dtype == "float64" else {"dtype": dtype})
    if smoothing is not None:
        options["smoothing"] = smoothing if smoothing == "auto" else common.numbers(smoothing or "-", "--smoothing")[0]
    if plot is not None and (parts is not None or len(laws) > 1):
        raise InputError("--plot draws one fit, and a run in --parts keeps none. Choose a law, and use --select.")
    if parts is None:
        counts = reading.counts(events_file, exposure_file)
        fits = _fits(laws, counts, common.names(by), standard, options | {"pool": pool})
        if plot is not None:
            common.plotting().draw_fit(*fits.values(), counts, plot)
        return common.emit(_results(fits, measures), output)
    if pool or standard or measures or smoothing or len(laws) > 1:
        raise InputError(
            "A run in --parts fits one law to each population. Leave out --pool, --standard, --measure and --smoothing."
        )
    (law,) = laws.values()

    from .._data.blocks import is_tidy_parquet
    from .._jobs.fitting.parts import run_in_parts
    from .._tables.counts.reading import read_counts

    # A tidy table goes through the reader a part at a time, and any other all at once.
    streamed = exposure_file is None and reading == Reading() and is_tidy_parquet(events_file)
    counts = events_file if streamed else reading.counts(events_file, exposure_file)
    results = run_in_parts(law, counts, common.names(by), parts, options, read=read_counts if streamed else None)
    return common.emit(results, output)


def _fits(
    laws: dict[str, "Force | type[Force]"],
    counts: "pd.DataFrame",
    by: list[str],
    standard: Path | None,
    options: dict[str, Any],
) -> dict[str, "Fit"]:
    from .._data.counts import Counts
    from .._data.populations import split
    from .._jobs.fitting.fit import fit
    from .._jobs.standards import topals_on_total
    from ..forces._general import Topals

    if standard is not None:
        if Topals not in laws.values():
            raise InputError("--standard is for --force topals. Leave it out.")
        size, given = len(split([counts], by)[0]), common.standard_in(standard)
        topals = topals_on_total(Counts(counts), size, pooled=options["pool"], standard=given)
        laws = {name: topals if law is Topals else law for name, law in laws.items()}
    fits = {}
    for name, law in laws.items():
        with recording_remarks(silently=len(laws) > 1) as remarks:
            fits[name] = fit(law, counts, by, **options)
        say(*(one._with_prefix(name) for one in remarks if len(laws) > 1))
    for name, fitted in fits.items():
        if fitted.pool is not None:
            typer.echo(
                f"note: The pool of {name}:\n{fitted.pool.to_string(index=False, float_format='{:.4g}'.format)}",
                err=True,
            )
    return fits


def _results(fits: dict[str, "Fit"], measures: list[str]) -> "pd.DataFrame":
    import pandas as pd

    from .._jobs.fitting.compare import compare
    from .measures import columns_of

    table = compare(fits) if len(fits) > 1 else next(iter(fits.values())).to_frame()
    added = pd.concat([columns_of(fitted, measures) for fitted in fits.values()]).sort_index(kind="stable")
    return table.assign(**{str(name): column.to_numpy() for name, column in added.items()})
