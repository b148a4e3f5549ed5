"""Hadwiger's law for every population of the Human Fertility Database, against loops in SciPy, R and Numba.

All maximise the same likelihood, with three Gauss nodes to a cell, from the same moment estimates, and give errors.
"""

import tempfile
import threading
import time
import warnings

import jax
import numpy as np
import pandas as pd
import simulated
from harness import DATA, heading, in_turns, optional, report, rscript, timed
from scipy import optimize, special

import jaxdemog as jd
from jaxdemog.forces import Hadwiger

COLUMNS, COPIES = ["age", "events", "exposure"], 100
NODES, WEIGHTS = 0.5 + np.array([-1, 0, 1]) * 0.15**0.5, np.array([5, 8, 5]) / 18


def by_scipy(age, events, exposure):
    x, rate = age[:, None] + NODES, events / exposure
    shape = x**-1.5 / np.sqrt(2 * np.pi)

    def half_deviance(u):
        tfr, mean, sd = np.exp(u)
        mu = exposure * (shape * np.exp(-mean * (x - mean) ** 2 / (2 * sd**2 * x)) @ WEIGHTS) * (tfr * mean**1.5 / sd)
        return special.kl_div(events, mu).sum() / total

    total, mean = events.sum(), rate @ x[:, 1] / rate.sum()
    best = optimize.minimize(
        half_deviance, np.log([rate.sum(), mean, np.sqrt(rate @ (x[:, 1] - mean) ** 2 / rate.sum())]), method="BFGS"
    )
    return 2 * total * best.fun, *(np.exp(best.x) * np.sqrt(np.diag(best.hess_inv) / total))


def numba_loop(numba):
    """Fisher scoring with analytic derivatives."""

    @numba.njit(fastmath=True, parallel=True)
    def fit_all(age, events, exposure):
        x = age.reshape(-1, 1) + NODES
        inverse, weights = 1 / x, WEIGHTS * x**-1.5 / np.sqrt(2 * np.pi)
        results = np.empty((len(events), 4))
        for i in numba.prange(len(events)):
            tfr = first = second = 0.0
            for c in range(len(age)):
                rate = events[i, c] / exposure[i, c]
                tfr, first, second = tfr + rate, first + rate * x[c, 1], second + rate * x[c, 1] ** 2
            mean = first / tfr
            sd = np.sqrt(second / tfr - mean**2)
            for _ in range(50):
                height, k = tfr * mean**1.5 / sd, mean / (2 * sd**2)
                g0 = g1 = g2 = a = b = c = d = e = f = deviance = 0.0
                for cell in range(len(age)):
                    mu = by_mean = by_sd = 0.0
                    for n in range(3):
                        gap = x[cell, n] - mean
                        power = k * gap * gap * inverse[cell, n]
                        term = exposure[i, cell] * height * weights[cell, n] * np.exp(-power)
                        mu += term
                        by_mean += term * (1.5 - power + 2 * k * mean * gap * inverse[cell, n])
                        by_sd += term * (2 * power - 1)
                    seen, r = events[i, cell], 1 / mu
                    excess = seen * r - 1
                    g0, g1, g2 = g0 + mu * excess, g1 + by_mean * excess, g2 + by_sd * excess
                    a, b, c = a + mu, b + by_mean, c + by_sd
                    d, e, f = d + by_mean**2 * r, e + by_mean * by_sd * r, f + by_sd**2 * r
                    deviance += 2 * (mu - seen + (seen * np.log(seen * r) if seen > 0 else 0))
                ca, cb, cc, cd, ce, cf = (
                    d * f - e * e,
                    c * e - b * f,
                    b * e - c * d,
                    a * f - c * c,
                    b * c - a * e,
                    a * d - b * b,
                )
                det = a * ca + b * cb + c * cc
                s0, s1, s2 = (
                    (ca * g0 + cb * g1 + cc * g2) / det,
                    (cb * g0 + cd * g1 + ce * g2) / det,
                    (cc * g0 + ce * g1 + cf * g2) / det,
                )
                tfr, mean, sd = tfr * np.exp(s0), mean * np.exp(s1), sd * np.exp(s2)
                if s0 * g0 + s1 * g1 + s2 * g2 < 1e-8:
                    break
            results[i, 0], results[i, 1] = deviance, tfr * np.sqrt(ca / det)
            results[i, 2], results[i, 3] = mean * np.sqrt(cd / det), sd * np.sqrt(cf / det)
        return results

    return fit_all


