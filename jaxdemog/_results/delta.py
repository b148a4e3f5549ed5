"""The one way from estimates to a quantity's value, error, limits and status.

Errors come from the delta method. Limits are the quantity's own values at the two points of the confidence ellipsoid,
on the unconstrained scale, that its gradient points to. So they never leave its range.
"""

import dataclasses
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int, PyTree

from .._core.errors import remark
from .._core.precision import precision
from .._core.progress import progress_bar
from .._data.populations import describe
from . import statuses
from .ellipsoid import along_the_ridge
from .intervals import critical_value, critical_values
from .quantities import Quantities
from .record import Estimates

Table = Float[np.ndarray, "rows quantities"]
Slopes = Float[np.ndarray, "rows quantities free"]
Limits = Literal["in range", "symmetric"] | None

_MOST_NUMBERS = 2**24  # in the derivatives or the limits of one slab of populations
_MOST_WITH_LIMITS = 2000  # each quantity's limits take two evaluations of all of them
_FLAT = 1e-3  # a change along a flat direction counts if it is this share of the terms in it, or of the error
_VANISHING = 0.2  # the share of itself by which a quantity that is on its way to 0 falls in one step toward a bound


@dataclasses.dataclass
class Derived:
    """Quantities for some populations."""

    value: Table
    se: Table
    lower: Table
    upper: Table
    undefined: Bool[np.ndarray, "rows quantities"]  # NaN or infinite in spite of finite parameters
    at_bound: Bool[np.ndarray, "rows quantities"]  # whether it rests on a parameter that is at a bound


def _variances(slopes: Slopes, covariance: np.ndarray) -> tuple[Table, Slopes]:
    """Also the covariance of the parameters with each quantity. An unknown variance spoils only what depends on it."""
    diagonal = covariance if covariance.ndim == 2 else np.diagonal(covariance, 0, 1, 2)
    known = np.nan_to_num(covariance)
    along = slopes * known[:, None] if covariance.ndim == 2 else slopes @ known
    variance = np.sum(slopes * along, axis=-1)
    unknown = np.any((slopes != 0) & np.isnan(diagonal)[:, None], axis=-1) | np.isnan(diagonal).all(1)[:, None]
    return np.where(unknown, np.nan, np.where(variance < 0, 0, variance)), along


