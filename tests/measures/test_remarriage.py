"""Hoem's Models III and IV with divorce and remarriage, against women simulated in plain NumPy."""

import functools
from types import SimpleNamespace

import numpy as np
import pytest

import jaxdemog as jd
from jaxdemog import measures
from jaxdemog.forces import Gompertz, Piecewise
from tests.conception.women import agree

pytestmark = pytest.mark.slow

STATUSES = SINGLE, MARRIED, DIVORCED = range(3)
NAMES = ("single", "married", "divorced")
PARITIES = range(3)
X, MIDDLE, Y, Z = 20.0, 22.0, 24.0, 25.0  # Z is the purging age
BOTH, NEITHER = ("since_birth", "since_status"), ()
DIVORCED_MOTHER = {"parity": 1, "status": "divorced", "since_birth": 0.5, "since_status": 0.25}


def build(clocks, purged=False):
    """The model whose forces read the durations in `clocks`. Its rates are high, so that a few years show a lot."""

    def step(clock, edge, before, after):
        return Piecewise([0, edge, np.inf], [before, after]).on(clock) if clock in clocks else 1.0

    by_age = Piecewise([15, 22, 50], [0.5, 0.8])
    spaced = by_age * step("since_birth", 1.0, 0.1, 1.5)
    model = jd.models.marital(
        fertility={
            "single": [0.1, 0.1],
            "married": [by_age * step("since_status", 0.5, 0.3, 1.4), spaced],
            "divorced": [0.2, 0.3 * spaced],
        },
        nuptiality={
            ("single", "married"): 0.7,
            ("married", "divorced"): [rate * step("since_status", 1.0, 0.4, 1.6) for rate in (0.6, 0.4, 0.2)],
            ("divorced", "married"): 0.9 * step("since_status", 0.5, 0.2, 1.3),
        },
        mortality={
            "single": Gompertz(0.01, 0.1),
            "married": [0.02, 0.04, 0.08],
            "divorced": 0.25 * step("since_status", 0.5, 2.0, 0.7),
        },
    )
    return model.purged(Z) if purged else model


def rates(clocks, age, parity, status, since_birth, since_status):
    """The same forces again, for each woman: those of a birth, of a change of status, and of death."""

    def step(clock, edge, before, after):
        reading = since_birth if clock == "since_birth" else since_status
        return np.where(reading < edge, before, after) if clock in clocks else 1.0

    by_age = np.where(age < 22, 0.5, 0.8)
    spaced = by_age * step("since_birth", 1.0, 0.1, 1.5)
    first = np.choose(status, [0.1, by_age * step("since_status", 0.5, 0.3, 1.4), 0.2])
    second = np.choose(status, [0.1, spaced, 0.3 * spaced])
    divorce = np.choose(parity, [0.6, 0.4, 0.2]) * step("since_status", 1.0, 0.4, 1.6)
    change = np.choose(status, [0.7, divorce, 0.9 * step("since_status", 0.5, 0.2, 1.3)])
    deaths = 0.01 * np.exp(0.1 * age), np.choose(parity, [0.02, 0.04, 0.08]), 0.25 * step("since_status", 0.5, 2.0, 0.7)
    return np.stack([np.choose(parity, [first, second, 0.0]), change, np.choose(status, deaths)])


@functools.cache
def simulate(clocks, parity=0, status="single", since_birth=X, since_status=X, size=400_000, bound=3.0):
    """The ages at each woman's events from X to Z, by thinning. An event that never comes is at infinity."""
    rng, age = np.random.default_rng(0), np.full(size, X)
    parity, status = np.full(size, parity), np.full(size, NAMES.index(status))
    last_birth, last_change = age - since_birth, age - since_status
    lives = SimpleNamespace(
        start=(parity.copy(), status.copy(), last_birth.copy(), last_change.copy()),
        births=np.full((size, 2), np.inf),
        status_at_birth=np.zeros((size, 2), int),
        changes=[],
        death=np.full(size, np.inf),
    )
    who = np.arange(size)
    while len(who):
        age[who] += rng.exponential(1 / bound, len(who))
        who = who[age[who] < Z]
        now = age[who]
        forces = rates(clocks, now, parity[who], status[who], now - last_birth[who], now - last_change[who]).cumsum(0)
        assert np.all(forces <= bound)
        event = np.sum(bound * rng.random(len(who)) >= forces, axis=0)
        bears, moves, dies = (who[event == kind] for kind in range(3))

        lives.births[bears, parity[bears]] = last_birth[bears] = age[bears]
        lives.status_at_birth[bears, parity[bears]] = status[bears]
        parity[bears] += 1
        status[moves], last_change[moves] = np.where(status[moves] == MARRIED, DIVORCED, MARRIED), age[moves]
        lives.changes.append((moves, age[moves], status[moves]))
        lives.death[dies] = age[dies]
        who = who[event != 2]
    return lives


