"""Populations along the last axis give what each gives alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxdemog._engine import batches, lanes, logarithms
from jaxdemog._engine.lanes import Lanes
from jaxdemog._inference.covariance import examine
from jaxdemog._inference.scoring import Scoring
from jaxdemog._jobs.fitting import setup
from jaxdemog.forces._law import laws
from tests.engine.areas import areas

pytestmark = pytest.mark.main_job

LANES = 8


def medley(x, shared):
    """Each kind of step that has a rule, and some that have none."""
    return {
        "by element": jnp.where(x > 0, jnp.log(x), jnp.log1p(x**2)) * shared + x[0, 0],
        "sums": (x.sum(0), x.sum(1), x.max(), x.min(1), (x > 0).all(0), (x > 2).any(1), x[:0].sum(0)),
        "products": (x @ x.T, shared @ x.T, jnp.einsum("ij,ij->i", x, shared), jnp.tile(x, 9) @ jnp.tile(x, (9, 9)).T),
        "moved": (x.T.reshape(-1)[::3], jnp.pad(x, 1), jnp.vstack([x, shared]), x[::-1], x[np.array([2, 0]), 1:]),
        "chosen": (
            jnp.argmax(x, 1),
            x.ravel()[jnp.argmin(x)],
            jnp.cumsum(x, 1),
            jnp.sort(x[0]),
            jnp.diagonal(x[:, :3]),
        ),
        "loop": jax.lax.scan(lambda so_far, row: (so_far + row, so_far), shared[0], x),
        "search": jax.lax.while_loop(lambda s: s[0].max() < 9, lambda s: (abs(s[0]) * 1.5, s[1] + 1), (x[0], 0)),
        "slope": jax.grad(lambda x: jax.nn.softplus(x).prod())(x),
        "same for all": shared.sum(),
    }


def compare(found, alone, **tolerance):
    wanted = jax.tree.map(lambda *own: np.stack(own, -1), *alone)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, **tolerance), found, wanted)


@pytest.mark.parametrize("on_cpu", [True, False])
def test_every_rule(on_cpu):
    rng = np.random.default_rng(0)
    x, shared = rng.normal(size=(3, 53, LANES)), rng.normal(size=(3, 53))
    found = jax.jit(lambda *own: Lanes(LANES, on_cpu, True).map(medley, (True, False), *own))(x, shared)
    assert lanes._is_known(jax.make_jaxpr(medley)(x[..., 0], shared).jaxpr)
    compare(found, [jax.jit(medley)(x[..., i], shared) for i in range(LANES)], rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize("name", ["gamma", "schmertmann", "coale-trussell", "spline", "heligman-pollard"])
def test_a_law_and_its_derivatives(name):
    objective = setup.set_up(laws()[name], areas(LANES), ["area"]).objective
    varies = jax.tree.map(lambda leaf: len(leaf) > 1, objective)
    last = jax.tree.map(lambda leaf: np.moveaxis(leaf, 0, -1) if len(leaf) > 1 else leaf[0], objective)

    def first_step(objective):
        return objective.local(objective.starts(True)[0])

    found = jax.jit(lambda own: Lanes(LANES, True, True).map(first_step, (varies,), own))(last)
    alone = [jax.jit(first_step)(batches.single(batches.take(objective, np.array([i])))) for i in range(LANES)]
    compare(found, alone, rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("name", [name for name, law in laws().items() if law.__module__.startswith("jaxdemog")])
@pytest.mark.remarks("total-as-standard")
def test_no_law_of_the_library_is_left_to_vmap(name):
    def search(objective):
        u, optimiser = objective.starts(True)[0], Scoring(9)
        return optimiser.advance(objective, optimiser.begin(u)), examine(objective, u, 0 * u, "sandwich")

    objective = batches.single(setup.set_up(laws()[name], areas(2), ["area"]).objective)
    assert lanes._is_known(jax.make_jaxpr(search)(objective).jaxpr)


@given(st.lists(st.floats(allow_subnormal=False) | st.floats(-1, 2, allow_subnormal=False), min_size=50, max_size=50))
def test_logarithms_are_numpys_to_rounding(values):
    x = np.array([*values, 0.0, 1.0, -1.0, np.inf, np.nan])
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(logarithms.log(x), np.log(x), rtol=1e-15)
        np.testing.assert_allclose(logarithms.log1p(x), np.log1p(x), rtol=1e-15, atol=1e-307)