def _arbitrary(part: Estimates, rows: np.ndarray, slopes: Slopes, se: Table) -> Bool[np.ndarray, "rows quantities"]:
    """Whether each quantity changes along a direction in which the likelihood is flat both ways."""
    arbitrary = np.any((slopes != 0) & part.uninformed[rows, None], axis=-1)
    if part.flat is not None and part.heading is not None:
        for row in np.array_split(some := np.flatnonzero(part.flat[rows].any((1, 2))), 1 + len(some) // 4096):
            directions = (part.flat[rows[row]] * (part.heading[rows[row]] == 0)[..., None]).swapaxes(1, 2)
            change, terms = slopes[row] @ directions, abs(slopes[row]) @ abs(directions)
            arbitrary[row] |= np.any(abs(change) > _FLAT * (terms + np.nan_to_num(se[row])[..., None]), axis=-1)
    return arbitrary


def variances_of(part: Estimates, population: int, slopes: Float[np.ndarray, "quantities free"]) -> np.ndarray:
    """Those of one population's quantities, NaN for any that the data do not determine."""
    rows = np.array([population])
    variance, _ = _variances(slopes[None], part.covariance[rows])
    return np.where(_arbitrary(part, rows, slopes[None], np.sqrt(variance)), np.nan, variance)[0]


def _in_range(
    quantities: Quantities, populations: np.ndarray, value: Table, se: Table, steps: list[Slopes]
) -> tuple[Table, Table]:
    """`steps` lead from the estimates down, and up, to the edge of the confidence ellipsoid."""
    lower, upper = (np.where(np.isnan(se), np.nan, value) for _ in range(2))
    row, quantity = np.nonzero(np.isfinite(value) & (se > 0))
    # A quantity that turns back on the way has its extreme somewhere before the end.
    for share in (1, 1 / 2, 1 / 4):
        points = quantities.u[populations[row]] + share * np.stack([way[row, quantity] for way in steps])
        ends = quantities.at(np.tile(populations[row], 2), points.reshape(2 * len(row), points.shape[-1]))
        down, up = ends[np.arange(2 * len(row)), np.tile(quantity, 2)].reshape(2, -1)
        lower[row, quantity] = np.minimum(lower[row, quantity], np.minimum(down, np.fmin(up, down)))
        upper[row, quantity] = np.maximum(upper[row, quantity], np.maximum(up, np.fmax(up, down)))
        turned = (down > value[row, quantity]) | (up < value[row, quantity])
        row, quantity = row[turned], quantity[turned]
    return lower, upper


def _with_room(regular: Table, off_bound: Table) -> Table:
    """How far a quantity can go when a quadratic and a linear fall in the log-likelihood share the allowance.

    Each argument is how far it could go with the whole allowance.
    """
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.where(2 * off_bound > regular, off_bound + regular**2 / (4 * off_bound), regular + 0 * off_bound)


class _AtBounds(NamedTuple):
    """A row for each element of a population that is at a bound."""

    row: Int[np.ndarray, " bounds"]
    change: Float[np.ndarray, "bounds quantities"]  # the slope of each quantity toward the bound
    shift: Float[np.ndarray, "bounds quantities"]  # from its value to that at the element's profile limit
    direct: Float[np.ndarray, "bounds quantities"]  # the same with the other parameters held


class _Effects(NamedTuple):
    """Of all a population's bounds on each quantity."""

    rests: Bool[np.ndarray, "rows quantities"]  # whether it depends on any
    to_plus: Bool[np.ndarray, "rows quantities"]  # whether it goes to infinity there
    to_minus: Bool[np.ndarray, "rows quantities"]
    drift: Float[np.ndarray, "rows quantities"]
    rise: Float[np.ndarray, "rows quantities"]  # how far above its value a profile limit takes it
    fall: Float[np.ndarray, "rows quantities"]
    direct: Float[np.ndarray, "rows quantities"]  # the farthest that a bound's own element takes it


def _at_bounds(
    quantities: Quantities, populations: np.ndarray, slopes: Slopes, value: np.ndarray, level: float
) -> Iterator[_AtBounds]:
    """For each fit that has any."""
    for part, rows, columns in zip(quantities.parts, quantities.rows, quantities.columns, strict=True):
        if part.flat is None or part.heading is None or part.edges is None:
            continue
        row, element = np.nonzero(part.heading[rows[populations]])
        if not len(row):
            continue
        in_fit = rows[populations[row]]
        edge = np.cumsum(part.heading.ravel() != 0)[in_fit * part.heading.shape[1] + element] - 1
        twice = np.tile(populations[row], 2)
        points = quantities.u[twice].astype(float)
        points[:, columns] = np.concatenate(part.edges(level)[:, edge])
        adjusted, held = np.split(np.where(np.isnan(points).any(1)[:, None], np.nan, quantities.at(twice, points)), 2)
        shift = np.where(abs(held - value[row]) > abs(adjusted - value[row]), held, adjusted) - value[row]

        outward = part.heading[in_fit, element, None] * part.flat[in_fit, element]
        terms = slopes[row][..., columns] * outward[:, None]
        change = np.where(abs(terms.sum(-1)) > _FLAT * abs(terms).sum(-1), terms.sum(-1), 0)
        direct = held - value[row]
        if len(several := np.flatnonzero(np.bincount(row) > 1)):
            # A product of two rates of 0 moves only when both do, and each then has half of the allowance.
            joint, together = quantities.u[populations].astype(float), np.zeros(value.shape)
            np.add.at(
                joint[:, columns], row, points[len(row) :, columns] - joint[row][:, columns] + np.log(2) * outward
            )
            together[several] = quantities.at(populations[several], joint[several]) - value[several]
            apart = np.zeros(value.shape)
            np.fmax.at(apart, row, abs(shift))
            needs_both = (change != 0) & (_FLAT * abs(together) > apart)[row]
            shift, direct = (np.where(needs_both, together[row], values) for values in (shift, direct))
        yield _AtBounds(row, change, shift, direct)


def _is_endless(value: np.ndarray, change: np.ndarray, shift: np.ndarray) -> np.ndarray:
    """A quantity that settles at the bound has all but stopped changing. One that does not is going to infinity."""
    growing = (change * value > 0) | (abs(change) < _VANISHING * abs(value))
    return np.where(np.isnan(shift), growing, abs(change) > _FLAT * abs(shift)) & (abs(change) > _FLAT * abs(value))


def _effects(value: np.ndarray, bounds: Iterable[_AtBounds]) -> _Effects:
    total = _Effects(*(np.zeros(value.shape, kind) for kind in (bool, bool, bool, float, float, float, float)))
    to_zero = np.zeros(value.shape, bool)
    for row, change, shift, direct in bounds:
        endless = _is_endless(value[row], change, shift)
        np.logical_or.at(total.to_plus, row, endless & (change > 0))
        np.logical_or.at(total.to_minus, row, endless & (change < 0))
        np.logical_or.at(total.rests, row, change != 0)
        np.logical_or.at(to_zero, row, ~endless & (-change * np.sign(value[row]) > _VANISHING * abs(value[row])))
        np.add.at(total.drift, row, change)
        np.maximum.at(total.rise, row, np.where(np.isnan(shift), np.where(change < 0, np.nan, 0), shift))
        np.maximum.at(total.fall, row, np.where(np.isnan(shift), np.where(change > 0, np.nan, 0), -shift))
        np.maximum.at(total.direct, row, np.where(np.isnan(direct), np.where(change != 0, np.inf, 0), abs(direct)))
    either = (total.to_plus | total.to_minus) & to_zero  # as 0 / 0 is
    return total._replace(to_plus=total.to_plus | either, to_minus=total.to_minus | either)


def _allow_for_bounds(derived: Derived, effects: _Effects) -> None:
    """Take each value to its limit at the bounds, and widen its interval by the profile limits there."""
    value, (rests, to_plus, to_minus, drift, rise, fall, direct) = derived.value, effects
    endless = to_plus | to_minus
    vanishing = rests & ~endless & (-drift * np.sign(value) > _VANISHING * abs(value))
    # Where nothing but a bound bears on a quantity, it has no error, but it has limits.
    alone = endless | vanishing | (rests & (derived.se <= _FLAT * np.maximum(rise, fall))) | (rests & (derived.se == 0))
    below, above = (np.where(alone, 0, gap) for gap in (value - derived.lower, derived.upper - value))
    start = np.where(vanishing, 0, value)
    lower, upper = start - _with_room(below, fall), start + _with_room(above, rise)

    # That sum is linear, so it must not carry a limit past 0 or 1 when neither part does.
    lowest, highest = np.minimum(derived.lower, value - fall), np.maximum(derived.upper, value + rise)
    derived.lower = np.select([to_minus, (lower < 0) & (lowest >= 0)], [-np.inf, lowest], lower)
    derived.upper = np.select([to_plus, (upper > 1) & (highest <= 1)], [np.inf, highest], upper)
    derived.value = np.select([to_plus & to_minus, to_plus, to_minus, vanishing], [np.nan, np.inf, -np.inf, 0], value)
    derived.at_bound = alone | (rests & ~(direct <= _FLAT * derived.se))
    derived.se = np.where(alone, np.nan, derived.se)


def _derive(quantities: Quantities, populations: Int[np.ndarray, " rows"], level: float, limits: Limits) -> Derived:
    value, slopes = quantities.with_slopes(populations)
    undefined = ~np.isfinite(value) & np.isfinite(quantities.u[populations]).all(1)[:, None]
    parts = [
        (part, rows[populations], slopes[..., columns])
        for part, rows, columns in zip(quantities.parts, quantities.rows, quantities.columns, strict=True)
    ]

    def steps(scale: Table) -> Slopes:
        each = [
            along_the_ridge(part, rows, direction * scale[..., None], share * scale**2)
            for (part, rows, _), direction, share in zip(parts, along, variances, strict=True)
        ]
        return np.concatenate(each, axis=-1)

    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        variances, along = zip(
            *(_variances(part_slopes, part.covariance[rows]) for part, rows, part_slopes in parts), strict=True
        )
        variance = np.sum(variances, axis=0)
        se = np.sqrt(variance)
        arbitrary = np.any(
            [_arbitrary(part, rows, part_slopes, np.asarray(se)) for part, rows, part_slopes in parts], axis=0
        )
        value, se = np.where(arbitrary, np.nan, value), np.where(arbitrary | ~np.isfinite(value), np.nan, se)

        # Welch and Satterthwaite's degrees of freedom, for a sum of variances that are each estimated.
        noise = sum(
            (part_variance / variance) ** 2 / part.freedom[rows, None]
            for part_variance, (part, rows, _) in zip(variances, parts, strict=True)
        )
        reach = critical_values(level, 1 / np.nan_to_num(noise))
        if limits == "in range":
            lower, upper = _in_range(quantities, populations, value, se, [steps(-reach / se), steps(reach / se)])
        else:
            lower, upper = value - reach * se, value + reach * se
        derived = Derived(value, se, lower, upper, undefined, np.zeros_like(undefined))
        if any(part.heading is not None and part.heading[rows].any() for part, rows, _ in parts):
            _allow_for_bounds(derived, _effects(value, _at_bounds(quantities, populations, slopes, value, level)))
    return derived


def derive(
    fn: Callable[..., PyTree],
    parts: Sequence[Estimates],
    arguments: Sequence[int] = (0,),
    *,
    level: float = 0.95,
    limits: Limits = "symmetric",
) -> tuple[Quantities, Derived, np.ndarray]:
    """The quantities of every population, and the worst status of the fits that each population's rest on."""
    critical_value(level)
    with precision(parts[0].u.dtype):
        quantities = Quantities(fn, parts, arguments)
        keys, size = quantities.keys, quantities.size
        if limits == "in range" and size > _MOST_WITH_LIMITS:
            remark(
                "symmetric-limits",
                f"The limits of more than {_MOST_WITH_LIMITS:,} quantities are symmetric, and may leave their range.",
            )
            limits = "symmetric"
        per_population = size * max(quantities.u.shape[1], 2 * size * (limits == "in range"))
        slab, slabs = 1 << max(_MOST_NUMBERS // max(per_population, 1), 1).bit_length() - 1, []
        with progress_bar("Estimating", len(keys)) as done:
            for start in range(0, len(keys), slab):
                slabs.append(_derive(quantities, np.arange(start, min(start + slab, len(keys))), level, limits))
                done(len(slabs[-1].value))
    derived = Derived(*map(np.concatenate, zip(*(vars(one).values() for one in slabs), strict=True)))

    status = statuses.worst_of([part.status[rows] for part, rows in zip(parts, quantities.rows, strict=True)])
    if (lost := derived.undefined.any(1)).any():
        remark(
            "undefined",
            f"A quantity is NaN or infinite in {describe(keys, lost)}: it is not defined there, or a solver missed its "
            "tolerance. Call the function on `fit.model` to learn which.",
            keys.loc[lost],
        )
    if (
        lost := np.any((derived.se > 0) & (np.isnan(derived.lower) | np.isnan(derived.upper)), 1)
        & (status == statuses.CONVERGED)
    ).any():
        remark(
            "no-limit",
            f"A limit is NaN in {describe(keys, lost)}, where the function is NaN. Try `method='symmetric'`.",
            keys.loc[lost],
        )
    return quantities, derived, status


def delta_method(
    fn: Callable[..., PyTree], parts: Sequence[Estimates], arguments: Sequence[int], level: float, limits: Limits
) -> pd.DataFrame:
    """A row for each population and quantity."""
    quantities, derived, status = derive(fn, parts, arguments, level=level, limits=limits)
    numbers = {name: getattr(derived, name) for name in ("value", "se", "lower", "upper")}
    return tabulated(quantities, numbers, statuses_of(derived, status))


def statuses_of(derived: Derived, status: np.ndarray) -> np.ndarray:
    """Each quantity's, from each population's. Only what rests on a parameter at a bound is a `boundary`."""
    clear = (status == statuses.BOUNDARY)[:, None] & ~derived.at_bound & np.isfinite(derived.value)
    status = np.where(clear, statuses.CONVERGED, status[:, None])
    return np.where(derived.undefined & (status == statuses.CONVERGED), statuses.UNDEFINED, status).astype(object)


def tabulated(quantities: Quantities, numbers: dict[str, Table], status: np.ndarray) -> pd.DataFrame:
    """`status` has an entry for each population and quantity."""
    keys, shapes = quantities.keys, quantities.shapes
    statuses.remark_on_quantities(status, keys)
    sizes = [int(np.prod(shape)) for shape in shapes.values()]
    columns: dict[str, np.ndarray] = {}
    if "" not in shapes:
        columns["quantity"] = np.tile(np.repeat(list(shapes), sizes), len(keys))
    if any(shapes.values()):
        columns["element"] = np.tile(np.concatenate([np.arange(size) for size in sizes]), len(keys))
    columns |= {name: values.ravel() for name, values in numbers.items()}
    columns["status"] = status.ravel()
    if quantities.labels and "label" not in keys.columns:
        labels = [quantities.labels.get(name, [""] * size) for name, size in zip(shapes, sizes, strict=True)]
        columns["label"] = np.tile(np.concatenate(labels), len(keys))
    return keys.iloc[np.repeat(np.arange(len(keys)), quantities.size)].reset_index(drop=True).assign(**columns)
