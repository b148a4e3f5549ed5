"""Profile-likelihood intervals: the values of a quantity that a constrained fit does not reject."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import PyTree

from .._core.errors import remark
from .._core.identity import Traced
from .._engine.batches import single, take
from .._engine.constraints import constrained, misses
from .._engine.search import Method, map_objective, optimise
from .._inference.likelihoods.targets import Figures
from .._inference.objective import Objective

_ROUNDS = 12


def profiled(
    table: pd.DataFrame,
    fn: Callable[[Any], PyTree],
    objective: Objective,
    u: np.ndarray,
    method: Method,
    cutoff: np.ndarray,
) -> pd.DataFrame:
    """`table`, of delta-method intervals, with limits where the signed root of the deviance reaches `cutoff`."""
    count = len(table) // len(u)
    value, se = (np.tile(table[name].to_numpy(), 2) for name in ("value", "se"))
    # A search for each population, quantity and side.
    owner, element = np.divmod(np.tile(np.arange(len(table)), 2), count)
    rows, side, goal = np.arange(len(owner)), np.repeat([-1, 1], len(table)), cutoff[owner]
    free = take(objective, owner)
    names = tuple(dict.fromkeys(table["quantity"])) if "quantity" in table.columns else None
    usable = se > 0  # with no error, a quantity is fixed, or has its profile limits already
    given = np.concatenate([table["lower"], table["upper"]])
    scale = np.repeat(np.where(usable, se, 1)[:, None], count, axis=1)
    figures = Figures(
        measure=Traced.of(fn, single(objective.space.template)),
        names=names,
        exact=True,
        target=np.full(scale.shape, np.nan),
        scale=scale,
        shift=np.zeros(scale.shape),
        weight=np.ones(len(rows)),
    )
    held = dataclasses.replace(free, terms=(*free.terms, figures))

    def loss(u: np.ndarray) -> np.ndarray:
        return map_objective(Objective.loss, (free, rows), (u, rows))

    points, best = u[owner], loss(u[owner])
    # The signed root is nearly linear in the quantity, so the secant method needs few steps.
    distance, previous, limit = goal.copy(), (0 * goal, 0 * goal), np.where(usable, np.nan, given)
    active = rows[usable]
    for _ in range(_ROUNDS):
        figures.target[rows, element] = np.where(usable, value + side * distance * se, np.nan)
        figures.shift[:], figures.weight[:] = 0, 1e3
        optima = optimise(held, rows, method, resume=points)
        optima = constrained(held, optima, method, 1e-7, active)
        met = abs(misses(figures, optima.figures[-1])).max(1) < 1e-3
        root = np.sqrt(np.maximum(2 * (loss(optima.u) - best), 0))
        with np.errstate(invalid="ignore", divide="ignore"):
            step = np.clip((goal - root) * (distance - previous[0]) / (root - previous[1]), -distance / 2, distance)
        settled = active[(met & (abs(root - goal) < 1e-3))[active]]
        limit[settled] = (value + side * (distance + np.nan_to_num(step)) * se)[settled]
        if not len(active := np.setdiff1d(active, settled)):
            break
        # A value that no model has lies beyond the limit, so go back toward the last that one had.
        step = np.where(met, np.nan_to_num(step), (previous[0] - distance) / 2)
        points, previous = np.where(met[:, None], optima.u, points), np.where(met, (distance, root), previous)
        distance = distance + step
    if len(active):
        remark(
            "no-limit", f"{len(active):,} profile limits are NaN: the likelihood does not fall far enough on that side."
        )
    return table.assign(lower=limit[: len(table)], upper=limit[len(table) :])
