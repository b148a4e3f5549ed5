"""Projections from tables: the UN's own replayed, the record of the default forecast, and its speed."""

import warnings

import numpy as np
import pandas as pd
import wpp
from harness import DATA, heading, in_a_process, report, report_ours, timed
from projection import by_numpy, country

import jaxdemog as jd

QUANTITIES = ["population", "old_age_ratio"]
WORK = """
    import json, sys
    import jaxdemog as jd
    import wpp
    from harness import peak_gigabytes, timed

    tables, options = wpp.to_project(), {"forecast": True, "pool": bool(sys.argv[1]), "total": bool(sys.argv[1])}
    timing = timed(lambda: jd.projection_table(*tables, "name", years=80, migration="residual", **options), 1)
    print(json.dumps([timing.first, timing.warm, peak_gigabytes()]))
"""


def replay():
    """The medium variant of 2012, from its own inputs."""
    people, deaths = (
        pd.read_csv(DATA / f"wpp2012/{name}.csv.gz").query("code != 900") for name in ("population", "mx")
    )
    tables = (
        people.query("year == 2010")[["code", "sex", "year", "age"]].assign(count=people["population"]),
        people.dropna(subset="asfr")[["code", "year", "age"]].assign(age_width=5, rate=people["asfr"]),
        deaths.rename(columns={"mx": "rate"}).assign(age_width=wpp.widths(deaths["age"])),
    )
    migrants = people.dropna(subset="migration")[["code", "sex", "year", "age"]].assign(count=people["migration"] / 5)
    theirs = people.query("year == 2050").groupby("code")["population"].sum()
    for name, ratio in (("one sex ratio", 1.05), ("its sex ratios", pd.read_csv(DATA / "wpp2012/srb.csv.gz"))):
        timing = timed(
            lambda r=ratio: jd.projection_table(*tables, "code", years=40, migration=migrants, sex_ratio=r), 2
        )
        ours = timing.result.query("year == 2050").set_index("code")
        gap, sound = np.median(abs(ours["population"] / theirs - 1)), np.sum(ours["status"] == "converged")
        assert gap < 0.003
        report_ours(f"201 countries, {name}", timing, f"totals differ by {gap:.2%} at the median; {sound} converged")


def of_the_databases():
    """The people on 1 January are taken as the mean exposure of the years on either side."""
    deaths = jd.read_counts(DATA / "hmd/countries.csv.gz")
    births = jd.read_counts(DATA / "hfd/birthsRR.txt", DATA / "hfd/exposRR.txt").rename(columns={"Code": "country"})
    deaths = deaths.loc[deaths["country"].isin(births["country"])]
    before = deaths.groupby(["country", "sex", "age"], observed=True)["exposure"].shift()
    people = deaths[["country", "sex", "year", "age"]].assign(count=(deaths["exposure"] + before) / 2).dropna()
    return people, births, deaths


def record(people, births, deaths, by, jump_offs, ahead, **options):
    """Errors and widths in per cent, beside the error of the last rates and the last five years' migrants."""
    rows = []
    for year in jump_offs:
        known = [table.loc[table[table.filter(regex="^[Yy]ear$").columns[0]] < year] for table in (births, deaths)]
        frozen = jd.projection_table(
            people.query("year <= @year"), *known, by, years=max(ahead), migration="residual", total="total" in options
        )
        frozen = frozen.assign(ahead=frozen["year"] - year).melt([by, "ahead"], QUANTITIES, "quantity", "frozen")
        scores = jd.backtest(
            people, [year], by, fertility=births, mortality=deaths, migration="residual", horizon=max(ahead), **options
        )
        rows.append(scores.query("ahead in @ahead").merge(frozen))
    rows = pd.concat(rows)
    shares = rows[["error", "absolute_error", "width"]].assign(frozen=abs(rows["frozen"] - rows["observed"]))
    shares = shares.div(rows["observed"], axis=0).assign(coverage=rows["coverage"], coverage_50=rows["coverage_50"])
    groups = (100 * shares).groupby([rows[by] == "Total", rows["quantity"], rows["ahead"]])
    return groups.mean().assign(median_width=groups["width"].median(), forecasts=groups.size()).round(1).to_string()


if __name__ == "__main__":
    warnings.simplefilter("ignore", jd.Remark)
    heading("Projections from tables")
    replay()
    for name, together in (("alone", ""), ("with a total", "yes")):
        first, warm, peak = in_a_process(WORK, together)
        report(f"201 countries to 2100, {name}, first call", first, note=f"peak {peak:.2f} GB")
        report(f"201 countries to 2100, {name}, warm", warm)
        loop = 201 * timed(lambda: by_numpy(*country(0)), 1).warm
        report("a NumPy loop over as many trajectories", loop, warm, "it has no forecasts, migrants or summaries")
    tables = of_the_databases()
    for pool in (False, True):
        scores = record(*tables, "country", range(1980, 2001, 5), [10, 20], pool=pool)
        print(f"\nThe HMD and the HFD, pool={pool}\n{scores}")
    print(f"\nThe world from 1990\n{record(*wpp.to_project(), 'name', [1990], [10, 20, 30], pool=True, total=True)}")
