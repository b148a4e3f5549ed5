"""Hadwiger's law for every population of the Human Fertility Database, against loops in SciPy, R and Numba.

All maximise the same likelihood, with three Gauss nodes to a cell, from the same moment estimates, and give errors.
"""

import tempfile
import warnings

import numpy as np
import simulated
from harness import DATA, heading, in_turns, optional, report, rscript, timed
from scipy import optimize, special

import jaxdemog as jd
from jaxdemog._core.precision import precision
from jaxdemog._engine import search
from jaxdemog._jobs.fitting import setup
from jaxdemog.forces import Hadwiger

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


def numba_loop(numba, parallel):
    """Fisher scoring with analytic derivatives."""

    @numba.njit(fastmath=True, parallel=parallel)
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

    columns = ["age", "events", "exposure"]
    warm, scipy = in_turns(table_to_table, lambda: [by_scipy(*cells.to_numpy().T) for _, cells in groups[columns]])
    check(np.array(scipy.result)[:, 0])
    report("table to table, first call", ours.first)
    report("table to table, warm", warm)
    report("SciPy BFGS loop", scipy.warm, warm)
    with tempfile.NamedTemporaryFile(suffix=".csv") as file:
        counts[columns].assign(population=groups.ngroup()).to_csv(file.name)
        if printed := rscript("fit.R", file.name):
            seconds, *deviances = map(float, printed.split())
            check(deviances)
            report("R nlminb loop", seconds, warm)

    job, rows = setup.set_up(Hadwiger, counts, by), np.arange(groups.ngroups)
    method = search.Method(search.chosen_optimiser(None, job.objective.space.template, None), "poisson", from_data=True)
    age, events, exposure = (counts[name].to_numpy().reshape(groups.ngroups, -1) for name in columns)

    def kernel():
        with precision("float64"):
            return search.optimise(job.objective, rows, method).optimum.goodness.deviance

    check(kernel())
    warm, scipy = in_turns(kernel, lambda: [by_scipy(age[0], events[i], exposure[i]) for i in rows])
    report("kernel alone, arrays to arrays, warm", warm)
    report("SciPy BFGS loop, on arrays", scipy.warm, warm)
    if numba := optional("numba"):
        for parallel, name in ((False, "Numba loop"), (True, "Numba loop on all cores")):
            loop = numba_loop(numba, parallel)
            peer = timed(lambda loop=loop: loop(age[0], events, exposure), 30)
            check(peer.result[:, 0])
            report(name, peer.warm, timed(kernel, 30).warm, f"first call {peer.first:.1f} s")


if __name__ == "__main__":
    main()
