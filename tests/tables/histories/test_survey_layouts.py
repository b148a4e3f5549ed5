from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxdemog as jd

FILES = Path(__file__).parents[1] / "surveys"
CMC = {"dates": "cmc", "exit": "interview"}
DHS = {"dates": "cmc", "born": "v011", "exit": "v008"}
PARTS = {"id": "RESPID", "born": ["BORN_Y", "BORN_M"], "exit": ("YEAR_S", "MONTH_S")}


def months(episodes):
    """Each episode's id, length in months and cause."""
    rows = episodes[["id", "length", "cause"]].itertuples(index=False)
    return [(id, round(12 * length, 6), None if pd.isna(cause) else cause) for id, length, cause in rows]


def woman(**columns):
    return pd.DataFrame([{"id": 1, "born": 900, "interview": 1300} | columns])


def faults(women, births=None, **options):
    return jd.episodes(women, births, faults="list", **options)[["id", "column", "fault"]].fillna("").values.tolist()


@pytest.mark.parametrize("id", [{}, {"id": None}])
def test_no_id_and_births_among_the_womens_columns(id):
    episodes = jd.episodes(FILES / "no-id.csv", None, birth="b3_*", **DHS, **id)
    assert months(episodes) == [(2, 301, "birth"), (2, 64, "birth"), (2, 25, None), (3, 290, None)]


@pytest.mark.parametrize("named", [{"birth": "b9_*"}, {"start": "v509"}, {"order": "bord"}, {"end": "v511"}])
def test_columns_named_without_a_table_are_never_ignored(named):
    with pytest.raises(jd.InputError, match=r"no column .* in .*no-id\.csv"):
        jd.episodes(FILES / "no-id.csv", None, **DHS, **named)


def test_a_table_of_births_needs_an_id():
    with pytest.raises(jd.InputError, match=r"Nothing links the table of births.*id="):
        jd.episodes(FILES / "no-id.csv", pd.DataFrame({"date": [1300]}), **DHS)


def test_an_id_of_several_columns():
    births = pd.DataFrame({"HH1": ["1", "1"], "HH2": [2.0, 3.0], "LN": 2, "date": 1350})
    options = {"id": ["HH1", "HH2", "LN"], "dates": "cmc", "born": "WDOB", "exit": "WDOI"}
    assert faults(FILES / "two-key.csv", births, **options) == [["1/3/2", "date", "no woman has this id"]]
    episodes = jd.episodes(FILES / "two-key.csv", births[:1], **options)
    assert months(episodes) == [("1/1/2", 390, None), ("1/2/2", 250, "birth"), ("1/2/2", 40, None)]
    assert episodes["HH2"].tolist() == [1, 2, 2]


def test_joined_ids_stay_apart_and_need_every_part():
    women = pd.DataFrame({"a": ["1/2", "1", "1"], "b": ["3", "2/3", None], "born": 900, "interview": 1300})
    assert faults(women, id=["a", "b"], **CMC) == [["", "", "the id is missing"]]


@pytest.mark.parametrize("birth", [("KID_Y*", "KID_M*"), [("KID_Y1", "KID_M1"), ("KID_Y2", "KID_M2")]])
def test_year_and_month_columns(birth):
    episodes = jd.episodes(FILES / "year-month-columns.csv", None, birth=birth, **PARTS)
    assert months(episodes) == [(1, 289, "birth"), (1, 11, "birth"), (1, 114, None), (2, 400, "birth"), (2, 3, None)]


def test_year_month_and_day_columns():
    women = pd.DataFrame({"id": [1, 2], "y": [1980, 1981], "m": 2, "d": 29, "exit": "2000-02-29"})
    options = {"born": ("y", "m", "d"), "exit": "exit"}
    assert faults(women, **options) == [[2, "y, m, d", "no life could have the date: 1981, 2, 29"]]
    assert months(jd.episodes(women[:1], None, **options)) == [(1, 240, None)]


@pytest.mark.parametrize(
    ("year", "month", "fault"),
    [
        (1995, None, "no life could have the date: 1995, empty"),
        (None, 3, "no life could have the date: empty, 3"),
        (1995, 13, "no life could have the date: 1995, 13"),
        (1995, 96, "no life could have the date: 1995, 96"),
        (95, 3, "no life could have the date: 95, 3"),
        (9999, 3, "no life could have the date: 9999, 3"),
        (1995, 98, "a date is unknown: 1995, 98"),
        (9998, 3, "a date is unknown: 9998, 3"),
        (9996, 96, None),
        (9996, 98, None),
        (None, 96, None),
        (None, None, None),
    ],
)
def test_codes_and_gaps_in_the_parts_of_a_date(year, month, fault):
    options = {"birth": [("y", "m")], "unknown": [98, 9998], "no_event": [96, 9996]}
    assert faults(woman(y=year, m=month), **options, **CMC) == ([[1, "y, m", fault]] if fault else [])


def test_parts_must_pair():
    with pytest.raises(jd.InputError, match="y1, y2 do not pair with m1"):
        jd.episodes(woman(y1=1995, y2=1997, m1=1), None, birth=("y*", "m*"), **CMC)
    with pytest.raises(jd.InputError, match="year, month and perhaps day"):
        jd.episodes(woman(), None, born=["a", "b", "c", "d"], **CMC)


def test_year_and_month_as_six_digits():
    options = {"dates": "ym", "exit": "interview", "birth": "b1"}
    assert months(jd.episodes(FILES / "yyyymm.csv", None, **options)) == [(1, 289, "birth"), (1, 125, None)]
    women = pd.DataFrame({"id": [1, 2, 3, 4], "born": 197012, "interview": 200506, "b1": [199598, 199513, 0, None]})
    assert faults(women, unknown=98, no_event=0, **options) == [
        [1, "b1", "a date is unknown: 199598"],
        [2, "b1", "no life could have the date: 199513"],
    ]


