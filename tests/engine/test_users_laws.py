"""Whatever a user's law does, and whatever mode JAX is in, a batch of any size fits. All data here are simulated."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxdemog as jd
from jaxdemog._engine.lanes import Lanes
from jaxdemog.forces import Constant, Function
from tests.engine.areas import areas, printed
from tests.helpers import simulated_counts

pytestmark = pytest.mark.slow


def checked(x, a, b):
    return a * jnp.exp(eqx.error_if(b, b < -5, "cannot happen") * (x - 50))


def solved(x, a, b, adjoint=diffrax.ForwardMode):
    term = diffrax.ODETerm(lambda t, y, _: 0 * y)
    level = diffrax.diffeqsolve(term, diffrax.Euler(), 0.0, 1.0, 1.0, a, max_steps=2, adjoint=adjoint()).ys[0]
    return level * jnp.exp(b * (x - 50))


def random(x, a, b):
    return a * jnp.exp(b * (x - 50)) + 0 * jax.random.normal(jax.random.key(b.astype(int)))


def deaths(populations):
    one = simulated_counts(lambda x: 0.005 * np.exp(0.1 * (x - 50)), np.arange(50, 90), 1e4)
    return pd.concat([one.assign(area=i) for i in range(populations)], ignore_index=True)


@pytest.mark.parametrize("fn", [checked, solved, random])
def test_a_step_that_lanes_do_not_know_is_left_to_vmap(fn):
    b = np.linspace(0.05, 0.12, 8)
    found = jax.jit(lambda b: Lanes(8, True, True).map(lambda b: fn(60.0, 0.01, b), (True,), b))(b)
    np.testing.assert_allclose(found, 0.01 * np.exp(10 * b))


@pytest.mark.parametrize("fn", [checked, solved])
def test_a_law_with_equinox_or_diffrax_in_a_large_batch(fn):
    table = jd.fit(Function(fn, {"a": 0.01, "b": 0.08}, positive=["a"]), deaths(100), "area").to_frame()
    assert set(table["status"]) == {"converged"}
    np.testing.assert_allclose(table["b"], 0.1, rtol=1e-6)


def test_a_law_with_reverse_mode_alone_is_refused_plainly():
    def backward(x, a, b):
        return solved(x, a, b, diffrax.RecursiveCheckpointAdjoint)

    with pytest.raises(jd.InputError, match=r"diffrax\.ForwardMode"):
        jd.fit(Function(backward, {"a": 0.01, "b": 0.08}, positive=["a"]), deaths(1))


def test_with_jit_disabled_a_law_runs_at_every_step():
    calls = []
    force = Function(lambda x, a: calls.append(x) or a + 0 * x, {"a": 10.0}, positive=["a"])
    with jax.disable_jit():
        fit = jd.fit(force, pd.DataFrame({"age": 20.0, "age_width": 1.0, "events": [50.0], "exposure": 1000.0}))
        assert jd.fit(Constant, areas(2), "area").estimate(lambda force: force(20.0))["se"].gt(0).all()
    assert fit.model.values["a"] == pytest.approx(0.05)
    assert sum(not isinstance(x, jax.core.Tracer) for x in calls) >= len(fit.history) > 3


def test_under_a_mesh():
    code = """
        import jax, jaxdemog as jd, numpy as np, pandas as pd
        counts = pd.DataFrame({"area": range(3), "events": 50.0, "exposure": 1000.0})
        for kind in (jax.sharding.AxisType.Explicit, jax.sharding.AxisType.Auto):
            with jax.set_mesh(jax.make_mesh((2,), ("x",), (kind,))):
                fit = jd.fit(jd.forces.Constant, counts, "area")
                print(fit.estimate(lambda force: 1 / force(20.0))["value"].mean())
                print(jd.measures.life_expectancy(jd.forces.Gompertz(1e-4, 0.1), 0.0))
    """
    found = printed(code, XLA_FLAGS="--xla_force_host_platform_device_count=2 --xla_backend_optimization_level=0")
    np.testing.assert_allclose(np.array(found, float), [20, 63.37875] * 2, rtol=1e-5)
