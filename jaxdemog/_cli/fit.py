from pathlib import Path
from typing import Annotated, Any

import typer

from .._core.errors import InputError
from . import common
from .common import By, Errors, ExposureFile, Output
from .reading import Reading, reads_counts


@reads_counts
def fit(
    reading: Reading,
    events_file: Annotated[Path, typer.Argument(metavar="EVENTS", help="An HFD or HMD file, or a tidy table.")],
    force: Annotated[
        str,
        typer.Option(
            help="A law, such as hadwiger, hadwiger-mixture, gamma or makeham; or a start, such as "
            "\"gamma(2, 28, 6, 12).fix('start')\"."
        ),
    ],
    exposure_file: ExposureFile = None,
    by: By = None,
    errors: Errors = None,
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
    from .._jobs.fit import fit
    from .expressions import parse_force

    law = parse_force(force)
    options: dict[str, Any] = {"errors": errors} | ({} if dtype == "float64" else {"dtype": dtype})
    if parts is None:
        counts = reading.counts(events_file, exposure_file)
        fitted = fit(law, counts, common.names(by), **options)
        if plot is not None:
            common.plotting().draw_fit(fitted, counts, plot)
        return common.emit(fitted.to_frame(), output)
    if plot is not None:
        raise InputError("A run in --parts keeps no fit for --plot. Draw a few populations, chosen with --select.")

    from .._data.blocks import is_tidy_parquet
    from .._jobs.parts import run_in_parts
    from .._tables.counts.reading import read_counts

    # A tidy table goes through the reader a part at a time, and any other all at once.
    streamed = exposure_file is None and reading == Reading() and is_tidy_parquet(events_file)
    counts = events_file if streamed else reading.counts(events_file, exposure_file)
    results = run_in_parts(law, counts, common.names(by), parts, options, read=read_counts if streamed else None)
    return common.emit(results, output)
