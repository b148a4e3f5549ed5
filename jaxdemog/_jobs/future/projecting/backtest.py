"""How projections from earlier years have done."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from ...._core.errors import InputError, recording_remarks, remark, say
from ...._core.precision import precision
from ...._core.progress import progress_bar
from ...._data.populations import describe, split
from ...._data.stocks import Base, every_year
from ...._results.frames import to_frame
from ...._schedules.outcome import Status, for_each
from ...._schedules.projecting.summaries import SHARES, age_structure
from ...._tables.columns import spelling
from ...._tables.formats.reading import Source
from ..options import Options, is_year
from ..scores import Scores
from .plan import Plan, Premises
from .table import MEANINGS, labels_of
from .trajectories import Request, outcomes

_SCORED = "population", *SHARES
_PREMISES = "fertility", "mortality", "migration", "migrant_ages", "sex_ratio"
_OPTIONS = "horizon", "draws", "seed", "level", "dtype", "pool", "leave_out", "keep_odd"


def of_projections(
    population: Source, jump_offs: Sequence[int], by: str | Sequence[str] | None, given: dict[str, Any]
) -> pd.DataFrame:
    if unknown := set(given) - {*_PREMISES, *_OPTIONS, "total"}:
        raise InputError(f"A backtest of projections has no option `{min(unknown)}`. Leave it out.")
    if not {"fertility", "mortality"} <= set(given) or not all(map(is_year, jump_offs)):
        raise InputError("A backtest of projections needs both `fertility` and `mortality`, and years as `jump_offs`.")
    options, total = Options(**{name: given[name] for name in _OPTIONS if name in given}), bool(given.get("total"))
    premises = Premises(population, **{name: given[name] for name in _PREMISES if name in given}).read()
    keys, (rows,) = split([premises.population], spelling(premises.population, by, "by"))
    owner, stocks = every_year(premises.population, keys, min(jump_offs))
    scores, seen_in_all, labels, method = Scores(options.level), 0, keys, {}
    with precision(options.dtype), progress_bar("Jump-offs", len(jump_offs)) as advance:
        for year in jump_offs:
            has_base = np.isin(np.arange(len(keys)), owner[stocks.years == year])
            if not has_base.all():
                if total or not has_base.any():
                    raise InputError(
                        f"{describe(keys, ~has_base).capitalize()} has no year {year:g}. Choose other `jump_offs`."
                    )
                remark(
                    "too-few-years",
                    f"There is no base in {year:g} for {describe(keys, ~has_base)}.",
                    keys.loc[~has_base],
                )
            some = premises._replace(population=premises.population.loc[has_base[rows.population]])
            with recording_remarks(silently=True) as remarks:
                plan = Plan.of(some, by, int(year), options.horizon, options, forecast=True, blind=True)
            say(*(one for one in remarks if one.code != "later-years"))  # to leave those out is the point
            if not plan.is_drawn:
                raise InputError(
                    f"The tables have no years before {year:g} to forecast from. Choose later `jump_offs`."
                )
            labels, method = labels_of(keys, plan, total), plan.method
            seen = _observed(stocks, owner, year + np.arange(1, options.horizon + 1), len(keys), total)
            quantiles, status = np.full((len(options.shares), *seen.shape), np.nan), np.zeros(seen.shape, np.int8)
            places = np.append(np.flatnonzero(has_base), len(keys))
            for found in outcomes(plan, Request(_SCORED, _SCORED, options.shares, total)):
                quantiles[:, places[found.populations]] = np.stack(
                    [found.quantiles[name][..., 1:] for name in _SCORED], 2
                )
                status[places[found.populations]] = found.status[:, None, 1:]
            if (failed := (status > Status.BOUNDARY).any((1, 2))).any():
                remark(
                    "too-few-years",
                    f"There is no projection from {year:g} for {describe(labels, failed)}.",
                    labels.loc[failed],
                )
            scores.add(seen, quantiles, status)
            seen_in_all += np.where(np.isnan(seen + quantiles[0]), 0, seen)
            advance(1)
    if not (count := scores.sums["forecasts"]).any():
        raise InputError(
            "No projection from these `jump_offs` meets an observed year. Choose years within the table's."
        )
    rows = {"quantity": np.array(_SCORED)[:, None], "ahead": np.arange(1, options.horizon + 1)}
    piece = scores.piece(np.arange(len(count)), rows)
    piece = piece._replace(columns=dict(piece.columns) | {"observed": seen_in_all / np.maximum(count, 1)})
    table = to_frame(labels, [piece], MEANINGS)
    table.attrs["method"] = {
        "Backtest": "Projections from earlier bases, against the population as it came to be."
    } | method
    return table


def _observed(
    stocks: Base, owner: np.ndarray, years: np.ndarray, size: int, total: bool
) -> Float[np.ndarray, "populations quantities years"]:
    """NaN in a year that a population lacks. The total comes last."""
    people, open_ages = np.full((size, len(years), stocks.followed), np.nan), np.zeros((size, len(years)), int)
    wanted = np.isin(stocks.years, years)
    cells = owner[wanted], (stocks.years[wanted] - years[0]).astype(int)
    people[cells] = stocks.single(stocks.people, smoothly=True)[wanted].sum(1)
    open_ages[cells] = stocks.open_ages[wanted]
    if total:
        people, open_ages = np.vstack([people, people.sum(0)[None]]), np.vstack([open_ages, open_ages.min(0)])
    columns = for_each(age_structure, people.swapaxes(1, 2), open_ages, cost=2**12)
    return np.stack([people.sum(2), *(columns[name] for name in SHARES)], axis=1)
