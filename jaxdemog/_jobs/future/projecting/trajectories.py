"""Running a plan, a few populations at a time, so that their draws are never all held at once."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int, PyTree

from ...._core.errors import InputError, check_limit
from ...._core.progress import progress_bar
from ...._engine.batches import shared
from ...._engine.chunks import map_rows
from ...._engine.plans import cores
from ...._schedules.outcome import Codes, Status, for_each, worst
from ...._schedules.projecting import kernels
from ...._schedules.projecting.shocks import Noise, Uncertainty
from ...._schedules.projecting.summaries import FIVE, SHARES, age_structure
from ..options import MOST_NUMBERS
from .plan import Plan, Slab

Columns = dict[str, np.ndarray]

COMPONENTS = {"fertility": (1, 0, 0, 0), "mortality": (0, 1, 1, 0), "migration": (0, 0, 0, 1)}
_NOT_ADDED = "momentum", "tfr", "e0_women", "e0_men"
_BY_AGE = "count", "migrants_by_age"
_DRAWS_AT_ONCE = 2**24  # numbers in the results


class Request(NamedTuple):
    central: tuple[str, ...]  # the columns that are wanted of the central path
    drawn: tuple[str, ...]  # and of the draws
    shares: Sequence[float]  # of their quantiles
    total: bool = False
    variance_of: str | None = None


class Outcomes(NamedTuple):
    """Those of some populations. Flows lack the last year. The total comes as a population after all the others."""

    populations: Int[np.ndarray, " populations"]
    central: Columns
    status: Codes  # at the start of each year, and at the end of the last
    quantiles: dict[str, Float[np.ndarray, "shares populations years ..."]]
    variances: Columns  # that each component alone gives


@dataclasses.dataclass
class _Total:
    """The sums over the populations of one run's columns, each with a last axis of draws."""

    open_age: int
    sums: Columns = dataclasses.field(default_factory=dict)

    def add(self, columns: Columns, open_ages: np.ndarray) -> None:
        for name in columns.keys() - {*SHARES, *_NOT_ADDED}:
            for values, open_age in zip(columns[name], open_ages, strict=True):
                total = self.sums.setdefault(name, np.zeros_like(values))
                total += values
                if name in _BY_AGE:
                    total[..., self.open_age, :] += values[..., self.open_age + 1 : open_age + 1, :].sum(-2)

    def columns(self, central: "_Total") -> Columns:
        """As those of one population. Draws are added in fives, for speed, and split as the `central` path is."""
        sums = dict(self.sums)
        if "in_fives" in sums:
            single = central.sums["both_sexes"]
            group = np.arange(single.shape[1]) // FIVE
            totals = np.add.reduceat(single, np.arange(0, len(group), FIVE), axis=1)[:, group]
            sums["both_sexes"] = sums.pop("in_fives")[:, group] * np.float32(single / np.maximum(totals, 1e-30))
        if "both_sexes" in sums:
            sums |= for_each(age_structure, sums.pop("both_sexes"), np.array([self.open_age]), cost=2**18)
        return {name: values[None] for name, values in sums.items()}


def outcomes(plan: Plan, request: Request) -> Iterator[Outcomes]:
    base, noise = plan.base, plan.noise() if plan.is_drawn else None
    if request.total and len(np.unique(np.nan_to_num(base.years))) > 1:
        raise InputError("For a `total`, all populations need the same base year. Give it as `start`.")
    runs = ["central", *["drawn"] * plan.is_drawn, *(COMPONENTS if request.variance_of else ())]
    totals = {run: _Total(base.open_ages.min()) for run in runs} if request.total else {}
    by_age, status = request.total and "count" not in request.central, np.zeros((), np.int8)
    with progress_bar("Populations", len(base.keys)) as advance:
        for slab in plan.slabs():
            central, codes = _central(plan, slab, request.central + ("both_sexes",) * by_age)
            status = np.maximum(status, codes.max(0))
            for rows in _few_at_a_time(plan, slab, request):
                some = Slab(*jax.tree.map(lambda values, rows=rows: values[rows], slab))
                found = {"central": {name: values[rows, ..., None] for name, values in central.items()}}
                if noise is not None:
                    found |= _drawn(plan, some, noise, request.drawn + ("in_fives",) * by_age, runs[1:])
                for run, total in totals.items():
                    total.add(found[run], base.open_ages[some.populations])
                yield _summed_up(some.populations, found, codes[rows], request)
                advance(len(some.populations))
    if totals:
        found = {run: total.columns(totals["central"]) for run, total in totals.items()}
        yield _summed_up(np.array([len(base.keys)]), found, status[None], request)


