"""What is reported of the people in one year."""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._core.products import dot

People = Float[Array, "sexes ages draws"]
Columns = Mapping[str, Array]
Age = Int[Array | np.ndarray, ""]

SHARES = "under_15", "from_65", "median_age", "old_age_ratio"  # which cannot be added up
STOCKS = "population", "women", "men", *SHARES
FLOWS = "births", "deaths", "net_migrants", "moves_in", "moves_out"
FIVE = 5

_CHILDHOOD, _OLD_AGE, _DECADE = 15, 65, 10


def gathered(people: Float[Array, "... ages draws"], open_age: Age) -> Float[Array, "... ages draws"]:
    """With all those of the open group at its first age. The older ages mean nothing."""
    ages = np.arange(people.shape[-2])
    oldest = dot((ages >= open_age).astype(people.dtype), people)
    return jnp.where(ages[:, None] == open_age, oldest[..., None, :], people)


def _median_age(people: Float[Array, "ages draws"]) -> Float[Array, " draws"]:
    """The people of each age are spread evenly over it. Finding the decade first spares a running sum over all ages."""
    decades = -(-len(people) // _DECADE)
    before = dot((np.arange(len(people)) < _DECADE * np.arange(decades + 1)[:, None]).astype(people.dtype), people)
    decade = jnp.sum(before[1:-1] < before[-1] / 2, axis=0)
    lacking = before[-1] / 2 - jnp.take_along_axis(before, decade[None], 0)[0]
    median = (_DECADE * decade).astype(people.dtype)
    for some in jnp.take_along_axis(people, _DECADE * decade + np.arange(_DECADE)[:, None], 0, fill_value=0):
        median += jnp.where(lacking >= some, lacking > 0, jnp.maximum(lacking, 0) / jnp.where(some > 0, some, 1))
        lacking -= some
    return jnp.where(before[-1] > 0, median, np.nan)


def age_structure(people: Float[Array, "ages draws"], open_age: Age) -> Columns:
    """What would need the ages within the open group is NaN."""
    groups = np.digitize(np.arange(len(people)), [_CHILDHOOD, _OLD_AGE]) == np.arange(3)[:, None]
    young, working, old = dot(groups.astype(people.dtype), people)
    total, median = young + working + old, _median_age(people)
    return {
        "under_15": jnp.where(open_age >= _CHILDHOOD, young / total, np.nan),
        "from_65": jnp.where(open_age >= _OLD_AGE, old / total, np.nan),
        "median_age": jnp.where(median <= open_age, median, np.nan),
        "old_age_ratio": jnp.where(open_age >= _OLD_AGE, old / working, np.nan),
    }


def stocks(people: People, open_age: Age) -> Columns:
    """The summaries, the `count` of each sex and age as it is reported, all `people`, and `both_sexes` by age and
    `in_fives`."""
    sexes, ages, draws = people.shape
    heads = dot(np.eye(sexes, dtype=people.dtype).repeat(ages, axis=1), people.reshape(-1, draws))
    both = sum(people[1:], people[0])
    men = heads[1] if len(heads) > 1 else jnp.full_like(heads[0], np.nan)
    sizes = {"population": heads.sum(0), "women": heads[0], "men": men}
    fives = dot(np.eye(-(-ages // FIVE), dtype=people.dtype).repeat(FIVE, axis=1)[:, :ages], both)
    by_age = {"count": gathered(people, open_age), "people": people, "both_sexes": both, "in_fives": fives}
    return sizes | dict(age_structure(both, open_age)) | by_age
