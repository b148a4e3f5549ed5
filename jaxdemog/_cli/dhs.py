from pathlib import Path
from typing import Annotated, Any

import typer

from .._core.errors import InputError
from . import common
from .reading import selection


def _column(help: str) -> typer.models.OptionInfo:
    return typer.Option(help=help, metavar="COLUMN", rich_help_panel="Columns")


def dhs(
    women_file: Annotated[Path, typer.Argument(metavar="WOMEN", help="A DHS file with a row for each woman.")],
    births_file: Annotated[
        Path | None, typer.Argument(metavar="[BIRTHS]", help="The births, if in a file of their own.")
    ] = None,
    by: Annotated[str | None, typer.Option(help="The women's columns to give rates by, such as v025.")] = None,
    select: Annotated[
        list[str] | None, typer.Option(metavar="COL=LABELS", help="Keep these women, as in v025=urban.")
    ] = None,
    months: Annotated[int, typer.Option(help="How many months before the month of interview count.")] = 36,
    faults: Annotated[str, typer.Option(help="For faulty histories: raise, drop or list.")] = "raise",
    id: Annotated[str | None, _column("What identifies a woman, such as v001,v002,v003; caseid or id.")] = None,
    born: Annotated[str, _column("Her date of birth, as a century-month code.")] = "v011",
    interview: Annotated[str, _column("The date of her interview.")] = "v008",
    birth: Annotated[str | None, _column("The dates of births; b3_* among the women's, or b3 in BIRTHS.")] = None,
    weight: Annotated[str, _column("Her weight.")] = "v005",
    cluster: Annotated[str, _column("Her cluster.")] = "v021",
    strata: Annotated[str | None, _column("Her stratum; v022, or else v024.")] = None,
    all_women: Annotated[str | None, _column("The all-women factor of an ever-married sample; awfactt.")] = None,
    output: common.Output = None,
    decimal: common.Decimal = None,
    encoding: common.Encoding = None,
    sheet: common.Sheet = None,
    dtype: common.Dtype = "float64",
    verbose: common.Verbose = False,
) -> None:
    """Total fertility and age-specific rates from a Demographic and Health Survey, with design errors."""
    from .._jobs.records.dhs import Recode, dhs_rates

    if months < 1:
        raise InputError(f"--months must be 1 or more, such as 36, but is {months}.")
    recode = Recode(
        id=common.names(id),
        born=born,
        interview=interview,
        birth=birth,
        weight=weight,
        cluster=cluster,
        strata=strata,
        all_women=all_women,
    )
    options: dict[str, Any] = {"by": common.names(by), "select": selection(select or [])}
    options |= {"decimal": decimal, "encoding": encoding, "sheet": sheet}
    table = dhs_rates(women_file, births_file, recode, months=months, faults=faults, dtype=dtype, **options)
    common.emit(table, output)
