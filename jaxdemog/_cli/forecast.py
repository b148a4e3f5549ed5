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
    base_years: Annotated[int, typer.Option(help="How many years a law of mortality is fitted to.")] = 50,
    law: Annotated[
        str | None, typer.Option(help="For deaths: lee-carter (the default), cairns-blake-dowd or age-period-cohort.")
    ] = None,
    sex: common.Sex = None,
    backtest: Annotated[
        str | None,
        typer.Option(metavar="YEARS", help="Report error and coverage from these jump-offs, as in 1990,2000."),
    ] = None,
    draws: Annotated[int, typer.Option(help="The number of simulated futures of mortality.")] = 1000,
    seed: Annotated[int, typer.Option(help="Sets those futures.")] = 0,
    level: common.Level = 0.95,
    output: common.Output = None,
    plot: common.Plot = None,
    dtype: common.Dtype = "float64",
    verbose: common.Verbose = False,
) -> None:
    """Forecast life expectancy from deaths, or total fertility from births, with prediction intervals."""
    from .._jobs.future import forecast_table as tables
    from ..forces._law import law_named

    if backtest is not None and (plot is not None or jump_off is not None):
        raise InputError("--backtest has its own jump-offs, and no plot. To see one of them, give --jump-off alone.")
    options: dict[str, Any] = {"horizon": horizon, "base_years": base_years, "law": law and law_named(law), "sex": sex}
    options |= {"draws": draws, "seed": seed, "level": level, "dtype": dtype}
    counts = reading.counts(events_file, exposure_file)
    if backtest is not None:
        years = [int(year) for year in common.numbers(backtest, "--backtest")]
        return common.emit(tables.backtest(counts, years, common.names(by), **options), output)
    table = tables.forecast_table(counts, common.names(by), jump_off=jump_off, **options)
    if plot is not None:
        common.plotting().draw_forecast(table, plot)
    return common.emit(table, output)
