import dataclasses
import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from .._core.errors import InputError, recording_remarks, say
from . import common
from .reading import Reading, reads_counts

if TYPE_CHECKING:
    import pandas as pd


@reads_counts
def life_table(
    reading: Reading,
    deaths_file: Annotated[Path, typer.Argument(metavar="DEATHS", help="Deaths or death rates by age.")],
    exposure_file: common.ExposureFile = None,
    by: common.By = None,
    method: Annotated[str, typer.Option(help="standard, or hmd for that database's protocol.")] = "standard",
    age_groups: Annotated[
        str | None, typer.Option(help="The result's ages: single, abridged, or a list such as 0,1,15,65.")
    ] = None,
    sex: common.Sex = None,
    open_ended: Annotated[
        bool | None, typer.Option(help="Whether an unmarked last group holds all older people too.")
    ] = None,
    pool: common.Pool = False,
    standard: common.Standard = None,
    radix: Annotated[float, typer.Option(help="The first lx.")] = 100_000.0,
    level: common.Level = 0.95,
    output: common.Output = None,
    plot: common.Plot = None,
    dtype: common.Dtype = "float64",
    verbose: common.Verbose = False,
) -> None:
    """Life tables, with an interval for life expectancy at each age. For both sexes, give --events Female,Male."""
    from .._jobs.by_age.life_table import life_table

    named = age_groups in (None, "single", "abridged")
    options: dict[str, Any] = {"method": method, "open_ended": open_ended, "pool": pool, "radix": radix, "level": level}
    options["age_groups"] = age_groups if named else common.numbers(str(age_groups), "--age-groups")
    options |= {"standard": common.standard_in(standard), "dtype": dtype}
    if open_ended is None and reading.ages is not None and common.age_range(reading.ages)[1] < math.inf:
        options["open_ended"] = False
    if method == "hmd" and (both := _with_the_other_sex(reading, deaths_file, exposure_file)) is not None:
        table = life_table(both, common.names(by), **options)
        table = table.loc[table["sex"] == both["sex"].iloc[0]].drop(columns="sex")
    else:
        options["sex"] = sex
        table = life_table(reading.counts(deaths_file, exposure_file), common.names(by), **options)
    if plot is not None:
        common.plotting().draw_life_table(table, plot)
    common.emit(table, output)


def _with_the_other_sex(reading: Reading, deaths_file: Path, exposure_file: Path | None) -> "pd.DataFrame | None":
    """The protocol needs the deaths of both, which the HMD's files have side by side."""
    other = {"female": "Male", "male": "Female"}.get(str(reading.events).casefold())
    if other is None or reading.exposure is not None or exposure_file is None:
        return None
    try:
        with recording_remarks(silently=True) as remarks:
            both = dataclasses.replace(reading, events=f"{reading.events},{other}").counts(deaths_file, exposure_file)
    except InputError:
        return None
    say(*remarks)
    return both
