"""The model's parameters, its clocks and starts, and its refusals."""

import numpy as np
import pytest

import jaxdemog as jd
from jaxdemog import conception
from jaxdemog.conception import Conception
from jaxdemog.forces import Constant, Piecewise
from tests.conception import exact

MODEL = Conception(Constant(2.4), Constant(0.25), 4 / 12, 9 / 12, 6 / 12)


def test_a_list_is_by_parity_and_an_array_is_a_batch():
    model = Conception([2.4, Constant(2.0)], 0.25, np.array([0.3, 0.4, 0.5]), 0.75, [0.4, 0.6])
    assert list(model.parameters) == [
        *("after_loss", "gestation", "postpartum_0", "postpartum_1"),
        *("fecundability_0.rate", "fecundability_1.rate", "fetal_loss.rate"),
    ]
    assert model.share("postpartum*").replace(postpartum_0=0.1).postpartum == (0.1, 0.1)


def test_cohorts_by_year_of_marriage():
    """Fecundability halves in 1900. With no losses, childlessness follows from its integral to a gestation ago."""
    model = Conception(Piecewise([1800, 1900, 2000], [2.0, 1.0]).on("year"), 0.0, 0.0, 0.75, 0.5, parities=1)
    mean, covariance = conception.cohort(model, [20.0, 21.0], [20.5, 23.0], [100, 50], year=[1890, 1899.5])
    childless = np.exp(-np.array([[2 * 2.25, 2 * 1.25], [1 + 1.75, 1 + 0.75]]))
    np.testing.assert_allclose(mean[..., 0], np.c_[[100, 100], childless @ [100, 50]], atol=1e-6)
    np.testing.assert_allclose(covariance[:, 1, 0, 1], -childless * (1 - childless) @ [100, 50], atol=1e-6)


def test_transition_probabilities_from_every_state():
    model = Conception(1.5, 0.25, 1 / 3, 0.75, 0.5, mortality=0.1, parities=2)
    matrix = np.asarray(jd.transition_probabilities(model, 20.0, 23.0))
    _, first, second = exact.attainment(3.0, 1.5, 0.25, 1 / 3, 0.75, 0.5, 2)[0]
    living = [[1 - first, first - second, second], [0, 1 - first, first], [0, 0, 1]]
    np.testing.assert_allclose(matrix[:3, :3], np.exp(-0.3) * np.array(living), atol=1e-8)
    np.testing.assert_allclose(matrix[3:], np.eye(6)[3:])
    np.testing.assert_allclose(matrix.sum(1), 1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Conception(2.4, 25, 0.3, 0.75, 0.5), "`fetal_loss` is a probability"),
        (lambda: Conception(2.4, 0.25, [0.3, -1], 0.75, 0.5), "`after_loss_1` must be finite and at least 0"),
        (lambda: Conception(2.4, 0.25, 0.3, Constant(0.75), 0.5), "`gestation` must be a number of years"),
        (lambda: Conception([], 0.25, 0.3, 0.75, 0.5), "empty list"),
        (lambda: Conception(Piecewise([0, 9], [1]).on("since_birth"), 0.25, 0.3, 0.75, 0.5), "reads since_birth"),
        (lambda: Conception(2.4, 0.25, 0.3, 0.75, 0.5, mortality=[0.1, 0.2]), "same at all parities"),
        (lambda: conception.waiting(Constant(2.4), 20.0, 21.0), "Expected a `jaxdemog.conception.Conception`"),
        (lambda: conception.waiting(MODEL, 20.0, [19.0, 21.0]), "none below the starting age"),
        (lambda: conception.waiting(MODEL, 20.0, 21.0, parity=26), "no state with parity 26"),
        (lambda: conception.waiting(MODEL, 20.0, 21.0, tolerence=1), "Unknown keyword"),
        (lambda: conception.susceptible(MODEL, 20.0, 21.0, by="order"), "`by` must be"),
        (lambda: conception.fetal_losses(MODEL, 20.0, 21.0, as_published=True), "prints only h"),
        (lambda: conception.truncation_factor(MODEL, 20.0, 46.0, 45.0), "at most `end`"),
        (lambda: conception.parity_transitions(MODEL, 20.0, 21.0, 2.0), "shortest time between two births"),
        (lambda: conception.cohort(MODEL, [20, 21], [25], [1, 2, 3]), "one for each age"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(jd.InputError, match=message):
        call()
