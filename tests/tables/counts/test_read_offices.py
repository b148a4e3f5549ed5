"""Files as statistical offices and the United Nations export them, against values read with csv and openpyxl."""

import csv
from collections import Counter

import numpy as np
import openpyxl
import pandas as pd
import pytest

from jaxdemog import InputError, Remark, read_counts
from jaxdemog._tables.formats.reading import read_table


def rows(path, delimiter):
    with open(path, encoding="utf-8", newline="") as file:
        return [row for row in csv.reader(file, delimiter=delimiter) if len(row) > 1]


def by(table, keys, value):
    return dict(zip(zip(*(table[key].tolist() for key in keys), strict=True), table[value].tolist(), strict=True))


def test_eurostat(data):
    header, *lines = rows(data / "offices/eurostat-rates.tsv", "\t")
    given = {
        (line[0].split(",")[4], int(year), line[0].split(",")[2]): float(text.split()[0])
        for line in lines
        for year, text in zip(header[1:], line[1:], strict=True)
        if text[0] != ":"
    }
    table = read_table(data / "offices/eurostat-rates.tsv")
    for overlap, usual in (("narrow", 37), ("wide", 9)):
        with pytest.warns(Remark, match="To count each once, left out"):
            counts = read_counts(table, overlap=overlap)
        ends = zip(counts["age"].astype(int), counts["age_width"].astype(int), strict=True)
        counts["label"] = ["Y_GE50" if x == 50 else f"Y{x}" if n == 1 else f"Y{x}-{x + n - 1}" for x, n in ends]
        assert by(counts, ["geo", "year", "label"], "rate").items() <= given.items()

        # Nothing is lost or counted twice if the cells add up to the published total fertility rate.
        births = counts["rate"] * counts["age_width"].where(counts["age"] < 50, 1)
        sums = births.groupby([counts["geo"], counts["year"]], observed=True).agg(["sum", "size"])
        assert sums["size"].mode().item() == usual
        ratios = np.array(
            [total / given[*key, "TOTAL"] for key, total in sums["sum"].items() if (*key, "TOTAL") in given]
        )
        assert len(ratios) > 2000
        assert abs(np.median(ratios) - 1) < 0.01
        assert abs(ratios - 1).max() < 0.15


def test_ons(data):
    path = data / "offices/ons-parity-births.xlsx"
    book = openpyxl.load_workbook(path, read_only=True)
    lines = list(book["Table"].iter_rows(min_row=7, max_col=20, values_only=True))
    book.close()
    table, keys = read_table(path), ["Year child born", "age", "parity"]

    negative = [number for number, line in enumerate(lines, 7) if min(line[4:9]) < 0]
    with pytest.raises(InputError, match=f"row {negative[0]}: column 'par5' holds -1.*{len(negative) - 3} more"):
        read_counts(table)
    with pytest.warns(Remark, match="par1 must be the childless"):
        counts = read_counts(table, negatives="drop")
    for name, start in (("exposure", 4), ("events", 9)):
        expected = {(line[1], line[2], p): line[start + p] for line in lines for p in range(5) if line[4 + p] > 0}
        assert by(counts, keys, name) == expected
    assert len(read_counts(table, ages=(20, 46))) == (counts["age"] >= 20).sum()
    cohorts = read_counts(table, events="bo2", groups="Year of birth of mother")
    assert by(cohorts, ["Year of birth of mother", "age"], "exposure") == {(x[0], x[2]): x[5] for x in lines if x[5]}
    with pytest.raises(InputError, match="bo2 are to the women in par2, not par1"):
        read_counts(table, events="bo2", exposure="par1")

    with pytest.warns(Remark, match="2 cells whose rates are missing"):
        rates = read_counts(table, events="bop5", per=1000)
    assert by(rates, keys[:2], "rate") == {line[1:3]: line[19] / 1000 for line in lines if line[19] != "[u]"}


