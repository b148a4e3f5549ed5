"""Episodes cut at changes of schooling, work or residence."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxdemog as jd
from jaxdemog import History

WOMEN = pd.DataFrame({"id": [1, 2], "born": 1960.0, "seen": 2000.0, "left_school": [1982.0, np.nan]})
BIRTHS = pd.DataFrame({"id": [1, 1], "date": [1982.0, 1990.0]})


def episodes(births=BIRTHS, **histories):
    return jd.episodes(WOMEN, births, exit="seen", ages=(15, None), dates="years", histories=histories)


def test_a_birth_on_the_day_of_a_change_comes_before_it():
    table = episodes(enrolled=History(end="left_school"))
    assert table[["id", "age", "parity", "enrolled"]].to_numpy().tolist() == [
        [1, 15, 0, 1],
        [1, 22, 1, 0],
        [1, 30, 2, 0],
        [2, 15, 0, 1],
    ]


def test_several_histories_leave_the_clocks_running():
    moves = pd.DataFrame({"id": [1, 1, 2], "date": [1970.0, 1985.0, 2005.0], "place": [1, 2, 1]})
    jobs = pd.DataFrame({"id": 1, "from": [1984.0, 1986.0], "to": [1987.0, 1988.0]})
    table = episodes(
        home=History(moves, value="place", first="farm", labels={1: "town", 2: "city"}),
        working=History(jobs, start="from", end="to"),
    )
    first = table.query("id == 1 and parity == 1")
    assert list(first["since_birth"]) == [0, 2, 3, 6]
    assert list(first["home"]) == ["town", "town", "city", "city"]
    assert list(first["working"]) == [0, 1, 1, 0]
    assert list(first["cause"].notna()) == [False, False, False, True]
    assert list(table.query("id == 2")["home"]) == ["farm"]


YEARS = st.integers(1960, 2004)


@pytest.mark.remarks("outside-window")
@given(st.lists(st.tuples(YEARS, st.integers(0, 12)), min_size=1, max_size=5), st.sets(st.integers(1976, 2000)))
def test_time_and_births_in_work_against_a_calendar(spells, born_in):
    jobs = pd.DataFrame([(1, float(start), float(start + years)) for start, years in spells], columns=["id", "a", "b"])
    births = pd.DataFrame({"id": 1, "date": np.array(sorted(born_in), float)})
    table = episodes(births, working=History(jobs, start="a", end="b")).query("working == 1")
    worked = {year for start, years in spells for year in range(max(start, 1975), min(start + years, 2000))}
    assert table["length"].sum() == pytest.approx(len(worked))
    assert (table["cause"] == "birth").sum() == sum(year - 1 in worked for year in born_in)


def spells(**columns):
    return pd.DataFrame({"id": 1, "a": [1980.0, 1985.0], "b": [1984.0, 1990.0], "v": ["x", "y"]} | columns)


@pytest.mark.parametrize(
    ("history", "message"),
    [
        (History(spells(b=[1979.0, 1990.0]), start="a", end="b"), "ends before it starts"),
        (History(spells(b=[1986.0, 1990.0]), start="a", end="b", value="v"), "overlaps"),
        (History(spells(a=[1980.0, np.nan]), start="a", value="v"), "has no date"),
        (History(spells(v=["x", None]), start="a", value="v"), "has no value"),
        (History(spells(id=7), start="a", value="v"), "7"),
        (History(spells(), end="b"), "ends twice"),
        (History(spells(), start="a", first=1), "Leave out `first`"),
        (spells(), "must be a `History"),
    ],
)
def test_faulty_histories(history, message):
    with pytest.raises(jd.InputError, match=message):
        episodes(work=history)


def test_ages_in_place_of_dates_are_remarked_on():
    with pytest.warns(jd.Remark, match="not ages"):
        episodes(work=History(spells(a=[18.0, 25.0]), start="a", value="v"))


def test_a_history_may_not_take_the_name_of_a_clock():
    with pytest.raises(jd.InputError, match="another name"):
        episodes(age=History(end="left_school"))
