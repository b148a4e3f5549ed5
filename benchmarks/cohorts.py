"""Completing the Human Fertility Database's cohorts from age 30, against what they went on to do."""

import warnings

import numpy as np
import pandas as pd
from harness import DATA, heading

import jaxdemog as jd

JUMP_OFFS = {
    "1970 to 2000, every fifth year": range(1970, 2001, 5),
    "the other years, to 2002": [year for year in range(1971, 2003) if year % 5],
    "1906 to 1969": range(1906, 1970),
}


def backtest(counts, years, seen_to=30):
    """A row for each population and jump-off at which a whole cohort is known."""
    rates = counts.assign(cohort=counts["Year"] - counts["age"], rate=counts["events"] / counts["exposure"])
    truth = rates.groupby(["Code", "cohort"], observed=True)["rate"].agg(truth="sum", ages="size").query("ages == 30")
    results = []
    for year in years:
        own = jd.complete_cohorts(counts[counts["Year"] <= year], "Code").query(f"cohort == {year - seen_to}")
        later = rates[(rates["Year"] == year) & (rates["age"] > seen_to)].groupby("Code", observed=True)["rate"].sum()
        own = own.assign(frozen=own["observed"] + own["Code"].astype(str).map(later))
        results.append(own.merge(truth, on=["Code", "cohort"]))
    return pd.concat(results)


if __name__ == "__main__":
    heading("Mean error and coverage of 95% intervals")
    warnings.simplefilter("ignore", jd.Remark)
    counts = jd.read_counts(DATA / "hfd/birthsRR.txt", DATA / "hfd/exposRR.txt", ages=(15, 45))
    cases = [(name, years, 30) for name, years in JUMP_OFFS.items()]
    for name, years, age in [*cases, *(("1970 to 2000", range(1970, 2001, 5), age) for age in (25, 35))]:
        rows = backtest(counts, years, age)
        errors = [np.mean(abs(rows[column] - rows["truth"])) for column in ("value", "frozen")]
        covered = rows["truth"].between(rows["lower"], rows["upper"]).mean()
        print(
            f"  {name:<32} from {age}: {len(rows):4} cohorts, {errors[0]:.4f} (frozen {errors[1]:.4f}), {covered:.1%}"
        )
