"""Forecasts and projections of 200 simulated populations in one call, against a release that took them in turn."""

import numpy as np
from harness import SECOND_RELEASE, heading, in_a_process, report

WORK = """
    import json, sys
    import numpy as np, pandas as pd
    import jaxdemog as jd
    from harness import timed

    def areas(table):
        rng = np.random.default_rng(0)
        tables = pd.concat([table.assign(area=area) for area in range(200)], ignore_index=True)
        return tables.assign(events=1.0 * rng.poisson(tables["events"])) if "events" in table else tables

    names = "deaths", "births", "population"
    deaths, births, people = (jd.read_counts(jd.examples.simulated_file(name)) for name in names)
    births = births.query("region == 'North'").drop(columns="region")
    if sys.argv[1] == "projection":
        tables = areas(people), areas(births), areas(deaths)
        timing, column = timed(lambda: jd.projection_table(*tables, "area"), 1), "population"
    else:
        counts = areas(births if sys.argv[1] == "births" else deaths.query("sex == 'female'"))
        timing, column = timed(lambda: jd.forecast_table(counts, "area"), 1), "value"
    print(json.dumps([timing.first, timing.warm, timing.result.groupby("area")[column].last().tolist()]))
"""

heading("200 populations, from table to table, with the default options")
for job in ("projection", "births", "deaths"):
    first, warm, results = in_a_process(WORK, job)
    report(job, warm, note=f"first call {first:.1f} s")
    if job == "projection" and (earlier := in_a_process(WORK, job, release=SECOND_RELEASE)):
        np.testing.assert_allclose(results, earlier[2], rtol=1e-7)
        report(f"{job}, a population at a time", earlier[1], warm, f"first call {earlier[0]:.1f} s")
