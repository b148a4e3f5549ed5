"""The identities of Hoem's two papers of 1969, by their equation numbers."""

import jax
import numpy as np
import pytest
from scipy.integrate import quad

import jaxdemog as jd
from jaxdemog import measures as M
from jaxdemog.forces import CoaleMcNeil, Constant, Gompertz, Hadwiger
from tests.helpers import central_difference, hadwiger, solve_reference

pytestmark = pytest.mark.slow

PHI = [(2.5, 25.0, 5.0), (2.0, 28.0, 5.0), (1.0, 31.0, 5.0)]
MU, GAMMA = [0.002, 0.004, 0.01, 0.02], [0.003, 0.002, 0.004]
TWO = jd.models.parity([Hadwiger(*law) for law in PHI], list(map(Constant, MU)), list(map(Constant, GAMMA)))


def close(actual, expected, atol=1e-6):
    np.testing.assert_allclose(actual, expected, atol=atol, rtol=0)


def reference(x, y, start=0):
    """P, Q, the years lived at each parity, and the births of each order with the sums of their ages, by SciPy."""

    def derivative(age, state):
        p = state[:4]
        lives, dies = p[:3] * [hadwiger(age, *law) for law in PHI], p[:3] * GAMMA
        dp = np.append(0, lives) - np.append(lives + dies, 0) - p * MU
        return np.concatenate([dp, p * MU + np.append(0, dies), p, lives + dies, age * (lives + dies)])

    return np.split(solve_reference(derivative, np.eye(18)[start], x, y), [4, 8, 12, 15])


@pytest.mark.parametrize(("x", "start"), [(0.0, 0), (27.5, 1)])
def test_every_measure_of_model_two(x, start):
    p, q, years, births, ages = reference(x, 50, start)
    close(M.parity_distribution(TWO, x, 50, alive=True, parity=start), p)
    close(M.parity_distribution(TWO, x, 50, alive=False, parity=start), q)
    close(pi := M.parity_distribution(TWO, x, 50, parity=start), p + q)
    close(M.survival(TWO, x, 50, parity=start), p.sum())
    close(M.time_spent(TWO, x, 50, by="parity", parity=start), years)
    close(M.expected_births(TWO, x, 50, by="order", parity=start), births)
    close((alpha := M.parity_attainment(TWO, x, 50, parity=start))[start + 1 :], births[start:])  # (4.5)
    close(M.expected_births(TWO, x, 50, parity=start), alpha[start + 1 :].sum())  # (4.7)
    close(M.expected_births(TWO, x, 50, parity=start), pi @ (np.arange(4) - start))
    close(M.parity_progression(TWO, x, 50, parity=start), (1 - pi / alpha)[:3])  # (4.10)
    close(M.mean_age_at_birth(TWO, x, 50, parity=start), ages.sum() / births.sum())  # (7.2)
    by_order = M.mean_age_at_birth(TWO, x, 50, by="order", parity=start)
    close(by_order[start:], ages[start:] / births[start:])  # (7.1)
    assert np.isnan(by_order[:start]).all()


@pytest.mark.parametrize("model", [TWO, TWO.purged(45.0)], ids=["net", "purged"])
def test_chapman_kolmogorov(model):
    """(4.2), which holds for purged probabilities too, on either side of the purging age."""
    first, second, whole = (
        jd.transition_probabilities(model, x, y) for x, y in [(15.0, 28.0), (28.0, 60.0), (15.0, 60.0)]
    )
    close(first @ second, whole)
    close(whole.sum(1), 1)


def test_whelptons_fallacy():
    """§5.B: the sum of the first-birth rates is not the share who have a first birth."""
    total = float(TWO.forces["fertility_0"].integral(0, 50))
    assert total > 1
    close(M.parity_progression(TWO.gross(), 0, 50)[0], 1 - np.exp(-total))


