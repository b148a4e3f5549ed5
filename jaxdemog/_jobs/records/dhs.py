"""Fertility rates as the Demographic and Health Surveys define them, with errors by the survey's design."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

from ..._core.errors import InputError, listing, remark
from ..._tables.columns import column, find_column, numbers, refuse_rows, spelling
from ..._tables.counts.stubs import selected
from ..._tables.formats.origin import origin
from ..._tables.formats.reading import Source, read_table
from ..._tables.histories.codes import coded_numbers
from ..._tables.histories.episodes import episodes
from ..._tables.histories.naming import slots
from ..._tables.lexis.tabulate import tabulate
from ...forces import Piecewise
from ..fitting.maximising import Options, maximised

_WIDTH = 5
_EDGES = range(15, 55, _WIDTH)
_V005_UNIT = 1e6  # the standard weight has six implied decimals
_FACTOR_UNIT = 100  # and the all-women factor has two
# The shares who may lack a birth, as those do who gave birth in the month of interview: with no remark, and at all.
_JUST_DELIVERED, _FEW_WOMEN = 0.015, 0.05
_MANY_WOMEN = 200


@dataclass(frozen=True)
class Recode:
    """The columns of a survey. Those that are None have their standard names, if the files have them."""

    id: list[str] | None
    born: str
    interview: str
    birth: str | None
    weight: str
    cluster: str
    strata: str | None
    all_women: str | None


def dhs_rates(
    women: Source,
    births: Source | None,
    recode: Recode,
    *,
    months: int,
    faults: Any,
    dtype: str,
    by: Sequence[str] = (),
    select: Mapping[str, object] | None = None,
    **reading: Any,
) -> pd.DataFrame:
    """A row for total fertility and one for each age group's rate, in the `months` before the month of interview.

    The groups in `by`, and the women that are selected, are domains of the whole survey's design.
    """
    table, select = read_table(women, **reading), select or {}
    by, strata = spelling(table, by, "by"), _strata(table, recode)
    spelling(table, list(select), "select")
    for name in by:
        refuse_rows(table, table[name].isna(), name, "Every woman needs a group. Fill it in, or name another column.")
    recode = replace(recode, strata=strata)
    domains = {f"domain {i}": table[name] for i, name in enumerate(by)}
    domains["chosen"] = pd.Series(table.index.isin(selected(table, select).index), table.index)
    spells = _episodes(table.assign(**domains), births, recode, list(domains), months, faults, reading)
    if faults == "list":
        return spells
    _check_children(table, spells)
    counts = tabulate(
        spells, by=[*domains, "stratum", "cluster", "factor"], clocks={"age": _EDGES}, weight="weight", closed="left"
    )
    counts["exposure"] *= counts.pop("factor")
    cells: Any = counts.groupby([*domains, "stratum", "cluster", "age", "age_width"], observed=True)
    counts = cells[["events", "exposure"]].sum().reset_index()
    ages = _ages_seen(table, counts)
    _remark_on_design(table, counts, recode)
    if (by or select) and recode.all_women is None and np.any(spells["factor"].to_numpy() > 1):
        remark(
            "all-women-factor",
            "The factor awfactt is that of the whole country. For groups, name their own in all_women=.",
        )

    keys = list(domains) if by or select else []
    start = Piecewise(np.append(ages, ages[-1] + _WIDTH), np.full(len(ages), 0.1))
    fitted = maximised(start, counts, keys, Options(cluster="cluster", strata="stratum", start="data", dtype=dtype))
    rows = fitted.estimate(lambda force: jnp.append(_WIDTH * force.rates.sum(), force.rates))
    of_age = rows.pop("element").to_numpy() - 1
    rows = rows.assign(
        quantity=np.where(of_age < 0, "tfr", "asfr"),
        age=ages[np.maximum(of_age, 0)],
        age_width=np.where(of_age < 0, _WIDTH * len(ages), _WIDTH),
    )
    both = [counts.assign(quantity="asfr"), counts.assign(quantity="tfr", age=ages[0])]
    sums: Any = pd.concat(both).groupby([*keys, "quantity", "age"], observed=True)[["events", "exposure"]].sum()
    rows = rows.merge(sums.reset_index(), how="left").fillna({"events": 0.0, "exposure": 0.0})
    rows = rows.loc[rows["chosen"].to_numpy()] if keys else rows
    names = ["quantity", "age", "age_width", "value", "se", "lower", "upper", "status", "events", "exposure"]
    return rows.rename(columns=dict(zip(domains, by, strict=False))).loc[:, [*by, *names]].reset_index(drop=True)


def _strata(table: pd.DataFrame, recode: Recode) -> str:
    """The sampling strata `v022`, unless they cannot be the survey's."""
    if recode.strata is not None or not (found := _present(table, "v022")):
        return recode.strata or "v024"
    strata, clusters = table[found[0]], column(table, recode.cluster, ", named in `cluster`")
    if strata.isna().to_numpy().any():
        why = "it is missing for some women"
    elif np.any(np.asarray(strata.groupby(clusters, observed=True).nunique()) > 1):
        why = "some clusters lie in several of them"
    elif np.any(np.asarray(clusters.groupby(strata, observed=True).nunique()) == 1):
        why = "one of them has a single cluster, which shows no spread"
    else:
        return found[0]
    remark("survey-design", f"The strata are the regions v024, and not {found[0]}, for {why}.")
    return "v024"


