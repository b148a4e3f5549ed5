"""The flags for reading counts, defined once for every command that reads them."""

import functools
import inspect
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from .._core.errors import InputError
from .common import FILES, AgeColumn, Ages, Decimal, Encoding, Sheet, age_range, names

if TYPE_CHECKING:
    import pandas as pd


_EACH = " For one file alone, begin with events: or exposure:."
_ROLES = ("events", "exposure")


def _flag(text: str, metavar: str) -> typer.models.OptionInfo:
    return typer.Option(help=text, metavar=metavar, rich_help_panel=FILES, show_default=False)


@dataclass(frozen=True)
class Reading:
    """A field for each flag. They are the arguments of `read_counts`."""

    ages: Ages = None
    events: Annotated[str | None, _flag("The column of events or rates, or one for each birth order.", "COLS")] = None
    exposure: Annotated[str | None, _flag("The column of exposure, or one for each parity from 0.", "COLS")] = None
    groups: Annotated[str | None, _flag("All the columns that label rows, if others are to be ignored.", "COLS")] = None
    select: Annotated[
        list[str] | None, _flag("Keep these rows, as in geo=SE,NO. May be repeated." + _EACH, "COL=LABELS")
    ] = None
    sum_over: Annotated[str | None, _flag("Add up the counts over these columns.", "COLS")] = None
    age_column: AgeColumn = None
    age_at: Annotated[str | None, _flag("Whether ages are at the event or at its year-end.", "event|year-end")] = None
    overlap: Annotated[str, _flag("Which to keep of age groups and their parts.", "narrow|wide")] = "narrow"
    stock: Annotated[str | None, _flag("Make exposure of a population counted then.", "end|start|mid")] = None
    per: Annotated[float | None, _flag("The values are rates per this many person-years.", "NUMBER")] = None
    holds: Annotated[
        str | None, _flag("What the values of a file without counts are.", "rates|qx|lx|contributions")
    ] = None
    tfr: Annotated[str | None, _flag("The total fertility of a distribution over ages.", "NUMBER|FILE")] = None
    negatives: Annotated[str, _flag("What to do with negative counts.", "raise|drop|keep")] = "raise"
    decimal: Decimal = None
    encoding: Encoding = None
    sheet: Sheet = None
    header: Annotated[
        list[str] | None, _flag("The line of the column names, or their lines, as in 3,4." + _EACH, "LINES")
    ] = None
    rows: Annotated[list[str] | None, _flag("The first and last lines of data, as in 5:40." + _EACH, "FIRST:LAST")] = (
        None
    )
    separator: Annotated[list[str] | None, _flag("One character, tab or space." + _EACH, "MARK")] = None
    missing: Annotated[list[str] | None, _flag("A mark for a number that is not known." + _EACH, "MARK")] = None
    zero: Annotated[list[str] | None, _flag("A mark for zero, such as -." + _EACH, "MARK")] = None
    labels: Annotated[
        list[str] | None, _flag("New text for a column's name or a label, as in Alter=age." + _EACH, "OLD=NEW")
    ] = None
    scale: Annotated[
        list[str] | None, _flag("What the counts are in, as in 1000 or Population=1000." + _EACH, "NUMBER")
    ] = None
    share_over: Annotated[str | None, _flag("For a stock alone, give shares over this column.", "COL")] = None
    keep: Annotated[str | None, _flag("Further columns to carry along.", "COLS")] = None

    def counts(self, events_file: Path, exposure_file: Path | None, keep: Sequence[str] = ()) -> "pd.DataFrame":
        from .._tables.counts.reading import read_counts
        from .._tables.formats.file import File

        options: dict[str, Any] = {name: value for name, value in vars(self).items() if name not in _OF_A_FILE}
        options |= {name: names(options[name]) or None for name in ("events", "exposure", "groups", "sum_over")}
        options["ages"] = None if self.ages is None else age_range(self.ages)
        if self.tfr is not None and re.fullmatch(r"-?[\d.]*\d", self.tfr) and self.tfr.count(".") < 2:
            options["tfr"] = float(self.tfr)
        options |= self._options_of(None)
        if exposure_file is None and (stray := self._options_of("exposure").keys() - self._options_of(None).keys()):
            raise InputError(
                f"--{min(stray)} is given for the exposure's file, but there is only one. Leave out exposure:."
            )
        files = (
            path and File(path, **self._options_of(role))
            for path, role in zip((events_file, exposure_file), _ROLES, strict=True)
        )
        options["keep"] = [*names(self.keep), *keep] or None
        return read_counts(*files, **options)

    def _options_of(self, role: str | None) -> dict[str, Any]:
        """Those for all files, or for one. Its own marks and labels add to those for all."""
        options = {}
        for name, parse in _OF_A_FILE.items():
            given = getattr(self, name) or []
            pairs = [_for_whom(text) for text in ([given] if isinstance(given, str) else given)]
            if any(whose == role for whose, _ in pairs):
                counted = (role, None) if name in ("missing", "zero", "labels") else (role,)
                texts = [text for whose, text in pairs if whose in counted]
                try:
                    options[name] = parse(texts)
                except InputError:
                    raise
                except ValueError:
                    raise InputError(f"--{name} cannot be {texts[-1]!r}. See --help.") from None
        return options


def _for_whom(text: str) -> tuple[str | None, str]:
    role, colon, rest = text.partition(":")
    return (role, rest) if colon and role in _ROLES else (None, text)


def _lines(texts: list[str]) -> tuple[int | None, int | None]:
    first, last = (int(end) if end else None for end in texts[-1].split(":"))
    return first, last


def _scale(texts: list[str]) -> float | dict[str, float]:
    pairs = [text.rpartition("=") for text in texts]
    return {name: float(value) for name, _, value in pairs} if all(name for name, _, _ in pairs) else float(texts[-1])


def selection(choices: list[str]) -> dict[str, list[str]]:
    selection: dict[str, list[str]] = {}
    for choice in choices:
        column, _, labels = choice.partition("=")
        if not (column.strip() and names(labels)):
            raise InputError(f"--select must be a column and its labels, such as geo=SE,NO, but is {choice!r}.")
        selection.setdefault(column.strip(), []).extend(names(labels))
    return selection


# The options that a file can have for itself, each with what makes its value of the flag's.
_OF_A_FILE: dict[str, Callable[[list[str]], object]] = {
    "select": selection,
    "header": lambda texts: [int(line) for line in names(texts[-1])],
    "rows": _lines,
    "separator": lambda texts: texts[-1],
    "missing": list,
    "zero": list,
    "labels": lambda texts: dict(text.rsplit("=", 1) for text in texts),
    "scale": _scale,
    **dict.fromkeys(("decimal", "encoding", "sheet"), lambda texts: texts[-1]),
}


def reads_counts(function: Callable[..., None]) -> Callable[..., None]:
    """Put the flags of `Reading` in place of a command's argument `reading`, in which it gets them back."""
    flags = inspect.signature(Reading).parameters
    others = [parameter for parameter in inspect.signature(function).parameters.values() if parameter.name != "reading"]

    @functools.wraps(function)
    def run(**options: Any) -> None:
        reading = Reading(**{name: options.pop(name) for name in flags})
        function(reading=reading, **options)

    run.__signature__ = inspect.Signature([*others, *flags.values()])  # pyright: ignore[reportAttributeAccessIssue]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in (*others, *flags.values())}
    return run
