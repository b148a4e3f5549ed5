from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from .._core.errors import InputError, Remark, listing, recording_remarks, remark, say
from . import common
from .reading import selection

if TYPE_CHECKING:
    import pandas as pd

_TWICE = " For events and exposure in two files, give it twice."


def _files(text: str) -> typer.models.OptionInfo:
    return typer.Option(metavar="FILE", help=text, show_default=False)


def _settings(text: str) -> typer.models.OptionInfo:
    return typer.Option(metavar="NAME=VALUE|FILE", help=text)


def _result(text: str) -> typer.models.OptionInfo:
    return typer.Option(metavar="COLUMN", help=text)


def project(
    population: Annotated[Path, typer.Argument(help="People by age: women, or both sexes with a column sex.")],
    fertility: Annotated[list[Path], _files("Fertility rates, or births and exposure." + _TWICE)],
    mortality: Annotated[list[Path], _files("Death rates, or deaths and exposure." + _TWICE)],
    men: Annotated[Path | None, _files("The men, if they have a file of their own.")] = None,
    male_mortality: Annotated[list[Path] | None, _files("Likewise their mortality.")] = None,
    migration: Annotated[
        str | None,
        typer.Option(
            metavar="FILE|residual",
            help="Net migrants a year, as totals or at each of the population's ages. Or what its years imply.",
        ),
    ] = None,
    years: Annotated[int, typer.Option(help="How many to project.")] = 30,
    start: Annotated[int | None, typer.Option(help="The year of the base, if not the population's last.")] = None,
    sex_ratio: Annotated[str, typer.Option(metavar="NUMBER|FILE", help="The boys born for each girl.")] = "1.05",
    by: common.By = None,
    by_age: Annotated[bool, typer.Option("--by-age", help="Give the people by year, sex and age.")] = False,
    select: Annotated[
        list[str] | None, typer.Option(metavar="COL=LABELS", help="Keep these rows, in each file that has the column.")
    ] = None,
    scale: Annotated[float | None, typer.Option(help="What the population is counted in, such as 1000.")] = None,
    tfr: Annotated[Path | None, _files("Total fertility, if --fertility is a distribution over ages.")] = None,
    migration_scale: Annotated[
        float | None, typer.Option(help="The migrants a year that one stands for: 200 for thousands in five years.")
    ] = None,
    migrant_ages: Annotated[
        str | None, typer.Option(metavar="NUMBERS", help="The seven parameters of Rogers-Castro that spread totals.")
    ] = None,
    moves: Annotated[Path | None, _files("Moves between the areas of --by: origin, destination, age and rate.")] = None,
    forecast: Annotated[bool, typer.Option("--forecast", help="Forecast the rates, and give limits.")] = False,
    pool: common.PoolTrends = False,
    total: Annotated[bool, typer.Option("--total", help="Add rows for the sum of the populations.")] = False,
    leave_out: common.LeaveOut = None,
    keep_odd: common.KeepOdd = False,
    draws: common.Draws = 1000,
    seed: common.Seed = 0,
    level: common.Level = 0.95,
    backtest: common.Backtest = None,
    scenario: Annotated[
        list[str] | None, _settings("Set tfr, e0_women, e0_men or net_migrants, as in tfr=2 or tfr=2030:1.5,2050:2.1.")
    ] = None,
    target: Annotated[list[str] | None, _settings("A result for the last year, as in old_age_ratio=0.4.")] = None,
    adjust: Annotated[str, typer.Option(metavar="net_migrants|tfr", help="What is to meet it.")] = "net_migrants",
    variance_of: Annotated[str | None, _result("Add the shares of this result's variance, by component.")] = None,
    derivatives_of: Annotated[str | None, _result("Give its derivatives by each assumption, age and year.")] = None,
    fan: Annotated[str | None, _result("For --plot, a fan of this result. Else it is a pyramid.")] = None,
    output: common.Output = None,
    plot: common.Plot = None,
    dtype: common.Dtype = "float64",
    verbose: common.Verbose = False,
) -> None:
    """Project a population by age and sex: its size, births, deaths, migrants and age structure, with limits."""
    from .._jobs.future.backtest import backtest as scores_of
    from .._jobs.future.projecting.table import projection_table
    from .._tables.counts.sexes import sex_column

    wanted, is_file = selection(select or []), migration is not None and migration != "residual"
    _remark_on_unknown_columns(wanted, [population, *fertility, *mortality, *[Path(str(migration))] * is_file])
    people = _of_sexes([population], men and [men], wanted, scale=scale or 1.0)
    options: dict[str, Any] = {
        "fertility": _read(fertility, wanted, tfr=tfr),
        "mortality": _of_sexes(mortality, male_mortality, wanted),
        "migration": _figures(Path(str(migration)), wanted, ["count"], migration_scale) if is_file else migration,
        "migrant_ages": migrant_ages and _rogers_castro(migrant_ages),
        "sex_ratio": _number_or_table(sex_ratio, wanted),
    }
    if is_file and scale is not None and migration_scale is None:
        remark("migrants-scale", "--scale is not applied to the migrants. For them, give --migration-scale.")
    if men and not sex_column(options["mortality"]):
        raise InputError("--mortality is of one sex. Give the men's with --male-mortality.")
    options |= {"by": common.names(by), "pool": pool, "total": total, "draws": draws, "seed": seed, "level": level}
    options |= {"leave_out": common.numbers(leave_out or "", "--leave-out"), "keep_odd": keep_odd, "dtype": dtype}
    if backtest is not None:
        if any((start, by_age, moves, scenario, target, variance_of, derivatives_of, plot)):
            raise InputError("--backtest scores the plain forecast from bases of its own. Leave out what else is set.")
        jump_offs: Any = common.numbers(backtest, "--backtest")
        return common.emit(scores_of(people, jump_offs, horizon=years, **options), output)
    if (fan and (by_age or not plot)) or (plot and derivatives_of):
        raise InputError("--fan needs --plot, and does not go with --by-age. --derivatives-of has no plot.")
    options |= {"years": years, "start": start, "forecast": forecast, "moves": moves and _table(moves, wanted)}
    options |= {
        "scenario": _set(scenario, "--scenario", wanted),
        "target": _set(target, "--target", wanted),
        "adjust": adjust,
    }
    table = projection_table(people, **options, by_age=by_age, variance_of=variance_of, derivatives_of=derivatives_of)
    if plot is not None and (fan or (forecast and not by_age)):
        common.plotting().draw_projection(table, fan or "population", plot)
    elif plot is not None:
        with recording_remarks(silently=True):  # they have been made
            common.plotting().draw_pyramid(table if by_age else projection_table(people, **options, by_age=True), plot)
    return common.emit(table, output)


