"""The gap between two life expectancies, shared out among ages and causes.

Rates are replaced an age at a time, in both directions, which adds up exactly (Andreev, Shkolnikov and Begun 2002).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._core.products import dot
from ...measures._tabulated import from_the_end
from ..closing import Closing
from ..grid import Grid
from ..outcome import Outcome, Status, worst
from .further import shares_of_causes, sources_of
from .rates import ByAge, Groups, Layout, Mortality, Shares, closed, groups_of, with_errors

_NEAR = 0.05  # two rates that differ by a smaller share have a derivative in place of a quotient of differences


class Side(NamedTuple):
    grid: Grid
    law: Closing
    causes: Float[np.ndarray | Array, "*batch 1+causes groups"] | None


class Pairing(NamedTuple):
    """What the pairs of a batch have in common."""

    layouts: tuple[Layout, Layout]
    starts: tuple[int, int]  # the group of each table from which they are compared
    bands: tuple[int, ...]  # the row of the result for each group from there on


def contributions(first: Side, second: Side, pairing: Pairing) -> Outcome:
    """The `contribution` and `se` of each band of age, with a first axis over any causes. And the bands `shown`."""
    sides, group = (first, second), np.arange(len(pairing.bands))
    tables = [closed(side.grid, side.law, layout) for side, layout in zip(sides, pairing.layouts, strict=True)]
    inputs = [
        Mortality(table.rates, *groups_of(table, layout)) for table, layout in zip(tables, pairing.layouts, strict=True)
    ]
    compared = [slice(start, start + len(group)) for start in pairing.starts]
    last = jnp.minimum(*(table.last - start for table, start in zip(tables, pairing.starts, strict=True)))
    members = 1.0 * (np.arange(max(pairing.bands) + 1)[:, None] == np.array(pairing.bands))

    def to_the_last(i: int, groups: Groups) -> tuple[Groups, ByAge, ByAge]:
        """The table whose open group is the younger of the two; its survivors; and its ex at the next age."""
        ex = from_the_end(groups.lived, 1 - groups.q)[compared[i]]
        m, a, q, lived = (values[compared[i]] for values in groups)
        m, q, lived = (
            jnp.where(group < last, closed, open) for closed, open in zip((m, q, lived), (1 / ex, 1, ex), strict=True)
        )
        survivors = jnp.cumprod(jnp.where(group == 0, 1, jnp.roll(1 - q, 1)))
        return Groups(m, a, q, lived), survivors, jnp.where(group < last, jnp.roll(ex, -1), 0)

    def effects(old: Groups, new: Groups) -> tuple[ByAge, ByAge, ByAge, ByAge]:
        """Each age's contribution, that for each unit of change in its rate, and the two rates."""
        (old, alive, later), (new, alive_after, later_after) = to_the_last(0, old), to_the_last(1, new)

        def effect(lived: ByAge, q: ByAge) -> ByAge:
            return (alive * (lived - q * later_after) + alive_after * (lived - q * later)) / 2

        whole, change = effect(new.lived - old.lived, new.q - old.q), new.m - old.m
        slopes = jax.tree.map(lambda a, b: (a[compared[0]] + b[compared[1]]) / 2, *(one.slopes for one in inputs))
        slope = effect(
            jnp.where(group < last, slopes.lived, -old.lived * new.lived), jnp.where(group < last, slopes.q, 0)
        )
        far = abs(change) > _NEAR * old.m
        return whole, jnp.where(far, whole / jnp.where(far, change, 1), slope), old.m, new.m

    def by_band(values: ByAge) -> Array:
        return dot(members, jnp.where(group <= last, values, 0))

    if first.causes is None or second.causes is None:
        value, se = with_errors(lambda old, new: by_band(effects(old, new)[0]), *inputs)
    else:
        shares, places = zip(
            *(
                shares_of_causes(jnp.asarray(side.causes), side.grid, side.law, sources_of(side.grid, layout))
                for side, layout in zip(sides, pairing.layouts, strict=True)
            ),
            strict=True,
        )

        def of_deaths(i: int, groups: Groups, shares: Array) -> ByAge:
            ahead = from_the_end(groups.q * shares[places[i]], 1 - groups.q)
            return jnp.where(group < last, shares[places[i]][compared[i]], ahead[compared[i]])

        def of_cause(old: Groups, new: Groups, old_shares: Array, new_shares: Array) -> Array:
            (whole, slope, m, m_after), before = effects(old, new), of_deaths(0, old, old_shares)
            after = of_deaths(1, new, new_shares)
            unexplained = whole - slope * (m_after - m)
            return by_band(slope * (m_after * after - m * before) + unexplained * (before + after) / 2)

        def with_its_errors(old: Shares, new: Shares) -> tuple[Array, Array]:
            return with_errors(of_cause, *inputs, old, new)

        value, se = jax.vmap(with_its_errors)(*shares)
    inherited = [table.status[start] for table, start in zip(tables, pairing.starts, strict=True)]
    status = worst({Status.NOT_IDENTIFIED: ~jnp.isfinite(value).all()}, *inherited)
    blank = jnp.where(status > Status.BOUNDARY, jnp.nan, 0)
    last_band = jnp.asarray(pairing.bands)[jnp.maximum(last, 0)]
    return Outcome({"contribution": value + blank, "se": se + blank, "last": last_band}, status)
