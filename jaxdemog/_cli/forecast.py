from pathlib import Path
from typing import Annotated, Any

import typer

from .._core.errors import InputError
from . import common
from .reading import Reading, reads_counts


@reads_counts
def forecast(
    reading: Reading,
    events_file: Annotated[Path, typer.Argument(metavar="EVENTS", help="Deaths or births, by age and year.")],
    exposure_file: common.ExposureFile = None,
    by: Annotated[str | None, typer.Option(help="The columns that tell populations apart, such as Code.")] = None,
    horizon: Annotated[int, typer.Option(help="The number of years to forecast.")] = 30,
    jump_off: Annotated[int | None, typer.Option(help="The last year to use, if not the last there is.")] = None,
    base_years: Annotated[int, typer.Option(help="How many years up to the jump-off are used.")] = 50,
    law: Annotated[
        str | None,
        typer.Option(
            help="For deaths, in place of the default method: lee-carter, cairns-blake-dowd or age-period-cohort."
        ),
    ] = None,
    sex: common.Sex = None,
    pool: common.PoolTrends = False,
    leave_out: common.LeaveOut = None,
    keep_odd: common.KeepOdd = False,
    by_age: Annotated[bool, typer.Option("--by-age", help="Give the future's rates by age, with limits.")] = False,
    backtest: common.Backtest = None,
    draws: common.Draws = 1000,
    seed: common.Seed = 0,
    level: common.Level = 0.95,
    output: common.Output = None,
    plot: common.Plot = None,
    dtype: common.Dtype = "float64",
    verbose: common.Verbose = False,
) -> None:
    """Forecast life expectancy from deaths, or total fertility from births, with prediction intervals."""
    from .._jobs.future.backtest import backtest as scores_of
    from .._jobs.future.forecast_table import forecast_table
    from ..forces._law import law_named

    if backtest is not None and (plot is not None or jump_off is not None):
        raise InputError("--backtest has its own jump-offs, and no plot. To see one of them, give --jump-off alone.")
    if by_age and plot is not None:
        raise InputError("The plot is of life expectancy or total fertility. Leave out either --plot or --by-age.")
    options: dict[str, Any] = {"horizon": horizon, "base_years": base_years, "law": law and law_named(law), "sex": sex}
    options |= {"draws": draws, "seed": seed, "level": level, "dtype": dtype, "by_age": by_age}
    options |= {"pool": pool, "leave_out": common.numbers(leave_out or "", "--leave-out"), "keep_odd": keep_odd}
    counts = reading.counts(events_file, exposure_file)
    if backtest is not None:
        years: Any = common.numbers(backtest, "--backtest")
        return common.emit(scores_of(counts, years, common.names(by), **options), output)
    table = forecast_table(counts, common.names(by), jump_off=jump_off, **options)
    if plot is not None:
        common.plotting().draw_forecast(table, plot)
    return common.emit(table, output)