def women(clocks, purged=False, at=Y, **start):
    """The simulated women as they are at the age `at`. The durations of the dead run on."""
    lives = simulate(clocks, **start)
    parity, status, last_birth, last_change = (values.copy() for values in lives.start)
    marriages, born = np.zeros_like(parity), lives.births <= at
    for who, age, new in lives.changes:
        past = age <= at
        status[who[past]], last_change[who[past]] = new[past], age[past]
        marriages[who[past]] += new[past] == MARRIED
    columns = {
        "alive": lives.death > at,
        "parity": parity + born.sum(1),
        "status": status,
        "marriages": marriages,
        "since_birth": at - np.maximum(last_birth, np.where(born, lives.births, -np.inf).max(1)),
        "since_status": at - last_change,
        "births": born[:, :, None] & (lives.status_at_birth[:, :, None] == STATUSES),  # by order and status
    }
    kept = lives.death > (Z if purged else 0)
    return SimpleNamespace(**{name: values[kept] for name, values in columns.items()})


def within(seen, birth_within=np.inf, status_within=np.inf):
    """Whose durations are within the limits, with an axis for any list of limits."""
    recent_birth = np.greater_equal.outer(birth_within, seen.since_birth)
    return recent_birth & np.greater_equal.outer(status_within, seen.since_status)


def in_group(seen, by):
    return getattr(seen, by)[:, None] == {"parity": PARITIES, "status": STATUSES}[by]


def test_the_simulation_has_remarriages_and_durations_that_matter():
    seen, without = women(BOTH), women(NEITHER)
    assert np.mean(seen.marriages > 1) > 0.1
    assert abs(seen.parity.mean() - without.parity.mean()) > 0.05


@pytest.mark.parametrize("purged", [False, True], ids=["net", "purged"])
def test_births_by_order_and_status_with_both_durations(purged):
    for start in ({}, DIVORCED_MOTHER):
        ours = measures.expected_births(build(BOTH, purged), X, Y, by=["order", "status"], tolerance=1e-3, **start)
        agree(ours, women(BOTH, purged, **start).births)


@pytest.mark.parametrize("alive", [True, False, None], ids=["F", "G", "both"])
@pytest.mark.parametrize(
    "limits",
    [
        {"birth_within": np.array([0.0, 0.7, 2.0, 4.0, 10.0, 24.0])},
        {"status_within": np.array([0.0, 0.7, 2.0, 4.0, 10.0, 24.0])},
        {"birth_within": np.array([0.7, 2.0, 3.0, 24.0, 1.0, 30.0]), "status_within": np.array([2, 2, 1, 1, 24, 30.0])},
    ],
    ids=["birth", "status", "jointly"],
)
def test_f_and_g_in_a_markov_model(limits, alive):
    seen = women(NEITHER)
    ours = measures.duration_probabilities(build(NEITHER), X, Y, alive=alive, **limits)
    agree(ours, (within(seen, **limits) & (True if alive is None else seen.alive == alive)).T)


def test_purged_f_by_parity_from_starting_durations():
    """With no further event the durations reach 4.5 and 4.25, and the limits fall on both sides of those."""
    seen = women(NEITHER, purged=True, **DIVORCED_MOTHER)
    limits = {"birth_within": np.array([1.3, 4.4, 4.6, 4.6]), "status_within": np.array([2.2, 4.3, 4.2, 4.3])}
    ours = measures.duration_probabilities(build(NEITHER, purged=True), X, Y, by="parity", **DIVORCED_MOTHER, **limits)
    agree(ours, (within(seen, **limits) & seen.alive).T[:, :, None] & in_group(seen, "parity")[:, None])


def test_f_by_status_when_the_forces_read_a_duration():
    clocks = ("since_status",)
    seen = women(clocks)
    ours = measures.duration_probabilities(build(clocks), X, Y, status_within=1.5, by="status", tolerance=1e-3)
    agree(ours, in_group(seen, "status") & (within(seen, status_within=1.5) & seen.alive)[:, None])


def test_purged_further_births_by_status_and_order():
    before, after = women(NEITHER, purged=True, at=MIDDLE), women(NEITHER, purged=True)
    ours = measures.further_births(build(NEITHER, purged=True), X, MIDDLE, Y, by=["status", "order"])
    agree(ours, (after.births & ~before.births).swapaxes(1, 2))


def test_further_births_are_a_weighted_average():
    """Hoem's (4.11), with a term for each status as well as each parity."""
    model = build(NEITHER)
    chances = measures.state_probabilities(model, X, MIDDLE, alive=True)
    terms = [
        chance * measures.expected_births(model, MIDDLE, Y, state=state)
        for chance, state in zip(chances, model.states, strict=True)
        if chance > 0
    ]
    assert len(terms) == len(PARITIES) * len(STATUSES)
    ours = measures.further_births(model, X, MIDDLE, Y)
    np.testing.assert_allclose(ours, sum(terms) / chances.sum(), rtol=1e-5)
    before, after = women(NEITHER, at=MIDDLE), women(NEITHER)
    agree(ours, (after.parity - before.parity)[before.alive])


def test_the_average_force_of_fertility():
    """Hoem's (4.12): the mean of each living woman's own force."""
    clocks = ("since_birth",)
    seen = women(clocks)
    own = rates(clocks, Y, seen.parity, seen.status, seen.since_birth, seen.since_status)[0]
    agree(measures.average_force(build(clocks), X, Y, tolerance=1e-3), own[seen.alive])
