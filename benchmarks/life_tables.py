"""100,000 simulated life tables with intervals: time and peak memory, in a fresh process with no cache.

Each of the table's relatives is then timed in turns with the plain table of the same input.
"""

import warnings

import numpy as np
import pandas as pd
from harness import SECOND_RELEASE, heading, in_a_process, report, timed

import jaxdemog as jd

TABLES, ABRIDGED = 100_000, np.r_[0, 1, 5:91:5.0]
CODE = """
    import json, sys, time
    import numpy as np
    from harness import peak_gigabytes
    from life_tables import ABRIDGED, jd, simulated

    counts, seconds = simulated(np.arange(101.0) if sys.argv[1] == "single" else ABRIDGED), []
    for _ in range(3):
        start = time.perf_counter()
        table = jd.life_table(counts, "area", sex="female")
        seconds.append(time.perf_counter() - start)
        assert table["ex_lower"].notna().all() and len(table) == len(counts)
        del table
    print(json.dumps([seconds[0], min(seconds[1:]), peak_gigabytes()]))
"""


def simulated(ages, areas=TABLES, seed=0):
    widths = np.diff(ages, append=2 * ages[-1] - ages[-2])
    rates = 2e-5 * np.exp(0.1 * (ages + widths / 2)) + 2e-4 + 0.003 * (ages == 0)
    exposure = 500 * widths * np.exp(-np.cumsum(rates * widths))
    columns = {"area": np.repeat(np.arange(areas), len(ages)), "age": np.tile(ages, areas)}
    columns |= {"age_width": np.tile(widths, areas), "exposure": np.tile(exposure, areas)}
    columns["events"] = np.random.default_rng(seed).poisson(rates * exposure, (areas, len(ages))).ravel().astype(float)
    return pd.DataFrame(columns | {"age_open": columns["age"] == ages[-1]}, copy=False)


def tables(counts, by="area", **options):
    return lambda: len(jd.life_table(counts, by, **{"sex": "female"} | options))


def relatives():
    counts = simulated(ABRIDGED)
    plain, other = tables(counts), simulated(ABRIDGED, seed=1)
    causes = pd.concat([counts.assign(cause=1), other.assign(cause=2)], ignore_index=True)
    sexes = causes.drop(columns="cause").assign(sex=pd.Categorical.from_codes(causes["cause"] - 1, ["female", "male"]))
    by_year = counts.assign(year=counts["area"] % 400, area=counts["area"] // 400)
    chances = jd.life_table(counts, "area", sex="female")[["area", "age", "age_width", "qx"]]
    yield "from qx", tables(chances), plain
    yield "cohorts", tables(by_year, cohort=True), plain
    yield "cohorts, completed", tables(by_year, complete=True), plain
    yield "without a cause", tables(causes, without=1), tables(causes)
    yield "by two causes", tables(causes, by_cause=True), tables(causes)
    yield "both sexes", tables(sexes, sex="both"), plain
    yield "healthy years", tables(counts.assign(ill=counts["age"] / 200, surveyed=300), prevalence="ill"), plain
    for name in ("disparity", "median_age", "modal_age"):
        yield name, tables(counts, measures=name), plain
    yield "temporary", tables(counts, until=65), plain
    yield "two annuities", tables(counts, interest=0.03), plain
    halves = [table[table["area"] < TABLES // 2] for table in (counts, other)]
    yield "gaps in 50,000 pairs", lambda: len(jd.decompose("ex", *halves, by="area")), plain
    yield "a standardised rate", lambda: len(jd.rates(counts, "area", standardise="esp2013")), plain


if __name__ == "__main__":
    heading("100,000 life tables")
    for ages, name in (("abridged", "20 age groups"), ("single", "101 ages")):
        first, warm, gigabytes = in_a_process(CODE, ages)
        report(f"{name}, first call", first)
        report(f"{name}, warm", warm, note=f"peak {gigabytes:.2f} GB")
        if ages == "abridged" and (earlier := in_a_process(CODE, ages, release=SECOND_RELEASE)):
            report("the same in the last release", earlier[1], warm)
    warnings.simplefilter("ignore", jd.Remark)
    for name, work, plain in relatives():
        ours, without = timed(work, 2), timed(plain, 2)
        report(
            name, ours.warm, note=f"{ours.warm / without.warm:.2f} times the plain table; first call {ours.first:.1f} s"
        )
