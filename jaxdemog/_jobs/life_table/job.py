"""From deaths and exposure to a life table for each population."""

import dataclasses
from collections.abc import Iterator, Sequence
from numbers import Real
from typing import Literal

import numpy as np
import pandas as pd
from jax.typing import DTypeLike

from ..._core.errors import InputError, remark, remarks_once, say
from ..._core.precision import precision
from ..._data.counts import NO_ERRORS, Counts
from ..._data.populations import describe, split
from ..._data.schedules import Schedules, only_layout, schedules_of
from ..._engine.batches import take
from ..._tables.columns import as_names, spelling
from ..._tables.counts.sexes import SHARE_MALE, sex_column, sex_named
from ..._tables.formats.reading import Source
from ...forces._force import Force
from ...forces._general import Piecewise
from .. import standards
from ..splitting import checked_ages, split_schedules
from . import closing
from .frame import Frame
from .rows import Table, regrouped, table_of

_SLAB = 2**18  # cells that are worked on at once
_SEX_MATTERS = 0.02  # the infant death rate from which the two sexes' rules move e0 by a thousandth
_NOBODY_LEFT = 100.0  # from this age it does not matter whether the last group is open


@dataclasses.dataclass(frozen=True)
class _Settings:
    keys: pd.DataFrame
    sexes: np.ndarray  # of each population: FEMALE, MALE or None
    counted: bool  # whether there are counts, and not rates alone
    hmd: bool
    dtype: DTypeLike


@remarks_once()
def life_table(
    counts: Source,
    by: str | Sequence[str] | None = None,
    *,
    method: Literal["standard", "hmd"] = "standard",
    age_groups: Literal["single", "abridged"] | Sequence[float] | None = None,
    sex: str | None = None,
    open_ended: bool | None = None,
    pool: bool = False,
    standard: Force | Source | None = None,
    radix: float = 100_000.0,
    level: float = 0.95,
    dtype: DTypeLike = "float64",
) -> pd.DataFrame:
    """The period life table of each population, with an interval for life expectancy at each age.

    The columns are those in `by`, `age`, `age_width`, `mx`, `qx`, `ax`, `lx`, `dx`, `Lx`, `Tx`, `ex`, `ex_se`,
    `ex_lower`, `ex_upper` and `status`. The last row is the open group, whose width is infinite.

    Args:
        counts: A counts table of deaths and exposure, or of rates.
        by: The columns that tell populations apart. A column `sex` always does.
        method: `"hmd"` follows the Human Mortality Database's protocol, version 6, for single ages.
        age_groups: Where the result's groups begin: a list, `"single"`, or `"abridged"` for 0, 1, 5, 10 and so on.
            Groups that these cut are split, as by `split_ages`.
        sex: `"female"`, `"male"` or `"both"`: whose rule for infant deaths to use, if the table has no column `sex`.
        open_ended: Whether the oldest group holds all older people too, if no column `age_open` says.
        pool: Whether the populations of each sex borrow strength from one another, by TOPALS.
        standard: The standard of TOPALS: a force, counts, rates or a life table. By default, the populations' total.
        radix: The first `lx`.
        level: The coverage of the limits.
        dtype: As in `fit`.
    """
    _check(method, pool, standard, radix)
    data = Counts(counts)
    data._remark_on_weights()
    by = spelling(data.table, [*as_names(by), *as_names(sex_column(data.table))], "by")
    keys, (rows,) = split([data.table], by)
    settings = _Settings(keys, _sexes(data, keys, sex), not data._rates_alone, method == "hmd", dtype)
    schedules = [_with_open_groups(own, data, open_ended, settings) for own in schedules_of(data, rows, by)]
    del rows  # it is as long as the table
    _remark_on_assumptions(schedules, settings, sex)

    wanted = checked_ages(age_groups)
    if wanted is not None and not pool:
        schedules = [split_schedules(own, wanted, "survival", only_if_cut=True) for own in schedules]
    frame = Frame(keys, radix, level, with_errors=settings.counted)
    with precision(dtype):
        if pool:
            tables = _pooled(only_layout(schedules), standard, wanted, settings)
        else:
            tables = (table for own in schedules for table in _apart(own, settings))
        for populations, table in tables:
            frame.add(populations, table if wanted is None else regrouped(table, wanted))
    return frame.finished()


