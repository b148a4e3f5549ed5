"""Simulated populations that die by Gompertz's law, with its closed forms."""

import numpy as np
import pandas as pd
from scipy import integrate

SLOPE, MODE = 0.1, 84.0
SINGLE, ABRIDGED = np.arange(111.0), np.r_[0, 1, 5:106:5.0]


def alive(age, mode=MODE):
    return np.exp(np.exp(-SLOPE * mode) - np.exp(SLOPE * (age - mode)))


def integral(fn, lo, hi=135):
    return integrate.quad(fn, lo, hi, epsabs=1e-13)[0]


def stationary(ages=ABRIDGED, births=1e9, mode=MODE):
    ends = np.append(ages[1:], 135)
    lived = [integral(lambda age: alive(age, mode), lo, hi) for lo, hi in zip(ages, ends, strict=True)]
    counts = {"events": births * (alive(ages, mode) - alive(ends, mode)), "exposure": births * np.array(lived)}
    return pd.DataFrame({"age": ages, "age_width": np.diff(ages, append=np.inf), **counts})


def redrawn(counts, draws, seed=0):
    many = pd.DataFrame({"draw": range(draws)}).merge(counts, how="cross")
    return many.assign(events=np.random.default_rng(seed).poisson(many["events"]) * 1.0)


def with_causes(counts):
    """The heart takes a share that grows with age."""
    heart = 0.1 + counts["age"] / 250
    parts = {"heart": heart, "cancer": 0.2, "other": 0.8 - heart}
    return pd.concat([counts.assign(cause=name, events=share * counts["events"]) for name, share in parts.items()])


def as_rates(counts):
    return counts.assign(rate=counts["events"] / counts["exposure"]).drop(columns=["events", "exposure"])