def test_averaged_forces():
    """(4.12) and (5.2). Averaging makes fertility depend on mortality."""
    p = reference(0, 30)[0]
    close(net := M.average_force(TWO, 0, 30.0), p[:3] @ [hadwiger(30, *law) for law in PHI] / p.sum())
    gross = M.average_force(TWO.gross(), 0, 30.0)
    close(gross, central_difference(lambda y: M.expected_births(TWO.gross(), 0, y, tolerance=1e-11), 30.0))
    assert abs(net - gross) > 5e-4


def test_purged_probabilities_and_forces():
    """(6.1), against the ordinary probabilities and against (6.6); (6.2); and §6.G past the purging age."""
    purged, onward = TWO.purged(50.0), np.array([reference(30, 50, m)[0].sum() for m in range(4)])
    starred = reference(20, 30)[0] * onward / reference(20, 50)[0].sum()
    close(M.parity_distribution(purged, 20, 30), starred)

    nodes, weights = np.polynomial.legendre.leggauss(16)
    forces = M.transition_forces(purged, np.append(25 + 5 * nodes, 30))
    close(np.exp(-5 * weights @ forces[:-1, 0, 1]), starred[0])
    close(np.diagonal(forces[-1], 1)[:3], np.array([hadwiger(30, *law) for law in PHI]) * onward[1:] / onward[:-1])
    assert not forces[:, :, 4:].any()

    at_30 = reference(0, 30)[0]
    later = sum(share * sum(reference(30, 50, m)[:2]) for m, share in enumerate(at_30 / at_30.sum()))
    close(M.parity_distribution(TWO.purged(30.0), 0, 50), later)
    close(M.expected_births(TWO.purged(30.0), 0, 50), later @ np.arange(4))


def test_purged_is_gross_only_if_mortality_ignores_parity():
    """§6.D, where childbirth mortality must vanish as well."""
    level = jd.models.parity([Hadwiger(*law) for law in PHI], [Constant(0.01)] * 4, [Constant(0.0)] * 3)
    gross = M.expected_births(TWO.gross(), 0, 50)
    close(M.expected_births(level.purged(50.0), 0, 50), gross)
    assert M.expected_births(level.replace(**{"childbirth_mortality_*": 0.003}).purged(50.0), 0, 50) > gross + 1e-3
    assert M.expected_births(TWO.purged(50.0), 0, 50) < gross - 0.01


def test_gradient_of_a_purged_measure():
    def births(rate):
        return M.expected_births(TWO.replace(**{"mortality_1.rate": rate}).purged(45.0), 0, 40, tolerance=1e-10)

    assert jax.grad(births)(0.01) == pytest.approx(central_difference(births, 0.01, 1e-5), rel=1e-5)


def test_causes_can_be_switched_off():
    split = jd.models.parity([Constant(0.1)], {"disease": Constant(0.01), "emigration": Constant(0.03)}, Constant(0.02))

    def first_births(model, leaving, bearing):
        close(M.expected_births(model, 0, 10), bearing / leaving * (1 - np.exp(-10 * leaving)))

    first_births(split, 0.16, 0.12)
    first_births(split.without("emigration"), 0.13, 0.12)
    first_births(split.semi_partial(), 0.12, 0.12)  # §5.D
    close(M.expected_events(split, 0, 10, "emigration"), 3 * M.expected_events(split, 0, 10, "disease"))


def three(single, married):
    nuptiality = {("single", "married"): CoaleMcNeil(0.9, 24.0, 5.0), ("married", "single"): Constant(0.02)}
    fertility = {"single": single, "married": married}
    return jd.models.marital(fertility, nuptiality, list(map(Constant, MU)), list(map(Constant, GAMMA)))


