"""A file, with whatever its user says of it in place of the reader's guesses."""

import dataclasses
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

from ..._core.errors import InputError


@dataclasses.dataclass(frozen=True)
class File:
    """A file with options of its own. It can stand wherever a path can. Lines and rows are counted from 1.

    Args:
        source: A path, or a table in memory.
        header: The line of the column names, or their lines.
        rows: The first and the last line of data. Either may be None.
        separator: What parts the fields of text: one character, `"tab"`, or `"space"` for any run of blanks.
        missing: Marks that stand for a number that is not known.
        zero: Marks that stand for zero, such as `"-"`.
        labels: New text for names of columns and for labels, as in `{"Alter": "age", "Insgesamt": "total"}`. A column
            whose new name is empty is left out.
        scale: What the counts are in, such as 1000; or that for each of some columns. For `read_counts`.
        select: The labels of the rows to keep. For `read_counts`.
        decimal, encoding, sheet: As in `read_counts`. `sheet` also names a file in a zip archive.
    """

    source: Any
    _: dataclasses.KW_ONLY
    header: int | Sequence[int] | None = None
    rows: tuple[int | None, int | None] | None = None
    separator: str | None = None
    missing: str | Sequence[str] | None = None
    zero: str | Sequence[str] | None = None
    labels: Mapping[Any, str] | None = None
    scale: float | Mapping[str, float] | None = None
    select: Mapping[str, object] | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        scales = self.scale.values() if isinstance(self.scale, Mapping) else [1 if self.scale is None else self.scale]
        ends = self.rows if isinstance(self.rows, tuple | list) and len(self.rows) == 2 else [self.rows and 0]
        rules = {
            "decimal": (self.decimal in (None, ".", ","), '"." or ","'),
            "header": (all(map(_is_line, self._header_lines)), "a line's number, or several"),
            "rows": (all(end is None or _is_line(end) for end in ends), "a first and a last line, such as (5, 40)"),
            "separator": (
                self.separator in (None, "tab", "space") or len(str(self.separator)) == 1,
                'one character, "tab" or "space"',
            ),
            "labels": (isinstance(self.labels, Mapping | None), 'new text for old, as in {"Alter": "age"}'),
            "scale": (all(isinstance(unit, Real) and 0 < float(unit) < 1e300 for unit in scales), "a number above 0"),
            "select": (
                isinstance(self.select, Mapping | None),
                'the labels for each column, as in {"geo": ["SE", "NO"]}',
            ),
        }
        for name, (holds, rule) in rules.items():
            if not holds:
                raise InputError(f"{name}= must be {rule}, not {getattr(self, name)!r}.")
        if both := set(self._marks("missing")) & set(self._marks("zero")):
            raise InputError(f"{min(both)!r} cannot stand for both missing= and zero=. Choose one.")

    @property
    def _header_lines(self) -> list[Any]:
        return (
            []
            if self.header is None
            else list(self.header)
            if isinstance(self.header, tuple | list | range)
            else [self.header]
        )

    def _marks(self, kind: str) -> list[str]:
        given = getattr(self, kind)
        return (
            []
            if given is None
            else [str(mark).strip() for mark in (given if isinstance(given, tuple | list | set) else [given])]
        )


def _is_line(value: object) -> bool:
    return isinstance(value, int) and value > 0


def as_file(source: Any, **defaults: Any) -> File:
    """With the `defaults` for whatever it does not say itself."""
    given = (
        {name: value for name, value in vars(source).items() if value is not None}
        if isinstance(source, File)
        else {"source": source}
    )
    return File(**defaults | given)
