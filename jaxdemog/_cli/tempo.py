from pathlib import Path
from typing import Annotated

import typer

from . import common
from .reading import Reading, reads_counts


@reads_counts
def tempo(
    reading: Reading,
    births_file: Annotated[Path, typer.Argument(metavar="BIRTHS", help="Births by year, age and birth order.")],
    exposure_file: common.ExposureFile = None,
    by: common.By = None,
    by_order: Annotated[bool, typer.Option("--by-order", help="Give a row for each birth order.")] = False,
    level: common.Level = 0.95,
    output: common.Output = None,
    dtype: common.Dtype = "float64",
    verbose: common.Verbose = False,
) -> None:
    """Total fertility adjusted for the postponement of births, by Bongaarts and Feeney's method."""
    from .._jobs.by_age.tempo import tempo_table

    as_published = exposure_file is not None and reading == Reading()
    files = (births_file, exposure_file) if as_published else (reading.counts(births_file, exposure_file), None)
    common.emit(tempo_table(*files, common.names(by), by_order=by_order, level=level, dtype=dtype), output)
