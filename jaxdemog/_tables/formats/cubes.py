"""PX and JSON-stat, in which statistical offices serve a value for each combination of some labels."""

import json
import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from ..._core.errors import InputError, listing
from . import limits
from .coded import with_codes
from .numerals import MISSING, typed_columns
from .text import encoding_of

_STATEMENT = re.compile(r'\s*([\w-]+)(\[[^\]]*\])?(?:\(((?:"[^"]*"|[^")])*)\))?\s*=((?:"[^"]*"|[^";])*);')
_DATA = re.compile(r"(?:^|;)\s*DATA\s*=", re.MULTILINE)
_USUAL_IDS = {"age", "sex", "geo", "time", "year", "unit", "freq", "agedef"}

Dimension = tuple[Sequence[str], Sequence[str]]  # its labels, and their codes


def _long(dimensions: Mapping[str, Dimension], places: Sequence[np.ndarray], values: Any, **texts: str) -> pd.DataFrame:
    """A label keeps its code, by which it can be selected too."""
    columns: dict[str, Any] = {}
    for (name, (labels, codes)), place in zip(dimensions.items(), places, strict=True):
        if len(set(labels)) < len(labels):
            labels = [f"{label} ({code})" for label, code in zip(labels, codes, strict=True)]
        typed = typed_columns({name: pa.array(labels, pa.large_string())}, ".", str)[name]
        if typed.dtype.kind == "O" and len(set(labels)) == len(labels):
            typed = with_codes(pd.Categorical(labels, pd.Index(labels)), dict(zip(labels, codes, strict=True)))
        columns[name] = typed.take(place)
    frame = pd.DataFrame(columns | {"value": values})
    frame.attrs.update(texts.items())
    return frame


def _all_places(sizes: Sequence[int], source: str) -> list[np.ndarray]:
    limits.check_shape(math.prod(sizes), len(sizes) + 1, source)
    return list(np.indices(sizes, np.int32).reshape(len(sizes), math.prod(sizes)))


def _texts(value: str) -> list[str]:
    """Quoted texts with no comma between them are one, broken over lines."""
    return ["".join(re.findall(r'"([^"]*)"', item)).strip() for item in re.findall(r'(?:"[^"]*"\s*)+', value)]


def read_px(raw: bytes, source: str, encoding: str | None, sheet: str | None) -> pd.DataFrame:
    """In the file's first language."""
    if encoding is None and (
        stated := re.search(rb'CODEPAGE\s*=\s*"(iso-?8859-?\d+|windows-125\d)"', raw[:4096], re.I)
    ):
        encoding = stated[1].decode() if b"\xc3" not in raw else None  # many files that say so are UTF-8
    text = raw.decode(encoding_of(raw, source, encoding), "replace").lstrip("\ufeff")
    if not (start := _DATA.search(text)):
        raise InputError(f"{source} is a PX file with no DATA. Download it again.")
    statements = _STATEMENT.findall(text[: start.start()] + ";")
    said = {(key.upper(), *_texts(of)): value for key, language, of, value in statements if not language}
    stub, heading = (_texts(said.get((key,), "")) for key in ("STUB", "HEADING"))
    labels = {name: _texts(said.get(("VALUES", name)) or said.get(("TIMEVAL", name), "")) for name in stub + heading}
    if not labels or not all(labels.values()):
        raise InputError(f"{source} is a PX file that lacks the VALUES of its variables. Download it again.")
    codes = {name: _texts(said.get(("CODES", name), "")) for name in labels}
    codes = {name: found if len(found) == len(labels[name]) else labels[name] for name, found in codes.items()}

    fields = np.array(re.findall(r'"[^"]*"|[^\s,;"]+', text[start.end() :]), object)
    across, keyed = [len(labels[name]) for name in heading], [name for name in stub if ("KEYS", name) in said]
    row = len(keyed) + math.prod(across)
    rows = len(fields) // row if keyed else math.prod(len(labels[name]) for name in stub)
    if len(fields) != rows * row or (keyed and keyed != stub):
        raise InputError(
            f"{source} has {len(fields):,} values, but its labels call for {rows * row:,}. Download it again."
        )
    fields = fields.reshape(rows, row)
    if keyed:  # only the rows that have values are listed, each after its labels or its codes
        number, *places = _all_places([rows, *across], source)
        known = [(codes if "CODES" in said["KEYS", name] else labels)[name] for name in keyed]
        keys = [
            np.array([_place(key, each, source) for key in column])
            for each, column in zip(known, fields.T, strict=False)
        ]
        places = [key[number] for key in keys] + places
    else:
        places = _all_places([len(each) for each in labels.values()], source)
    # Dots stand for what is not known, and a dash for none.
    texts = [
        "0" if field == '"-"' else "" if re.fullmatch(r'"?\.+"?', field) else field.strip('"')
        for field in fields[:, len(keyed) :].flat
    ]
    values = typed_columns({"value": pa.array(texts, pa.large_string())}, ".", str)["value"]
    title = "\n".join(" ".join(_texts(said.get((key,), ""))) for key in ("TITLE", "CONTENTS", "UNITS"))
    notes = " ".join(" ".join(_texts(value)) for key, value in said.items() if "NOTE" in key[0])
    units = {key[1]: " ".join(_texts(value)) for key, value in said.items() if key[0] == "UNITS" and len(key) == 2}
    table = _long({name: (labels[name], codes[name]) for name in labels}, places, values, title=title, about=notes)
    return _with_units(table, "".join(_texts(said.get(("CONTVARIABLE",), ""))), units)


