"""Episodes as the events and the short pieces of time at risk that inform one force."""

import dataclasses
from typing import Any, Self, TypeVar

import jax
import numpy as np
from jaxtyping import Float, Int

from .._core.arrays import Numbers
from .._engine.batches import padded_size
from .._inference.likelihoods.episodes import AtRisk, Moments, Pieces
from .._tables.columns import factorise
from ..forces._force import Force
from ..forces._quadrature import Rule
from ..forces._schedule import Schedule
from .populations import Rows

Index = Int[np.ndarray, " rows"]
Column = Float[np.ndarray, " rows"]

_M = TypeVar("_M", bound=Moments)

_STILL = ("age_at_status", "cohort")
_LONGEST_PIECE = 2.0  # years
_SLAB = 2**16  # episodes that are cut into pieces at once
_INSTANT = 1e-9  # an event on a jump of its force belongs to the side from which it came


@dataclasses.dataclass(frozen=True)
class Records:
    """The numbers in an episodes table."""

    clocks: dict[str, Column]  # at the start of each episode
    covariates: dict[str, Column]
    length: Column
    weights: Column
    rows: Rows
    woman: Index | None = None  # her place in her population

    def before(self, years: Column) -> Self:
        """Episodes of these lengths, which end as these begin."""
        clocks = {clock: values - years * (clock not in _STILL) for clock, values in self.clocks.items()}
        return dataclasses.replace(self, clocks=clocks, length=years)

    def _moments(self, force: Force, rows: Index, elapsed: np.ndarray) -> Moments:
        """Those that come so long after the starts of some episodes."""
        read: Any = {clock: (self.clocks | self.covariates)[clock][rows] for clock in force.clocks}
        running = {clock: read.pop(clock) + elapsed for clock in self._running(force)}
        arrays: Any = self.weights[rows], None if self.woman is None else self.woman[rows]
        return Moments(running, read, arrays[0], woman=arrays[1])

    def _running(self, force: Force) -> list[str]:
        return [clock for clock in force.clocks if clock not in (*self.covariates, *_STILL)]

    def block(self, name: str | None, force: Force, at_risk: Index, ending: Index) -> tuple[AtRisk, Index]:
        """From the episodes that are `at_risk` of a force, and those `ending` by it. Also the episode of each piece."""
        running = {clock: self.clocks[clock][at_risk] for clock in self._running(force)}
        owner, begins, lengths = _pieces(force, running, self.length[at_risk])
        owner = at_risk[owner]
        events = self._moments(force, ending, np.maximum(self.length[ending] - _INSTANT, 0))
        starts = self._moments(force, owner, begins)
        pieces = Pieces(starts.running, starts.still, starts.weights * lengths, lengths, woman=starts.woman)  # pyright: ignore[reportArgumentType]
        of_events, of_pieces = self.rows[ending], self.rows[owner]
        block = AtRisk(
            force=name,
            rule=Rule(1 if force._stepwise else 3),
            events=_by_population(events, of_events),
            pieces=_by_population(pieces, of_pieces),
            schedules=_schedules(events, of_events, pieces, of_pieces),
        )
        return block, owner


def _by_population(moments: _M, rows: Rows) -> _M:
    clocks = jax.tree.map(rows.records, dataclasses.replace(moments, weights=None))
    return dataclasses.replace(clocks, weights=rows.records(np.asarray(moments.weights), 0))


def _schedules(events: Moments, of_events: Rows, pieces: Pieces, of_pieces: Rows) -> dict[str, Schedule]:
    """The events and the time at risk, by whole years of each clock."""

    def schedule(at_events: Numbers, at_pieces: Numbers) -> Schedule:
        years = np.floor(np.concatenate([at_events, at_pieces, [0] * (not len(at_pieces))]))
        band, first = factorise([years], len(years))
        size = padded_size(len(first))
        lo: Any = np.pad(years[first], (0, size - len(first)), mode="edge")[None]

        def summed(moments: Moments, rows: Rows, band: Index) -> Numbers:
            cell = rows.population * size + band[: len(rows.population)]
            return np.bincount(cell, moments.weights, rows.populations * size).reshape(-1, size).astype(float)

        return Schedule(lo, lo + 1, summed(events, of_events, band), summed(pieces, of_pieces, band[len(at_events) :]))

    found = {
        clock: schedule(events.running[clock], start + pieces.lengths / 2) for clock, start in pieces.running.items()
    }
    return found or {"": schedule(0 * events.weights, 0 * pieces.weights)}


def _pieces(force: Force, clocks: dict[str, np.ndarray], length: np.ndarray) -> tuple[Index, np.ndarray, np.ndarray]:
    """Episodes cut at the force's breaks and into short pieces: each one's episode, start and length."""
    slabs = []
    for first in range(0, len(length), _SLAB):
        slab = slice(first, first + _SLAB)
        owner, *rest = _cut(force, {clock: values[slab] for clock, values in clocks.items()}, length[slab])
        slabs.append((owner + first, *rest))
    owner, begins, lengths = map(np.concatenate, zip(*slabs, strict=True))
    return owner, begins, lengths


def _cut(force: Force, clocks: dict[str, np.ndarray], length: np.ndarray) -> tuple[Index, np.ndarray, np.ndarray]:
    owners, cuts = [np.arange(len(length))] * 2, [0 * length, length]
    # Breaks that move with the parameters are left to the check on the quadrature.
    grids = [(force._landmarks(clock).known, start) for clock, start in clocks.items()]
    if not force._stepwise:
        grids.append((np.arange(0, length.max(), _LONGEST_PIECE), 0 * length))
    for breaks, start in grids:
        first = np.searchsorted(breaks, start, side="right")
        count = np.maximum(np.searchsorted(breaks, start + length) - first, 0)
        owner = np.repeat(np.arange(len(length)), count)
        owners.append(owner)
        cuts.append(breaks[first[owner] + np.arange(len(owner)) - (np.cumsum(count) - count)[owner]] - start[owner])
    owner, cut = np.concatenate(owners), np.concatenate(cuts)
    order = np.lexsort([cut, owner])
    owner, cut = owner[order], cut[order]
    kept = (owner[1:] == owner[:-1]) & (np.diff(cut) > 0)
    return owner[:-1][kept], cut[:-1][kept], np.diff(cut)[kept]
