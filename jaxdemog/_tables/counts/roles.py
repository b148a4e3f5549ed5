"""Decide what each column of a table of counts is: events, exposure, rates or a clock."""

import re
from collections.abc import Iterable, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from ..._core.errors import InputError, listing, remark
from ..columns import find_column
from ..formats.numerals import PERIOD
from ..formats.origin import guessed, origin
from .age_labels import look_like_ages, read_labels
from .databases import check_column, is_database, says_rates

Columns = str | Sequence[str]

_NAMES = {
    "events": {"events", "event", "births", "livebirths", "deaths", "marriages", "divorces", "occurrences", "cases"},
    "exposure": {"exposure", "exposures", "personyears", "womanyears", "womenyears", "pyears", "pyrs", "py"},
}
# Births by order, each with the women who are at risk of them: the HFD's names, and those of the ONS.
_HFD = ("B1", "B2", "B3", "B4", "B5p"), ("E0x", "E1x", "E2x", "E3x", "E4px")
_ONS = ("bo1", "bo2", "bo3", "bo4", "bo5"), ("par1", "par2", "par3", "par4", "par5")
_ORDERS, _PARITIES = _HFD[0] + _ONS[0], _HFD[1] + _ONS[1]
_RATES_BY_PARITY = ("m1x", "m2x", "m3x", "m4x", "m5px")
_AGE_WORD = re.compile(r"([aâ]ge|[aå]lder|aldur|alter|edad|età|idade|ikä|leeftijd|wiek)\b", re.IGNORECASE)
_AGES = re.compile(
    r"ages?(groups?|grp|class|band|(in)?(completed)?years)?|age(of|at).*|((mo|fa)thers?|[mp]aternal)age.*"
)
_SEXES = {"female", "male"}
WOMEN = {
    *("female", "females", "woman", "women", "girls", "weiblich", "frauen", "femmes", "féminin", "mujeres", "femenino"),
    *("mulheres", "feminino", "femmine", "donne", "vrouwen", "kvinnor", "kvinner", "kvinder", "naiset", "kobiety"),
}
MEN = {
    *("male", "males", "man", "men", "boys", "männlich", "männer", "hommes", "masculin", "hombres", "varones"),
    *("homens", "masculino", "maschi", "uomini", "mannen", "män", "menn", "mænd", "miehet", "mężczyźni"),
}
_ANY_COUNT = {"total", "count", "counts", "value", "values", "obsvalue", "number", "n", "netmigration", "netmigrants"}
_STOCKS = {"population", "pop", "women"}
_RATE = re.compile(
    r"(.*[\W_])?(birth|death|fertility|mortality)?rates?([\W_].*)?|.*(per[\W_]*(10|thous)|‰).*|as[fm]r|n?[fm]x", re.I
)
_CHANCE = "probabili[dt]|wahrscheinlichkeit|sannsynlig|sannolik|d[öø]dsrisk|todennäköi|sterftekans|quotients? de mort"
_PROBABILITY = re.compile(
    rf"n?[qp]\(?x(, ?x ?\+ ?\w)?\)?|prob(death|surv)|.*({_CHANCE}).*|(?-i:l\(?x\)?)|(number of )?survivors.*", re.I
)
LIFE_TABLE_COLUMNS = {f"{n}{letter}x" for letter in "mqpaldte" for n in ("", "n")}
_VALUES = {"botot", "obsflag", "confstatus"}.union(
    *_NAMES.values(), _SEXES, _ANY_COUNT, _STOCKS, (name.lower() for name in _ORDERS + _PARITIES)
)
YEARS = {"year", "period", "time", "timeperiod"}
GROUPS = {"code", "country", "region", "geo", "sex", "childsex", "parity", "cohort"} | YEARS


def plain(name: str) -> str:
    """A name without its case, spaces and punctuation. A column that has none goes by label_0 and so on."""
    return re.sub(r"[\W_]", "", re.sub(r"^Unnamed: ", "label", str(name)).casefold())


def among(table: pd.DataFrame, names: Iterable[str]) -> list[str]:
    wanted = {plain(name) for name in names}
    return [column for column in table.columns if plain(column) in wanted]


