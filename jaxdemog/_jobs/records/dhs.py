"""Fertility rates as the Demographic and Health Surveys define them, with errors by the survey's design."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..._core.errors import InputError, listing, remark
from ..._tables.columns import find_column, numbers, refuse_rows
from ..._tables.formats.origin import origin
from ..._tables.formats.reading import Source, read_table
from ..._tables.histories.episodes import episodes
from ..._tables.histories.naming import slots
from ..._tables.lexis.tabulate import tabulate
from ...forces import Piecewise
from ..fitting.maximising import Options, maximised

_WIDTH = 5
_EDGES = range(15, 55, _WIDTH)
_V005_UNIT = 1e6  # the standard weight has six implied decimals
_FACTOR_UNIT = 100  # and the all-women factor has two


@dataclass(frozen=True)
class Recode:
    """The columns of a survey. Those that are None have their standard names, if the files have them."""

    id: list[str] | None
    born: str
    interview: str
    birth: str | None
    weight: str
    cluster: str
    strata: str
    all_women: str | None


def dhs_rates(
    women: Source, births: Source | None, recode: Recode, *, months: int, faults: Any, dtype: str, **reading: Any
) -> pd.DataFrame:
    """A row for total fertility and one for each age group's rate, in the `months` before the month of interview."""
    table = read_table(women, **reading)
    spells = _episodes(table, births, recode, months, faults, reading)
    if faults == "list":
        return spells
    counts = tabulate(
        spells, by=["stratum", "cluster", "factor"], clocks={"age": _EDGES}, weight="weight", closed="left"
    )
    counts["exposure"] *= counts.pop("factor")
    cells: Any = counts.groupby(["stratum", "cluster", "age", "age_width"], observed=True)
    counts = cells[["events", "exposure"]].sum().reset_index()
    totals: Any = counts.groupby("age")[["events", "exposure"]].sum().reindex(_EDGES[:-1], fill_value=0)
    if len(unseen := totals.index[totals["exposure"] == 0]):
        groups = listing(f"{age}-{age + _WIDTH - 1}" for age in unseen)
        raise InputError(
            f"No woman of {origin(table).name} is seen at ages {groups}, so there is no total fertility. "
            "Check born= and interview=, or give more months=."
        )
    _remark_on_design(table, counts, recode)

    fitted = maximised(Piecewise, counts, [], Options(cluster="cluster", strata="stratum", dtype=dtype))
    estimates = fitted.estimate(lambda force: {"tfr": _WIDTH * force.rates.sum(), "asfr": force.rates})
    estimates = estimates.sort_values("quantity", key=lambda names: names != "tfr", kind="stable", ignore_index=True)
    rows = {
        "quantity": ["tfr", *["asfr"] * len(totals)],
        "age": [_EDGES[0], *totals.index],
        "age_width": [_EDGES[-1] - _EDGES[0], *[_WIDTH] * len(totals)],
    }
    sums = {name: [column.sum(), *column] for name, column in totals.items()}
    return pd.DataFrame(rows).join(estimates[["value", "se", "lower", "upper", "status"]]).assign(**sums)


def _episodes(
    table: pd.DataFrame, births: Source | None, recode: Recode, months: int, faults: Any, reading: dict[str, Any]
) -> pd.DataFrame:
    """The episodes in the window, with the design but none of a recode's thousands of other columns."""
    id = recode.id or _present(table, "caseid", "id")[:1]
    born, interview = (find_column(table, getattr(recode, n), f", named in `{n}`") for n in ("born", "interview"))
    needed = [*(find_column(table, name, ", named in `id`") for name in id), born, interview]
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
    for name in [recode.all_women] if recode.all_women else _present(table, "awfactt"):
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
    others = [name for name in _present(table, "v022", "v023") if name.casefold() != recode.strata.casefold()]
    advice = f" If the survey's report stratifies by {' or '.join(others)}, name it in strata=." if others else ""
    remark(
        "survey-design",
        f"Errors are for {len(units):,} clusters ({recode.cluster}) in {len(set(units['stratum'])):,} strata "
        f"({recode.strata}).{advice}",
    )


def _present(table: pd.DataFrame, *names: str) -> list[str]:
    """Those of `names` that the table has, in whatever letter case."""
    return [heading for name in names for heading in table.columns if heading.casefold() == name]
