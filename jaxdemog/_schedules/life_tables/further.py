"""What a life table is asked for besides its own columns: healthy years, causes of death, and other measures."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float, Int

from ...measures._tabulated import Rates
from ..closing import ENOUGH_DEATHS, Closing
from ..grid import Cells, Grid, Groups
from .lifespans import Lifespans
from .rates import ByAge, Closed, Layout, Mortality, Shares, groups_of, with_errors

OF_RATES_ALONE = "disparity", "median_age", "modal_age"


class Further(NamedTuple):
    """Arrays by age are for the groups of the user's table."""

    ill: tuple[Cells, Cells, Groups] | None = None  # the shares, their variances, and the first group of each sample
    causes: Float[np.ndarray | Array, "*batch 1+causes ages"] | None = None  # all the deaths, and then each cause's
    forecast: Float[np.ndarray | Array, "*batch ages ages"] | None = None  # the covariance of errors in the log rates
    until: Cells | None = None
    interest: Cells | None = None


def sources_of(grid: Grid, layout: Layout) -> Int[Array, " ages"]:
    """Beyond a population's last group, that one's figures go on."""
    return jnp.asarray(layout.sources)[jnp.minimum(np.arange(len(layout.sources)), grid.last)]


def with_forecast(rates: Rates, covariance: Array, sources: Int[Array, " ages"]) -> Rates:
    """Its errors are as those of further parameters."""
    slopes = (np.arange(len(covariance))[:, None] == sources[None]) * jnp.nan_to_num(rates.values)[None]
    return rates._replace(
        slopes=jnp.vstack([rates.slopes, slopes]),
        overlaps=jnp.vstack([rates.overlaps, 0 * slopes]),
        covariance=block_diag(rates.covariance, covariance),
    )


def shares_of_causes(
    deaths: Float[Array, "1+causes groups"], grid: Grid, law: Closing, sources: Int[Array, " ages"]
) -> tuple[Shares, Int[Array, " ages"]]:
    """With a first axis over the causes; and the place among them for each age.

    The oldest ages, whose rates are a law's, have the mix of all their deaths. So has any age with none.
    """
    group, by_law = np.arange(deaths.shape[1]), law.replaces <= np.arange(len(sources))
    enough = jnp.sum(jnp.cumsum(deaths[0, ::-1]) >= ENOUGH_DEATHS) - 1
    old = group >= jnp.minimum(sources[jnp.argmax(by_law)], enough)
    pooled = jnp.stack([jnp.sum(deaths * old[None], 1), deaths.sum(1)], 1)
    places = jnp.where(by_law, len(group), jnp.where(deaths[0, sources] > 0, sources, len(group) + 1))
    deaths = jnp.hstack([deaths, pooled])
    total = jnp.where(deaths[:1] > 0, deaths[:1], 1)
    shares = deaths[1:] / total
    return Shares(shares, jnp.maximum(shares * (1 - shares), 0) / total * grid.counted), places


def further_columns(grid: Grid, law: Closing, further: Further, table: Closed, layout: Layout) -> dict[str, Array]:
    """Each with its `NAME_se`. Those of the causes have a first axis over them."""
    spans, sources = Lifespans(np.array(layout.edges), table.is_level), sources_of(grid, layout)
    mortality = Mortality(table.rates, *groups_of(table, layout))
    measures: dict[str, Callable[..., ByAge]] = {
        name: getattr(spans, name) for name in layout.columns if name in OF_RATES_ALONE
    }
    if further.until is not None:
        measures["temporary_ex"] = functools.partial(spans.temporary_ex, until=jnp.asarray(further.until))
    if further.interest is not None:
        measures["annuity"] = functools.partial(spans.annuity, interest=jnp.asarray(further.interest))
        measures["continuous_annuity"] = functools.partial(
            spans.continuous_annuity, interest=jnp.asarray(further.interest)
        )
    found, columns = {name: with_errors(measure, mortality) for name, measure in measures.items()}, {}
    if further.ill is not None:
        ill, variances, sample = map(jnp.asarray, further.ill)
        found["healthy_ex"] = with_errors(
            lambda groups, ill: spans.healthy_ex(groups, ill[sample[sources]]), mortality, Shares(ill, variances)
        )
    if further.causes is not None:
        shares, places = shares_of_causes(jnp.asarray(further.causes), grid, law, sources)

        def of_cause(shares: Shares) -> tuple[ByAge, ByAge]:
            return with_errors(lambda groups, some: spans.chance_of_cause(groups, some[places]), mortality, shares)

        found["share"] = jax.vmap(of_cause)(shares)
        columns["of_deaths"] = jnp.where(table.ends[None], found["share"][0], shares.value[:, places])
    for name, (value, se) in found.items():
        columns |= {name: value, f"{name}_se": se}
    return {name: jnp.broadcast_to(values, (*values.shape[:-1], len(sources))) for name, values in columns.items()}
