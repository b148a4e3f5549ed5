"""Small areas whose schedules are smoothed by the shapes of other countries', and pools that know of their sizes.

The true schedules are the 222 of Schmertmann (2021), whose best D-spline and TOPALS have the published errors below.
Each is scaled down and drawn three times, as there; or 30, for three leave an error of 0.03 in the mean for e0.
The shapes are learned without the schedule's own country.
"""

import warnings

import numpy as np
import pandas as pd
from harness import DATA, heading

import jaxdemog as jd

PUBLISHED = {10_000: "0.163, 0.92; TOPALS 0.237, 1.04", 100_000: "0.107, 0.32; TOPALS 0.128, 0.34"}


def truths():
    table = pd.read_csv(DATA / "regions/small_area_truths.csv.gz")
    country = table["schedule"].str[:3]  # so the parts of one country go together
    share = table["exposure"] / table.groupby("schedule")["exposure"].transform("sum")
    return table.assign(country=country, rate=np.exp(table["log_rate"]), share=share, age_width=1.0)


def drawn(true, size, draws):
    areas = true.merge(pd.DataFrame({"draw": range(draws)}), how="cross").sort_values(["schedule", "draw", "age"])
    exposure = size * areas["share"]
    return areas.assign(exposure=exposure, events=np.random.default_rng(0).poisson(exposure * areas["rate"]))


def fitted(areas, **options):
    counts = areas[["schedule", "draw", "age", "age_width", "events", "exposure"]]
    return jd.life_table(counts, ["schedule", "draw"], sex="both", open_ended=False, **options)


def by_other_countries(true, areas, pool=False):
    schedules = true[["country", "schedule", "age", "age_width", "rate"]]
    return pd.concat(
        fitted(of_country, standard=schedules[schedules["country"] != country].drop(columns="country"), pool=pool)
        for country, of_country in areas.groupby("country")
    )


def errors(true, tables):
    """The mean absolute errors of the log rates and of e0, and the coverage of e0's interval."""
    exact = jd.life_table(true[["schedule", "age", "age_width", "rate"]], "schedule", sex="both", open_ended=False)
    both = tables.merge(exact, on=["schedule", "age"], suffixes=("", "_true")).merge(true, on=["schedule", "age"])
    e0, closed = both.query("age == 0"), both["age_width_true"] < np.inf
    covered = (e0["ex_lower"] <= e0["ex_true"]) & (e0["ex_true"] <= e0["ex_upper"])
    gaps = (np.log(both["mx"]) - both["log_rate"])[closed], e0["ex"] - e0["ex_true"]
    return *(gap.abs().mean(skipna=False) for gap in gaps), covered.mean()


def by_size(true, pools=5):
    """The smallest areas have 30% more deaths than the largest."""
    one, rng, results = true[true["schedule"] == true["schedule"].iloc[-1]], np.random.default_rng(0), {}
    for _ in range(pools):
        place = rng.uniform(size=200)
        areas = pd.DataFrame(
            {"area": range(200), "size": 3000 * 30**place, "level": np.exp(rng.normal(-0.26 * place, 0.05))}
        )
        rows = areas.merge(one, how="cross").eval("rate = rate * level").eval("exposure = size * share")
        rows["events"] = rng.poisson(rows["exposure"] * rows["rate"])
        table = {"sex": "both", "open_ended": False}
        exact = (
            jd.life_table(rows[["area", "age", "age_width", "rate"]], "area", **table)
            .query("age == 0")["ex"]
            .to_numpy()
        )
        for name, options in {"pool=True": {"pool": True}, "pool_on='size'": {"pool_on": "size"}}.items():
            e0 = jd.life_table(
                rows[["area", "age", "age_width", "events", "exposure"]], "area", **table, **options
            ).query("age == 0")
            found = np.array([e0["ex"] - exact, (e0["ex_lower"] <= exact) & (exact <= e0["ex_upper"])])
            results.setdefault(name, []).append(found[:, place < 0.25])
    return {name: np.hstack(found).mean(1) for name, found in results.items()}


def main():
    heading("Mean absolute errors of the log rates and of e0, and the coverage of 95% intervals")
    warnings.simplefilter("ignore", jd.Remark)
    true = truths()
    for size, published in PUBLISHED.items():
        areas = drawn(true, size, 3)
        print(f"  {size:,} person-years. The best D-spline has {published}")
        for name, tables in {
            "each alone, by other countries' shapes": by_other_countries(true, areas),
            "the same, with 30 draws": by_other_countries(true, drawn(true, size, 30)),
            "and pooled within its country": by_other_countries(true, areas, pool=True),
            "all in one pool, with no standard": fitted(areas, pool=True),
        }.items():
            print("    {:<42}{:6.3f}{:6.2f}{:7.1%}".format(name, *errors(true, tables)), flush=True)
    for name, (bias, coverage) in by_size(true).items():
        print(f"  The smallest quarter of areas that differ by size, {name}: e0 {bias:+.2f}, coverage {coverage:.1%}")


if __name__ == "__main__":
    main()
