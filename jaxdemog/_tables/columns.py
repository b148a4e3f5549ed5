"""The one way to find a table's column, to check its values, and to number its distinct rows."""

import re
from collections.abc import Collection, Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from .._core.errors import InputError, listing, remark
from .formats.coded import code_of, is_declared_missing
from .formats.numerals import PERIOD, WITHHELD, first_non_number, parse_numbers, pc, without_flags, without_missing
from .formats.origin import guessed, has_origin, origin, where

Codes = Int[np.ndarray, " rows"]

_MANY = 100  # so many rows that each stand for more than so many people are taken for a survey's

# What pandas calls a column of objects that are all numbers.
_NUMBERS = ("floating", "decimal", "mixed-integer-float", "boolean")


def as_names(by: str | Sequence[str] | None) -> list[str]:
    return [] if by is None else [by] if isinstance(by, str) else list(dict.fromkeys(by))


def find_column(table: pd.DataFrame, name: Hashable, role: str = "") -> str:
    """The column of exactly this name, else the only one that differs from it in letter case alone.

    `role` goes on from the name in a message, to say why the column is needed: ", named in `by`".
    """
    if name in table.columns:
        return name  # pyright: ignore[reportReturnType]
    source, folded = origin(table).name, str(name).strip().casefold()
    matches = [header for header in table.columns if str(header).casefold() == folded]
    matches = matches or (columns_of_years(table) if folded == "year" else [])
    if len(matches) == 1:
        return matches[0]
    if matches:
        raise InputError(f"{name!r} may be {' or '.join(matches)} in {source}. Give the exact name.")
    wanted = f"`{name}`{role}," if role else repr(name)
    raise InputError(f"There is no column {wanted} in {source}. It has {listing(table.columns, 40)}.{guessed(table)}")


def are_years(labels: Any) -> bool:
    """Whether they are calendar years or periods, and not amounts that merely fall among those."""
    distinct = [str(value).removesuffix(".0") for value in pd.unique(labels[:100_000])[:600]]
    if not distinct or not all(re.fullmatch(rf"{PERIOD}[-+]?", text) for text in distinct):
        return False
    return len(steps := np.diff(np.unique([int(text[:4]) for text in distinct]))) == 0 or bool(np.median(steps) <= 10)


def columns_of_years(table: pd.DataFrame) -> list[str]:
    """Those that hold years of the calendar, whatever their names. Years of birth are not among them."""
    others = re.compile(r"cohort|born|birth|events|exposure|count|value|deaths|_width|^id$", re.IGNORECASE)
    return [str(name) for name, values in table.items() if not others.search(str(name)) and are_years(values)]


def spelling(table: pd.DataFrame, names: str | Sequence[str] | None, argument: str) -> list[str]:
    """The columns that an argument such as `by` names, as the table spells them."""
    return list(dict.fromkeys(find_column(table, name, f", named in `{argument}`") for name in as_names(names)))


def column(table: pd.DataFrame, name: Hashable, role: str = "") -> pd.Series:
    return table[find_column(table, name, role)]  # pyright: ignore[reportReturnType]


def refuse_rows(table: pd.DataFrame, bad: ArrayLike, name: Hashable, remedy: str) -> None:
    """An error that names the first `bad` row, by its file and line if it has them, and its value in a column."""
    if not np.any(bad):
        return
    first, others = int(np.argmax(bad)), int(np.count_nonzero(bad)) - 1
    name, row = find_column(table, name), table.index[first]
    value, more = table[name].iloc[first], f" (and {others:,} more rows)" if others else ""
    if has_origin(table):
        raise InputError(f"{where(table, row)}: {name!r} is {'missing' if pd.isna(value) else value}{more}. {remedy}")
    raise InputError(f"Row {row}{more} has `{name}` = {value}. {remedy}")


def refuse_unknown_events(table: pd.DataFrame, name: Hashable, named: Collection[str] = ()) -> None:
    """What a file declares missing is neither a cause nor the lack of one, unless it is `named` as a cause."""
    values = column(table, name, " of events")
    if isinstance(values.dtype, pd.CategoricalDtype):
        unknown = [v for v in values.cat.categories if is_declared_missing(v) and not {v, str(code_of(v))} & {*named}]
        refuse_rows(table, values.isin(unknown).to_numpy(), name, "The file declares that missing. Leave out the row.")


def numbers(
    table: pd.DataFrame, name: Hashable, role: str = "", *, least: float = -np.inf, kind: str = "the value"
) -> Float[np.ndarray, " rows"]:
    """A column of finite numbers, none under `least`. `kind` says what one of them is, such as "a weight"."""
    (values,) = numeric_columns(table, [find_column(table, name, role)])
    if not (np.isfinite(values.sum()) and values.min(initial=np.inf) >= least):
        rule = "a finite number" + (f", at least {least:g}" if least > -np.inf else "")
        bad = ~np.isfinite(values) | (values < least)
        refuse_rows(table, bad, name, f"But {kind} must be {rule}. Correct the row or leave it out.")
    return values


def as_text(values: Any) -> pa.Array:
    """Any column as trimmed Arrow text, empty where a value is missing."""
    texts = pa.array(values.astype("string").to_numpy(dtype=object, na_value=""), pa.large_string())
    return pc.utf8_trim_whitespace(texts)


