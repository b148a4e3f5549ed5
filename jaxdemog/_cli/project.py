from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from .._core.errors import InputError, recording_remarks, say
from . import common
from .reading import selection

if TYPE_CHECKING:
    import pandas as pd

_TWICE = " For events and exposure in two files, give it twice."


def _files(text: str) -> typer.models.OptionInfo:
    return typer.Option(metavar="FILE", help=text, show_default=False)


def project(
    population: Annotated[Path, typer.Argument(help="People by age: women, or both sexes with a column sex.")],
    fertility: Annotated[list[Path], _files("Fertility rates, or births and exposure." + _TWICE)],
    mortality: Annotated[list[Path], _files("Death rates, or deaths and exposure." + _TWICE)],
    men: Annotated[Path | None, _files("The men, if they have a file of their own.")] = None,
    male_mortality: Annotated[list[Path] | None, _files("Likewise their mortality.")] = None,
    migration: Annotated[
        Path | None,
        _files("Net migrants a year at each of the population's ages: columns age, count, any sex or year."),
    ] = None,
    years: Annotated[int, typer.Option(help="How many to project.")] = 30,
    start: Annotated[int | None, typer.Option(help="The year of the base, if not the population's last.")] = None,
    sex_ratio: Annotated[float, typer.Option(help="The boys born for each girl.")] = 1.05,
    by: common.By = None,
    by_age: Annotated[bool, typer.Option("--by-age", help="Give the people by year, sex and age.")] = False,
    select: Annotated[
        list[str] | None, typer.Option(metavar="COL=LABELS", help="Keep these rows, in each file that has the column.")
    ] = None,
    scale: Annotated[float | None, typer.Option(help="What the population is counted in, such as 1000.")] = None,
    tfr: Annotated[Path | None, _files("Total fertility, if --fertility is a distribution over ages.")] = None,
    output: common.Output = None,
    plot: common.Plot = None,
    dtype: common.Dtype = "float64",
    verbose: common.Verbose = False,
) -> None:
    """Project a population by age and sex: its size, births, deaths, age structure and momentum."""
    from .._jobs.future.projecting.table import projection_table
    from .._tables.counts.sexes import sex_column
    from .._tables.counts.stubs import selected
    from .._tables.formats.reading import read_table

    wanted = selection(select or [])
    tables = {
        "population": _of_sexes([population], men and [men], wanted, scale=scale or 1.0),
        "fertility": _read(fertility, wanted, tfr=tfr),
        "mortality": _of_sexes(mortality, male_mortality, wanted),
        "migration": migration and selected(read_table(migration), wanted),
    }
    if men and not sex_column(tables["mortality"]):
        raise InputError("--mortality is of one sex. Give the men's with --male-mortality.")
    options: dict[str, Any] = tables | {"by": common.names(by), "years": years, "start": start, "sex_ratio": sex_ratio}
    table = projection_table(**options, by_age=by_age, dtype=dtype)
    if plot is not None:
        with recording_remarks(silently=True):  # they have been made
            people = table if by_age else projection_table(**options, by_age=True, dtype=dtype)
        common.plotting().draw_pyramid(people, plot)
    common.emit(table, output)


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
    say(*(one for one in remarks if "scale" not in options or one.code != "counts-alone"))  # as a population should be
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
