"""Made-up files in the layouts that publishers use. Each right reading is worked out from the file by eye."""

import io
import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

from jaxdemog._cli import app

FILES = Path(__file__).parents[1] / "published"
RATES = [0.05, 0.1]


def run(line):
    words = [str(FILES / word) if (FILES / word).is_file() else word for word in shlex.split(line)]
    return CliRunner().invoke(app, words, catch_exceptions=False)


def table(line):
    result = run(line)
    assert result.exit_code == 0, result.stderr
    return pd.read_csv(io.StringIO(result.stdout)), result.stderr


READINGS = {
    "eurostat-births.tsv eurostat-population.tsv --stock start --age-at event --select sex=F": (
        {"events": [1000, 2000], "exposure": [20000] * 2}, "child's sex"),
    "sum-over-births.csv women.csv --sum-over child": ({"events": [1000, 2000]}, "'Boys and girls' .* is the total"),
    "across-age-births.csv across-age-women.csv --stock mid": (
        {"age": [20, 25, 30, 35] * 2, "events": [1000, 2000, 2000, 900, 1010, 2010, 2010, 910]}, "holding 620 events"),
    "across-age-rates.csv --select year=2020": (
        {"age": range(15, 45, 5), "age_width": [5] * 6, "rate": [0.012, 0.05, 0.1, 0.1, 0.045, 0.01]}, "begin at 15"),
    "hfc-ardy.csv": ({"age": [23.5, 24.5, 25.5], "age_width": [1] * 3}, "reached during the year"),
    "hfc-ageint.csv": ({"age": [10, 15, 20, 25, 30, 40], "age_width": [5, 5, 5, 5, 10, 10]}, "to begin at 10"),
    "thousands-events.csv thousands-in-column.csv --stock mid": (
        {"events": [100, 200], "exposure": [20000, 21000]}, "'SCALAR_FACTOR' says"),
    "twin-age-column.txt": ({"age": [75, 80, 85], "events": [500, 700, 1500]}, "Age Group Code"),
    "wpp-lifetable.csv": ({"age": [0, 1, 5], "age_width": [1, 4, 5], "rate": [0.02, 0.001, 0.0005]}, "describe cells"),
    "wpp-long.csv --events ASFR --per 1000": ({"rate": [0.0205, 0.0905, 0.1005, 0.0391]}, "describe cells"),
    "wonder-footer.txt --exposure Population": ({"events": [50, 70], "exposure": [60000, 61000]}, "footnotes"),
    "wonder-words.txt --exposure Population": ({"age": [20, 25], "events": [50, 70]}, "'Suppressed' is taken"),
    "spanning-header.csv --select Period=2015-2020": ({"rate": [0.0195, 0.0885, 0.0995, 0.0411]}, "per 1,000"),
    "two-row-header.csv --per 1000 --select Year=2021 --select sex=Female": (
        {"age": [20, 25, 30], "rate": [0.005, 0.006, 0.007]}, ""),
    "section-rows.csv women.csv --select year=2020": ({"age": [20, 25], "events": [1000, 2000]}, "child's sex"),
    "section-rows.csv women.csv": ({"events": [1000, 2000, 1002, 2002, 1004, 2004, 1006, 2006]}, "has no years"),
    "legend-footer.csv": ({"rate": [0.05, 0.06] * 3 + [0.05]}, "footnotes"),
    "space-thousands.csv --select Period=2010-2015": ({"count": [48411, 3853, 2661, 2578]}, "as a `count`"),
    "spaces-in-ages.csv": ({"year": [2024] * 3, "age": [0, 5, 10], "count": [100, 110, 120]}, "as a `count`"),
    "ages-german.csv": ({"age": [15, 20], "age_width": [5, 5], "rate": [0.01, 0.05]}, "as 15-19"),
    "ages-german.csv --age-column Alter": ({"age": [15, 20], "age_width": [5, 5]}, ""),
    "year-suffix.csv": ({"year": np.repeat(range(1991, 1995), 2), "rate": RATES * 4}, ""),
    "age-in-compound-name.csv": ({"age": [20, 25, 30] * 2, "rate": [0.05, 0.1, 0.1] * 2}, ""),
    "hmd-deaths.txt hmd-population.txt --events Female --stock start --age-at event": (
        {"Year": [1974, 1974, 1975, 1975], "exposure": [101, 101, 111, 111]}, ""),
    "dash-zero.csv --zero -": ({"events": [0, 100, 1000]}, ""),
    "dash-zero.csv --missing -": ({"events": [100, 1000]}, "missing"),
    "code-and-label.csv --select sex=F": ({"rate": [0.008, 0.012]}, ""),
    "single-age-births.csv women.csv": ({"age": [20, 25], "age_width": [5, 5], "events": [1000, 2000]}, "added up"),
    "measure-in-rows.csv --events Births --exposure 'Female population'": (
        {"events": [1000, 2000], "exposure": [20000] * 2}, ""),
    "sdmx-births.csv sdmx-population.csv --stock start --age-at event": (
        {"events": [1000, 2000], "exposure": [20000] * 2}, "describe each file"),
}  # fmt: skip


