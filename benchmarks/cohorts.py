"""Cohorts that were completed by the default forecast, against the life expectancies that they then had."""

import warnings

import pandas as pd
from harness import DATA, heading

import jaxdemog as jd

JUMP_OFFS, AGES = (1960, 1970, 1980), (60, 70, 80)


def main():
    heading("Life expectancy of the HMD's cohorts at the age that they had reached at the jump-off")
    warnings.simplefilter("ignore", jd.Remark)
    counts = jd.read_counts(DATA / "hmd/countries.csv.gz")
    counts = counts[counts.groupby("country", observed=True)["year"].transform("min") <= 1950]
    keys, rows = ["country", "sex", "cohort", "age"], []
    lived = jd.life_table(counts, "country", cohort=True).dropna(subset="ex")[[*keys, "ex"]]
    for year in JUMP_OFFS:
        past = counts[counts["year"].between(year - 49, year)]
        ahead = jd.life_table(past, "country", complete=True).query("age in @AGES and age == observed_to")
        period = jd.life_table(past[past["year"] == year], "country")[["country", "sex", "age", "ex"]]
        ahead = ahead.merge(period.rename(columns={"ex": "period"})).rename(columns={"ex": "forecast"})
        rows.append(ahead.merge(lived, on=keys))
    for age, found in pd.concat(rows).groupby("age"):
        errors = [(found[name] - found["ex"]).abs().mean() for name in ("forecast", "period")]
        covered, width = (
            found["ex"].between(found["ex_lower"], found["ex_upper"]),
            found["ex_upper"] - found["ex_lower"],
        )
        print(
            f"  age {age:g}, {len(found)} cohorts: error {errors[0]:.2f} (period table {errors[1]:.2f}), "
            f"coverage {covered.mean():.0%}, width {width.mean():.2f}"
        )


if __name__ == "__main__":
    main()