def test_model_three():
    married = [Hadwiger(*law) for law in PHI]
    model = three([law.replace(tfr=0.3) for law in married], married)
    by_status = M.expected_births(model, 0, 50, by="status")
    close(by_status.sum(), M.parity_distribution(model, 0, 50) @ np.arange(4))  # (8.1) against (8.2)
    states = M.state_probabilities(model, 0, 50).reshape(2, 2, 4).sum(0)
    assert np.all(abs(by_status - states @ np.arange(4)) > 0.05)  # the warning that follows (8.2)

    at_30 = M.state_probabilities(model, 0, 30)[:8].reshape(2, 4)[:, :3]
    rates = np.array([[hadwiger(30, 0.3, *law[1:]) for law in PHI], [hadwiger(30, *law) for law in PHI]])
    close(M.average_force(model, 0, 30.0, by="parity")[:3], (at_30 * rates).sum(0) / at_30.sum(0))  # (8.4)
    close(M.parity_distribution(three(married, married), 0, 50), M.parity_distribution(TWO, 0, 50))


def test_model_two_reduces_to_model_one():
    law, mu = Hadwiger(3.0, 28.0, 6.0), Gompertz(1e-3, 0.06)
    net = quad(lambda x: hadwiger(x, 3, 28, 6) * np.exp(-1e-3 / 0.06 * np.expm1(0.06 * x)), 0, 50)[0]  # (3.1)
    close(M.expected_births(jd.models.parity([law, law], mu, open_ended=True), 0, 50), net)


def test_calendar_time_for_a_cohort_and_for_a_period():
    model = jd.models.age(Constant(0.1) * Gompertz(np.exp(0.02 * 1950), -0.02).on("year"), parities=1)
    close(M.expected_births(model, 20, 40, period=1980), 2 * np.exp(-0.6))
    close(M.expected_births(model, 20, 40, cohort=1950), 5 * (np.exp(-0.4) - np.exp(-0.8)))


def test_first_births_within_marriage():
    """The second paper, §2.5 to §2.8, for a woman who married at 24 and is now 26."""
    select = Gompertz(0.9, -0.03).on("age_at_status") * Gompertz(1.0, -0.2).on("since_status")
    model = jd.models.first_birth(select, Constant(0.01), Constant(0.02), Constant(0.03), Constant(0.04))
    woman, level = {"since_status": 2.0}, 0.9 * np.exp(-0.72 - 0.4)

    def waiting(t, others=0.1):
        return np.exp(-others * t + level / 0.2 * np.expm1(-0.2 * t))

    def born(t, power=0):
        return quad(lambda s: s**power * waiting(s) * level * np.exp(-0.2 * s), 0, t)[0]

    years = quad(waiting, 0, 5)[0]
    close(M.state_probabilities(model, 26, 31, **woman), [waiting(5), born(5), *(years * np.arange(1, 5) / 100)])
    close(M.state_probabilities(model.gross(), 26, 31, **woman)[0], waiting(5, 0))
    conditional = (waiting(24) + born(24) - born(5)) / (waiting(24) + born(24))  # not as printed
    close(M.state_probabilities(model.purged(50.0), 26, 31, **woman)[0], conditional)
    close(M.mean_wait(model, 26, 110, **woman), quad(waiting, 0, 84)[0])
    close(M.mean_wait(model, 26, 50, **woman), quad(waiting, 0, 24)[0])
    close(M.mean_wait(model.gross(), 26, 50, **woman), quad(waiting, 0, 24, args=0)[0])
    close(M.mean_wait_for_birth(model, 26, 50, **woman), born(24, 1) / born(24))
    close(M.wait_distribution(model, 26, 50, [0, 2, 30], **woman), [0, born(2) / born(24), 1])


def test_migration_keeps_the_duration_of_marriage():
    """§3.2 of the second paper."""
    force = Gompertz(0.4, -0.2).on("since_status")
    moves = {("north", "south"): Constant(0.3), ("south", "north"): Constant(0.1)}
    model = jd.models.first_birth({"north": force, "south": force}, migration=moves)
    childless, north = np.exp(2 * np.expm1(-1)), 0.25 + 0.75 * np.exp(-2)
    close(M.state_probabilities(model, 24, 29, by="status"), [childless * north, childless * (1 - north)])