def main():
    warnings.simplefilter("ignore", jd.Remark)
    if (DATA / "hfd").is_dir():
        counts, by, source = (
            jd.read_counts(DATA / "hfd/birthsRR.txt", DATA / "hfd/exposRR.txt"),
            ["Code", "Year"],
            "HFD",
        )
    else:
        counts, by, source = simulated.births(2244)[0], ["area"], "simulated"
    counts = counts.sort_values([*by, "age"], ignore_index=True)
    groups = counts.groupby(by, observed=True)
    heading(f"Hadwiger's law for {groups.ngroups:,} {source} populations")

    def table_to_table():
        return jd.fit(Hadwiger, counts, by).to_frame()

    ours = timed(table_to_table, 0)
    assert set(ours.result["status"]) == {"converged"}

    def check(deviances):
        np.testing.assert_allclose(deviances, ours.result["deviance"], rtol=1e-5)

    warm, scipy = in_turns(table_to_table, lambda: [by_scipy(*cells.to_numpy().T) for _, cells in groups[COLUMNS]])
    check(np.array(scipy.result)[:, 0])
    report("table to table, first call", ours.first)
    report("table to table, warm", warm)
    report("SciPy BFGS loop", scipy.warm, warm)
    with tempfile.NamedTemporaryFile(suffix=".csv") as file:
        counts[COLUMNS].assign(population=groups.ngroup()).to_csv(file.name)
        if printed := rscript("fit.R", file.name):
            seconds, *deviances = map(float, printed.split())
            check(deviances)
            report("R nlminb loop", seconds, warm)

    if numba := optional("numba"):
        against_numba(numba_loop(numba), counts, by, check)


def against_numba(loop, counts, by, check):
    populations = counts.groupby(by, observed=True).ngroups
    for copies in (1, COPIES):
        table = pd.concat([counts.assign(copy=copy) for copy in range(copies)], ignore_index=True)
        age, events, exposure = (table[name].to_numpy().reshape(copies * populations, -1) for name in COLUMNS)

        def peer(age=age[0], events=events, exposure=exposure):
            return loop(age, events, exposure)[:, 0]

        def arrays(edges=np.append(age[0], age[0, -1] + 1), events=events, exposure=exposure):  # noqa: B008
            with jax.enable_x64(True):
                return jd.fit_arrays(Hadwiger, edges, events, exposure).deviance

        def tables(table=table):
            return jd.fit(Hadwiger, table, ["copy", *by]).to_frame()["deviance"].to_numpy()

        for name, work in [("fit_arrays", arrays), *[("table to table", tables)] * (copies > 1)]:
            first, name = timed(work, 0), name + f", {copies} copies" * (copies > 1)
            for deviances in (first.result, peer()):
                check(deviances[-populations:])
            warm, theirs = np.min([[timed(one, 1).warm for one in (work, peer)] for _ in range(5 + 20 // copies)], 0)
            report(f"{name}, warm", warm, note=f"first call {first.first:.1f} s")
            report(f"Numba on all cores, beside {name}", theirs, warm)
    print(f"  Of the last, {share_outside_programs(tables):.0%} of the CPU time is outside compiled programs")


def share_outside_programs(work):
    """XLA runs them in threads of its own, so the rest is the time of Python's threads. Linux only."""

    def seconds():
        clocks = (time.pthread_getcpuclockid(thread.ident) for thread in threading.enumerate())
        return np.array([sum(map(time.clock_gettime, clocks)), time.process_time()])

    before = seconds()
    for _ in range(3):
        work()
    in_python, in_all = seconds() - before
    return in_python / in_all


if __name__ == "__main__":
    main()
