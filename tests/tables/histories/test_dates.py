from datetime import date, datetime, timedelta

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxdemog import InputError
from jaxdemog._tables.histories.dates import YEAR, instant, next_day, ticks

DAYS = st.dates(date(1600, 1, 1), date(2200, 1, 1))


def years(values, dates=None):
    return ticks(pd.Series(values), dates, lambda i: f"row {i}") / YEAR


@pytest.mark.parametrize(
    ("value", "dates"),
    [
        ("1985-02-03", None),
        (" 1985/2/3 ", None),
        ("1985-02-03T23:59:00+02:00", None),
        ("1985-02-03", "dmy"),
        ("1985-02-03", "cmc"),
        ("03feb1985", None),
        ("3 February 1985", "mdy"),
        ("Feb 3rd, 1985", None),
        ("03.02.1985", "dmy"),
        ("2/3/1985 0:00", "mdy"),
        (19850203, "ymd"),
        (19850203.0, "ymd"),
        (3021985, "dmy"),
        (date(1985, 2, 3), None),
        (datetime(1985, 2, 3, 18), None),
        (pd.Timestamp("1985-02-03 23:30", tz="America/Lima"), None),
        (1985 + 33 / 365, "years"),
    ],
)
def test_every_spelling_of_one_day(value, dates):
    np.testing.assert_array_equal(years([value, None], dates), [1985 + 33 / 365, np.nan])


def test_a_century_month_code_is_the_start_of_its_month():
    np.testing.assert_array_equal(years([1, 1207, 1213], "cmc"), [1900, 2000.5, 2001])
    np.testing.assert_array_equal(years(["1207", ""], "cmc"), [2000.5, np.nan])


def test_a_column_of_months_is_read_but_a_month_among_days_is_not():
    np.testing.assert_array_equal(years(["2001-03", None]), years(["2001-03-01", None]))
    with pytest.raises(InputError, match="row 0"):
        years(["2001-03", "2001-03-05"])


def test_one_clear_date_settles_the_order_of_a_column():
    np.testing.assert_array_equal(years(["01/02/2001", "13/02/2001"]), years(["2001-02-01", "2001-02-13"]))
    np.testing.assert_array_equal(years(["01/02/2001", "02/13/2001"]), years(["2001-01-02", "2001-02-13"]))


def test_marks_for_missing_are_missing_dates():
    np.testing.assert_array_equal(years(["2001-01-01", "NA", ".", ""]), [2001, np.nan, np.nan, np.nan])


@pytest.mark.parametrize(
    ("values", "dates", "message"),
    [
        (["01/01/2001", "01/02/2001"], None, "row 1 holds '01/02/2001'.*dates='dmy'.*dates='mdy'"),
        ([1985.5], None, "dates='years'.*dates='cmc'"),
        (["2001-01-01", "2001-02-29"], None, "row 1 holds '2001-02-29', which is not a date"),
        (["13/02/2001", "02/13/2001"], None, "not a date"),
        (["13/02/2001"], "mdy", "not a date in the order mdy"),
        (["13/02/85"], "dmy", "four digits"),
        (["1200", "soon"], "cmc", "row 1 holds 'soon'"),
        ([19850203], "years", "no date in dates='years'"),
        ([np.inf], "cmc", "no date"),
    ],
)
def test_doubtful_dates_are_refused(values, dates, message):
    with pytest.raises(InputError, match=message):
        years(values, dates)


def test_the_leap_day_shares_a_day_with_28_february():
    days = (years(["2000-02-28", "2000-02-29", "2000-03-01"]) - 2000) * 365
    np.testing.assert_allclose(days, [58, 58.5, 59])


@given(DAYS)
def test_days_keep_their_order_and_anniversaries_are_whole_years(day):
    today, tomorrow, later = (instant(day + timedelta(n), "day") for n in (0, 1, 3))
    assert today < tomorrow
    assert next_day(today, tomorrow)
    assert not next_day(today, later)
    if (day.month, day.day) != (2, 29):
        assert instant(day.replace(year=day.year + 21), "day") - today == 21 * YEAR
