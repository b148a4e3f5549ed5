"""Backtests: life expectancy in Norway, and total fertility in the Human Fertility Database."""

import warnings

import numpy as np
from harness import DATA, heading

import jaxdemog as jd

if __name__ == "__main__":
    heading("Forecasts against what happened")
    warnings.simplefilter("ignore", jd.Remark)
    deaths = jd.read_counts(
        DATA / "hmd/NOR.Deaths_1x1.txt", DATA / "hmd/NOR.Exposures_1x1.txt", events=["Female", "Male"]
    )
    print(jd.backtest(deaths, range(1960, 2011, 5), horizon=20).query("ahead in (1, 5, 10, 20)").round(2).to_string())

    births = jd.read_counts(DATA / "hfd/birthsRR.txt", DATA / "hfd/exposRR.txt")
    scores = jd.backtest(births, range(1970, 2006, 5), "Code", horizon=20).query("ahead in (1, 2, 5, 10, 20)")
    for ahead, rows in scores.groupby("ahead"):
        error, coverage = np.average(rows[["absolute_error", "coverage"]], weights=rows["forecasts"], axis=0)
        print(
            f"total fertility {ahead:2} years ahead: {rows['forecasts'].sum()} forecasts, {error:.3f}, {coverage:.1%}"
        )
