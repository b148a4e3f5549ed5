from pathlib import Path
from typing import Annotated, Any

import typer

from . import common
from .reading import Reading, reads_counts


@reads_counts
def fertility(
    reading: Reading,
    births_file: Annotated[Path, typer.Argument(metavar="BIRTHS", help="Births or fertility rates by age.")],
    exposure_file: common.ExposureFile = None,
    by: common.By = None,
    by_age: Annotated[bool, typer.Option("--by-age", help="Give the rates, with a row for each age.")] = False,
    pool: common.Pool = False,
    pool_on: common.PoolOn = None,
    standard: common.Standard = None,
    standardise: common.Standardise = None,
    level: common.Level = 0.95,
    output: common.Output = None,
    plot: common.Plot = None,
    dtype: common.Dtype = "float64",
    verbose: common.Verbose = False,
) -> None:
    """Total fertility and the mean and spread of the age at birth, with errors that need no law."""
    from .._jobs.by_age.fertility import fertility_table

    options: dict[str, Any] = {"by_age": by_age, "pool": pool, "level": level, "dtype": dtype}
    options["standardise"] = common.population_in(standardise)
    options |= {"standard": common.standard_in(standard), "pool_on": common.names(pool_on)}
    table = fertility_table(reading.counts(births_file, exposure_file, options["pool_on"]), common.names(by), **options)
    if plot is not None:
        common.plotting().draw_fertility(table, plot)
    common.emit(table, output)
