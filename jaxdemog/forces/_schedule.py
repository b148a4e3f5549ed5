"""One population's observed rates along one clock, and the summaries from which laws find their starting values."""

from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._core.products import dot


class Schedule(eqx.Module):
    """Events and exposure by band of a clock. A cell with no exposure is absent."""

    lo: Float[Array, " cells"]
    hi: Float[Array, " cells"]
    events: Float[Array, " cells"]
    exposure: Float[Array, " cells"]

    @property
    def middle(self) -> Float[Array, " cells"]:
        return (self.lo + self.hi) / 2

    @property
    def mass(self) -> Float[Array, " cells"]:
        """Each cell's part of the area under the observed rates. Cells in the same band pool their exposure."""
        band = jnp.searchsorted(jnp.sort(self.lo), self.lo)
        pooled = jax.ops.segment_sum(self.exposure, band, len(band))[band]
        return self.events * (self.hi - self.lo) / jnp.where(pooled > 0, pooled, 1)

    def pooled(self) -> Self:
        """The same data with each band's events and exposure in the first of its cells."""
        order = jnp.argsort(self.lo)
        lo, hi = self.lo[order], self.hi[order]
        band = jnp.searchsorted(lo, lo)
        return type(self)(
            lo, hi, *(jax.ops.segment_sum(v[order], band, len(band)) for v in (self.events, self.exposure))
        )

    def where(self, keep: Bool[Array, " cells"]) -> Self:
        """The cells that are kept, or all of them if those hold no event."""
        keep = keep | (jnp.sum(self.events * keep) <= 0)
        return type(self)(self.lo, self.hi, self.events * keep, self.exposure * keep)

    def rate(self) -> Float[Array, ""]:
        """Events over exposure."""
        return self.events.sum() / self.exposure.sum()

    def span(self) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """From the start of the first band with events to the end of the last."""
        any_events = self.events > 0
        return jnp.min(jnp.where(any_events, self.lo, jnp.inf)), jnp.max(jnp.where(any_events, self.hi, -jnp.inf))

    def moments(self) -> tuple[Float[Array, ""], Float[Array, ""], Float[Array, ""]]:
        """The area under the observed rates, and its mean and standard deviation."""
        mass = self.mass
        total = mass.sum()
        mean = dot(mass, self.middle) / total
        squares = (self.middle - mean) ** 2 + (self.hi - self.lo) ** 2 / 12
        return total, mean, jnp.sqrt(dot(mass, squares) / total)

    def log_line(self) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """`a` and `b` of a exp(bx), by regressing the log rates on the clock with the events as weights."""
        any_events = self.events > 0
        log_rate = jnp.log(jnp.where(any_events, self.events, 1) / jnp.where(any_events, self.exposure, 1))
        weight = self.events / self.events.sum()
        centred = self.middle - dot(weight, self.middle)
        slope = dot(weight, centred * log_rate) / (dot(weight, centred**2) + 1e-6)
        return self.events.sum() / dot(self.exposure, jnp.exp(slope * self.middle)), slope
