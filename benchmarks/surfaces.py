"""Lee-Carter for Norwegian women against R's gnm: one fit, and a batch of 100 simulated from it."""

import tempfile
import warnings

import numpy as np
import pandas as pd
from harness import DATA, heading, report, report_ours, rscript, timed

import jaxdemog as jd
from jaxdemog.forces import LeeCarter

if __name__ == "__main__":
    heading("Lee-Carter, ages 55-89 in 1961-2022")
    warnings.simplefilter("ignore", jd.Remark)
    whole = jd.read_counts(DATA / "hmd/NOR.Deaths_1x1.txt", DATA / "hmd/NOR.Exposures_1x1.txt", events="Female")
    counts = whole.query("55 <= age < 90 and Year >= 1961")
    one = timed(lambda: jd.fit(LeeCarter, counts), 10)
    ours = report_ours("one fit, with errors", one, f"deviance {one.result.deviance:.3f}")

    many = pd.concat([one.result.fitted(counts)] * 100, keys=range(100), names=["copy"]).reset_index(0)
    many = many.assign(events=np.random.default_rng(0).poisson(many["expected"]))[["copy", *counts.columns]]
    batch = timed(lambda: jd.fit(LeeCarter, many, "copy"), 2)
    ours_for_all = report_ours("100 fits", batch, f"{np.sum(batch.result.status == 'converged')} converged")

    with tempfile.NamedTemporaryFile(suffix=".csv") as file:
        counts.to_csv(file.name, index=False)
        if printed := rscript("surfaces.R", file.name, packages=["gnm"]):
            seconds, deviance = map(float, printed.split())
            report("gnm, one fit", seconds, ours, f"deviance {deviance:.3f}")
            report("gnm, scaled to 100", 100 * seconds, ours_for_all)

    all_of_it = timed(lambda: jd.fit(LeeCarter, whole), 1)
    report_ours(
        "ages 0-110 in 1846-2022", all_of_it, f"{len(all_of_it.result.names)} parameters, {all_of_it.result.status}"
    )
