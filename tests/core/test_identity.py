"""One answer, everywhere, to whether a user's code has changed."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxdemog as jd
from jaxdemog._core.identity import digest_of
from jaxdemog._results.folders import code_of
from jaxdemog.forces import Constant, Function, Law, parameter

pytestmark = pytest.mark.slow

COUNTS = pd.DataFrame({"area": [1, 2], "age": 20.0, "age_width": 5.0, "events": [10.0, 20.0], "exposure": 100.0})
SETTINGS = {}


def scaled(x, rate):
    return SETTINGS["factor"] * rate + 0 * x


class Scaled(Law):
    rate: float = parameter(above=0.0)

    def hazard(self, x):
        return scaled(x, self.rate)

    def guesses(self, seen):
        return [{"rate": seen.rate()}]


@pytest.mark.parametrize(
    "force", [Function(scaled, {"rate": 0.1}, positive=["rate"]), Scaled(0.1)], ids=["function", "law"]
)
def test_a_variable_that_the_code_reads_may_change(force, tmp_path):
    for factor in (1.0, np.array(2.0)):
        SETTINGS["factor"] = factor
        assert force(20.0) == pytest.approx(0.1 * factor)
        assert jd.measures.survival(jd.Model({("alive", "dead"): force}), 0, 1) == pytest.approx(np.exp(-0.1 * factor))
        fit = jd.fit(force, COUNTS, "area")
        np.testing.assert_allclose(fit.to_frame()["rate"], np.array([0.1, 0.2]) / factor)
        np.testing.assert_allclose(fit.estimate(lambda f: f(20.0))["value"], [0.1, 0.2])

    jd.fit_in_parts(force, COUNTS, "area", tmp_path)
    jd.fit_in_parts(force, COUNTS, "area", tmp_path)
    SETTINGS["factor"] = 3.0
    with pytest.raises(jd.InputError, match="different code"):
        jd.fit_in_parts(force, COUNTS, "area", tmp_path)


def test_a_new_lambda_that_computes_the_same_is_not_compiled_again(compilations):
    counts = []
    for _ in range(2):
        Function(lambda x, a: a * jnp.sin(x), {"a": 0.5})(1.0)
        counts.append(len(compilations))
    assert 0 < counts[0] == counts[1]


def test_a_function_may_close_over_a_traced_value():
    assert jax.grad(lambda a: Function(lambda x: a**2 * x)(3.0))(2.0) == pytest.approx(12)


def test_digests_see_into_loops_and_large_constants():
    def digest(table, power):
        inner = jax.jit(lambda x: jax.lax.fori_loop(0, 3, lambda _, v: v**power, x) * table)
        return digest_of(inner, 1.0)

    table = np.arange(5000.0)
    assert digest(table, 2) == digest(table.copy(), 2)
    assert digest(table, 2) != digest(table, 3)
    assert digest(table, 2) != digest(np.where(table == 2500, 0, table), 2)


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("rows", [111, 257])
def test_an_array_that_is_edited_in_place(rows, x64):
    table = np.full(rows, 0.02)
    force = Function(lambda x: jnp.asarray(table)[jnp.clip(x, 0, 110).astype(int)])
    with jax.enable_x64(x64):
        for rate in (0.02, 0.01):
            table[:] = rate
            assert force(50.0) == pytest.approx(rate)
            assert jax.grad(lambda x: x * force(x))(50.0) == pytest.approx(rate)


def young(x):
    return SETTINGS["factor"] + 0 * x


def old(x):
    return 2 * SETTINGS["factor"] + 0 * x


def add_young(_, x):
    return x + young(x)


REMEMBERED_BY_JAX = {
    "piecewise": lambda x: jnp.piecewise(x, [x < 50], [young, old]),
    "jit": jax.jit(old),
    "checkpoint": jax.checkpoint(old),
    "cond": lambda x: jax.lax.cond(x.sum() < 50, young, old, x),
    "loop": lambda x: jax.lax.fori_loop(0, 2, add_young, 0 * x),
}


@pytest.mark.parametrize("fn", REMEMBERED_BY_JAX.values(), ids=REMEMBERED_BY_JAX)
def test_a_variable_inside_code_that_jax_remembers(fn, tmp_path):
    for SETTINGS["factor"] in (1.0, 3.0, 1.0):
        np.testing.assert_allclose(Function(fn)([60.0, 61.0]), 2 * SETTINGS["factor"])
    force = Function(lambda x, a: a * fn(x), {"a": 0.1}, positive=["a"])
    code = code_of(force)
    assert code_of(force) == code
    SETTINGS["factor"] = 2.0
    assert code_of(force) != code


def test_the_measure_of_a_sensitivity_may_change():
    def measure(force):
        return SETTINGS["factor"] * force.rate

    for SETTINGS["factor"] in (1.0, 2.0):
        assert jd.reproduction.sensitivity(measure, Constant(0.1)).derivatives[0]["rate"] == SETTINGS["factor"]
