"""From counts by year to counts by cohort. A cohort is born at the start of its year: the year less the age."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .grid import ROUNDING, Cells, Edges, Grid, Marks

Counts = Float[np.ndarray, "populations *steps ages"]

ALL_GONE = 100.0  # a cohort is followed through an open group up to this age, and is finished then


def years_in_cells(
    born: np.ndarray, steps: np.ndarray, period: int, edges: Edges, ends: np.ndarray | None = None
) -> Float[np.ndarray, "ages cohorts steps"]:
    """Those that each cohort spends in each age group within each period. A group may have other `ends`."""
    lo, hi = (ages[:, None, None] + born[:, None] for ages in (edges[:-1], edges[1:] if ends is None else ends))
    return np.maximum(np.minimum(hi, steps + period) - np.maximum(lo, steps), 0)


class Cohorts(NamedTuple):
    """A batch whose second axis is that of the cohorts."""

    grid: Grid
    carried: dict[str, Counts]
    born: Int[np.ndarray, " cohorts"]
    unfinished: Bool[np.ndarray, "populations cohorts"]


def _summed(weights: Float[np.ndarray, "ages cohorts steps"], values: Cells | Marks) -> Counts:
    return (weights @ np.ascontiguousarray(values.T, float)).T


def by_cohort(
    grid: Grid, carried: Mapping[str, Counts], years: Int[np.ndarray, " steps"], period: int, youngest: int
) -> Cohorts:
    """Of those born up to the year `youngest`. A cohort's cell adds up all the cells that it passes through."""
    edges, widths = grid.edges, grid.widths
    born = np.arange(years[0] - period * int(edges[-2] // period), youngest + 1, period)
    ends_if_open = np.maximum(edges[:-1] + 1, ALL_GONE)
    in_closed, in_open = (years_in_cells(born, years, period, edges, ends) for ends in (None, ends_if_open))
    is_open, is_closed = grid.is_open & grid.given, ~grid.is_open & grid.given

    last_year = years[len(years) - 1 - grid.given.any(2)[:, ::-1].argmax(1)] + period
    room = last_year[:, None, None] - born[:, None] + ROUNDING  # the age that a cohort has reached
    on_entry = years_in_cells(born, years, period, edges, edges[:-1] + 1e-3) > 5e-4
    enters_open = _summed(1.0 * on_entry, is_open) > 0
    given = np.where(enters_open, ends_if_open <= room, _summed(in_closed, is_closed) > widths - 1e-6)
    given &= np.cumsum(enters_open, -1) == enters_open

    def weights(years: np.ndarray) -> np.ndarray:
        """Scaled so that the sum of Poisson counts has the variance of one."""
        return years * years.sum(-1, keepdims=True) / np.maximum(np.sum(years**2, -1, keepdims=True), ROUNDING)

    of_closed, of_open = weights(in_closed), weights(in_open)

    def along(values: Cells) -> Counts:
        closed, open = (_summed(w, values * marks) for w, marks in ((of_closed, is_closed), (of_open, is_open)))
        return np.where(enters_open, open, closed) * given

    has_open = np.any(enters_open & given, -1)
    male = np.broadcast_to(grid.male[:, :1], has_open.shape)
    cohorts = grid.replace(
        events=along(grid.events), exposure=along(grid.exposure), given=given, open=has_open, male=male
    )

    # It is unfinished if the table has older ages, and the next of them lies in the future.
    following = np.minimum(cohorts.last + 1, grid.groups[-1])
    ends = np.where(is_open.any(1), ends_if_open, edges[1:])
    older = cohorts.last < grid.last.max(1, keepdims=True)
    to_come = np.take_along_axis(ends, following, 1) > room[..., 0]
    unfinished = ~has_open & older & to_come & (edges[cohorts.last + 1] < ALL_GONE)
    return Cohorts(cohorts, {name: along(values) for name, values in carried.items()}, born, unfinished)