def _remark_on_unknown_columns(wanted: dict[str, list[str]], paths: list[Path]) -> None:
    from .._tables.counts.roles import among

    with recording_remarks(silently=True):
        unknown = [name for name in wanted if not any(among(_table(path, {}), [name]) for path in paths)]
    if unknown := [name for name in unknown if name.casefold() not in ("year", "sex")]:  # those may run across
        remark("nothing-selected", f"No file has a column {listing(unknown)}, so --select keeps all their rows.")


def _table(path: Path, wanted: dict[str, list[str]]) -> "pd.DataFrame":
    from .._tables.counts.stubs import selected, unpacked
    from .._tables.formats.reading import read_table

    return selected(unpacked(read_table(path)), wanted)


def _figures(path: Path, wanted: dict[str, list[str]], names: list[str], scale: float | None = None) -> "pd.DataFrame":
    """As it is if it has a column with one of the `names`. Else its years may run across."""
    from .._tables.counts.roles import among

    if scale is None and among(table := _table(path, wanted), names):
        return table
    return _read([path], wanted, scale=1.0 if scale is None else scale, negatives="keep")


def _number_or_table(text: str, wanted: dict[str, list[str]]) -> Any:
    try:
        return float(text)
    except ValueError:
        return _figures(Path(text), wanted, ["sex_ratio", "srb"])


def _rogers_castro(text: str) -> Any:
    from ..forces import RogersCastro

    if len(parameters := common.numbers(text, "--migrant-ages")) != 7:
        raise InputError(f"--migrant-ages needs seven numbers, as in 0.02,0.1,0.06,20,0.1,0.4,0.003, but is {text!r}.")
    return RogersCastro(*parameters)


def _set(texts: list[str] | None, flag: str, wanted: dict[str, list[str]]) -> Any:
    if not texts or (len(texts) == 1 and "=" not in texts[0]):
        return _table(Path(texts[0]), wanted) if texts else None
    settings = {}
    for name, _, figures in (text.partition("=") for text in texts):
        try:
            pairs = (pair.split(":") for pair in figures.split(","))
            settings[name.strip()] = (
                {float(year): float(value) if value else None for year, value in pairs}
                if ":" in figures
                else float(figures)
            )
        except ValueError:
            raise InputError(
                f"{flag} must be as in tfr=2 or tfr=2030:1.5,2050:2.1, but is '{name}={figures}'."
            ) from None
    if len(settings) < len(texts):
        raise InputError(f"{flag} names one thing twice. Give its years together, as in tfr=2030:1.5,2050:2.1.")
    return settings


def _read(paths: list[Path], wanted: dict[str, list[str]], **options: Any) -> "pd.DataFrame":
    """A file with a column for each sex gives both."""
    from .._tables.counts.databases import is_database
    from .._tables.counts.reading import read_counts
    from .._tables.counts.roles import among
    from .._tables.counts.stubs import unpacked
    from .._tables.formats.reading import read_table

    if len(paths) > 2:
        raise InputError(f"{paths[2]} is a third file for one flag. Give rates, or events and then exposure.")
    with recording_remarks(silently=True):
        tables = [unpacked(read_table(path)) for path in paths]
    select = {name: labels for name, labels in wanted.items() if any(among(table, [name]) for table in tables)}
    sexes = among(tables[0], ["female", "male"])
    if sexes and len(paths) == 1 and "scale" not in options and not is_database(tables[0]):
        options["per"] = 1.0  # a lone column for each sex can only be of rates
    with recording_remarks(silently=True) as remarks:
        counts = read_counts(*paths, select=select or None, events=sexes or None, **options)
    for one in remarks:
        if one.code == "units" and "per=" in str(one):  # this command has no flag for them
            say(Remark(f"{str(one).rpartition(' If ')[0]} For another unit, use `jaxdemog counts` first.", one.code))
        elif one.code != "counts-alone" or "scale" not in options:  # as a population should be
            say(one)
    return counts


def _of_sexes(
    women: list[Path], men: list[Path] | None, wanted: dict[str, list[str]], **options: Any
) -> "pd.DataFrame":
    import pandas as pd

    if not men:
        return _read(women, wanted, **options)
    return pd.concat(
        [_read(women, wanted, **options).assign(sex="female"), _read(men, wanted, **options).assign(sex="male")],
        ignore_index=True,
    )
