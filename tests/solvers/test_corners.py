"""Corners of the solvers, each against a closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdemog as jd
from jaxdemog import measures, reproduction
from jaxdemog.forces import Constant, Effects, Gompertz, Piecewise


def life(force):
    return jd.Model({("alive", "dead"): force})


def test_a_member_that_takes_fewer_steps_than_its_neighbour_has_its_gradient():
    def survivors(rate):
        force = Constant(rate) * Piecewise([0, 22, 50], [1, 0.5])
        return measures.survival(life(force), 20.0, np.array([25.0, 30.0])).sum()

    rates, years = np.array([0.01, 3.0]), np.array([3.5, 6.0])
    exact = -(years * np.exp(-rates[:, None] * years)).sum(1)
    np.testing.assert_allclose(jax.jit(jax.grad(survivors))(jnp.array(rates)), exact, rtol=1e-5, atol=1e-6)


def test_a_short_factor_of_one_term_ends_with_a_remark():
    force = Gompertz(5e-5, 0.09) * Piecewise([2000, 2003, 2006], [1.0, 0.9]).on("year") + 1e-9
    with pytest.warns(jd.Remark, match="ends at year 2006, and is taken to be zero"):
        measures.survival(life(force), 60.0, 90.0, cohort=1940.0)


def test_a_hazard_of_working_ages_goes_on_with_a_remark():
    with pytest.warns(jd.Remark, match="ends at age 65, and its last rate is taken to go on"):
        measures.survival(life(Gompertz(5e-5, 0.09) + Piecewise([15, 65], [0.005])), 60.0, 90.0)


def test_death_restarts_no_duration():
    assert measures.duration_probabilities(life(0.1), 20.0, 30.0, status_within=5.0, alive=False) == 0


@pytest.mark.parametrize(("within", "since"), [(4.1, 0.1), (4.3, 0.3)])
def test_a_duration_that_reaches_its_limit_exactly_is_within_it(within, since):
    model = jd.models.parity([0.2, 0.2], 0.1)
    found = measures.duration_probabilities(model, 20.0, 24.0, birth_within=within, parity=1, since_birth=since)
    np.testing.assert_allclose(found, np.exp(-0.4), rtol=1e-5)


def test_a_covariate_may_not_stand_in_for_a_clock_that_a_measure_reads():
    with pytest.raises(jd.InputError, match="`age_at_status` is a clock"):
        life(Constant(0.1) * Effects(age_at_status=0.02) * Piecewise([0, 1, np.inf], [1.0, 2.0]).on("since_status"))

    def survival(model):
        return measures.survival(model, 20.0, 40.0, covariates={"age": 20.0})

    model = life(Constant(0.01) * Effects(age=0.01))
    with pytest.raises(jd.InputError, match="entry_age"):
        reproduction.sensitivity(survival, model, ages=[20, 30, 40])
    with pytest.raises(jd.InputError, match="entry_age"):
        jd.decompose(survival, model, model, ages=[20, 30, 40])


def test_a_sensitivity_is_of_the_measure_itself_where_a_table_ends_early():
    found = reproduction.sensitivity(measures.life_expectancy, Piecewise([0, 15, 45], [0.01, 0.02]), ages=[0, 15, 45])
    np.testing.assert_allclose(found.value, -np.expm1(-0.15) / 0.01 + np.exp(-0.15) / 0.02, rtol=1e-5)
