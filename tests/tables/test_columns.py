"""Every job finds a column in the same way."""

import pandas as pd
import pytest

import jaxdemog as jd
from jaxdemog.forces import Constant

# Made-up figures, which serve as counts and as episodes.
TABLE = pd.DataFrame(
    {
        "Year": [2000, 2000, 2001, 2001],
        "parity": [0, 1] * 2,
        "age": 20.0,
        "age_width": 5.0,
        "events": [3.0, 4, 5, 6],
        "exposure": 50.0,
    }
)
SPELLS = pd.DataFrame({"Year": [2000, 2000, 2001, 2001], "age": 20.0, "length": [1.0, 2, 3, 4], "cause": [1, 0, 1, 1]})
JOBS = {
    "fit": lambda name, _: jd.fit(Constant, TABLE, name).to_frame(),
    "two tables": lambda name, _: jd.fit(Constant, [TABLE, TABLE.rename(columns=str.lower)], name).to_frame(),
    "parts": lambda name, folder: jd.fit_in_parts(Constant, TABLE, name, folder),
    "parity_table": lambda name, _: jd.parity_table(TABLE, name, method="hfd"),
    "rates": lambda name, _: jd.rates(TABLE, name),
    "rates_test": lambda name, _: jd.rates_test(TABLE, "parity", name),
    "logrank_test": lambda name, _: jd.logrank_test(SPELLS, name),
    "aalen_johansen": lambda name, _: jd.aalen_johansen(SPELLS, name),
}


@pytest.mark.parametrize("job", JOBS.values(), ids=JOBS)
def test_letter_case_does_not_matter(job, tmp_path):
    pd.testing.assert_frame_equal(job("year", tmp_path), job("Year", tmp_path))
    with pytest.raises(jd.InputError, match="no column `period`"):
        job("period", tmp_path)


def test_two_spellings_are_a_doubt():
    with pytest.raises(jd.InputError, match="'year' may be Year or YEAR"):
        jd.fit(Constant, TABLE.assign(YEAR=1), "year")


def test_a_bad_row_of_a_file_is_named_by_its_line(tmp_path):
    TABLE.assign(events=[3, -4, 5, 6]).to_csv(tmp_path / "counts.csv", index=False)
    with pytest.raises(jd.InputError, match=r"counts.csv, line 3: 'events' is -4"):
        jd.fit(Constant, tmp_path / "counts.csv")


@pytest.mark.parametrize(
    "events", [["3.000", "4.000"] * 2, pd.Categorical([3.0, 4.0] * 2), pd.Series([3, 4.0] * 2, dtype=object)]
)
def test_numbers_of_any_type(events):
    assert jd.rates(TABLE.assign(events=events), [])["events"].item() == 14
