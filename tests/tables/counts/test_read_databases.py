"""Files of the Human Fertility and Mortality Databases: real ones, and made-up ones in their layouts."""

import numpy as np
import pandas as pd
import pytest

from jaxdemog import InputError, Remark, read_counts

SQUARES = "by calendar year and age (Lexis squares, age in completed years (ACY))\nLast modified: 01/02/2020\n"
HMD = "\tLast modified: 01 Aug 2024;  Methods Protocol: v6 (2017)\n\nYear Age Female Male Total\n"
BIRTHS = f"Utopia, Live births {SQUARES}Year Age Total\n2000 12- 1.5\n2000 13 2\n2000 14+ 3\n"
WOMEN = f"Utopia, Female population exposure {SQUARES}Year Age Exposure\n2000 12 10\n2000 13 20\n2000 14 30\n"
DEATHS = f"Utopia, Deaths (period 5x10), {HMD}1990-1999 0 1 2 3\n1990-1999 1-4 4 5 9\n1990-1999 5+ 6 7 13\n"
PEOPLE = DEATHS.replace("Deaths", "Exposure to risk")


@pytest.fixture
def read(tmp_path):
    def read(events, exposure, /, **options):
        (tmp_path / "a.txt").write_text(events)
        (tmp_path / "b.txt").write_text(exposure)
        return read_counts(tmp_path / "a.txt", tmp_path / "b.txt", **options)

    return read


def published(path):
    table = pd.read_csv(path, sep=r"\s+", skiprows=2, na_values=".", dtype={"Age": str})
    return table.assign(Age=table["Age"].str.rstrip("+-").astype(float))


def test_open_ages_pair_with_closed_ones(read):
    expected = [[2000, 12, 1, 1.5, 10], [2000, 13, 1, 2, 20], [2000, 14, 1, 3, 30]]
    assert read(BIRTHS, WOMEN).to_numpy().tolist() == expected


def test_one_sex_implies_the_other_files(read):
    for options in ({"events": "male"}, {"exposure": "Male"}):
        assert read(DEATHS, PEOPLE, **options).iloc[1].tolist() == ["1990-1999", 1, 4, 5, 5]
    with pytest.warns(Remark, match="Both sexes"):
        assert list(read(DEATHS, PEOPLE)["events"]) == [3, 9, 13]


@pytest.mark.parametrize(
    ("events", "exposure", "message"),
    [
        (PEOPLE, DEATHS, "a.txt holds exposure"),
        (DEATHS, DEATHS, "b.txt holds events"),
        (DEATHS.replace("Deaths", "Death rates"), PEOPLE, "holds rates"),
        (DEATHS, PEOPLE.replace("Exposure to risk", "Population size"), "population on one day"),
        (DEATHS, PEOPLE.replace("period", "cohort"), "one by cohort"),
        (DEATHS, PEOPLE.replace("Utopia", "New Atlantis"), "Utopia and New Atlantis"),
        (BIRTHS.replace("squares", "triangles"), WOMEN, "Lexis triangles"),
        (BIRTHS.replace("Lexis squares", "vertical parallelograms"), WOMEN, "not age squares"),
        (f"Births {SQUARES}Year Age Cohort Total\n2000 13 1986 1\n2000 13 1987 1\n", WOMEN, "year and cohort"),
        (BIRTHS, PEOPLE, "Female or Male or Total. Choose one with exposure="),
    ],
)
def test_files_that_would_be_misread_are_refused(read, events, exposure, message):
    with pytest.raises(InputError, match=message):
        read(events, exposure)


def test_the_whole_fertility_database(data):
    files = data / "hfd/birthsRR.txt", data / "hfd/exposRR.txt"
    counts, expected = read_counts(*files), published(files[0]).merge(published(files[1]))
    assert counts.groupby(["Code", "Year"], observed=True).ngroups == 2244
    assert list(counts["Code"]) == list(expected["Code"])
    np.testing.assert_allclose(
        counts[["Year", "age", "events", "exposure"]], expected[["Year", "Age", "Total", "Exposure"]], rtol=1e-15
    )
    assert set(counts["age_width"]) == {1}