def numeric_column(table: pd.DataFrame, name: str) -> np.ndarray:
    """A column as floats, NaN where it is missing, or an error that names the first row with anything else."""
    return numeric_columns(table, [find_column(table, name)])[0]


def numeric_columns(table: pd.DataFrame, names: Sequence[str], *, flags: bool = False) -> list[np.ndarray]:
    """Several such columns. With `flags`, a value may carry a statistical office's flag, as in "1.23 p"."""
    found, texts, flagged, withheld = {}, {}, [], []
    for name in names:
        values: Any = table[name]
        if isinstance(values.dtype, pd.CategoricalDtype):
            values = values.cat.remove_categories(list(filter(is_declared_missing, values.cat.categories)))
            if values.cat.categories.infer_objects().dtype.kind in "fiub" or values.cat.categories.empty:
                values = values.astype(float)
        if pd.api.types.is_numeric_dtype(values) or pd.api.types.infer_dtype(values) in _NUMBERS:
            plain = isinstance(values.dtype, np.dtype) and values.dtype.kind != "O"
            found[name] = values.to_numpy(float) if plain else values.to_numpy(float, na_value=np.nan)
            continue
        given = as_text(values)
        bare = without_flags(given) if flags else given
        flagged += [(i, given[i].as_py()) for i in np.flatnonzero(np.asarray(pc.not_equal(bare, given)))]
        if flags and (held := pc.is_in(pc.utf8_lower(bare), value_set=pa.array(WITHHELD, bare.type))).true_count:
            withheld += [(i, bare[i].as_py()) for i in np.flatnonzero(np.asarray(held))]
            bare = pc.if_else(held, "", bare)
        if without_missing(bare).null_count == len(bare):
            found[name] = np.full(len(bare), np.nan)
        else:
            texts[name] = bare
    decimal = origin(table).decimal if has_origin(table) else "."  # text that Python made is as Python writes it
    parsed = parse_numbers(texts, decimal, lambda i: where(table, table.index[i]))
    for name, bare in texts.items():
        if name not in parsed:
            i = first_non_number(bare)
            raise InputError(
                f"{where(table, table.index[i])}: {bare[i].as_py()!r} in column {name!r} is not a number. "
                "Write a number (0 for none), or leave the field empty if it is not known."
                + " Or say what it means, with zero= or missing=, or where the table is, with rows=."
                * flags
            )
        found[name] = parsed[name].to_numpy(zero_copy_only=False).astype(float)
    if withheld:
        i, example = min(withheld)
        remark(
            "withheld-values",
            f"{where(table, table.index[i])}: {example!r} is taken as missing ({len(withheld):,} such marks in all).",
        )
    if flagged:
        i, example = min(flagged)
        remark(
            "flags-ignored",
            f"{where(table, table.index[i])}: the flag of {example!r} is ignored, as are {len(flagged):,} in all.",
        )
    return [found[name] for name in names]


def _small_range(values: pd.Series | np.ndarray) -> Codes | None:
    """Whole numbers in a short range, such as years or ages, are their own codes, which saves hashing them."""
    if not isinstance(values.dtype, np.dtype) or values.dtype.kind not in "if" or not len(values):
        return None
    values = np.asarray(values)
    least = values.min()
    if not float(values.max()) - float(least) <= len(values):
        return None
    codes = np.subtract(values, least, dtype=np.result_type(values, np.int64)).astype(np.int64, copy=False)
    return codes if values.dtype.kind == "i" or np.array_equal(codes + least, values) else None


def factorise(columns: Sequence[Any], rows: int) -> tuple[Codes, Codes]:
    """A number for each row's combination of values, in their sorted order, and the first row with each number."""
    codes, size = np.zeros(rows, np.int64), 1
    for values in columns:
        if isinstance(getattr(values, "dtype", None), pd.CategoricalDtype):
            column_codes, levels = values.cat.codes.to_numpy(), values.cat.categories
        elif (whole := _small_range(values)) is not None:
            column_codes, levels = whole, range(whole.max() + 1)
        else:
            column_codes, levels = pd.factorize(values, sort=True, use_na_sentinel=False)
        codes *= len(levels)
        codes += column_codes
        size *= len(levels)
        if size > 4 * rows:
            codes, kept = pd.factorize(codes, sort=True)
            size = len(kept)
    first = np.full(size, -1)
    first[codes[::-1]] = np.arange(rows)[::-1]
    return (codes if first.min(initial=0) >= 0 else (np.cumsum(first >= 0) - 1)[codes]), first[first >= 0]


def flags(table: pd.DataFrame, name: str) -> np.ndarray:
    """A column of true and false, however a file has spelled them. An empty field is false."""
    if table[name].dtype == np.dtype(bool):
        return table[name].to_numpy()
    codes, labels = pd.factorize(table[name])
    words = [str(label).casefold().removesuffix(".0") for label in labels]
    unknown = np.array([word not in ("true", "1", "false", "0", "") for word in words] + [False])
    refuse_rows(table, unknown[codes], name, "It must be true or false.")
    return np.array([word in ("true", "1") for word in words] + [False])[codes]


def are_survey_weights(weights: Float[np.ndarray, " rows"]) -> bool:
    """Whether they look so, and not like numbers of repeated rows."""
    positive = weights[weights > 0]
    return bool(np.any(positive % 1) or (len(positive) >= _MANY and positive.min() > _MANY))
