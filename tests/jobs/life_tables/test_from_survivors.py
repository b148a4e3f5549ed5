"""Tables that begin with qx or lx."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxdemog as jd
from tests.jobs.life_tables.gompertz import ABRIDGED, SINGLE, alive, integral, stationary

pytestmark = pytest.mark.remarks("no-errors", "extrapolated")


@given(st.floats(65, 95), st.floats(0, 0.3), st.sampled_from([["qx", "ex"], ["lx", "Lx"], ["mx", "qx"]]))
def test_a_round_trip(mode, infants, columns):
    counts = stationary(ABRIDGED[:-4], mode=mode)
    counts.loc[0, "events"] += infants * counts["exposure"][0]
    table = jd.life_table(counts, sex="male")
    again = jd.life_table(table[["age", "age_width", *columns]], sex="male")
    pd.testing.assert_frame_equal(again.loc[:, :"ex"], table.loc[:, :"ex"], rtol=1e-7)


@pytest.mark.parametrize("column", ["qx", "lx"])
def test_the_law_closes_a_table_that_says_nothing_of_its_open_group(column):
    ages = ABRIDGED[ABRIDGED <= 90]
    columns = {"lx": alive(ages), "qx": np.append(1 - alive(ages[1:]) / alive(ages[:-1]), 1)}
    with pytest.warns(jd.Remark, match="has no rate"):
        table = jd.life_table(pd.DataFrame({"age": ages, column: columns[column]}))
    np.testing.assert_allclose(table["lx"], 1e5 * alive(ages), rtol=1e-9)
    assert table["ex"][0] == pytest.approx(integral(alive, 0), abs=0.1)


def test_de_moivres_table_beside_a_longer_one():
    tables = [
        pd.DataFrame({"end": end, "age": SINGLE[20:], "lx": np.maximum(end - SINGLE[20:], 0)}) for end in (86, 100)
    ]
    table = jd.life_table(pd.concat(tables), "end", interest=0.05).query("age == 60")
    np.testing.assert_allclose(table["ex"], [13, 20], atol=0.02)
    annuities = [np.arange(left, 0, -1) / left @ 1.05 ** -np.arange(left) for left in (26, 40)]
    np.testing.assert_allclose(table["annuity"], annuities, atol=0.002)


@pytest.mark.slow
def test_each_population_has_its_own_widths():
    tables = [pd.DataFrame({"groups": len(ages), "age": ages, "lx": alive(ages)}) for ages in (ABRIDGED, SINGLE)]
    table = jd.life_table(pd.concat(tables), "groups").query("age == 0")
    np.testing.assert_allclose(table["ex"], integral(alive, 0), atol=0.03)


@pytest.mark.slow
def test_the_hmds_own_chances(data):
    published = pd.read_csv(data / "hmd/NOR.fltper_1x1.txt", sep=r"\s+", skiprows=2).query("Year >= 1990")
    counts = jd.read_counts(published[["Year", "Age", "qx", "ex"]])
    with pytest.warns(jd.Remark, match="stay as given"):
        table = jd.life_table(counts, "Year", method="hmd", sex="female")
    np.testing.assert_allclose(table["ex"], published["ex"], atol=0.012)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"qx": [0.1, 1.2, 1]}, "Row 1 has `qx` = 1.2. A chance of dying is at most 1"),
        ({"qx": [0.1, -0.2, 1]}, "at least 0"),
        ({"lx": [100, 90, 95]}, "Row 2 has `lx` = 95. The survivors cannot rise"),
    ],
)
def test_bad_columns(columns, message):
    with pytest.raises(jd.InputError, match=message):
        jd.life_table(pd.DataFrame({"age": [60, 70, 80], **columns}))
