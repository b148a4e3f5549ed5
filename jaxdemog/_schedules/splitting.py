"""Age groups split into single ages, smoothly, and so that each group keeps its rate.

This works on a whole batch in NumPy, for populations that have the same groups share one large linear system.
"""

import numpy as np
from jaxtyping import Bool, Float

from .fitting import Weighting
from .grid import ROUNDING, Edges, Grid

Table = Float[np.ndarray, "populations ages"]

SINGLE_AGES = np.arange(131.0)
_STEPS = 30
# The weight of third differences beside second ones. The logarithm of a hump of births is near a parabola, and that of
# mortality near a line.
_CUBIC = {"uniform": 1000.0, "survival": 10.0}


def _smoothest(
    middles: np.ndarray, averaging: Float[np.ndarray, "groups ages"], cubic: float
) -> Float[np.ndarray, "groups ages"]:
    """The matrix from means over groups to the least bent curve that has them."""
    size, groups = len(middles), len(averaging)
    slopes = np.diff(np.eye(size), axis=0) / np.diff(middles)[:, None]
    bends = np.diff(slopes, axis=0)
    twists = np.diff(bends, axis=0)
    roughness = 1e-9 * slopes.T @ slopes + bends.T @ bends + cubic * twists.T @ twists
    system = np.block([[roughness, averaging.T], [averaging, np.zeros((groups, groups))]])
    return np.linalg.solve(system, np.eye(size + groups)[:, size:])[:size].T


def _childhood(edges: Edges, first_rate: np.ndarray) -> Table:
    """The usual fall of mortality after birth, as a factor. The lower mortality is, the more of it is in infancy."""
    middles = (edges[:-1] + edges[1:]) / 2
    infants = np.clip(1.3 * (0.05 / first_rate[:, None]) ** 0.33, 1, 6)
    return (1 + (4 / (middles + 1)) ** 2) * np.where(middles < 1, infants, 1)


def _shares(rates: Table, widths: np.ndarray, member: np.ndarray, weighting: Weighting) -> Table:
    """Each age's share of its group's exposure."""
    lived = np.broadcast_to(widths, rates.shape)
    if weighting == "survival":
        hazards = np.clip(rates * widths, 1e-12, 30)
        earlier = hazards @ np.triu(member.T @ member, 1)
        lived = widths * np.exp(-earlier) * -np.expm1(-hazards) / hazards
    return lived / (lived @ member.T @ member)


def _split_alike(
    events: Table, exposure: Table, edges: Edges, member: np.ndarray, weighting: Weighting
) -> tuple[Table, Table]:
    """For populations that have all these groups. `member` is 1 where an age is in a group."""
    widths, inside = np.diff(edges), member.any(0)
    averaging = member * widths / (member @ widths)[:, None]
    curve = _smoothest((edges[:-1] + edges[1:]) / 2, averaging, _CUBIC[weighting])[:, inside]
    rates, aims = events / exposure, np.where(events > 0, events, 0.5) / exposure  # a logarithm needs some events
    shape = _childhood(edges, aims[:, 0])[:, inside] if weighting == "survival" else np.ones(1)
    widths, member = widths[inside], member[:, inside]

    means = np.log(aims) - np.log(shape * np.ones(len(widths))) @ (member / member.sum(1)[:, None]).T
    for _ in range(_STEPS):
        single = shape * np.exp(means @ curve)
        means += np.log(aims / ((single * _shares(single, widths, member, weighting)) @ member.T))
    # What little is left is made up within each group.
    single, shares = shape * np.exp(means @ curve), np.ones(1)
    for _ in range(_STEPS if weighting == "survival" else 1):
        shares = _shares(single, widths, member, weighting)
        single = single * ((aims / ((single * shares) @ member.T)) @ member)
    split_exposure = shares * (exposure @ member)
    return split_exposure * single * ((rates / aims) @ member), split_exposure


def is_cut(grid: Grid, ages: Edges) -> Bool[np.ndarray, " populations"]:
    """Whether any of these ages lies within one of a population's own closed groups."""
    within = ages[~np.isin(ages.round(9), grid.edges.round(9))]
    first, end = grid.edges[grid.first], grid.edges[grid.last + ~grid.open]
    return np.searchsorted(within, first) < np.searchsorted(within, end)


def cut_at(grid: Grid, ages: Edges, weighting: Weighting) -> Grid:
    """A batch as it is, unless some of these ages lie within its groups."""
    return split(grid, ages, weighting) if is_cut(grid, ages).any() else grid


def _cuts(grid: Grid, ages: Edges) -> Edges:
    return ages[(ages > grid.edges[0]) & (ages < grid.edges[-2 if grid.open.all() else -1])]


def split(grid: Grid, ages: Edges, weighting: Weighting) -> Grid:
    """A batch in single ages, and cut at `ages` too. An open group stays whole."""
    old = grid.edges
    end = old[-2] + 1 if grid.open.all() else old[-1]
    edges = np.unique(np.r_[old[:-1], _cuts(grid, ages), np.arange(np.ceil(old[0]), end), end].round(9))
    parent, starts = np.searchsorted(old, edges[:-1] + ROUNDING) - 1, np.searchsorted(edges, old - ROUNDING)
    events, exposure = (np.zeros((len(grid), len(parent))) for _ in range(2))

    # Open groups and infants keep their counts, and tell nothing of the ages beside them.
    infants = (old[1:] <= 1) & (np.diff(starts) == 1) & (weighting == "survival")
    whole = infants | grid.is_open
    row, group = np.nonzero(whole)
    events[row, starts[group]], exposure[row, starts[group]] = grid.events[whole], grid.exposure[whole]
    patterns, pattern = np.unique(np.packbits((grid.exposure > 0) & ~whole, axis=1), axis=0, return_inverse=True)
    for number, packed in enumerate(patterns):
        if len(groups := np.flatnonzero(np.unpackbits(packed))):
            rows, (lo, hi) = np.flatnonzero(pattern == number), starts[[groups[0], groups[-1] + 1]]
            member = 1.0 * (groups[:, None] == parent[lo:hi])
            counts = np.asarray(grid.events)[np.ix_(rows, groups)], np.asarray(grid.exposure)[np.ix_(rows, groups)]
            cells = np.ix_(rows, lo + np.flatnonzero(member.any(0)))
            events[cells], exposure[cells] = _split_alike(*counts, edges[lo : hi + 1], member, weighting)
    given = grid.given[:, parent] & ~(grid.is_open[:, parent] & (np.arange(len(parent)) > starts[parent]))
    return grid.replace(edges=edges, events=events, exposure=exposure, given=given)
