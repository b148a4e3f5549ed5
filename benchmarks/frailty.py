"""Fits with a gamma frailty to the whole histories of simulated women, with errors, and against R's survival."""

import tempfile
from pathlib import Path

import numpy as np
from harness import heading, peak_gigabytes, report, report_ours, rscript, timed

import jaxdemog as jd
from jaxdemog.forces import Constant, Effects, Hadwiger, Piecewise

WOMEN, VARIANCE = 100_000, 0.4


def by_interval(level, effect):
    spacing = Piecewise([0, 1, 2, 3, 5, 8, np.inf], level * np.array([0.02, 0.15, 0.2, 0.12, 0.08, 0.03]))
    return jd.models.age(spacing.on("since_birth") * Effects(urban=effect))


def by_parity(level, effect):
    by_age = Piecewise([15, 20, 25, 30, 35, 45], level * np.array([0.05, 0.15, 0.15, 0.1, 0.03]))
    return jd.models.parity([by_age * Effects(urban=effect), by_age], open_ended=True)


def model_iv(level, effect):
    spacing = Piecewise([0, 1, 3, 6, np.inf], level * np.array([0.03, 0.3, 0.2, 0.05])).on("since_birth")
    first = Hadwiger(6.0 * level, 27.0, 6.0) * Effects(urban=effect)
    births = {"single": [Constant(0.02 * level), Constant(0.04 * level)], "married": [first, spacing]}
    return jd.models.marital(births, {("single", "married"): Hadwiger(2.5 * level, 26.0, 5.0)}, open_ended=True)


def histories(build, women, first_age=15):
    rng = np.random.default_rng(0)
    truth, urban = jd.models.frailty(build(1.0, -0.3), VARIANCE), rng.integers(0, 2, women)
    lives = jd.simulate(truth, women, first_age, rng.uniform(25, 45, women), covariates={"urban": urban})
    return lives.drop(columns="multiplier")


def entering_late(lives):
    waited = np.maximum(np.random.default_rng(1).uniform(15, 30, WOMEN)[lives["id"]] - lives["age"], 0)
    clocks = {clock: lives[clock] + waited for clock in ("age", "since_birth", "since_status") if clock in lives}
    return lives.assign(length=lives["length"] - waited, **clocks).query("length > 0")


def measured(name, build, lives, first_age=15, repeats=1):
    start = jd.models.frailty(build(0.6, 0.0), 1.0, start=first_age)
    ours = timed(lambda: jd.fit(start, jd.Episodes(lives)).to_frame().iloc[0], repeats)
    assert ours.result["status"] == "converged"
    assert abs(ours.result["variance"] - VARIANCE) < 4 * ours.result["variance_se"]
    report_ours(name, ours, f"{len(lives):,} episodes, {peak_gigabytes():.1f} GB")
    return ours


def main():
    heading(f"Frailty for {WOMEN:,} women")
    for name, build in {"Model II": by_parity, "Model IV": model_iv}.items():
        lives = histories(build, WOMEN)
        measured(name, build, lives)
        measured(f"{name}, late entry", build, entering_late(lives))

    lives = histories(by_interval, 10_000, 0)
    ours = measured("10,000 women, one clock", by_interval, lives, 0, 3)
    with tempfile.TemporaryDirectory() as folder:
        lives.assign(event=1 * lives["cause"].notna()).to_csv(path := Path(folder, "lives.csv"))
        if printed := rscript("frailty.R", path, packages=["survival"]):
            seconds, variance = map(float, printed.split())
            assert abs(variance - ours.result["variance"]) < 0.2 * ours.result["variance_se"]
            report("R coxph, whose baseline is free", seconds, ours.warm)


if __name__ == "__main__":
    main()