def test_births_by_order_over_exposure_by_parity_are_the_published_rates(data):
    births, women = data / "hfd/DEUTEbirthsRRbo.txt", data / "hfd/DEUTEexposRRpa.txt"
    with pytest.warns(Remark, match="has 1956-1985, 2009-2017|256 cells with no exposure, holding 52.57 events"):
        counts = read_counts(births, women)
    assert list(counts.columns) == ["Year", "parity", "age", "age_width", "events", "exposure"]
    rates = published(data / "hfd/DEUTEmi.txt").set_index(["Year", "Age"]).set_axis(range(5), axis=1)
    large = counts[counts["exposure"] > 1000]
    expected = [rates.loc[(cell.Year, cell.age), cell.parity] for cell in large.itertuples()]
    np.testing.assert_allclose(large["events"] / large["exposure"], expected, atol=2e-5)

    second = counts[counts["parity"] == 1].drop(columns="parity").reset_index(drop=True)
    pd.testing.assert_frame_equal(read_counts(births, women, events="B2"), second)
    with pytest.raises(InputError, match="E0x or E1x"):
        read_counts(data / "hfd/DEUTEbirthsRR.txt", women)


def test_births_by_order_over_all_women_give_the_published_tfr(data):
    counts = read_counts(data / "hfd/DEUTEbirthsRRbo.txt", data / "hfd/DEUTEexposRR.txt")
    tfr = (counts["events"] / counts["exposure"]).groupby(counts["Year"]).sum()
    expected = pd.read_csv(data / "hfd/DEUTEtfrRR.txt", sep=r"\s+", skiprows=2, index_col="Year")["TFR"]
    np.testing.assert_allclose(tfr, expected[tfr.index], atol=6e-4)


def test_rates_alone(data, tmp_path):
    (path := tmp_path / "Mx_1x1.txt").write_text(DEATHS.replace("Deaths", "Death rates"))
    assert read_counts(path, events="Male").iloc[1].to_dict() == {
        "Year": "1990-1999",
        "age": 1,
        "age_width": 4,
        "rate": 5,
    }
    path.write_text(f"Utopia, Period fertility rates {SQUARES}Year Age ASFR\n2000 12- 0.001\n2000 13 0.002\n")
    assert read_counts(path).to_numpy().tolist() == [[2000, 12, 1, 0.001], [2000, 13, 1, 0.002]]

    conditional = read_counts(data / "hfd/DEUTEmi.txt").set_index(["Year", "age", "parity"])["rate"]
    expected = published(data / "hfd/DEUTEmi.txt").set_index(["Year", "Age"]).set_axis(range(5), axis=1)
    assert conditional.to_dict() == expected.stack().dropna().to_dict()
    life_table = data / "hmd/NOR.fltper_1x1.txt"
    np.testing.assert_allclose(read_counts(life_table)["rate"], published(life_table)["mx"], rtol=1e-15)


def test_norway(data):
    files = data / "hmd/NOR.Deaths_1x1.txt", data / "hmd/NOR.Exposures_1x1.txt"
    with pytest.warns(Remark, match="Deaths_1x1.txt has 2023|no exposure"):
        counts = read_counts(*files, events="Female")
    expected = published(files[0]).merge(published(files[1]), on=["Year", "Age"]).query("Female_y > 0")
    assert counts["Year"].nunique() == 177
    assert list(counts.pop("age_open")) == list(counts["age"] == 110)
    np.testing.assert_allclose(counts.drop(columns="age_width"), expected[["Year", "Age", "Female_x", "Female_y"]])


@pytest.mark.parametrize("name", ["hfd/DEUTEmi", "hfd/DEUTEpft", "hfd/DEUTEasfrVHbo", "hmd/NOR.fltper_1x1"])
def test_real_rate_files_are_refused(data, name):
    with pytest.raises(InputError, match=r"holds (rates|measures)"):
        read_counts(data / f"{name}.txt", data / "hfd/DEUTEexposRR.txt")
