"""Automatic smoothing against mgcv's REML, on the Human Fertility Database's 2,244 schedules, thinned at random."""

import tempfile
import warnings

import numpy as np
from harness import DATA, heading, report, report_ours, rscript, timed

import jaxdemog as jd

COEFFICIENTS = 14  # as our class takes for 44 ages
BY_MGCV = 8  # every eighth schedule, for it is slow


def main():
    heading("Automatic smoothing")
    warnings.simplefilter("ignore", jd.Remark)
    whole = jd.read_counts(DATA / "hfd/birthsRR.txt", DATA / "hfd/exposRR.txt")
    whole["population"] = whole.groupby(["Code", "Year"], observed=True).ngroup()
    whole = whole.sort_values(["population", "age"])  # as R gives them back
    truth, rng = (whole["events"] / whole["exposure"]).to_numpy(), np.random.default_rng(0)
    compared = (whole["population"] % BY_MGCV == 0).to_numpy()
    for women in (2_000, 20_000):
        exposure = whole["exposure"] * women / whole.groupby("population")["exposure"].transform("sum")
        counts = whole[["population", "age", "age_width"]].assign(
            events=rng.poisson(truth * exposure), exposure=exposure
        )

        def error(rates):
            return np.sqrt(np.mean((rates - truth[compared]) ** 2))

        timing = timed(lambda counts=counts: jd.fit(jd.forces.Spline, counts, "population", smoothing="auto"), 3)
        rates = (timing.result.fitted(counts)["expected"] / exposure).to_numpy()
        statuses = timing.result.to_frame()["status"].value_counts().to_dict()
        ours = report_ours(f"{women:,} women", timing, f"error {error(rates[compared]):.5f}, {statuses}")
        with tempfile.NamedTemporaryFile(suffix=".csv") as file:
            counts[compared].to_csv(file.name, index=False)
            if printed := rscript("smoothing.R", file.name, COEFFICIENTS, packages=["mgcv"]):
                seconds, *theirs = map(float, printed.split())
                report("mgcv, scaled to all", seconds / compared.mean(), ours, f"error {error(np.array(theirs)):.5f}")


if __name__ == "__main__":
    main()
