"""1,000 simulated trajectories for each of 200 countries, of both sexes by single age, from 2020 to 2100.

Each has its own Lee-Carter index of mortality and its own path of total fertility. The peer is the same arithmetic in
NumPy, a trajectory at a time. It is timed on one country and scaled.
"""

import os
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
from harness import heading, peak_gigabytes, report, timed

import jaxdemog as jd
from jaxdemog.forces import LeeCarter, Piecewise

COUNTRIES, DRAWS, YEARS, AGES = 200, 1000, np.arange(2020.0, 2101), np.arange(112.0)
LOG_RATES = np.log(np.minimum(2e-5 * np.exp(0.1 * AGES[:-1]) + 2e-4, 0.7))
SLOPES = np.linspace(2, 0.1, 111) / 111
PATTERN = np.exp(-(((np.arange(15, 50) - 29) / 5.5) ** 2) / 2) / (5.5 * np.sqrt(2 * np.pi))


def country(seed):
    rng = np.random.default_rng(seed)
    base = 1e5 * np.exp(-rng.uniform(0, 0.03) * AGES[:-1] - np.cumsum(np.exp(LOG_RATES)))
    index = np.cumsum(rng.normal(-1.2, 2, (DRAWS, 80)), axis=1)
    return base, index, rng.uniform(1.3, 4) * np.exp(np.cumsum(rng.normal(0, 0.02, (DRAWS, 80)), axis=1))


@jax.jit
def ours(base, index, tfr):
    women, men = (LeeCarter(AGES, YEARS, LOG_RATES + extra, SLOPES, index) for extra in (0, 0.4))
    fertility = Piecewise(np.arange(15, 51), PATTERN) * Piecewise(YEARS, tfr).on("year")
    model = jd.models.age(fertility, women, parities=1)
    return jd.projection.project(model, base, YEARS, men=base, male_model=men).total


def by_numpy(base, index, tfr):
    totals, shares = np.empty((DRAWS, 81)), np.array([1, 1.05]) / 2.05
    for draw in range(DRAWS):
        halves = np.exp(-np.exp(LOG_RATES + np.array([[0], [0.4]]) + SLOPES * index[draw, :, None, None]) / 2)
        people = np.array([base, base])
        totals[draw, 0] = people.sum()
        for year, half in enumerate(halves):
            middle = people * half
            lived = (people[0, 15:50] + middle[0, 14:49]) * (1 + half[0, 15:50]) / 4
            last = middle[:, -1] * half[:, -1]
            people[:, 0], people[:, 1:] = tfr[draw, year] * (PATTERN @ lived) * shares, middle[:, :-1]
            people *= half
            people[:, -1] += last
            totals[draw, year + 1] = people.sum()
    return totals


if __name__ == "__main__":
    heading("200,000 trajectories")
    jax.config.update("jax_enable_x64", True)
    first = timed(lambda: ours(*country(0)), 0)
    peer = timed(lambda: by_numpy(*country(0)), 1)
    inputs = [country(seed) for seed in range(COUNTRIES)]
    report("one country, first call", first.first)
    # In turn, the cores meet at every step of every year. A thread for each core spares them that.
    for name, threads in (("in turn", 1), ("side by side", os.cpu_count())):
        began = time.perf_counter()
        with ThreadPoolExecutor(threads) as pool:
            totals = list(pool.map(lambda own: np.asarray(ours(*own)), inputs))
        seconds = time.perf_counter() - began
        gap = np.max(abs(totals[0] / peer.result - 1))
        assert gap < 1e-10
        report(f"all countries {name}, warm", seconds, note=f"peak {peak_gigabytes():.2f} GB")
        report(f"NumPy loop, against {name}", COUNTRIES * peer.warm, seconds, f"totals differ by {gap:.1e}")
