"""`fit` recovers the parameters of the conception model from women simulated in plain NumPy."""

import numpy as np
import pandas as pd
import pytest

import jaxdemog as jd
from jaxdemog.conception import Conception
from jaxdemog.forces import Constant
from tests.conception.women import simulate

FECUNDABILITY, FETAL_LOSS, AFTER_LOSS, GESTATION, POSTPARTUM = 2.4, 0.25, 1 / 3, 0.75, 0.5
DURATIONS = "after_loss", "gestation", "postpartum"


def lives(women, years, **options):
    """Women who marry at time 0, so that ages are the years since marriage."""

    def level(value):
        return lambda first, *_: np.full(len(first), value)

    truth = FECUNDABILITY, FETAL_LOSS, AFTER_LOSS, GESTATION, POSTPARTUM
    return simulate(np.zeros(women), years, *map(level, truth), **options)


def intervals(births, years):
    """Each woman's closed intervals, and the open one that the end of observation cuts off."""
    starts = np.pad(births, ((0, 0), (1, 0)))[:, :-1]
    woman, parity = np.nonzero(starts < years)
    start, end = starts[woman, parity], births[woman, parity]
    return pd.DataFrame({"parity": parity, "length": np.minimum(end, years) - start, "event": 1 * (end < years)})


def guess(postpartum=POSTPARTUM, **options):
    return Conception(Constant(1.5), FETAL_LOSS, AFTER_LOSS, GESTATION, postpartum, **options)


def assert_recovers(fit, truths):
    """Each estimate is within four standard errors of its truth, and those are small enough to mean something."""
    assert fit.status == "converged"
    found = fit.to_frame().iloc[0]
    for name, (truth, largest_error) in truths.items():
        assert 0 < found[f"{name}_se"] < largest_error
        assert abs(found[name] - truth) < 4 * found[f"{name}_se"], found


@pytest.mark.slow
def test_birth_intervals_show_sterility_and_the_postpartum_period():
    """Only the first interval can be that of a sterile woman."""
    table = intervals(lives(4000, 10.0, sterile=0.10).births, 10.0)
    start = guess(postpartum=0.4, sterile=0.05).fix("after_loss", "gestation")
    fit = jd.fit(start, jd.BirthIntervals(table, pool_under=1.5))
    assert_recovers(
        fit, {"fecundability.rate": (FECUNDABILITY, 0.04), "sterile": (0.10, 0.006), "postpartum": (POSTPARTUM, 0.01)}
    )


def test_times_to_conception_show_heterogeneity():
    cycles = np.ceil(12 * lives(6000, 2.0, heterogeneity=0.4).conceptions[:, 0])
    table = pd.DataFrame({"cycles": np.minimum(cycles, 24), "conceived": 1 * (cycles <= 24)})
    fit = jd.fit(guess(heterogeneity=0.2).fix(*DURATIONS), jd.ConceptionTimes(table))
    assert_recovers(fit, {"fecundability.rate": (FECUNDABILITY, 0.08), "heterogeneity": (0.4, 0.04)})


@pytest.mark.slow
def test_parity_counts_show_sterility():
    years = np.repeat([2.0, 3.5, 5.0], 2000)
    births = np.sum(lives(len(years), 5.0, sterile=0.10).births < years[:, None], axis=1)
    table = pd.DataFrame({"births": births, "years": years})
    fit = jd.fit(guess(sterile=0.05, parities=5).fix(*DURATIONS), jd.ParityCounts(table, exposure="years"))
    assert_recovers(fit, {"fecundability.rate": (FECUNDABILITY, 0.06), "sterile": (0.10, 0.006)})