def test_a_code_for_the_exit_is_a_fault_or_unknown():
    path, options = FILES / "sentinel-exit.csv", {"birth": "b1", "ages": (0, 50), **CMC}
    with pytest.raises(jd.InputError, match=r"(?s)1 in all.*date: 9999 \(.*line 3, interview\).*unknown="):
        jd.episodes(path, None, **options)
    with pytest.warns(jd.Remark, match="Left out 1 of 2 women"):
        assert months(jd.episodes(path, None, unknown=9999, **options)) == [(1, 290, "birth"), (1, 40, None)]


def test_codes_for_events_are_faults_or_unknown():
    path, options = FILES / "sentinel-birth.csv", {"birth": ["b1", "b2"], "start": "m1", "end": "e1", **CMC}
    assert [row[:2] for row in faults(path, **options)] == [[1, "b1"], [1, "m1"]]
    episodes = jd.episodes(path, None, unknown=range(9997, 10_000), **options)
    assert months(episodes) == [(2, 280, "married"), (2, 20, "birth"), (2, 50, "birth"), (2, 50, None)]
    episodes = jd.episodes(path, None, no_event=[9997, 9998], **options)
    assert months(episodes)[:2] == [(1, 350, "birth"), (1, 50, None)]


def test_an_unknown_date_does_not_excuse_other_women():
    women = pd.concat([woman(b1=9998), woman(id=2, b1=800)])
    with pytest.raises(jd.InputError, match=r"1 in all:\s+id 2"):
        jd.episodes(women, None, birth="b1", unknown=9998, **CMC)


def test_codes_in_a_table_of_births():
    births = pd.DataFrame({"id": [1, 2, 2], "date": ["none", "1200", "9998"], "order": [0, 1, 2]})
    women = pd.concat([woman(), woman(id=2)])
    episodes = jd.episodes(women, births, order="order", no_event="none", unknown=9998, **CMC)
    assert months(episodes) == [(1, 400, None)]


@pytest.mark.parametrize("code", [-9, -99, 9999, 99999, np.inf])
@pytest.mark.parametrize("name", ["born", "entry", "interview", "died", "b1"])
def test_no_life_has_such_a_date(name, code):
    found = faults(
        woman(**{"entry": 1000, "died": None, "b1": 1200, name: code}), entry="entry", death="died", birth="b1", **CMC
    )
    assert [row[:2] for row in found] == [[1, name]]


def test_early_and_late_dates_that_are_real():
    women = pd.DataFrame({"id": [1, 2], "born": [-9, -130], "interview": 1500, "died": [591, 470]})
    assert months(jd.episodes(women, None, death="died", **CMC)) == [(1, 600, "death"), (2, 600, "death")]
    register = woman(born="1980-01-01", interview="9999-12-31")
    assert months(jd.episodes(register, None, exit="interview", years=(None, 2000))) == [(1, 240, None)]
    assert faults(register, exit="interview") == [[1, "interview", "no life could have the date: 9999-12-31"]]


def test_a_code_has_one_meaning():
    with pytest.raises(jd.InputError, match="Both unknown= and no_event= have 9"):
        jd.episodes(woman(), None, unknown=9, no_event=[9.0], **CMC)


@pytest.mark.parametrize("code", [8888, "No birth"])
def test_a_labelled_date(code):
    path = FILES / "labelled-date.dta"
    assert faults(path, birth="b1", **CMC) == [[2, "b1", 'no life could have the date: 8888 "No birth"']]
    episodes = jd.episodes(path, None, birth="b1", no_event=code, **CMC)
    assert months(episodes) == [(1, 300, "birth"), (1, 100, None), (2, 400, None)]


@pytest.mark.parametrize(("text", "dates"), [("1980-01-01", None), ("01jan1980", None), ("1980", "years")])
def test_labels_that_are_dates_outrank_their_codes(tmp_path, text, dates):
    woman(born=text).astype({"born": "category"}).to_stata(path := tmp_path / "w.dta")
    assert months(jd.episodes(path, None, dates=dates, years=(None, 2000))) == [(1, 240, None)]


@pytest.mark.parametrize("key", [1, "div"])
def test_statuses_are_named_by_label_or_code(tmp_path, key):
    woman(m=1200, e=1250, how=1).to_stata(path := tmp_path / "w.dta", value_labels={"how": {1: "div"}})
    episodes = jd.episodes(path, None, start="m", end="e", ended="how", labels={key: "divorced"}, **CMC)
    assert months(episodes) == [(1, 300, "married"), (1, 50, "divorced"), (1, 50, None)]


def test_a_marriage_date_alone():
    episodes = jd.episodes(FILES / "one-marriage-date.csv", None, id="caseid", start="v509", **DHS)
    assert months(episodes) == [(1, 250, "married"), (1, 140, None), (2, 290, None)]
    assert episodes["marital"].tolist() == ["single", "married", "single"]


def test_no_events_at_all():
    assert months(jd.episodes(woman(b1=None, m=None), None, birth="b1", start="m", **CMC)) == [(1, 400, None)]


def test_the_months_before_the_interview():
    women = woman(b1=1263, b2=1264, b3=1300)
    episodes = jd.episodes(women, None, birth=["b1", "b2", "b3"], last_months=36, closed="left", **CMC)
    assert months(episodes) == [(1, 0, "birth"), (1, 36, None)]
    assert episodes["parity"].tolist() == [1, 2]
    for options in ({"last_months": 0, **CMC}, {"last_months": 36, "ages": (15, 50)}):
        with pytest.raises(jd.InputError, match="counts back from `exit`"):
            jd.episodes(women, None, **options)