def measure_columns(table: pd.DataFrame) -> list[str]:
    """The columns whose names say that they hold events, exposure or rates."""
    rates = [name for name in table.columns if _RATE.fullmatch(name) and not re.search(rf"{PERIOD}$", name)]
    return [*among(table, _NAMES["events"] | _NAMES["exposure"]), *rates]


def life_table_column(name: str) -> Literal["qx", "px", "lx"] | None:
    if not _PROBABILITY.fullmatch(name):
        return None
    if re.fullmatch(r"lx|(numberof)?survivors.*", plain(name)):
        return "lx"
    return "px" if re.fullmatch(r"n?px.*|probsurv|.*(surviv|superviv|überleben|[öo]verlev).*", plain(name)) else "qx"


def is_count(name: str) -> bool:
    return plain(name) in _NAMES["events"] | _NAMES["exposure"]


def is_rate(name: str) -> bool:
    return bool(_RATE.fullmatch(name))


def is_measure(name: str) -> bool:
    return is_count(name) or plain(name) in _STOCKS or is_rate(name)


def holds_values(name: str) -> bool:
    """Whether its name says that a column holds counts, rates or their flags."""
    return plain(name) in _VALUES or any(
        pattern.fullmatch(name) for pattern in (_RATE, _PROBABILITY, re.compile(PERIOD))
    )


def is_sex(label: object) -> bool:
    return plain(str(label)) in WOMEN | MEN


def unnamed_values(table: pd.DataFrame) -> list[str]:
    """The columns of values whose names do not say what they count. Failing any, it is a last column of numbers."""
    last = table.columns[-1]
    fits = (
        table[last].dtype.kind in "iuf"
        and not holds_values(last)
        and plain(last) not in GROUPS
        and last not in age_columns(table)
    )
    numeric = [name for name in table.columns[:-1] if table[name].dtype.kind in "iuf"]
    alone = not any(_varies_like_values(table[name]) for name in numeric) and not measure_columns(table)
    return among(table, _ANY_COUNT) or [last] * bool(fits and alone and not last.endswith("width"))


def _varies_like_values(column: Any) -> bool:
    """Not like ages, years or codes, which are whole, and small or repeated."""
    return column.dtype.kind == "f" or (column.max() > 2300 and 2 * column.nunique() > len(column))


def stock_column(table: pd.DataFrame, events: Columns | None) -> str | None:
    """The column of a table that holds a population alone, or other counts that nothing names."""
    if is_database(table) and "population size" not in origin(table).title.casefold():
        return None
    named = [find_column(table, name) for name in as_list(events)]
    found = named or among(table, _STOCKS) or unnamed_values(table)
    others = [
        *measure_columns(table),
        *filter(life_table_column, table.columns),
        *among(table, _STOCKS | set(_ORDERS + _PARITIES)),
    ]
    return found[0] if len(found) == 1 and not set(others) - set(among(table, _STOCKS)).intersection(found) else None


def age_columns(table: pd.DataFrame) -> list[str]:
    """The columns that may hold ages, by their names or else by their labels."""
    found = [name for name in table.columns if _AGES.fullmatch(plain(name)) and not plain(name).endswith("width")]
    return among(table, ["age"]) or found or _holding_ages(table)


def _holding_ages(table: pd.DataFrame) -> list[str]:
    found = []
    for name, column in table.items():
        hinted = bool(_AGE_WORD.match(str(name))) and not re.match(r"\w+\W*\d", str(name))
        of_one_age = re.search(r"\d", re.sub(r"^Unnamed: \d+|[_.]\d$|\(5\D+\)", "", str(name))) and not hinted
        if (
            column.dtype.kind in "Oi"
            and not holds_values(str(name))
            and plain(str(name)) not in GROUPS
            and not of_one_age
            and f"{name}_width" not in table
        ):
            labels = column.dropna().unique()
            counts_rows = (
                column.dtype.kind == "i"
                and len(labels) == len(table)
                and labels[0] in (0, 1)
                and str(name).startswith("Unnamed")
            )
            if len(labels) <= 400 and not counts_rows and look_like_ages([str(label) for label in labels], hinted):
                found.append(str(name))
    return found


