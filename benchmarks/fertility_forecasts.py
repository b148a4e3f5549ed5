"""Forecasts of fertility against what happened: the world's total fertility, and the HFD's periods and cohorts."""

import warnings

import numpy as np
import pandas as pd
from forecasts import means, show
from harness import DATA, heading

import jaxdemog as jd

COHORTS = {
    "1970 to 2000, every fifth year": range(1970, 2001, 5),
    "the other years, to 2002": [year for year in range(1971, 2003) if year % 5],
    "1906 to 1969": range(1906, 1970),
}


def by_age(series):
    """Rates of one age pattern, for the series have none."""
    shares = np.array([0.1, 0.25, 0.27, 0.2, 0.12, 0.05, 0.01])
    ages = pd.DataFrame({"age": np.arange(15.0, 50, 5), "age_width": 5.0, "share": shares / 5})
    table = series.merge(ages, how="cross")
    return table.assign(rate=table["tfr"] * table["share"])[["code", "year", "age", "age_width", "rate"]]


def beside_rivals():
    """The mean over countries of the root mean squared error, and of the coverage and width of 80% intervals."""
    series = pd.read_csv(DATA / "wpp_record/tfr_holdout_series.csv.gz").query("source != 'NeuralTFR'")
    rivals = pd.read_csv(DATA / "wpp_record/tfr_holdout_rivals.csv.gz")
    forecasts = [rivals.rename(columns={"q50": "value", "q10": "lower", "q90": "upper"})]
    for name, pool in {"alone": False, "pooled": True}.items():
        ours = jd.forecast_table(by_age(series.query("year < 2009")), "code", horizon=16, level=0.8, pool=pool)
        forecasts.append(ours.merge(rivals[["code", "year"]].drop_duplicates()).assign(model=name))
    rows = pd.concat(forecasts).merge(series, on=["code", "year"])
    rows = rows.assign(error=(rows["value"] - rows["tfr"]) ** 2, width=rows["upper"] - rows["lower"])
    rows = rows.assign(coverage=rows["tfr"].between(rows["lower"], rows["upper"]))
    countries = rows.groupby(["model", "code"])[["error", "coverage", "width"]].mean()
    return countries.assign(error=np.sqrt(countries["error"])).groupby("model").mean()


def cohorts(counts, years, seen_to):
    """A row for each population and jump-off at which a whole cohort is known."""
    rates = counts.assign(cohort=counts["Year"] - counts["age"], rate=counts["events"] / counts["exposure"])
    truth = rates.groupby(["Code", "cohort"], observed=True)["rate"].agg(truth="sum", ages="size").query("ages == 30")
    surface = rates.pivot_table("rate", ["Code", "age"], "Year", observed=True).query("age > @seen_to")
    results = []
    for year in years:
        rows = jd.complete_cohorts(counts[counts["Year"] <= year], "Code").query(f"cohort == {year - seen_to}")
        # Myrskylä, Goldstein and Cheng (2013) carry on the last five years' trend for five more.
        ahead = np.minimum(surface.index.get_level_values("age") - seen_to, 5)
        last, before = surface[year], surface.get(year - 4, np.nan)
        for name, later in {"frozen": last, "trend": np.maximum(last + ahead * (last - before) / 4, 0)}.items():
            rows[name] = rows["observed"] + rows["Code"].astype(str).map(
                later.groupby("Code", observed=True).sum(min_count=1)
            )
        results.append(rows.merge(truth, on=["Code", "cohort"]))
    return pd.concat(results).dropna()


if __name__ == "__main__":
    heading("Forecasts of fertility")
    warnings.simplefilter("ignore", jd.Remark)
    show("Total fertility of 192 countries, from 2008", beside_rivals())

    births = jd.read_counts(DATA / "hfd/birthsRR.txt", DATA / "hfd/exposRR.txt", ages=(15, 45))
    for pool in (False, True):
        scores = jd.backtest(births, range(1970, 2006, 5), "Code", horizon=20, pool=pool)
        show(f"Total fertility in the HFD, pool={pool}", means(scores.query("ahead in (1, 5, 10, 20)"), ["ahead"]))

    table = {}
    cases = [(name, years, 30) for name, years in COHORTS.items()]
    for name, years, age in [*cases, *(("1970 to 2000", range(1970, 2001, 5), age) for age in (25, 35))]:
        rows = cohorts(births, years, age)
        errors = rows[["value", "trend", "frozen"]].sub(rows["truth"], axis=0).abs().mean()
        covered = rows["truth"].between(rows["lower"], rows["upper"]).mean()
        table[name, age] = {
            "cohorts": len(rows),
            **errors,
            "coverage": covered,
            "width": np.mean(rows["upper"] - rows["lower"]),
        }
    show("Completed cohorts: mean errors", pd.DataFrame(table).T)
