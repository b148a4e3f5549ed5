"""Rates that vary by age and parity, against simulated women."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxdemog as jd
from jaxdemog import conception, measures
from jaxdemog.conception import Conception
from jaxdemog.forces import Constant, Gompertz, Piecewise
from tests.conception import exact
from tests.conception.women import agree, first_event, simulate

EDGES, RATES, LEVELS = [15, 25, 28.3, 45], np.array([2.4, 1.7, 0.8]), (1.3, 1.0, 0.6)
DELAYS = {"after_loss": [0.3, 0.17, 0.0], "gestation": [0.75, 0.7], "postpartum": [0.25, 0.9, 0.63]}
START, END, TOP, WOMEN = 22.0, 31.5, 5, 100_000
AGES = np.array([22.0, 22.5, 23.1, 25.0, 27.7, END])

MODEL = Conception(
    [Piecewise(EDGES, level * RATES) for level in LEVELS],
    [Constant(0.15), Gompertz(0.1, 0.04)],
    **DELAYS,
    mortality=Gompertz(2e-3, 0.08),
    terminal=Piecewise([0, 26, 60], [0.01, 0.06]),
    sterile=0.05,
    parities=TOP,
)


def lives(married, first=0, **changes):
    def listed(values):
        return lambda parity: np.take(values, first + parity, mode="clip")

    rules = {
        "fecundability": lambda age, parity: RATES[np.searchsorted(EDGES, age) - 1] * listed(LEVELS)(parity),
        "fetal_loss": lambda age, parity: np.where(first + parity == 0, 0.15, 0.1 * np.exp(0.04 * age)),
        "mortality": lambda age: 2e-3 * np.exp(0.08 * age),
        "terminal": lambda age: np.where(age < 26, 0.01, 0.06),
        "sterile": 0.05,
    }
    return simulate(married, END + 1, **(rules | {name: listed(v) for name, v in DELAYS.items()} | changes))


@pytest.fixture(scope="module")
def women():
    return lives(np.full(WOMEN, START))


def count(events, ages):
    return (events[:, None] <= np.atleast_1d(ages)[:, None]).sum(-1)


def at_parity(women, ages):
    return np.minimum(count(women.births, ages), TOP)[..., None] == np.arange(TOP + 1)


def living(women, ages):
    return at_parity(women, ages) & (women.death[:, None] > ages)[..., None]


def test_hoems_measures(women):
    agree(measures.parity_distribution(MODEL, START, AGES), at_parity(women, AGES))
    agree(measures.parity_distribution(MODEL, START, AGES, alive=True), living(women, AGES))
    agree(measures.expected_births(MODEL, START, AGES), count(women.births, AGES))
    births = count(women.births, END)[:, 0]
    for parity, ratio in enumerate(measures.parity_progression(MODEL, START, END)):
        agree(ratio, births[births >= parity] > parity)
    for order, age in enumerate(measures.mean_age_at_birth(MODEL, START, END, by="order")[:-1]):
        agree(age, women.births[births > order, order])
    entries = np.minimum(women.births[:, :TOP], np.minimum(women.death, END)[:, None])
    years = np.diff(entries, prepend=START, append=np.minimum(women.death, END)[:, None])
    agree(measures.time_spent(MODEL, START, END, by="parity"), years)
    deaths = at_parity(women, END)[:, 0] & (women.death <= END)[:, None]
    agree(measures.expected_events(MODEL, START, END, "death", by="parity"), deaths)
    np.testing.assert_allclose(measures.average_force(MODEL, START, AGES, "death"), MODEL.mortality(AGES), rtol=1e-4)


def test_a_later_start_and_no_mortality():
    later = lives(np.full(WOMEN // 3, START), first=2, mortality=None)
    gross = MODEL.replace(**{"mortality.a": 1e-300})
    agree(measures.expected_births(gross, START, AGES, parity=2), count(later.births, AGES))
    assert MODEL.gross().mortality is None
    assert MODEL.gross().states == MODEL.states[: TOP + 1]


@pytest.mark.slow
def test_susceptibility_at_every_parity(women):
    live = np.where(np.isin(women.conceptions, women.losses), np.inf, women.conceptions)
    spared = women.stop[:, None] > AGES
    last = np.max(np.where(women.conceptions[:, None] <= AGES[:, None], women.conceptions[:, None], -9), axis=-1)
    parity, lost = count(live, AGES), np.isin(last, women.losses)
    after_loss, gestation, postpartum = (np.take(v, parity - ~lost, mode="clip") for v in DELAYS.values())
    free = last + np.where(lost, after_loss, gestation + postpartum) <= AGES
    ours = conception.susceptible(MODEL, START, AGES, by="parity")
    for i in range(len(AGES)):
        agree(ours[i], ((np.minimum(parity, TOP)[:, i, None] == np.arange(TOP + 1)) & free[:, i, None])[spared[:, i]])

    rate = conception.unconditional_fecundability(MODEL, START, AGES, by="parity")[4]
    agree(0.1 * rate.sum(), np.diff(count(women.conceptions, [27.65, 27.75]))[:, 0])
    agree(conception.waiting(MODEL, START, AGES), parity == 0)
    alive = np.exp(-2e-3 / 0.08 * (np.exp(0.08 * AGES) - np.exp(0.08 * START)))
    np.testing.assert_allclose(conception.alive(MODEL, START, AGES), alive, rtol=1e-10)
    hazard = 0.01 * (AGES - START) + 0.05 * np.maximum(AGES - 26, 0)
    np.testing.assert_allclose(conception.at_risk(MODEL, START, AGES), 0.95 * np.exp(-hazard), rtol=1e-10)


@pytest.mark.slow
def test_fetal_losses_at_all_parities(women):
    agree(conception.fetal_losses(MODEL, START, END, among="life", most=20), count(women.losses, END) == np.arange(21))


def test_monthly_transitions_and_ages_at_birth(women):
    ages = np.array([23.1, 26.0, 31.0])
    stay, advance, die = conception.parity_transitions(MODEL, START, ages)
    before, after = living(women, ages), living(women, ages + 1 / 12)
    for i, parity in [(0, 0), (1, 1), (1, 2), (2, 3)]:
        chosen = before[:, i, parity]
        agree(stay[i, parity], after[chosen, i, parity])
        agree(advance[i, parity], after[chosen, i, parity + 1])
        agree(die[i, parity], ~after[chosen, i].any(-1))
    assert np.isnan(stay[0, 3])

    bands = (women.births[:, None, :TOP] > AGES[:-1, None]) & (women.births[:, None, :TOP] <= AGES[1:, None])
    agree(conception.age_at_birth(MODEL, START, AGES), bands)
    agree(conception.age_at_birth(MODEL, START, AGES, truncated=True)[:, 2], bands[bands[..., 2].any(1), :, 2])


@pytest.mark.slow
def test_cohort_means_and_covariances():
    """Twenty-four women marry at set ages, and then ten marry at random; each cohort is simulated many times."""
    rng, ages = np.random.default_rng(1), np.array([START, 23.0, 23.46, 24.0])

    def check(moments, married, size):
        counts = (
            (living(lives(married), ages) & (married[:, None] <= ages)[..., None]).reshape(-1, size, 4, TOP + 1).sum(1)
        )
        agree(moments.mean, counts)
        centred = counts - counts.mean(0)
        agree(moments.covariance, centred[..., None] * centred[..., None, :])

    married = np.linspace(19.5, 23.5, 24)
    check(conception.cohort(MODEL, married, ages), np.tile(married, 4000), 24)
    random = first_event(rng, np.full(80_000, START), lambda age, _: 0.9 + 0 * age, np.ones(80_000), 24.0)
    check(conception.cohort(MODEL, Constant(0.9), ages, women=10), np.minimum(random, END), 10)


def test_delays_that_differ_by_parity_match_the_closed_form():
    flat = {f"fecundability_{j}.rates": np.full(3, 2.0) for j in range(3)}
    never = {"mortality.a": 1e-300, "terminal.rates": np.zeros(2), "sterile": 0.0}
    m = MODEL.replace(**flat, **never, **{"fetal_loss_1.a": 0.3, "fetal_loss_1.b": 1e-14})
    expected = [
        exact.attainment_by_parity(t, 2.0, [0.15, 0.3, 0.3], [0.3, 0.17, 0.0], [0.75, 0.7, 0.7], [0.25, 0.9, 0.63])
        for t in AGES - START
    ]
    np.testing.assert_allclose(measures.parity_attainment(m, START, AGES)[:, 3], expected, atol=1e-7)


@pytest.mark.slow
def test_derivatives_through_jumps_and_delays():
    """The delay after the first live conception is one year, so the echo of the jump at 25 falls on the jump at 26."""

    def measure(model):
        return measures.mean_age_at_birth(model, START, END, by="order")

    slope = jax.jit(lambda direction: jax.jvp(measure, (MODEL,), (direction,))[1])
    for name, value in MODEL.parameters.items():
        step = 1e-5 * np.where(value == 0, 1, value)
        at = [MODEL.replace(**{name: value + k * step}) for k in range(3)]
        difference = (4 * measure(at[1]) - 3 * measure(at[0]) - measure(at[2])) / 2
        ours = slope(jax.tree.map(np.subtract, at[1], at[0]))
        np.testing.assert_allclose(ours, difference, rtol=2e-5, atol=1e-11, err_msg=name)


@given(st.lists(st.floats(0, 1), min_size=8, max_size=8))
def test_chances_lie_between_0_and_1_and_sum_to_1(draws):
    names = ["after_loss_0", "after_loss_2", "gestation_1", "postpartum_0", "sterile", "fetal_loss_0.rate"]
    m = MODEL.replace(**dict(zip(names, draws, strict=False)), **{"fecundability_1.rates": 4 * np.array(draws[5:])})
    chances = np.asarray(measures.state_probabilities(m, START, AGES))
    assert np.all((chances >= 0) & (chances <= 1))
    np.testing.assert_allclose(chances.sum(-1), 1, atol=1e-12)
    susceptible = np.asarray(conception.susceptible(m, START, AGES, by="parity"))
    assert np.all(susceptible >= 0)
    assert np.all(susceptible.sum(-1) <= 1 + 1e-7)


def test_faulty_forces_are_reported():
    with pytest.raises(jd.InputError, match="`fetal_loss` is a probability"):
        measures.expected_births(MODEL.replace(**{"fetal_loss_1.a": 0.5}), START, END)
    with pytest.raises(jd.InputError, match="infinite or NaN"):
        measures.expected_births(MODEL.replace(**{"mortality.b": 40.0}), START, END)