def _ask(table: pd.DataFrame, what: str, option: str, found: Sequence[str] = ()) -> InputError:
    source = origin(table).name
    if found:
        return InputError(f"The {what} in {source} may be {' or '.join(found)}. Choose one with {option}=.")
    return InputError(
        f"Found no {what} in {source}, which has {listing(table.columns, 40)}. Name it with {option}=.{guessed(table)}"
    )


def _value_column(table: pd.DataFrame, role: str, name: str | None, alone: bool, stock: bool = False) -> str:
    """The column for `role`. A file that is `alone` in its role may call it Total, Value or the like."""
    if name is not None:
        if _RATE.fullmatch(column := find_column(table, name)) or _PROBABILITY.fullmatch(column):
            raise InputError(f"Column {column!r} of {origin(table).name} holds rates. Give counts of {role}.")
        found = [column]
    else:
        found = among(table, [role]) or among(table, _NAMES[role]) or (unnamed_values(table) if alone else [])
        found = among(table, _STOCKS) or found if stock else found
    if len(found) == 1:
        if not stock:
            named = name is not None or plain(found[0]) in _NAMES[role]
            check_column(table, role, found[0], named=named)
            if not (named or is_database(table)):
                _check_unnamed(table, role, found[0])
        return found[0]
    if not found and alone and among(table, _NAMES["events" if role == "exposure" else "exposure"]):
        raise InputError(f"{origin(table).name} has no column of {role}. Give the events first, then the exposure.")
    if not found and role == "exposure" and (stocks := among(table, _STOCKS)):
        raise InputError(
            f"Column {stocks[0]!r} of {origin(table).name} may be a population on one day. Say when it was counted, "
            f'with stock="end", stock="start" or stock="mid", or if it is person-years give exposure="{stocks[0]}".'
        )
    if not found and not alone and role == "exposure":
        raise InputError(
            f"{_ask(table, 'column of exposure', role)} Or give a second file that holds it. "
            "For rates alone, name their column with events= and their unit with per=."
        )
    raise _ask(table, f"column of {role}", role, found or among(table, _SEXES | set(_PARITIES)))


def are_under_one(column: Any) -> bool:
    """As rates mostly are, and counts are not."""
    values = np.asarray(pd.to_numeric(column, errors="coerce"), float)
    return bool(np.sum((values > 0) & (values < 1)) > 4 * np.sum(values >= 1))


def exposure_beside(table: pd.DataFrame, named: Columns | None) -> str | None:
    """The column of exposure in a table of rates."""
    found = [find_column(table, name) for name in as_list(named)] or among(table, _NAMES["exposure"])
    if not found and (found := [name for name in among(table, _STOCKS) if table[name].dtype.kind in "iuf"]):
        remark(
            "stock",
            f"Column {found[0]!r} of {origin(table).name} is taken for the person-years behind the rates. If it is in "
            f'thousands, give scale={{"{found[0]}": 1000}}.',
        )
    return next(iter(found), None)


def counts_beside_rates(table: pd.DataFrame) -> tuple[str, str] | None:
    """The columns of events and of their rates, in a table that has no exposure."""
    rates = list(filter(is_rate, table.columns))
    events = among(table, _NAMES["events"] | {"deathcounts", "birthcounts"})
    lacking = not among(table, [*_NAMES["exposure"], *_STOCKS])
    return (events[0], rates[0]) if lacking and len(events) == len(rates) == 1 else None


def _check_unnamed(table: pd.DataFrame, role: str, column: str) -> None:
    """Nothing says what this column holds but the place of its file among the arguments."""
    source = origin(table).name
    if role == "exposure":
        remark(
            "stock", f"The values in {source} are taken as person-years. If they count people on one day, give stock=."
        )
    elif are_under_one(table[column]):
        raise InputError(
            f"The values in {source} are mostly under 1, so they look like rates. Give it alone, or if it holds "
            f'counts, name their column with events="{column}".'
        )


def _partner(name: str | None, names: Sequence[str], partners: Sequence[str], table: pd.DataFrame) -> str | None:
    """The column of `table` that goes with `name` in the other file."""
    pairs = {plain(known): partner for known, partner in zip(names, partners, strict=True)}
    found = among(table, [pairs[plain(name)]]) if name is not None and plain(name) in pairs else []
    return found[0] if found else None


