"""A user's own marks and labels, applied to a table."""

from collections.abc import Mapping
from typing import Any

import pandas as pd
import pyarrow as pa

from ..._core.errors import InputError, listing
from .file import File
from .numerals import is_mark, looks_numeric, pc


def with_marks(columns: dict[str, pa.Array], given: File) -> dict[str, pa.Array]:
    """A mark counts only in a column that has nothing else but numbers, so that a label is never changed."""
    meanings = dict.fromkeys(given._marks("missing"), "") | dict.fromkeys(given._marks("zero"), "0")
    changed = dict(columns)
    for name, texts in columns.items() if meanings else ():
        coded = texts.dictionary_encode()
        fields = coded.dictionary.to_pylist()
        if all(field in meanings or not field or is_mark(field) or looks_numeric(field) for field in fields):
            changed[name] = pc.take(
                pa.array([meanings.get(field, field) for field in fields], texts.type), coded.indices
            )
    return changed


def frame_with_marks(table: pd.DataFrame, given: File) -> pd.DataFrame:
    """Likewise for a table that has types of its own, where a mark may be a number such as -9."""
    meanings: dict[Any, Any] = dict.fromkeys(given._marks("missing")) | dict.fromkeys(given._marks("zero"), 0)
    meanings |= {float(mark): value for mark, value in meanings.items() if mark.lstrip("-").isdecimal()}
    for name, column in table.items() if meanings else ():
        marked = column.isin(list(meanings)).to_numpy()
        if marked.any() and all(
            is_mark(str(field)) or looks_numeric(str(field)) for field in column.loc[~marked].dropna().unique()
        ):
            table[name] = column.astype(object).map(lambda field: meanings.get(field, field)).infer_objects()
    return table


def relabelled(table: pd.DataFrame, labels: Mapping[Any, str], source: str) -> pd.DataFrame:
    new, unseen = {str(old): text for old, text in labels.items()}, set(map(str, labels))
    for name, column in table.items() if new else ():
        present = {old: new[str(old)] for old in column.unique() if str(old) in new} if column.dtype.kind != "f" else {}
        unseen -= {str(name), *map(str, present)}
        if present:
            table[name] = column.astype(object).map(lambda old, present=present: present.get(old, old))
    if unseen and len(unseen) == len(new):
        raise InputError(f"labels= names {listing(map(repr, sorted(unseen)))}, but {source} has no such text.")
    kept = (
        table.drop(columns=[name for name in table.columns if new.get(name) == ""]).rename(columns=new)
        if new
        else table
    )
    if kept.columns.has_duplicates:
        raise InputError(
            f"labels= gives two columns of {source} the name {kept.columns[kept.columns.duplicated()][0]!r}."
        )
    return kept
