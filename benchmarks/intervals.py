"""How often 95% intervals cover the truth, in simulated populations, by law, size and kind of error.

It prints the manual's table, and then checks 100,000 small areas for impossible results.
"""

import warnings

import jax
import numpy as np
import pandas as pd

import jaxdemog as jd
from jaxdemog.forces import Constant, Gompertz, Hadwiger

jax.config.update("jax_enable_x64", True)
warnings.simplefilter("ignore", jd.Remark)

AREAS = 2000
FERTILITY, MORTALITY = Hadwiger(1.8, 29.0, 5.5), Gompertz(2e-5, 0.1)
DESIGNS = {
    "Hadwiger, 7 groups": (FERTILITY, np.arange(15.0, 50, 5), 5.0, [50, 700]),
    "Hadwiger, 35 ages": (FERTILITY, np.arange(15.0, 50), 1.0, [5, 10, 20, 50, 200]),
    "Gompertz, 8 groups": (MORTALITY, np.arange(50.0, 90, 5), 5.0, [10, 20, 200]),
    "Constant, 7 groups": (Constant(0.05), np.arange(15.0, 50, 5), 5.0, [5, 20, 200]),
}


def simulated(rng, law, ages, width, events):
    """An area for each expected number of events."""
    rates = np.asarray(law.integral(ages, ages + width)) / width
    exposure = np.repeat(events / rates.sum(), len(ages))
    cells = {"area": np.repeat(np.arange(len(events)), len(ages)), "age": np.tile(ages, len(events))}
    drawn = rng.poisson(exposure * np.tile(rates, len(events)))
    return pd.DataFrame(cells | {"age_width": width, "events": drawn, "exposure": exposure})


def span(shares):
    low, high = (f"{100 * share:.0f}" for share in (shares.min(), shares.max()))
    return low if low == high else f"{low} to {high}"


def by_law(rng):
    print("| Law and cells | Events | Poisson | Quasi-Poisson | Sandwich |\n|---|---|---|---|---|")
    for name, (law, ages, width, sizes) in DESIGNS.items():
        counts, columns = simulated(rng, law, ages, width, np.repeat(sizes, AREAS)), []
        for errors in ("poisson", "quasi-poisson", "sandwich"):
            table = jd.fit(type(law), counts, "area", errors=errors).estimate(lambda one: one.parameters)
            truth = table["quantity"].map({key: float(value) for key, value in law.parameters.items()})
            covered = (table["lower"] <= truth) & (truth <= table["upper"])  # no interval counts as a miss
            columns.append(covered.groupby([table["area"] // AREAS, table["quantity"]]).mean())
        for i, size in enumerate(sizes):
            print(f"| {name if i == 0 else ''} | {size} | {' | '.join(span(own[i]) for own in columns)} |", flush=True)


def pooled(rng, areas=20, repeats=100):
    print("\n| Events in each of 20 pooled areas | Spread of log rates | Coverage |\n|---|---|---|")
    for events, spread in [(20, 0.0), (20, 0.15), (5, 0.3), (200, 0.15)]:
        covered = []
        for _ in range(repeats):
            rate = 0.05 * np.exp(spread * rng.normal(size=areas))
            drawn = rng.poisson(rate * events / 0.05)
            counts = pd.DataFrame({"area": range(areas), "events": drawn, "exposure": events / 0.05})
            table = jd.fit(Constant, counts, "area", pool=True).estimate(lambda force: force.rate)
            covered.append((table["lower"] <= rate) & (rate <= table["upper"]))
        print(f"| {events} | {spread} | {100 * np.mean(covered):.0f} |", flush=True)


def small_areas(rng, areas=100_000):
    """No `converged` row may have an error of 0, a limit out of range, or an absurd value."""
    plausible = {"tfr": (0, 50), "mean": (10, 80), "sd": (0.1, 60), "level": (0, 100), "b": (-2, 2), "rate": (0, 100)}
    quantities = {Gompertz: lambda law: {"level": law(70.0), "b": law.b}}
    for law, ages, width, _ in DESIGNS.values():
        counts = simulated(rng, law, ages, width, rng.uniform(0.5, 50, areas))
        table = jd.fit(type(law), counts, "area").estimate(quantities.get(type(law), lambda one: one.parameters))
        sound = table.loc[table["status"] == "converged"]
        low, high = np.array([plausible[name] for name in sound["quantity"]]).T
        faults = {
            "no error": ~(sound["se"] > 0),
            "out of range": ~((sound["lower"] >= 0) | (low < 0)) | ~np.isfinite(sound["upper"]),
            "absurd": ~sound["value"].between(low, high),
        }
        counted = {name: int(rows.sum()) for name, rows in faults.items()}
        print(
            f"{type(law).__name__}, {len(ages)} cells: {len(sound) / len(table):.1%} converged; {counted}", flush=True
        )
        if any(counted.values()):
            print(sound.loc[np.any(list(faults.values()), axis=0)].head(10))
        yield not any(counted.values())


if __name__ == "__main__":
    generator = np.random.default_rng(2024)
    by_law(generator)
    pooled(generator)
    raise SystemExit(not all(list(small_areas(generator))))
