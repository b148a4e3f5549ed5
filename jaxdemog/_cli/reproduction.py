from pathlib import Path
from typing import Annotated

import typer

from .._core.errors import InputError
from . import common
from .reading import selection

_TABLE = (
    "A row for each age, with births (or daughters, sons), deaths and exposure, or with the rates fertility and "
    "mortality. For two sexes, add a column sex."
)


def reproduction(
    table: Annotated[Path, typer.Argument(help=_TABLE)],
    others: Annotated[
        list[Path] | None,
        typer.Argument(
            metavar="[FILES]",
            help="More files: fertility and then mortality, each as rates or as events and exposure.",
        ),
    ] = None,
    select: Annotated[
        list[str] | None, typer.Option(metavar="COL=LABELS", help="Keep these rows, as in Code=NOR.")
    ] = None,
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
    from .._jobs.by_age.reproduction import reproduction_table
    from .._tables.columns import find_column
    from .._tables.counts.pairs import women_in
    from .._tables.counts.stubs import selected
    from .._tables.formats.reading import read_table

    reading = {"decimal": decimal, "encoding": encoding, "sheet": sheet}
    if not others:
        rows = read_table(table, **reading)
        for name in selection(select or []):
            find_column(rows, name, ", named in `select`")
        rows = selected(rows, selection(select or []))
    elif len(others) > 3 or by or age_column:
        raise InputError("Give one table, or else up to four files and neither --by nor --age-column.")
    else:
        rows = women_in([table, *others], selection(select or []), **reading)
    options = {"sex_ratio": sex_ratio, "father_factor": father_factor, "age_column": age_column}
    results = reproduction_table(rows, by=common.names(by) or None, dtype=dtype, **options)
    if plot is not None:
        common.plotting().draw_table(results, plot)
    common.emit(results, output)
