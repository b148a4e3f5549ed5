"""The conception model's delay equations for a batch of made-up populations, beside R's deSolve::dede."""

import tempfile
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from harness import heading, report, rscript, timed
from scipy import stats

import jaxdemog as jd
from jaxdemog.conception import Conception

ACCURACY = 1e-7
MODELS, CHUNK, MODELS_IN_R, TOP = 1024, 128, 16, 15
MONTHS, YEARS = np.arange(61) / 12, 20.0


def populations():
    rng = np.random.default_rng(0)
    ranges = {
        "fecundability": (1.5, 3.5),
        "fetal_loss": (0.15, 0.35),
        "after_loss": (0.25, 0.45),
        "gestation": (0.72, 0.78),
        "postpartum": (0.3, 1.2),
    }
    return pd.DataFrame({name: rng.uniform(*limits, MODELS) for name, limits in ranges.items()})


def exact_susceptible(rho, theta, c, *_):
    n = np.arange(25)[:, None]
    return np.sum(theta**n * stats.poisson.pmf(n, rho * np.maximum(MONTHS - n * c, 0)) * (n * c <= MONTHS), axis=0)


def exact_parity(rho, theta, c, gestation, postpartum):
    n, order = np.arange(90)[:, None], np.arange(1, TOP + 1)
    left = YEARS - n * c - order * gestation - (order - 1) * postpartum
    reached = np.sum(stats.nbinom.pmf(n, order, 1 - theta) * stats.gamma.cdf(rho * left, n + order), axis=0)
    return -np.diff(reached, prepend=1, append=0)


def susceptible(row):
    return jd.conception.susceptible(Conception(*row), 20.0, 20 + MONTHS)


def parity(row):
    return jd.measures.parity_distribution(Conception(*row, parities=TOP), 20.0, 20 + YEARS)


def ours(solve, table, expected):
    """Seconds for each model, with the first call's seconds and the error."""
    chunks, batch = table.to_numpy().reshape(-1, CHUNK, 5), jax.jit(jax.vmap(lambda row: solve(row)))
    timing = timed(lambda: [batch(chunk) for chunk in chunks])
    error = abs(np.concatenate(timing.result) - expected).max()
    assert error < ACCURACY, error
    return timing.warm / MODELS, f"error {error:.0e}, first call {timing.first:.1f} s"


def dede(case, times, table, expected):
    """The same, at the loosest tolerance that is accurate enough."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "models.csv"
        table[:MODELS_IN_R].to_csv(path, index=False)
        for tolerance in 10.0 ** -np.arange(7, 14):
            printed = rscript("delay.R", case, path, ",".join(map(str, times)), tolerance, TOP, packages=["deSolve"])
            if printed is None:
                return None
            seconds, *values = map(float, printed.split())
            if (error := abs(np.reshape(values, (MODELS_IN_R, -1)) - expected[:MODELS_IN_R]).max()) < ACCURACY:
                return seconds / MODELS_IN_R, f"error {error:.0e} at tolerance {tolerance:.0e}"
    raise AssertionError(f"dede missed by {error}")


def main():
    jax.config.update("jax_enable_x64", True)
    heading(f"Delay equations to an error under {ACCURACY:g}: seconds for 1,000 models")
    table = populations()
    cases = [
        ("Q, monthly for 5 years", susceptible, exact_susceptible, MONTHS),
        (f"Parities 0 to {TOP} after {YEARS:g} years", parity, exact_parity, [YEARS]),
    ]
    for title, solve, exact, times in cases:
        print(title)
        expected = np.array([exact(*row) for row in table.to_numpy()])
        seconds, note = ours(solve, table, expected)
        report(f"{solve.__name__}: jaxdemog", 1000 * seconds, note=note)
        if (peer := dede(solve.__name__, times, table, expected)) is not None:
            report(f"{solve.__name__}: R dede", 1000 * peer[0], 1000 * seconds, peer[1])


if __name__ == "__main__":
    main()
