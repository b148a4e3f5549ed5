"""Forecasts of mortality in 18 countries of the Human Mortality Database: their record, and their speed."""

import warnings

import lee_miller
import numpy as np
import pandas as pd
import wpp
from harness import DATA, heading, in_a_process, report, timed

import jaxdemog as jd

FILE, JUMP_OFFS, AHEAD = DATA / "hmd/countries.csv.gz", range(1979, 2010, 5), [1, 5, 10, 20]
SCORES = ["absolute_error", "coverage", "coverage_50", "width", "interval_score"]
WORK = """
    import json, sys
    import jaxdemog as jd
    from harness import peak_gigabytes, timed

    deaths = jd.read_counts(sys.argv[1])
    timing = timed(lambda: jd.forecast_table(deaths, "country", horizon=50), 3)
    print(json.dumps([timing.first, timing.warm, peak_gigabytes()]))
"""


def as_arrays(deaths):
    """Each series's deaths and exposure by year and age, to 95 and over."""
    cells = deaths.assign(age=np.minimum(deaths["age"], 95)).groupby(["country", "sex", "year", "age"], observed=True)
    totals = cells[["events", "exposure"]].sum().unstack()
    return {labels: series.droplevel([0, 1]) for labels, series in totals.groupby(level=[0, 1], observed=True)}


def by_lee_miller(series, jump_off, horizon):
    base = series.loc[jump_off - 49 : jump_off]
    return lee_miller.forecast(base["events"].to_numpy(), base["exposure"].to_numpy(), horizon)


def record_of_lee_miller(deaths):
    rows = []
    for (country, sex), series in as_arrays(deaths).items():
        seen = pd.Series(lee_miller.observed(series["events"].to_numpy(), series["exposure"].to_numpy()), series.index)
        for year in JUMP_OFFS:
            quantiles = by_lee_miller(series, year, max(AHEAD)).T
            rows += [(country, sex, ahead, seen.get(year + ahead), *quantiles[ahead - 1]) for ahead in AHEAD]
    rows = pd.DataFrame(rows, columns=["country", "sex", "ahead", "seen", "value", "lower", "upper"]).dropna()
    miss, width = abs(rows["seen"] - rows["seen"].clip(rows["lower"], rows["upper"])), rows["upper"] - rows["lower"]
    scores = abs(rows["value"] - rows["seen"]), miss == 0, np.nan, width, width + 40 * miss
    return rows.assign(forecasts=1, **dict(zip(SCORES, scores, strict=True)))


def means(scores, by):
    totals = scores[SCORES].mul(scores["forecasts"], axis=0).assign(forecasts=scores["forecasts"])
    totals = totals.groupby([scores[name] for name in by], observed=True).sum(min_count=1)
    return totals[SCORES].div(totals["forecasts"], axis=0)


def show(title, table):
    print(f"\n{title}\n{table.round(3).to_string()}")


if __name__ == "__main__":
    heading("36 series of deaths, with 1,000 draws for 50 years")
    warnings.simplefilter("ignore", jd.Remark)
    first, warm, peak = in_a_process(WORK, FILE)
    report("forecast_table", warm, note=f"first call {first:.1f} s, {peak:.2f} GB")
    deaths = jd.read_counts(FILE).query("year <= 2019")
    arrays = as_arrays(deaths).values()
    report("Lee-Miller in NumPy", timed(lambda: [by_lee_miller(series, 2019, 50) for series in arrays], 1).warm, warm)

    methods = {"alone": {}, "pooled": {"pool": True}}
    scores = {
        name: jd.backtest(deaths, JUMP_OFFS, "country", horizon=20, **options) for name, options in methods.items()
    }
    scores = pd.concat(scores | {"Lee-Miller": record_of_lee_miller(deaths)}, names=["method"]).reset_index(0)
    scores = scores.query("ahead in @AHEAD").astype({"country": str, "sex": str}).reset_index(drop=True)
    choosing = sorted(set(scores["country"]))[::2]
    for title, rows in {
        "All countries": scores,
        "Those that chose no constant": scores.query("country not in @choosing"),
    }.items():
        table = means(rows, ["method", "ahead"])
        ratios = table[["absolute_error", "interval_score"]].div(table.loc["Lee-Miller"], level="ahead")
        show(title, table.assign(error_ratio=ratios["absolute_error"], score_ratio=ratios["interval_score"]))
        show("Coverage by sex", means(rows, ["method", "sex", "ahead"])["coverage"].unstack())

    for name, options in methods.items():
        by_age = jd.backtest(deaths, JUMP_OFFS, "country", horizon=20, by_age=True, **options)
        show(
            f"Rates by age, {name}", means(by_age.query("ahead in @AHEAD and age < 100"), ["ahead"]).filter(like="cov")
        )
    for name, options in methods.items():
        earlier = jd.backtest(deaths.query("country not in @choosing"), range(1959, 1975, 5), "country", **options)
        show(
            f"From 1959 to 1974, those that chose no constant, {name}",
            means(earlier.query("ahead in @AHEAD"), ["ahead"]),
        )
    for name, options in methods.items():
        world = jd.backtest(wpp.mortality(), range(1975, 2006, 10), "name", horizon=20, **options)
        show(f"The UN's 201 countries, from 1975 to 2005, {name}", means(world, ["ahead"]))