def as_list(columns: Columns | None) -> list[str]:
    return [] if columns is None else [columns] if isinstance(columns, str | int) else list(columns)


def are_orders_of_all_women(women: pd.DataFrame, events: list[str], exposure: list[str]) -> bool:
    """Whether these are births by order, from the first, with one exposure for them all."""
    numbers = [int(digits[0]) for name in events if (digits := re.findall(r"\d+", str(name)))]
    one_exposure = len(exposure) < 2 and not among(women, _PARITIES)
    return len(events) > 1 and one_exposure and numbers == list(range(1, len(events) + 1))


def _by_parity(first: pd.DataFrame, second: pd.DataFrame, events: list[str], exposure: list[str]) -> None:
    """Check columns that are to be paired in order, as parities 0, 1, 2 and so on, and say how they were."""
    if len(events) != len(exposure) or len({*events, *exposure}) < len(events) * (2 if first is second else 1):
        raise InputError("Give events= and exposure= as many columns as each other, each once: a pair for each parity.")
    for names in (events, exposure):
        numbers = [int(digits[0]) for name in names if (digits := re.findall(r"\d+", name))]
        if len(numbers) == len(names) and (numbers[0] > 1 or set(np.diff(numbers)) != {1}):
            raise InputError(f"The columns {listing(names)} must run from first births up, in order and without a gap.")
    if tuple(map(plain, events)) != tuple(map(plain, _HFD[0])):
        pairs = (
            f"{i} is {births} over {women}" for i, (births, women) in enumerate(zip(events, exposure, strict=True))
        )
        remark(
            "parities-read",
            f"Parity {listing(pairs, 3)}. So {exposure[0]} must be the childless. The women are taken for "
            "person-years: if they are counted as they enter each age, as by the ONS, high rates come out too low.",
        )


def value_columns(
    first: pd.DataFrame, second: pd.DataFrame, events: Columns | None, exposure: Columns | None, stock: bool
) -> tuple[list[str], list[str]]:
    """The columns of events in `first` and of exposure in `second`: one of each, or one for each parity."""
    chosen = as_list(events), as_list(exposure)
    for family in (_HFD, _ONS):
        if not any(chosen) and len(among(first, family[0])) == len(among(second, family[1])) == len(family[0]):
            chosen = family
    if len(chosen[0]) > 1 or len(chosen[1]) > 1:
        partners = [_partner(name, _ORDERS, _PARITIES, second) for name in chosen[0]]
        births = [find_column(first, name) for name in chosen[0]]
        women = [find_column(second, name) for name in chosen[1] or filter(None, partners)]
        _by_parity(first, second, births, women)
    else:
        births, women = _one_pair(first, second, *(names[0] if names else None for names in chosen), stock=stock)
    for name, at_risk in zip(births, women, strict=True):
        due = _partner(name, _ORDERS, _PARITIES, second)
        if due not in (None, at_risk) and plain(at_risk) in map(plain, _PARITIES):
            raise InputError(f"The births in {name} are to the women in {due}, not {at_risk}. Pair {name} with {due}.")
    if {plain(births[0]), plain(women[0])} == _SEXES:
        remark(
            "sexes-differ",
            f"The events are {births[0]} but the exposure is {women[0]}. If that is a slip, name one sex for both.",
        )
    return births, women


def _one_pair(
    first: pd.DataFrame, second: pd.DataFrame, events: str | None, exposure: str | None, *, stock: bool
) -> tuple[list[str], list[str]]:
    two = first is not second
    by_sex = [bool(among(table, _SEXES)) for table in (first, second)]
    sexes = ("Female", "Male", "Total") if two and all(by_sex) else ()
    exposure = exposure or _partner(events, _ORDERS + sexes, _PARITIES + sexes, second)
    events = events or _partner(exposure, _PARITIES + sexes, _ORDERS + sexes, first)
    for table, role, name, has_sexes in (
        (first, "events", events, by_sex[0]),
        (second, "exposure", exposure, by_sex[1]),
    ):
        if name is None and has_sexes and not all(by_sex):  # the other file's sex is not known
            raise _ask(table, f"column of {role}", role, among(table, _SEXES | {"total"}))
    # One file that holds only unnamed values lacks its exposure, not the name of its events.
    alone = two or not among(first, _NAMES["exposure"])
    chosen = _value_column(first, "events", events, alone), _value_column(second, "exposure", exposure, two, stock)
    if not two and chosen[0] == chosen[1]:
        raise InputError(f"Column {chosen[0]!r} cannot be both the events and the exposure. Name another.")
    if events is None:
        _remark_on_both_sexes(first, chosen[0])
    return [chosen[0]], [chosen[1]]


