"""Combining forces, naming their parameters, and refusing what makes no sense."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdemog as jd
from jaxdemog import forces as F
from tests.helpers import hadwiger

LAW = F.Hadwiger(2.0, 28.0, 5.0)


def test_sums_and_products_read_several_clocks():
    force = 2 * LAW * F.Gompertz(1.0, -0.1).on("since_birth") + F.Constant(0.01)
    assert force.clocks == ("age", "since_birth")
    assert force(25.0, since_birth=3.0) == pytest.approx(2 * hadwiger(25, 2, 28, 5) * np.exp(-0.3) + 0.01)
    assert force.integral(0, 150, since_birth=3.0) == pytest.approx(4 * np.exp(-0.3) + 1.5)
    assert sum([LAW, LAW])(25.0) == pytest.approx((np.float64(2) * LAW)(25.0))


def test_names_reach_through_combinations():
    force = (LAW + LAW.replace(mean=33.0, sd=4.0)).share("*.sd").fix("hadwiger2.mean")
    assert force.parameters["hadwiger2.sd"] == 5
    assert force.replace(**{"hadwiger2.sd": 6.0}).parameters["hadwiger1.sd"] == 6
    assert repr(LAW) == "Hadwiger(tfr=2, mean=28, sd=5)"


def test_a_batch_puts_its_axes_first():
    batch = F.Hadwiger([1.0, 2.0], 28.0, [5.0, 6.0])
    np.testing.assert_allclose(batch([20.0, 25, 30])[1], hadwiger(np.array([20.0, 25, 30]), 2, 28, 6))
    np.testing.assert_allclose(batch.integral(0, 150), [1, 2])


def test_a_jump_can_be_differentiated():
    slope = jax.grad(lambda edge: F.Piecewise(jnp.stack([0.0, edge, 50.0]), [0.1, 0.3]).integral(10, 40))(20.0)
    assert slope == pytest.approx(0.1 - 0.3)


def test_sharp_forces_are_integrated_or_refused():
    assert F.Hadwiger(2.0, 27.3, 0.001).integral(0, 100) == pytest.approx(2)
    hidden = F.Function(lambda x: jnp.where(x < 20.3, 0.1, 0.3))
    with pytest.raises(jd.SolverError, match="breaks"):
        hidden.integral(0, 50)
    assert F.Function(hidden.fn, breaks=[20.3]).integral(0, 50) == pytest.approx(2.03 + 0.3 * 29.7)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: F.Constant(-0.1), "`rate` must be finite and at least 0"),
        (lambda: F.Hadwiger(2, 28, 0), "`sd` must be finite and above 0"),
        (lambda: F.Hadwiger(2, np.nan, 5), "`mean`"),
        (lambda: F.Hadwiger("two", 28, 5), "Expected a number"),
        (lambda: F.HadwigerMixture(1, 30, 3, 1, 25, 3), "`mean2` must be finite and at least 30"),
        (lambda: F.Piecewise([15, 20, 50], [0.1]), "3 edges need 2 `rates`"),
        (lambda: F.Piecewise([20, 15], [0.1]), "increasing"),
        (lambda: F.Piecewise([15, 20], [-0.1]), "`rates` must be"),
        (lambda: LAW.replace(sd=-1), "`sd` must be"),
        (lambda: F.Piecewise([15, 20], [0.1]).replace(rates=[0.1, 0.2]), r"of shape \(1,\)"),
        (lambda: LAW.fix("sigma"), "Choose from tfr, mean, sd"),
        (lambda: LAW.share("sd"), "two or more"),
        (lambda: LAW * -1, "at least 0"),
        (lambda: LAW + F.Makeham, "Give it values"),
        (lambda: LAW + np.exp, "Wrap it in `Function`"),
        (lambda: LAW.on("since_birth")(age=3.0), "reads since_birth"),
        (lambda: F.Hadwiger([1, 2], [25, 26, 27], 5)(20.0), "different sizes"),
        (lambda: F.Effects(ses=["a", "b"])(ses="c"), "no level 'c'"),
        (lambda: F.Effects(ses=["a"]), "two or more distinct levels"),
        (lambda: F.Function(np.exp, {"a": 1}, positive=["b"]), "`positive` names b"),
    ],
)
def test_bad_input_is_refused(make, message):
    with pytest.raises(jd.InputError, match=message):
        make()
