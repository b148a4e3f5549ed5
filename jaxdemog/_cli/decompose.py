from pathlib import Path
from typing import Annotated, Any

import typer

from . import common
from .reading import Reading, reads_counts


def _exposure_of(which: str) -> Any:
    return typer.Option(metavar="FILE", help=f"The exposure of {which}, if in a file of its own.")


@reads_counts
def decompose(
    reading: Reading,
    measure: Annotated[str, typer.Argument(metavar="MEASURE", help="ex, one such as e65, or tfr.")],
    first_file: Annotated[
        Path, typer.Argument(metavar="FIRST", help="Counts or rates by age, and any cause or order.")
    ],
    second_file: Annotated[Path, typer.Argument(metavar="SECOND", help="Likewise.")],
    first_exposure: Annotated[Path | None, _exposure_of("FIRST")] = None,
    second_exposure: Annotated[Path | None, _exposure_of("SECOND")] = None,
    by: common.By = None,
    age_groups: Annotated[str | None, typer.Option(help="Where the result's ages begin, as in 0,1,15,65.")] = None,
    level: common.Level = 0.95,
    output: common.Output = None,
    plot: common.Plot = None,
    dtype: common.Dtype = "float64",
    verbose: common.Verbose = False,
) -> None:
    """The second population's life expectancy or total fertility less the first's, by age and by cause or order."""
    from .._jobs.decomposing.decompose import decompose

    tables = reading.counts(first_file, first_exposure), reading.counts(second_file, second_exposure)
    ages: Any = {} if age_groups is None else {"ages": common.numbers(age_groups, "--age-groups")}
    table = decompose(measure, *tables, by=common.names(by), level=level, dtype=dtype, **ages)
    if plot is not None:
        common.plotting().draw_decomposition(table, plot)
    common.emit(table, output)
