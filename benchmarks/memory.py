"""Memory for simulated episodes: a long bootstrap, many records, many levels, and areas of unequal size. Linux only."""

import json
import re
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
from harness import SECOND_RELEASE, heading, in_a_process, peak_gigabytes, report, timed

import jaxdemog as jd
from jaxdemog.forces import Effects, Gompertz

START = Gompertz(1e-4, 0.08)


def lives(size, **effects):
    """Up to ten years of each, under Gompertz's law with a slope of 0.1. `effects` are on the log scale."""
    rng = np.random.default_rng(0)
    age, level = rng.uniform(50, 80, size), 3e-5 * np.exp(sum(effects.values()))
    wait = np.log1p(0.1 * rng.exponential(size=size) / (level * np.exp(0.1 * age))) / 0.1
    watched = rng.uniform(0, 10, size)
    return pd.DataFrame({"age": age, "length": np.minimum(wait, watched), "cause": (wait < watched) * 1})


def fitted(model, table, by=None):
    timing = timed(lambda: jd.fit(model, jd.Episodes(table), by).to_frame(), 1)
    return timing.result, [timing.warm, f"first call {timing.first:.1f} s; peak memory {peak_gigabytes():.2f} GB"]


def bootstrap():
    table, memory, start = lives(900), [], time.perf_counter()
    for seed in range(1000):
        assert (
            jd.fit(Gompertz, jd.Episodes(table.sample(frac=1, replace=True, random_state=seed))).status == "converged"
        )
        memory.append(int(re.search(r"VmRSS:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1e3)
    return [time.perf_counter() - start, ", ".join(f"{memory[n - 1]:.0f} MB after {n:,}" for n in (100, 500, 1000))]


def million():
    income = np.random.default_rng(1).normal(size=10**6)
    table, row = fitted(START * Effects(income=0.0), lives(10**6, income=0.3 * income).assign(income=income))
    assert abs(table["effects.income"][0] - 0.3) < 4 * table["effects.income_se"][0]
    return row


def levels():
    table, row = fitted(START * Effects(area=list(range(300))), lives(30_000).assign(area=np.arange(30_000) % 300))
    assert abs(table["gompertz.b"][0] - 0.1) < 4 * table["gompertz.b_se"][0]
    return row


def equal_areas():
    return fitted(Gompertz, lives(30_000).assign(area=np.arange(30_000) % 501), "area")[1]


def unequal_areas():
    return fitted(Gompertz, lives(30_000).assign(area=np.maximum(np.arange(30_000) - 19_980, 0) // 20), "area")[1]


CASES = {
    "bootstrap": "1,000 resamples of 900 episodes",
    "million": "a million episodes with a covariate",
    "levels": "30,000 episodes with 300 levels",
    "equal_areas": "30,000 episodes in 501 equal areas",
    "unequal_areas": "the same, with 20,000 in one area",
}


def run(name):
    print(json.dumps(globals()[name]()))


if __name__ == "__main__":
    for name in sys.argv[1:] or CASES:
        code = "import sys, memory; memory.run(sys.argv[1])"
        seconds, note = in_a_process(code, name)
        report(CASES[name], seconds, note=note)
        if name == "levels" and (earlier := in_a_process(code, name, release=SECOND_RELEASE)):
            report("the same, second release", earlier[0], seconds, earlier[1])
    heading("Above: Gompertz's law for simulated episodes")