def _ages_seen(table: pd.DataFrame, counts: pd.DataFrame) -> np.ndarray:
    """Some surveys stop at age 44."""
    ages = np.array(_EDGES[:-1])
    unseen = np.setdiff1d(ages, counts.loc[counts["exposure"] > 0, "age"])
    if list(unseen) == [ages[-1]]:
        remark("short-ages", f"No woman is seen at ages {ages[-1]} and over, so total fertility is for the ages below.")
        return ages[:-1]
    if groups := listing(f"{age}-{age + _WIDTH - 1}" for age in unseen):
        raise InputError(
            f"No woman of {origin(table).name} is seen at ages {groups}, so there is no total fertility. Check born= "
            "and interview=, or give more months=."
        )
    return ages


def _check_children(table: pd.DataFrame, spells: pd.DataFrame) -> None:
    """A file of young or of living children lacks some births. Those in the month of interview are in no episode."""
    if not (found := _present(table, "v201")):
        return
    last = spells.groupby("id", observed=True).tail(1)
    recorded = last["parity"] + last["cause"].eq("birth").fillna(False)
    fewer = np.sum(np.asarray(recorded < last["children"]))
    facts = f"{fewer:,} of {len(last):,} women have fewer births than {found[0]} says"
    if fewer > _FEW_WOMEN * len(last):
        raise InputError(
            f"{facts}, as in a file of young or of living children. Give the whole histories, from the women's file "
            "or that of births."
        )
    if fewer > _JUST_DELIVERED * len(last):
        remark("faulty-records", f"{facts}, so the rates may be too low. Check the histories.")
    if len(last) > _MANY_WOMEN and np.all(last["children"].to_numpy() > 0):
        remark("faulty-records", f"By {found[0]} all the women are mothers, so the rates are far above all women's.")


def _episodes(
    table: pd.DataFrame,
    births: Source | None,
    recode: Recode,
    kept: list[str],
    months: int,
    faults: Any,
    reading: dict[str, Any],
) -> pd.DataFrame:
    """The episodes in the window, with the design but none of a recode's thousands of other columns."""
    id = recode.id or _present(table, "caseid", "id")[:1]
    born, interview = (find_column(table, getattr(recode, n), f", named in `{n}`") for n in ("born", "interview"))
    needed = [*(find_column(table, name, ", named in `id`") for name in id), born, interview, *kept]
    birth = recode.birth or "b3"
    if births is None:
        birth = recode.birth or ("b3$*" if _present(table, "b3$01") else "b3_*")  # SPSS files have the first
        if recode.birth is None and not any(name.casefold().startswith(birth[:-1]) for name in table.columns):
            raise InputError(
                f"{origin(table).name} has no dates of births b3_01, b3_02 and so on. "
                "Give the file of births after it, or name their columns in birth=."
            )
        needed += [name for (name,) in slots(table, birth)]
    women: Any = table[list(dict.fromkeys(needed))].assign(**_design(table, recode))
    women = women.assign(children=next((coded_numbers(table, name) for name in _present(table, "v201")), 0))
    women.attrs = table.attrs
    return episodes(
        women,
        births,
        id=id or None,
        dates="cmc",
        born=born,
        exit=interview,
        birth=birth,
        last_months=months,
        twins="each",
        closed="left",
        faults=faults,
        **reading,
    )


def _design(table: pd.DataFrame, recode: Recode) -> dict[str, pd.Series | np.ndarray]:
    """Each woman's stratum, cluster and weight, and the number of women for whose exposure hers stands."""
    design = {}
    for unit, argument in (("stratum", "strata"), ("cluster", "cluster")):
        name = find_column(table, getattr(recode, argument), f", named in `{argument}`")
        refuse_rows(table, table[name].isna(), name, f"Every woman needs a {unit}. Name another column in {argument}=.")
        design[unit] = table[name]
    weight = numbers(table, recode.weight, ", named in `weight`", least=0, kind="a weight")
    design["weight"] = weight / _V005_UNIT if recode.weight.casefold() == "v005" else weight
    design["factor"] = np.ones(len(table))
    factors = (
        [recode.all_women]
        if recode.all_women
        else [n for n in _present(table, "awfactt") if table[n].notna().to_numpy().any()]
    )
    if not factors and any((coded_numbers(table, name) == 1).all() for name in _present(table, "v020")):
        remark(
            "all-women-factor",
            "By v020 the sample is of ever-married women, but it has no all-women factor. So these are their rates, "
            "far above those of all women. Name the factor in all_women=.",
        )
    for name in factors:
        factor = numbers(table, name, ", named in `all_women`", least=_FACTOR_UNIT, kind="an all-women factor")
        design["factor"] = factor / _FACTOR_UNIT
        if (factor > _FACTOR_UNIT).any():
            remark(
                "all-women-factor",
                f"The sample is of ever-married women, so exposure is multiplied by the all-women factor {name}.",
            )
    return design


def _remark_on_design(table: pd.DataFrame, counts: pd.DataFrame, recode: Recode) -> None:
    units = counts[["stratum", "cluster"]].drop_duplicates()
    others = [name for name in _present(table, "v022", "v023") if name.casefold() != str(recode.strata).casefold()]
    advice = f" If the survey's report stratifies by {' or '.join(others)}, name it in strata=." if others else ""
    remark(
        "survey-design",
        f"Errors are for {len(units):,} clusters ({recode.cluster}) in {len(set(units['stratum'])):,} strata "
        f"({recode.strata}).{advice}",
    )


def _present(table: pd.DataFrame, *names: str) -> list[str]:
    """Those of `names` that the table has, in whatever letter case."""
    return [heading for name in names for heading in table.columns if heading.casefold() == name]