def test_sweden(data):
    files = data / "offices/scb-births.csv", data / "offices/scb-women.csv"
    births, women = Counter(), Counter()
    for path, totals, at in ((files[0], births, 1), (files[1], women, 0)):
        header, *lines = rows(path, ";")
        for line in (line for line in lines if line[at] != "data not available"):
            for year, count in zip(header[at + 2 :], line[at + 2 :], strict=True):
                totals[int(year), int(line[at].split()[0].strip("+-"))] += int(count)

    with pytest.raises(InputError, match="population on one day"):
        read_counts(*files)
    with pytest.warns(Remark) as said:
        unasked = read_counts(*files, stock="end", age_at="year-end")
    assert any("both are counted" in str(own.message) for own in said)
    counts = read_counts(*files, stock="end", age_at="year-end", sum_over="child_sex")
    assert unasked.equals(counts)
    assert by(counts, ["year", "age"], "events") == {(t, x - 0.5): count for (t, x), count in births.items()}
    assert by(counts, ["year", "age"], "exposure") == {
        (t, x - 0.5): (women[t - 1, x - 1] + women[t, x]) / 2 for t, x in births
    }

    # The Human Fertility Database has the same births by age at the event, and makes its own exposure.
    hfd = read_counts(data / "hfd/birthsRR.txt", data / "hfd/exposRR.txt", select={"Code": "SWE"})

    def measures(table, year):
        rate = table["events"] / table["exposure"]
        sums = pd.DataFrame({"tfr": rate, "ages": rate * (table["age"] + 0.5)}).groupby(table[year]).sum()
        return sums.assign(mean=sums["ages"] / sums["tfr"]).loc[1970:2016]

    ours, theirs = measures(counts, "year"), measures(hfd, "Year")
    np.testing.assert_allclose(ours["tfr"], theirs["tfr"], atol=0.02)
    np.testing.assert_allclose(ours["mean"], theirs["mean"], atol=0.03)


def wpp(data, name, labels):
    header, *lines = rows(data / f"wpp2019/{name}.txt", "\t")
    years = [(i, year) for i, year in enumerate(header) if year[0].isdigit()]
    ages = [[int(line[2].split("-")[0])] if labels == 3 else [] for line in lines]
    return {(int(x[0]), year, *age): float(x[i]) for x, age in zip(lines, ages, strict=True) for i, year in years}


def test_wpp_mortality(data):
    with pytest.warns(Remark, match="rates per person-year"):
        counts = read_counts(data / "wpp2019/mxF.txt")
    assert by(counts, ["country_code", "year", "age"], "rate") == wpp(data, "mxF", 3)
    assert set(by(counts, ["age", "age_width"], "rate")) == {(0, 1), (1, 4), *((x, 5) for x in range(5, 101, 5))}


def test_wpp_fertility(data):
    with pytest.raises(InputError, match="add up to 100"):
        read_counts(data / "wpp2019/percentASFR.txt")
    counts = read_counts(data / "wpp2019/percentASFR.txt", tfr=data / "wpp2019/tfr.txt")
    shares, tfr = wpp(data, "percentASFR", 3), wpp(data, "tfr", 2)
    expected = {key: share / 100 * tfr[key[:2]] / 5 for key, share in shares.items() if key[:2] in tfr}
    assert by(counts, ["country_code", "year", "age"], "rate") == expected


@pytest.mark.parametrize("name", ["tfr.txt", "sexRatio.txt", "WPP2019_Period_Indicators_Medium.csv"])
def test_wpp_files_without_ages_are_tables_but_not_counts(data, name):
    path = data / "wpp2019" / name
    header, *lines = rows(path, "," if name.endswith("csv") else "\t")
    table = read_table(path)
    assert list(table.columns) == header
    for column, texts in zip(header, zip(*lines, strict=True), strict=True):
        if table[column].dtype.kind in "if":
            np.testing.assert_array_equal(table[column], [float(text or "nan") for text in texts])
        else:
            assert list(table[column]) == [text.strip() for text in texts]
    with pytest.raises(InputError, match=r"no column of ages|may be Births or Deaths"):
        read_counts(path)


def test_a_remark_is_made_once_and_names_its_sex(data):
    with pytest.warns(Remark) as caught:
        read_counts(data / "offices/eurostat-rates.tsv", select={"geo": "SE"})
    assert len({str(own.message) for own in caught}) == len(caught)
    files = data / "hmd/NOR.Deaths_1x1.txt", data / "hmd/NOR.Exposures_1x1.txt"
    with pytest.warns(Remark, match="Male: Left out 946"):
        read_counts(*files, events=["Female", "Male"])
    with pytest.raises(InputError, match="Choose with events="):
        read_counts(*files, events=["Female", "Male"], select={"sex": "Female"})
