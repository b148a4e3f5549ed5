"""The flags for reading counts, defined once for every command that reads them."""

import functools
import inspect
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from .._core.errors import InputError
from .common import FILES, AgeColumn, Ages, Decimal, Encoding, Sheet, age_range, names

if TYPE_CHECKING:
    import pandas as pd


def _flag(text: str, metavar: str) -> Any:
    return typer.Option(help=text, metavar=metavar, rich_help_panel=FILES, show_default=False)


@dataclass(frozen=True)
class Reading:
    """A field for each flag. They are the arguments of `read_counts`."""

    ages: Ages = None
    events: Annotated[str | None, _flag("The column of events or rates, or one for each birth order.", "COLS")] = None
    exposure: Annotated[str | None, _flag("The column of exposure, or one for each parity from 0.", "COLS")] = None
    groups: Annotated[str | None, _flag("All the columns that label rows, if others are to be ignored.", "COLS")] = None
    select: Annotated[list[str] | None, _flag("Keep these rows, as in geo=SE,NO. May be repeated.", "COL=LABELS")] = (
        None
    )
    sum_over: Annotated[str | None, _flag("Add up the counts over these columns.", "COLS")] = None
    age_column: AgeColumn = None
    age_at: Annotated[str | None, _flag("Whether ages are at the event or at its year-end.", "event|year-end")] = None
    overlap: Annotated[str, _flag("Which to keep of age groups and their parts.", "narrow|wide")] = "narrow"
    stock: Annotated[str | None, _flag("Make exposure of a population counted then.", "end|start|mid")] = None
    per: Annotated[float | None, _flag("The values are rates per this many person-years.", "NUMBER")] = None
    tfr: Annotated[str | None, _flag("The total fertility of a distribution over ages.", "NUMBER|FILE")] = None
    negatives: Annotated[str, _flag("Refuse negative counts, or leave them out.", "raise|drop")] = "raise"
    decimal: Decimal = None
    encoding: Encoding = None
    sheet: Sheet = None

    def counts(self, events_file: Path, exposure_file: Path | None) -> "pd.DataFrame":
        from .._tables.counts.reading import read_counts

        options: dict[str, Any] = dict(vars(self))
        options |= {name: names(options[name]) or None for name in ("events", "exposure", "groups", "sum_over")}
        options["ages"] = None if self.ages is None else age_range(self.ages)
        options["select"] = _selection(self.select) if self.select else None
        if self.tfr is not None and re.fullmatch(r"-?[\d.]*\d", self.tfr) and self.tfr.count(".") < 2:
            options["tfr"] = float(self.tfr)
        return read_counts(events_file, exposure_file, **options)


def _selection(choices: list[str]) -> dict[str, list[str]]:
    selection: dict[str, list[str]] = {}
    for choice in choices:
        column, _, labels = choice.partition("=")
        if not (column.strip() and names(labels)):
            raise InputError(f"--select must be a column and its labels, such as geo=SE,NO, but is {choice!r}.")
        selection.setdefault(column.strip(), []).extend(names(labels))
    return selection


def reads_counts(function: Callable[..., None]) -> Callable[..., None]:
    """Put the flags of `Reading` in place of a command's argument `reading`, in which it gets them back."""
    flags = inspect.signature(Reading).parameters
    own = [parameter for parameter in inspect.signature(function).parameters.values() if parameter.name != "reading"]

    @functools.wraps(function)
    def run(**options: Any) -> None:
        reading = Reading(**{name: options.pop(name) for name in flags})
        function(reading=reading, **options)

    run.__signature__ = inspect.Signature([*own, *flags.values()])  # pyright: ignore[reportAttributeAccessIssue]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in (*own, *flags.values())}
    return run
