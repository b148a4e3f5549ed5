"""Moves between the areas of a projection."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

MOST_MOVES = 5.0  # a year, for one person. Beyond that the series below would lose its digits


class Moves(eqx.Module):
    rates: Float[Array | np.ndarray, "periods sexes groups origins destinations"]
    period: Int[Array | np.ndarray, " years"]
    group: Int[Array | np.ndarray, " ages"]
    terms: int = eqx.field(static=True)

    @staticmethod
    def terms_for(most_moves: float) -> int:
        """Enough for the precision of float64."""
        return int(12 + 4 * np.ceil(most_moves))

    def half_year(
        self, people: Float[Array, "areas sexes ages draws"], year: Int[Array, ""]
    ) -> tuple[Array, dict[str, Float[Array, "areas draws"]]]:
        """The people after half a year of nothing but moves. Some move twice, and all who leave an area reach one."""
        rates = jnp.asarray(self.rates)[jnp.asarray(self.period)[year]][:, self.group]
        leaving = jnp.moveaxis(rates.sum(-1), -1, 0)[..., None]

        def arriving(lived: Array) -> Array:
            return jnp.einsum("osaj,saod->dsaj", lived, rates, precision="highest")

        def add_term(done: Array, lived: Array) -> Array:
            """Horner's rule for the years lived in each area, which are the integral of a matrix exponential."""
            return (people + (arriving(lived) - leaving * lived) / (self.terms + 1 - done).astype(people.dtype)) / 2

        lived = jax.lax.fori_loop(0, self.terms, add_term, people / 2)
        moves = {"moves_in": arriving(lived), "moves_out": leaving * lived}
        later = people + moves["moves_in"] - moves["moves_out"]
        return later, {name: counts.sum((1, 2)) for name, counts in moves.items()}
