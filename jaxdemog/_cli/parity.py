from pathlib import Path
from typing import Annotated, Any

import typer

from . import common
from .common import By, Errors, ExposureFile, Output
from .reading import Reading, reads_counts


@reads_counts
def parity(
    reading: Reading,
    births_file: Annotated[Path, typer.Argument(metavar="BIRTHS", help="Births by age and order, or a tidy table.")],
    exposure_file: ExposureFile = None,
    by: By = None,
    method: Annotated[str, typer.Option(help="continuous, or hfd for that database's own recursion.")] = "continuous",
    force: Annotated[
        str | None, typer.Option(help="A law to fit to each parity, in place of the observed rates.")
    ] = None,
    open_ended: Annotated[bool, typer.Option(help="Whether the highest parity stands for higher ones too.")] = True,
    errors: Errors = None,
    level: common.Level = 0.95,
    output: Output = None,
    plot: common.Plot = None,
    dtype: common.Dtype = "float64",
    verbose: common.Verbose = False,
) -> None:
    """Total fertility, childlessness, mean age and progression ratios from births and exposure by parity."""
    from .._jobs.by_age.parity import parity_table
    from ..forces._law import law_named

    law = None if force is None else law_named(force)
    counts = reading.counts(births_file, exposure_file)
    choices: dict[str, Any] = {"method": method, "force": law, "errors": errors, "open_ended": open_ended}
    results = parity_table(counts, common.names(by), dtype=dtype, level=level, **choices)
    if plot is not None:
        common.plotting().draw_table(results, plot)
    common.emit(results, output)
