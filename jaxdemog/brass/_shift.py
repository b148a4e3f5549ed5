"""The moments of a rate λ = shift + gamma(k, a), from which the chances of births follow.

With M_n(t) = E[λ^n exp(-λt)], the chance of n births in the time t is t^n M_n(t) / n!, and the women who have them have
the mean rate M_{n+1}(t) / M_n(t). Call that shift + e_n. Integration by parts gives

    e_0 = k / (a + t),    e_{n+1} = e_0 (1 + (n + 1) e_n / (k (shift + e_n))).

This sums the mixture of n + 1 shifted gammas in n steps. Nothing is subtracted, so no digits cancel, and it is smooth
where the shift or 1/k is 0.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._core.derivatives import with_rule
from .._core.products import dot

# Each past birth is a step of a loop that cannot be interrupted, so a stray value must not set its length.
MOST_BIRTHS = 1000

_State: TypeAlias = tuple[Float[Array, ""], Float[Array, ""]]  # e_n and log(M_n / M_0)
_Loop: TypeAlias = Callable[[Float[Array, " inputs"], Int[Array, ""]], Array]


def _with_reverse_mode(loop: _Loop) -> _Loop:
    """`loop` with derivatives of any order in both modes, though its length be traced.

    JAX can differentiate such a loop only forwards. It has few inputs, so take its whole Jacobian that way.
    """

    def derivative(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
        jacobian = _with_reverse_mode(jax.jacfwd(loop))(*primals)
        return wrapped(*primals), dot(jacobian, tangents[0])

    wrapped = with_rule(loop, derivative)
    return wrapped


class Childless(NamedTuple):
    """The rates of the women who have had no birth in some time t: shift + gamma(k, a + t)."""

    rate: Float[Array, ""]  # of the gamma part, e_0
    heterogeneity: Float[Array, ""]
    shift: Float[Array, ""]

    def _step(self, n: Int[Array, ""], state: _State) -> _State:
        """From n births to n + 1."""
        excess, log_moment = state
        mean = self.shift + excess
        following = self.rate * (1 + self.heterogeneity * (n + 1) * (excess / mean))
        return following, log_moment + jnp.log(mean)

    def after(self, births: Int[Array, ""]) -> _State:
        """e_n and log(M_n / M_0), where n is `births`."""
        excess, log_moment = _recurrence(jnp.stack(self), births)
        return excess, log_moment

    def log_moments(self, births: Int[Array, ""], count: int) -> Float[Array, " count"]:
        """log(M_n / M_0) for `count` values of n, from `births` up."""

        def record(state: _State, n: Array) -> tuple[_State, Array]:
            _, log_moment = state
            return self._step(n, state), log_moment

        _, log_moments = jax.lax.scan(record, self.after(births), births + jnp.arange(count))
        return log_moments


@_with_reverse_mode
def _recurrence(inputs: Float[Array, " 3"], births: Int[Array, ""]) -> Float[Array, " 2"]:
    women = Childless(*inputs)
    start = women.rate, jnp.zeros_like(women.rate)
    return jnp.stack(jax.lax.fori_loop(0, births, women._step, start))
