"""How often the intervals for e0 and total fertility cover the truth in simulated areas, and what pooling gains.

Areas have Norway's age structure of 2015-2019. Their rates are Norway's, times a level and a tilt of their own.
"""

import warnings

import numpy as np
import pandas as pd
from harness import DATA, heading

import jaxdemog as jd

AREAS, IN_A_POOL = 4000, 200
SIZES = 5_000, 20_000, 100_000


def simulated(rates, shares, ages, size, rng, spread, tilt):
    """The true rates, the exposure and Poisson events of each area."""
    place = (ages - ages.mean()) / np.ptp(ages)
    true = rates * np.exp(rng.normal(0, spread, (AREAS, 1)) + rng.normal(0, tilt, (AREAS, 1)) * place)
    exposure = np.broadcast_to(size * shares, true.shape)
    return true, exposure, rng.poisson(true * exposure).astype(float)


def as_counts(events, exposure, ages, starts, is_open):
    events, exposure = (np.add.reduceat(own, np.searchsorted(ages, starts), axis=1) for own in (events, exposure))
    widths = np.diff(starts, append=2 * starts[-1] - starts[-2])
    table = pd.DataFrame({"area": np.repeat(np.arange(AREAS), len(starts)), "age": np.tile(starts, AREAS)})
    table = table.assign(age_width=np.tile(widths, AREAS), events=events.ravel(), exposure=exposure.ravel())
    return table.assign(age_open=table["age"] == starts[-1]) if is_open else table


def line(name, size, truth, counts, job):
    pools = [job(own, True) for _, own in counts[counts["area"] < 5 * IN_A_POOL].groupby(counts["area"] // IN_A_POOL)]
    results = []
    for value, lower, upper in (job(counts, False), np.hstack(pools)):
        true = truth[: len(value)]
        results.append(
            f"{100 * np.mean((lower <= true) & (true <= upper)):5.1f}% {np.sqrt(np.mean((value - true) ** 2)):7.3f}"
        )
    print(f"  {name:<26}{size:>8,}   alone {results[0]}   pooled {results[1]}", flush=True)


def e0(counts, pool):
    table = jd.life_table(counts, "area", sex="female", pool=pool)
    return table.loc[table["age"] == 0, ["ex", "ex_lower", "ex_upper"]].to_numpy().T


def tfr(counts, pool):
    return jd.fertility_table(counts, "area", pool=pool)[["tfr", "tfr_lower", "tfr_upper"]].to_numpy().T


def main():
    heading("Coverage of 95% intervals, and the root mean squared error, by person-years")
    warnings.simplefilter("ignore", jd.Remark)
    rng = np.random.default_rng(0)
    women = jd.read_counts(DATA / "hmd/NOR.Deaths_1x1.txt", DATA / "hmd/NOR.Exposures_1x1.txt", events="Female")
    recent = women[women["Year"].between(2015, 2019)].groupby("age")[["events", "exposure"]].sum().loc[:105]
    ages, shares = recent.index.to_numpy(), (recent["exposure"] / recent["exposure"].sum()).to_numpy()
    for size in SIZES:
        true, exposure, events = simulated(
            (recent["events"] / recent["exposure"]).to_numpy(), shares, ages, size, rng, 0.15, 0.3
        )
        # The truth is by brute force, with each year's force level in ten steps and the last going on.
        steps = np.repeat(np.pad(true, ((0, 0), (0, 25)), "edge"), 10, axis=1) / 10
        truth = np.exp(steps / 2 - np.cumsum(steps, axis=1)).sum(1) / 10
        line("e0, single ages", size, truth, as_counts(events, exposure, ages, ages, True), e0)
        line("e0, groups to 90+", size, truth, as_counts(events, exposure, ages, np.r_[0, 1, 5:91:5.0], True), e0)

    births = jd.read_counts(DATA / "hfd/birthsRR.txt", DATA / "hfd/exposRR.txt", select={"Code": "NOR"}, ages=(15, 50))
    last = births[births["Year"] == births["Year"].max()]
    ages = last["age"].to_numpy()
    for size in SIZES:  # of both sexes and all ages
        rates = (last["events"] / last["exposure"]).to_numpy()
        true, exposure, events = simulated(rates, shares[15:50] / 2, ages, size, rng, 0.1, 1.0)
        line("TFR, single ages", size, true.sum(1), as_counts(events, exposure, ages, ages, False), tfr)


if __name__ == "__main__":
    main()