def _check(method: str, pool: bool, standard: object, radix: float) -> None:
    if method not in ("standard", "hmd"):
        raise InputError(f"`method` must be 'standard' or 'hmd', but is {method!r}.")
    if pool and method == "hmd":
        raise InputError("The HMD's protocol pools nothing. Leave out `pool` or `method`.")
    if standard is not None and not pool:
        raise InputError("`standard` is for pooled tables. Give `pool` too.")
    if not (isinstance(radix, Real) and 0 < radix < np.inf):
        raise InputError(f"`radix` must be above 0, but is {radix!r}.")


def _sexes(data: Counts, keys: pd.DataFrame, sex: str | None) -> np.ndarray:
    if sex is not None and sex != "both" and not sex_named(sex):
        raise InputError(f"`sex` must be 'female', 'male' or 'both', but is {sex!r}.")
    if (name := sex_column(keys)) is None:
        return np.full(len(keys), sex_named(sex or data.table.attrs.get("sex")), object)
    if sex is not None and (
        len(keys[name].unique()) > 1 or sex_named(keys[name].iloc[0]) not in (None, sex_named(sex))
    ):
        raise InputError(f"The column {name!r} gives the sex. Leave out `sex`, or keep the rows of one.")
    codes, labels = pd.factorize(keys[name])
    return np.array([sex_named(sex or label) for label in labels], object)[codes]


def _with_open_groups(own: Schedules, data: Counts, open_ended: bool | None, settings: _Settings) -> Schedules:
    marked = "age_open" in data.table.columns
    if open_ended is not None:
        return dataclasses.replace(own, open=own.open | open_ended)
    is_open, last_age = closing.taken_as_open(own, marked, settings.counted), own.edges[own.last]
    if not marked and (doubtful := (last_age >= closing.LEAST_OLD) & (last_age < _NOBODY_LEFT)).any():
        age, taken = last_age[doubtful][0], bool(is_open[doubtful][0])
        meaning = "to hold all older people too" if taken else "to leave older people out, so a law goes on from it"
        remark(
            "open-group", f"The last group, from age {age:g}, is taken {meaning}. If not, give open_ended={not taken}."
        )
    return dataclasses.replace(own, open=is_open)


def _remark_on_assumptions(schedules: Sequence[Schedules], settings: _Settings, sex: str | None) -> None:
    if not settings.counted:
        remark("no-errors", NO_ERRORS)
    for own in (own for own in schedules if own.edges[0] == 0):
        if own.edges[1] > 1:
            remark(
                "infant-deaths",
                f"The first group runs to age {own.edges[1]:g}, so its share of infant deaths is assumed.",
            )
        high = own.events[:, 0] > _SEX_MATTERS * own.exposure[:, 0]
        if sex is None and np.any(high & pd.isna(settings.sexes[own.populations])) and not settings.sexes.any():
            remark(
                "sex-unknown",
                "The sex is not known, so a0 is the mean of the rules for girls and boys. If it is one, give `sex`.",
            )