def _few_at_a_time(plan: Plan, slab: Slab, request: Request) -> Iterator[slice]:
    size = len(slab.populations)
    if plan.is_drawn:
        each = (plan.years + 1) * plan.options.draws * (2 * plan.base.followed if "count" in request.drawn else 64)
        together = size if plan.moves is not None else 1
        check_limit(each * together, MOST_NUMBERS // 2, "The projection", "numbers", "Take fewer `draws` or `years`.")
        size = size if plan.moves is not None else max(_DRAWS_AT_ONCE * 4 // each // cores(), 1) * cores()
    return (slice(first, first + size) for first in range(0, len(slab.populations), size))


def _as_areas(plan: Plan, batch: PyTree) -> PyTree:
    """A batch of populations as one of sets of areas."""
    return jax.tree.map(lambda values: values[:, None] if plan.moves is None else values[None], batch)


def _as_populations(results: PyTree) -> PyTree:
    return jax.tree.map(lambda values: values.reshape(-1, *values.shape[2:]), results)


def _central(plan: Plan, slab: Slab, wanted: tuple[str, ...]) -> tuple[Columns, Codes]:
    """A year has the worst status of all the assumptions up to it, and of all the areas that people come from."""
    batches, names = (_as_areas(plan, slab.assumed), shared(plan.moves)), tuple({*wanted, "population"})
    columns, lacking = _as_populations(plan.for_each(kernels.central, *batches, settings=(tuple(sorted(names)),)))
    is_given = (plan.migration is not None and plan.migration.is_given) | (plan.unset(slab.populations)[..., 3] == 0)
    status = np.maximum(np.pad(slab.status, ((0, 0), (0, 1)), "edge"), np.pad(lacking * is_given, ((0, 0), (1, 0))))
    status = np.maximum.accumulate(status, axis=1)
    status = status if plan.moves is None else np.broadcast_to(status.max(0), status.shape)
    unknown = np.isnan(columns["population"]) & (status <= Status.BOUNDARY)
    return {name: columns[name] for name in wanted}, worst({Status.NOT_IDENTIFIED: unknown}, status)


def _drawn(plan: Plan, slab: Slab, noise: Noise, wanted: tuple[str, ...], runs: Sequence[str]) -> dict[str, Columns]:
    uncertain, found = plan.uncertainty(slab.populations), {}
    for run in runs:
        varying: Uncertainty = uncertain._replace(
            varies=uncertain.varies * np.array(COMPONENTS.get(run, 1), np.float32)
        )
        areas, varying = _as_areas(plan, (slab.assumed, varying))
        rows, settings = np.arange(len(areas.people)), (wanted, plan.options.draws)
        batches = ((batch, rows) for batch in (areas, shared(plan.moves), varying, noise))
        found[run] = _as_populations(
            map_rows(kernels.drawn, *batches, cost=2**22, settings=settings, solves=False, planned_for=2)
        )
    return found


def _summed_up(populations: np.ndarray, runs: dict[str, Columns], status: Codes, request: Request) -> Outcomes:
    central = {name: values[..., 0] for name, values in runs["central"].items() if name != "both_sexes"}
    quantiles = {name: _quantiles(runs["drawn"][name], request.shares) for name in request.drawn if "drawn" in runs}
    for name, values in quantiles.items():
        if values.shape[2] == status.shape[1]:  # a stock, whose base is known to every digit
            values[:, :, 0] = central[name][:, 0]
    if (size := next((quantiles[name][0] for name in ("population", "count") if name in quantiles), None)) is not None:
        unknown = np.isnan(size).any(tuple(range(2, size.ndim))) & (status <= Status.BOUNDARY)
        status = worst({Status.NOT_IDENTIFIED: unknown}, status)
    alone = {name: runs[name][request.variance_of] for name in COMPONENTS if request.variance_of}
    variances = {name: np.var(values - values[..., :1], axis=-1, dtype=float) for name, values in alone.items()}
    return Outcomes(populations, central, status, quantiles, variances)


def _quantiles(draws: Float[np.ndarray, "... draws"], shares: Sequence[float]) -> Float[np.ndarray, "shares ..."]:
    """As NumPy's, which would order them a second time."""
    ordered, (below, beyond) = np.sort(draws), np.divmod(np.array(shares) * (draws.shape[-1] - 1), 1)
    lower, upper = (ordered[..., np.minimum(below.astype(int) + step, draws.shape[-1] - 1)] for step in (0, 1))
    with np.errstate(invalid="ignore"):
        between = np.where(lower == upper, lower, lower + beyond * (upper.astype(float) - lower))
    return np.moveaxis(np.where(np.isnan(ordered[..., -1:]), np.nan, between), -1, 0)
