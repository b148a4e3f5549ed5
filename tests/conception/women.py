"""Simulated women, one conception at a time, in plain NumPy. This shares no code with the product."""

from types import SimpleNamespace

import numpy as np


def first_event(rng, start, rate, bound, end):
    """The first event after `start` of a process with `rate(age, who)`, by thinning. It is infinite after `end`."""
    age, waiting = start.astype(float), np.flatnonzero(start < end)
    while len(waiting):
        age[waiting] += rng.exponential(size=len(waiting)) / bound[waiting]
        waiting = waiting[age[waiting] < end]
        waiting = waiting[rng.random(len(waiting)) * bound[waiting] >= rate(age[waiting], waiting)]
    return np.where(age < end, age, np.inf)


def simulate(
    married, end, fecundability, fetal_loss, after_loss, gestation, postpartum, *, mortality=None, terminal=None,
    sterile=0.0, heterogeneity=None, bound=5.0, seed=0,
):  # fmt: skip
    """The lives of women who marry at the ages `married`. Rates are functions of age and parity, durations of parity.

    The results `births`, `losses` and `conceptions` hold ages, with a row for each woman, and end in infinities.
    """
    rng, size = np.random.default_rng(seed), len(married)

    def ending(force):
        never = np.full(size, np.inf)
        return first_event(rng, married, lambda age, _: force(age), np.ones(size), end) if force else never

    death = ending(mortality)
    stop = np.where(rng.random(size) < sterile, married, np.minimum(death, ending(terminal)))
    factor = rng.gamma(1 / heterogeneity, heterogeneity, size) if heterogeneity else np.ones(size)
    free, parity, rounds = married.astype(float), np.zeros(size, int), []
    while np.isfinite(free).any():
        age = first_event(rng, free, lambda age, i: factor[i] * fecundability(age, parity[i]), bound * factor, end)
        age = np.where(age < stop, age, np.inf)
        lost = rng.random(size) < fetal_loss(np.minimum(age, end), parity)
        birth = age + gestation(parity)
        rounds.append((age, np.where(~lost & (birth < death), birth, np.inf), np.where(lost, age, np.inf)))
        free = np.where(lost, age + after_loss(parity), birth + postpartum(parity))
        parity[~lost & np.isfinite(age)] += 1
    conceptions, births, losses = (np.sort(np.stack(each, 1), axis=1) for each in zip(*rounds, strict=True))
    return SimpleNamespace(conceptions=conceptions, births=births, losses=losses, death=death, stop=stop)


def agree(expected, sample, sigmas=4.5):
    """Assert that `expected` is the mean of the rows of `sample`, to within its sampling error."""
    sample = np.asarray(sample, float)
    allowed = sigmas * sample.std(0) / np.sqrt(len(sample)) + 6 / len(sample)
    assert np.shape(expected) == sample.shape[1:]
    assert np.all(abs(np.asarray(expected) - sample.mean(0)) <= allowed), (expected, sample.mean(0))
