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

_OTHER_SEX = {"female": "Male", "male": "Female"}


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
    pool_on: common.PoolOn = None,
    standard: common.Standard = None,
    cohort: Annotated[bool, typer.Option("--cohort", help="Follow each cohort through the years.")] = False,
    complete: Annotated[bool, typer.Option("--complete", help="And finish the living by a forecast.")] = False,
    without: Annotated[str | None, typer.Option(metavar="CAUSES", help="Take away the deaths of these causes.")] = None,
    by_cause: Annotated[bool, typer.Option("--by-cause", help="Give each cause's share of the deaths.")] = False,
    prevalence: Annotated[
        str | None, typer.Option(metavar="COL", help="The share who are ill, for healthy years.")
    ] = None,
    measures: Annotated[str | None, typer.Option(help="Any of disparity, median_age and modal_age.")] = None,
    until: Annotated[float | None, typer.Option(metavar="AGE", help="Add the years lived before this age.")] = None,
    interest: Annotated[float | None, typer.Option(help="Add annuities at this yearly rate, such as 0.03.")] = None,
    radix: Annotated[float, typer.Option(help="The first lx.")] = 100_000.0,
    level: common.Level = 0.95,
    output: common.Output = None,
    plot: common.Plot = None,
    dtype: common.Dtype = "float64",
    verbose: common.Verbose = False,
) -> None:
    """Life tables, with an interval for life expectancy at each age. For both sexes, give --events Female,Male."""
    from .._jobs.life_tables.table import life_table

    named = age_groups in (None, "single", "abridged")
    options: dict[str, Any] = {"method": method, "open_ended": open_ended, "pool": pool, "radix": radix, "level": level}
    options["age_groups"] = age_groups if named else common.numbers(str(age_groups), "--age-groups")
    options |= {"standard": common.standard_in(standard), "dtype": dtype}
    options |= {"cohort": cohort, "complete": complete, "by_cause": by_cause, "prevalence": prevalence}
    options |= {
        "measures": common.names(measures),
        "pool_on": common.names(pool_on),
        "until": until,
        "interest": interest,
    }
    if open_ended is None and reading.ages is not None and common.age_range(reading.ages)[1] < math.inf:
        options["open_ended"] = False
    if (
        method == "hmd"
        and not (without or prevalence)
        and (both := _with_the_other_sex(reading, deaths_file, exposure_file)) is not None
    ):
        one_sex = str(reading.events).casefold() in _OTHER_SEX
        table = life_table(both, common.names(by), sex=None if one_sex else "both", **options)
        table = table.loc[table["sex"] == both["sex"].iloc[0]].drop(columns="sex") if one_sex else table
    else:
        kept = [*options["pool_on"], *([prevalence, f"{prevalence}_se", "surveyed"] if prevalence else [])]
        counts = reading.counts(deaths_file, exposure_file, kept)
        labels = {str(label): label for label in (counts["cause"].unique() if "cause" in counts.columns else ())}
        causes = [labels.get(name, name) for name in ([without] if without in labels else common.names(without))]
        table = life_table(counts, common.names(by), sex=sex, without=causes, **options)
    if plot is not None:
        common.plotting().draw_life_table(table, plot)
    common.emit(table, output)


def _with_the_other_sex(reading: Reading, deaths_file: Path, exposure_file: Path | None) -> "pd.DataFrame | None":
    """The protocol needs the deaths of both, which the HMD's files have side by side."""
    events = str(reading.events or "total").casefold()
    sexes = "Female,Male" if events == "total" else events in _OTHER_SEX and f"{reading.events},{_OTHER_SEX[events]}"
    if not sexes or reading.exposure is not None or exposure_file is None:
        return None
    try:
        with recording_remarks(silently=True) as remarks:
            both = dataclasses.replace(reading, events=sexes).counts(deaths_file, exposure_file)
    except InputError:
        return None
    say(*remarks)
    return both