@pytest.mark.parametrize("arguments", READINGS)
def test_readings(arguments):
    columns, said = READINGS[arguments]
    counts, notes = table(f"counts {arguments}")
    for name, values in columns.items():
        np.testing.assert_allclose(counts[name], list(values), err_msg=name)
    assert re.search(said, notes)
    # No label changes with age, so the cells of a population are together.
    labels = list(counts.columns[: counts.columns.get_loc("age")])
    assert (counts.groupby(labels).size() if labels else pd.Series([len(counts)])).max() == counts["age"].nunique()


def test_a_zip_of_one_table():
    counts, notes = table("counts one-table.zip")
    assert counts[["age", "age_width", "events"]].to_numpy().tolist() == [[0, 25, 500], [25, 10, 150], [35, 10, 250]]
    assert "under 25, is taken to begin at 0" in notes


def test_a_dash_asks_what_it_means():
    assert "with --zero or --missing" in run("counts dash-zero.csv").stderr


def test_a_column_that_follows_from_age_makes_no_populations():
    results, _ = table("reproduction openinterval.csv --sex-ratio 1")
    assert results[["Year", "status"]].to_numpy().tolist() == [[2020, "converged"]]
    assert results["gross_reproduction_rate"].item() == pytest.approx(5 * 1900 / 5000 / 2)


def test_options_for_one_file_alone():
    counts, _ = table(
        "counts single-age-births.csv women.csv --scale exposure:1000 --rows events::6 --rows exposure:2:2"
    )
    assert counts[["events", "exposure"]].to_numpy().tolist() == [[1000, 2e7]]


def test_the_databases_files_give_reproduction_rates(data):
    files = "hfd/birthsRR.txt", "hfd/exposRR.txt", "hmd/NOR.Deaths_1x1.txt", "hmd/NOR.Exposures_1x1.txt"
    line = f"reproduction {' '.join(str(data / name) for name in files)} --sex-ratio 1.05"
    assert "--select Code=" in run(line).stderr
    found = table(f"{line} --select Code=NOR --select Year=1970")[0].iloc[0]

    def rates(events, exposure, column, rows):
        top, bottom = (
            pd.read_csv(data / name, sep=r"\s+", skiprows=2, na_values=".").query(rows) for name in (events, exposure)
        )
        return top[column].to_numpy()[:56] / bottom.iloc[:56, -1 if column == "Total" else 2].to_numpy()

    fertility = rates(*files[:2], "Total", "Code == 'NOR' and Year == 1970")
    mortality = rates(*files[2:], "Female", "Year == 1970")
    lived = np.exp(mortality / 2 - np.cumsum(mortality))[12:]
    assert found["net_reproduction_rate"] == pytest.approx(fertility @ lived / 2.05, rel=1e-5)
    assert 0.003 < found["net_reproduction_rate_se"] < 0.006  # about one over the root of 64,000 births
