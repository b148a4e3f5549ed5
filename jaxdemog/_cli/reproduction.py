from pathlib import Path
from typing import Annotated

import typer

from . import common

_TABLE = (
    "A row for each age, with births (or daughters, sons), deaths and exposure, or with the rates fertility and "
    "mortality. For two sexes, add a column sex."
)


def reproduction(
    table: Annotated[Path, typer.Argument(help=_TABLE)],
    sex_ratio: Annotated[float | None, typer.Option(help="The boys born for each girl, such as 1.05.")] = None,
    father_factor: Annotated[float, typer.Option(help="Multiplies men's fertility, for unrecorded fathers.")] = 1.0,
    by: common.By = None,
    output: common.Output = None,
    plot: common.Plot = None,
    age_column: common.AgeColumn = None,
    decimal: common.Decimal = None,
    encoding: common.Encoding = None,
    sheet: common.Sheet = None,
    dtype: common.Dtype = "float64",
    verbose: common.Verbose = False,
) -> None:
    """Reproduction rates and Lotka's rate of increase for one sex, or Pollard's joint rate for two."""
    from .._jobs.reproduction import reproduction_table
    from .._tables.formats.reading import read_table

    rows = read_table(table, decimal=decimal, encoding=encoding, sheet=sheet)
    options = {"sex_ratio": sex_ratio, "father_factor": father_factor, "age_column": age_column}
    results = reproduction_table(rows, by=common.names(by) or None, dtype=dtype, **options)
    if plot is not None:
        common.plotting().draw_table(results, plot)
    common.emit(results, output)