def _remark_on_both_sexes(table: pd.DataFrame, column: str) -> None:
    if plain(column) == "total" and among(table, _SEXES):
        remark(
            "both-sexes", f'Both sexes are counted together ({column}). For one, give events="Female" or events="Male".'
        )


def rate_columns(table: pd.DataFrame, events: Columns | None, declared: bool) -> list[str]:
    """The column of rates, or one for each parity, in a table given with no exposure. None if it holds counts.

    Values are rates if the user has `declared` so, or their name or title says so, or they have no name and fractions.
    """
    titled = says_rates(table) and (is_database(table) or not among(table, [*_NAMES["exposure"], *_PARITIES]))
    if is_database(table) and not (titled or declared):
        return []
    found = [find_column(table, name) for name in as_list(events)]
    alone = not among(table, [*_NAMES["exposure"], *_STOCKS, *_PARITIES])
    named = all(_RATE.fullmatch(n) or _PROBABILITY.fullmatch(n) or (alone and are_under_one(table[n])) for n in found)
    if found and not (declared or titled or named):
        return []
    if not found:
        if among(table, [*_NAMES["events"], *_ORDERS]) and not declared:
            return []
        if len(found := among(table, _RATES_BY_PARITY)) == len(_RATES_BY_PARITY):
            return sorted(found, key=plain)
        found = [name for name in table.columns if _RATE.fullmatch(name)]
        found = (
            found or sorted(filter(life_table_column, table.columns), key=lambda n: life_table_column(n) != "qx")[:1]
        )
        if not found and (found := unnamed_values(table)) and not (declared or titled):
            values: Any = table[found[0]]
            fractions = (
                (values % 1 > 0).any()
                if values.dtype.kind in "iuf"
                else values.astype(str).str.contains(r"\d[.,]\d").any()
            )
            found = found if fractions and not among(table, _NAMES["exposure"]) else []
        if len(found) > 1 or (not found and (declared or titled)):
            raise _ask(table, "column of rates", "events", found or among(table, _SEXES))
        for name in found:
            _remark_on_both_sexes(table, name)
    if len(found) > 1:
        raise InputError("Rates by parity need a row for each cell, and a column parity. Give events= one column.")
    return found


def clock_columns(table: pd.DataFrame, age: str | None, *, needed: bool = True) -> dict[str, tuple[str, str | None]]:
    """Each clock's columns of lower edges and of widths, age first. Only age may lack widths."""
    clocks: dict[str, tuple[str, str | None]] = {}
    for width in table.columns:
        if match := re.fullmatch(r"(.+)[_ ]width", width, re.IGNORECASE):
            edges = [match[1]] if match[1] in table.columns else among(table, [match[1]])
            clocks |= {edge: (edge, width) for edge in edges[:1]}
    found = [find_column(table, age)] if age is not None else age_columns(table)
    found = (
        ["age"]
        if "age" in found
        else found
        if age is not None or not clocks
        else [n for n in found if _AGES.fullmatch(plain(n))]
    )
    if len(found) > 1 and all(
        len(table[found].drop_duplicates()) == table[name].nunique(dropna=False) for name in found
    ):
        found = [
            max(found, key=lambda name: sum(map(bool, read_labels(list(map(str, table[name].unique()))))))
        ]  # they say the same, as a label and its code do
    if len(found) > 1 or (needed and not (found or clocks)):
        raise _ask(table, "column of ages", "age_column", found)
    return {"age": clocks.pop(found[0], (found[0], None))} | clocks if found else clocks