def _apart(own: Schedules, settings: _Settings) -> Iterator[tuple[np.ndarray, Table]]:
    hmd_ages = _hmd_closing_ages(own, settings) if settings.hmd else None
    size = max(_SLAB // len(own.groups), 1)
    for start in range(0, len(own), size):
        rows = slice(start, start + size)
        slab = closing.extended(own[rows], settings.hmd)
        law = closing.closed_by_law(
            slab, settings.counted, None if hmd_ages is None else hmd_ages[rows], settings.dtype
        )
        last = np.where(settings.hmd & ~slab.open, slab.groups[-1], slab.last)
        male = _male(settings, slab)
        yield slab.populations, table_of(slab, law, male, last, settings.hmd, settings.dtype, min(size, len(own)))


def _male(settings: _Settings, own: Schedules) -> np.ndarray:
    return np.array([SHARE_MALE[sex] for sex in settings.sexes[own.populations]])


def _hmd_closing_ages(own: Schedules, settings: _Settings) -> np.ndarray | None:
    if np.any(np.diff(own.edges)[: own.last.max() + 1 - own.open.all()] != 1):
        raise InputError("The HMD's protocol needs single years of age. Leave out `method`, or use `split_ages`.")
    if not settings.counted:
        remark(
            "no-smoothing",
            "The HMD's protocol smooths the oldest ages by their deaths. With rates alone, they stay as given.",
        )
        return None
    keys, sexes = settings.keys.iloc[own.populations], settings.sexes[own.populations]
    pair = split([keys], [name for name in keys.columns if name != sex_column(keys)])[1][0]
    if (alone := (pair.counts[pair.population] == 1) & pd.notna(sexes)).any():
        remark(
            "hmd-one-sex",
            f"The HMD smooths from the age at which either sex has few deaths, but {describe(keys, alone)} has one "
            "sex, which can move e0 by 0.02. Give both, as in events=['Female', 'Male'].",
            keys.loc[alone],
        )
    return pair.pad(closing.hmd_closing_ages(own), np.inf).min(axis=1)[pair.population]


def _pooled(
    everyone: Schedules, standard: Force | Source | None, ages: np.ndarray | None, settings: _Settings
) -> Iterator[tuple[np.ndarray, Table]]:
    if not settings.counted:
        raise InputError("Pooling weighs each population by its deaths, so it needs counts. Give events and exposure.")
    name = sex_column(settings.keys)
    kinds = np.zeros(len(everyone)) if name is None else pd.factorize(settings.keys[name])[0]
    for kind in np.unique(kinds):
        own = everyone[kinds == kind]
        # Among others, one whose single years stop in great old age has merely nobody older.
        merely = (
            (own.last < own.last.max())
            & (np.diff(own.edges)[own.last] <= 1)
            & (own.edges[own.last] >= closing.FEW_LEFT)
        )
        own = dataclasses.replace(own, open=own.open & ~merely)
        total, sex = own.total(), settings.sexes.item(own.populations[0])
        own = dataclasses.replace(own, open=total.open & (own.last == total.last))
        force = standard if isinstance(standard, Force) else _standard(standard, total, sex, ages, settings)
        law, remarks = closing.pooled_law(standards.topals(force, total, len(own), pooled=True), own, settings.dtype)
        say(*remarks)
        whole = dataclasses.replace(own, first=own.first * 0 + total.first, last=own.last * 0 + total.last)
        if ages is not None:
            whole = split_schedules(
                dataclasses.replace(whole, open=whole.open | total.open), ages, "survival", only_if_cut=True
            )
        whole, law = closing.extended(whole, hmd=False), law._replace(space=take(law.space, np.zeros(1, int)))
        yield own.populations, table_of(whole, law, _male(settings, own), whole.last, False, settings.dtype, 0)


def _standard(
    given: Source | None, total: Schedules, sex: str | None, ages: np.ndarray | None, settings: _Settings
) -> Force:
    """The rates of its own life table, whose oldest ages are closed as any other's."""
    own, counted = total, True
    if given is not None:
        own, data = standards.schedule_of(given, sex)
        counted = not data._rates_alone
        own = dataclasses.replace(own, open=closing.taken_as_open(own, "age_open" in data.table.columns, counted))
    if ages is not None:
        own = split_schedules(own, ages, "survival", only_if_cut=True)
    own = closing.extended(own, hmd=False)
    law = closing.closed_by_law(own, counted, None, settings.dtype)
    last = own.last if own.open[0] else own.groups[-1:]
    table = table_of(own, law, np.array([SHARE_MALE[sex]]), last, False, settings.dtype, 0)
    too_short = own.edges[0] > total.edges[0] or own.edges[last[0]] < min(closing.OLD, total.edges[total.last[0]])
    if too_short or np.isnan(table.columns.mx[0, : last[0] + 1]).any():
        whose = "The populations' total" if given is None else "The standard"
        raise InputError(f"{whose} lacks some ages, or any deaths in old age. Give a `standard` that has them all.")
    size = last[0] + 1
    rates = standards.positive_rates(np.asarray(table.columns.mx[0, :size], float), own.exposure[0, :size])
    return Piecewise(np.append(own.edges[:size], np.inf), rates)
