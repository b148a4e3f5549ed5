"""The life tables of a batch."""

from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from ..._core.errors import InputError
from ..._engine.batches import take
from ...measures._tabulated import Columns, period_table
from ..closing import Closing, Rules, closed_by_law, edges_to_old_age
from ..grid import ROUNDING, Edges, Grid
from ..outcome import Outcome, Status, for_each, worst
from .further import Further, further_columns, sources_of, with_forecast
from .rates import Layout, closed

_SLAB = 2**18  # cells that are worked on at once
_MANY = 2**12  # populations, which are worth programs that do only what their data need
_NOTHING_FURTHER, _USUAL_RULES = Further(), Rules()


def life_table(grid: Grid, law: Closing, further: Further, layout: Layout) -> Outcome:
    """The columns, with the rows that are `shown` and the one that `is_open`.

    The last row is open, unless the ages end too young for anything to close them.
    """
    table, group = closed(grid, law, layout), np.arange(len(layout.edges) - 1)
    if further.forecast is not None:
        table = table._replace(
            rates=with_forecast(table.rates, jnp.asarray(further.forecast), sources_of(grid, layout))
        )
    edges = jnp.array(layout.edges)
    columns = period_table(table.rates, edges, table.male, table.is_level, table.first, table.ends, layout.halves)
    values = {name: getattr(columns, name) for name in layout.columns if name in Columns._fields}

    # A row has the worst status of all that its life expectancy rests on.
    tests = {Status.NOT_IDENTIFIED: ~jnp.isfinite(columns.ex)}
    if layout.sources and (added := further_columns(grid, law, further, table, layout)):
        measures = [added[name].reshape(-1, len(group)) for name in added if not name.endswith("_se")]
        values, tests = values | added, tests | {Status.UNDEFINED: jnp.isnan(jnp.vstack(measures)).any(0)}
    shown = (group >= grid.first) & (group <= table.last)
    return Outcome(values | {"shown": shown, "is_open": table.ends}, worst(tests, table.status))


def layout_of(grid: Grid, given: Edges | None, hmd: bool = False) -> Layout:
    """For a batch whose ages were `given` in other groups, or in its own."""
    edges = edges_to_old_age(grid, hmd)
    sources = () if given is None else np.searchsorted(given[1:-1], edges[:-1] + ROUNDING).tolist()
    gaps = len(grid) < _MANY or bool(np.any((grid.exposure[:, :-1] == 0) & (grid.exposure[:, 1:] > 0)))
    return Layout(tuple(edges.tolist()), halves=hmd, to_the_end=hmd, gaps=gaps, sources=tuple(sources))


def life_tables(
    grid: Grid,
    rules: Rules = _USUAL_RULES,
    further: Further = _NOTHING_FURTHER,
    *,
    given: Edges | None = None,
    hmd: bool = False,
    to_the_end: bool = False,
    columns: tuple[str, ...] = Columns._fields,
) -> Iterator[tuple[slice, Edges, Outcome]]:
    """A slab of populations at a time. Anything `further` needs the edges that were `given`."""
    layout = layout_of(grid, given, hmd)._replace(to_the_end=hmd or to_the_end, columns=columns)
    edges, size = np.array(layout.edges), min(max(_SLAB // len(grid.groups), 1), len(grid))
    cost = cost_of(layout, further)
    for start in range(0, len(grid), size):
        rows = np.arange(start, min(start + size, len(grid)))
        some = grid[start : start + size]
        batches = some, closed_by_law(some, take(rules, rows)), take(further, rows)
        yield (
            slice(start, start + size),
            edges,
            for_each(life_table, *batches, cost=cost, settings=(layout,), planned_for=size),
        )


def cost_of(layout: Layout, further: Further) -> int:
    causes = 1 if further.causes is None else further.causes.shape[1]
    return len(layout.edges) * (len(layout.edges) * causes if layout.sources else 4)


def regrouped(edges: Edges, tables: Outcome, ages: Float[np.ndarray, " groups"]) -> tuple[Edges, Outcome]:
    """A batch's tables in groups that begin at `ages`, which are among its edges. The last takes in all older ones."""
    old, size = {name: np.asarray(values) for name, values in tables.values.items()}, len(edges) - 1
    starts: Int[np.ndarray, " groups"] = np.searchsorted(edges, ages - ROUNDING)
    starts = np.unique(starts[starts < size])
    shown = old["shown"][:, starts]
    if not shown.any(axis=1).all():
        raise InputError("A population has none of the `age_groups`. Ask for ages that every population has.")
    begins = edges[starts][np.maximum(np.searchsorted(starts, np.arange(size), "right") - 1, 0)]
    wider = np.append(edges[starts], edges[size - np.argmax(old["shown"].any(0)[::-1])])

    def total(values: np.ndarray) -> np.ndarray:
        marks = old["shown"][:, None] if values.ndim == 3 else old["shown"]
        return np.add.reduceat(np.where(marks, values, 0), starts, axis=-1)

    is_open, ex = total(old["is_open"]) > 0, old["ex"][:, starts]
    counts = {"lx": old["lx"][:, starts], "dx": total(old["dx"]), "Lx": total(old["Lx"]), "Tx": old["Tx"][:, starts]}
    radix = np.take_along_axis(counts["lx"], np.argmax(shown & (counts["lx"] > 0), axis=1)[:, None], axis=1)
    with np.errstate(invalid="ignore", divide="ignore"):
        before_death = total(old["dx"] * (old["ax"] + edges[:-1] - begins)) / counts["dx"]
        columns = {
            "mx": np.where(is_open, 1 / ex, counts["dx"] / counts["Lx"]),
            "qx": np.where(is_open, 1, counts["dx"] / counts["lx"]),
            "ax": np.where(is_open, ex, np.where(counts["dx"] == 0, np.diff(wider) / 2, before_death)),
        }
        columns |= {name: values / radix for name, values in counts.items()}
        if "of_deaths" in old:
            columns["of_deaths"] = (
                total(old["of_deaths"] * old["dx"][:, None]) / np.maximum(counts["dx"], 1e-300)[:, None]
            )
    columns = {name: values[..., starts] for name, values in old.items()} | columns | {"is_open": is_open}
    columns["width"] = total(np.diff(edges))  # a population's ages may end within its last group
    return wider, Outcome(dict(columns), tables.status[:, starts])