def _with_units(table: pd.DataFrame, indicators: str, units: Mapping[str, str]) -> pd.DataFrame:
    """Each indicator's own, if any is a number such as "per 1,000"."""
    if indicators in table and "unit" not in table and any(re.search(r"\d|‰|mille", unit) for unit in units.values()):
        table.insert(
            len(table.columns) - 1, "unit", table[indicators].astype(str).map(lambda label: units.get(label, ""))
        )
    return table


def _place(key: str, known: list[str], source: str) -> int:
    if key.strip('"') not in known:
        raise InputError(f"{source} has a row for {key}, which is not among its labels. Download it again.")
    return known.index(key.strip('"'))


def read_json_stat(raw: bytes, source: str, encoding: str | None, sheet: str | None) -> pd.DataFrame:
    """A data set of version 2, or one in a bundle of version 1."""
    try:
        content = json.loads(raw.decode(encoding_of(raw, source, encoding)).lstrip("\ufeff"))
        sets = {"": content} if "dimension" in content else {k: v for k, v in content.items() if "dimension" in v}
        if len(sets) > 1 and sheet not in sets:
            raise InputError(f"{source} holds the data sets {listing(sets, 20)}. Choose one with sheet=.")
        return _of_data_set(sets.get(sheet or "") or next(iter(sets.values())), source)
    except InputError:
        raise
    except (ValueError, LookupError, TypeError, AttributeError, StopIteration, RecursionError):
        raise InputError(
            f"{source} is JSON, but not a JSON-stat data set. Download the table as that, or as CSV."
        ) from None


def _of_data_set(data: Any, source: str) -> pd.DataFrame:
    dimensions, indicators, units = {}, "", {}
    for id in data.get("id") or data["dimension"]["id"]:
        about = data["dimension"][id]
        labels = about["category"].get("label", {})
        index = about["category"].get("index", list(labels))
        codes = [str(code) for code in (sorted(index, key=index.__getitem__) if isinstance(index, dict) else index)]
        name = id if id.casefold() in _USUAL_IDS else about.get("label") or id
        dimensions[id if name in dimensions else name] = [str(labels.get(code, code)) for code in codes], codes
        if own := about["category"].get("unit"):
            indicators = name
            units = {labels.get(code, code): str(unit.get("base") or unit.get("label")) for code, unit in own.items()}
    places = _all_places([len(codes) for _, codes in dimensions.values()], source)
    given, values = data["value"], np.full(len(places[0]), np.nan)
    cells = given if isinstance(given, dict) else dict(zip(range(len(values)), given, strict=True))
    values[list(map(int, cells))] = np.array([None if value in MISSING else value for value in cells.values()], float)
    table = _long(dimensions, places, values, title=str(data.get("label", "")), about=str(data.get("note", "")))
    return _with_units(table, indicators, units)
