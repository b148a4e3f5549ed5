import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxdemog as jd


def woman(**columns):
    return pd.DataFrame([{"id": 1, "born": 1960, "exit": 2000} | columns])


def births(*dates, **columns):
    return pd.DataFrame({"id": 1, "date": list(dates)} | columns)


def changes(*records, columns=("date", "status")):
    return pd.DataFrame(records, columns=list(columns)).assign(id=1)


def marriages(*records):
    return changes(*records, columns=["date", "end", "ended"])


SPELLS = {"end": "end", "ended": "ended"}


def build(women, *tables, **options):
    return jd.episodes(women, *tables, **{"dates": "years", "exit": "exit"} | options)


def rows(episodes, *columns):
    table = episodes[[*columns, "length", "cause"]].astype(object)
    return list(table.where(table.notna(), None).itertuples(index=False, name=None))


def test_a_whole_life_with_every_clock():
    episodes = build(woman(region="north"), births(1988, 1985), changes((1983, "married"), (1990, "divorced")))
    own = ["parity", "marital", "age", "year", "since_birth", "since_status"]
    assert list(episodes) == ["id", "born", "exit", "region", *own, "length", "cause"]
    assert rows(episodes, *own) == [
        (0, "single", 0, 1960, 0, 0, 23, "married"),
        (0, "married", 23, 1983, 23, 0, 2, "birth"),
        (1, "married", 25, 1985, 0, 2, 3, "birth"),
        (2, "married", 28, 1988, 0, 5, 2, "divorced"),
        (2, "divorced", 30, 1990, 2, 0, 10, None),
    ]
    assert (episodes.dtypes[["region", "marital", "cause"]] == "category").all()
    assert episodes.parity.dtype.kind == "i"


@pytest.mark.parametrize("none", [None, births()])
def test_without_events(none):
    episodes = build(woman(), none)
    assert rows(episodes, "parity") == [(0, 40, None)]
    assert not {"marital", "since_status"} & set(episodes)
    assert rows(build(woman(), none, changes()), "marital") == [("single", 40, None)]


@pytest.mark.parametrize(
    "window", [{"entry": "from", "exit": "to"}, {"ages": (26, 30)}, {"years": (1986, "1990-01-01"), "exit": None}]
)
def test_late_entry_keeps_the_state_and_clocks_and_the_end_censors(window):
    episodes = build(
        woman(**{"from": 1986, "to": 1990}), births(1985, 1988, 1995), changes((1983, "married")), **window
    )
    assert rows(episodes, "parity", "marital", "age", "since_birth", "since_status") == [
        (1, "married", 26, 1, 3, 2, "birth"),
        (2, "married", 28, 0, 5, 2, None),
    ]


def test_events_on_the_edges_of_the_window():
    options = {"years": (1985, 1990)}
    assert rows(build(woman(), births(1985, 1990), **options), "parity") == [(1, 5, "birth")]
    left = build(woman(), births(1985, 1990), closed="left", **options)
    assert rows(left, "parity") == [(0, 0, "birth"), (1, 5, None)]


def test_what_is_not_observed_is_remarked_on():
    with pytest.warns(jd.Remark, match="1 events are dated after the woman's exit"):
        build(woman(), births(2001))
    with pytest.warns(jd.Remark, match="1 of 2 women are never in the window: id 2"):
        build(pd.concat([woman(), woman(id=2, born=1990)]), None, ages=(15, 50))
    with pytest.warns(jd.Remark, match="under 8 or over 70"):
        build(woman(), births(1985), dates="cmc")


@pytest.mark.parametrize("closed", ["right", "left"])
def test_death_and_named_exits(closed):
    def ending(*dates, **columns):
        options = {"death": "died", "exit_cause": "why", "closed": closed, "labels": {7: "emigration"}}
        return rows(build(woman(**{"died": None, "why": None} | columns), births(*dates), **options))

    assert ending(died=1990) == [(30, "death")]
    assert ending(died=1990, exit=None) == [(30, "death")]
    assert ending(died=2005) == [(40, None)]
    assert ending(died=1960) == [(0, "death")]
    assert ending(2000, died=2000) == [(40, "birth"), (0, "death")]
    assert ending(died=2005, why=7) == [(40, "emigration")]


def test_twins():
    with pytest.warns(jd.Remark, match="1 of 3 births share a date"):
        once = build(woman(), births(1985, 1985, 1990))
    assert rows(once, "parity") == [(0, 25, "birth"), (1, 5, "birth"), (2, 10, None)]
    each = build(woman(), births(1985, 1985, 1990), twins="each")
    assert rows(each, "parity") == [(0, 25, "birth"), (1, 0, "birth"), (2, 5, "birth"), (3, 10, None)]
    assert jd.tabulate(each, clocks={"since_birth": [0, 1, 50]}).events.sum() == 3
    round_midnight = build(woman(), births("1985-12-31", "1986-01-01"))
    assert round_midnight.parity.tolist() == [0, 1]


def test_a_birth_on_the_date_of_a_wedding_or_a_divorce_is_within_the_marriage():
    history = marriages((1980, 1985, "divorced"), (1990, 1990, "widowed"))
    assert rows(build(woman(), births(1980, 1985, 1990), history, **SPELLS), "marital") == [
        ("single", 20, "married"),
        ("married", 0, "birth"),
        ("married", 5, "birth"),
        ("married", 0, "divorced"),
        ("divorced", 5, "married"),
        ("married", 0, "birth"),
        ("married", 0, "widowed"),
        ("widowed", 10, None),
    ]


def test_a_woman_born_on_29_february_has_her_birthday_by_1_march():
    women = pd.DataFrame({"id": [1, 2, 3], "born": "1980-02-29", "exit": "2010-01-01"})
    children = pd.DataFrame({"id": [1, 2, 3], "date": ["2001-02-28", "2001-03-01", "2004-02-29"]})
    first = jd.episodes(women, children, exit="exit").query("parity == 0")
    assert first.length.tolist() == pytest.approx([21 - 0.5 / 365, 21 + 0.5 / 365, 24], abs=1e-12)


def test_every_shape_of_marital_history_gives_the_same_episodes():
    wide = woman(wed1=1983, wed2=1994, wed10=None, end1=1990, end2=None, end10=None, how1=1, how2=None, how10=None)
    statuses = [(1960, "single", 1983), (1983, "married", 1990), (1990, "divorced", 1994), (1994, "married", 2000)]
    shapes = [
        (changes((1994, "married"), (1983, "married"), (1990, "divorced")), {}),
        (marriages((1983, 1990, "divorced"), (1994, None, None)), SPELLS),
        (changes(*statuses, columns=["date", "status", "end"]), {"status": "status", "end": "end"}),
        (wide, {"start": "wed*", "end": ["end1", "end2", "end10"], "ended": "how*", "labels": {1: "divorced"}}),
    ]
    expected = [("single", 23, "married"), ("married", 7, "divorced"), ("divorced", 4, "married"), ("married", 6, None)]
    for table, options in shapes:
        assert rows(build(wide, None, table, **options), "marital") == expected
    assert build(wide, None, wide, start="wed*", end="end*").marital[2] == "formerly married"


def test_births_in_the_womens_own_columns():
    women = pd.concat([woman(b_1=1990, b_2=1985), woman(id=2, b_1=np.nan, b_2=np.nan)])
    assert build(women, women, birth="b_*").length.tolist() == [25, 5, 10, 40]
    assert build(women, women, birth="b_1").length.tolist() == [30, 10, 40]


def test_a_column_named_like_a_result_is_kept_under_another_name():
    with pytest.warns(jd.Remark, match="parity as parity_woman"):
        episodes = build(woman(parity=1), births(1985))
    assert episodes[["parity", "parity_woman"]].to_numpy().tolist() == [[0, 1], [1, 1]]


def test_ids_match_across_types():
    assert len(build(woman(id="1"), births(1985).astype({"id": float}))) == 2


def test_moves_of_ones_own():
    history = changes((1980, "cohabiting"), (1985, "alone"))
    options = {"first_status": "alone", "moves": [("alone", "cohabiting"), ("cohabiting", "alone")]}
    assert build(woman(), None, history, **options).marital.tolist() == ["alone", "cohabiting", "alone"]


FAULTS = [
    (woman(born=None), None, None, {}, "women", 0, "date of birth is missing"),
    (woman(exit=None), None, None, {"ages": (15, 50)}, "women", 0, "when observation of her ends"),
    (woman(exit=1950), None, None, {}, "women", 0, "before she is born"),
    (woman(entry=2001), None, None, {"entry": "entry"}, "women", 0, "before she enters"),
    (woman(), births(None), None, {}, "births", 0, "no date"),
    (woman(), births(1985, 1959), None, {}, "births", 1, "not after her own birth"),
    (woman(died=1984), births(1985), None, {"death": "died"}, "births", 0, "after her death"),
    (woman(), births(1985, 1980, n=[1, 2]), None, {"order": "n"}, "births", 1, "dated before"),
    (woman(), births(1980, 1985, n=[1, 3]), None, {"order": "n"}, "births", 1, "gap in the birth orders"),
    (woman(), births(1980, 1985, n=[1, 1]), None, {"order": "n"}, "births", 1, "repeated"),
    (woman(), births(1980, 1985, n=[1, None]), None, {"order": "n"}, "births", 1, "no order"),
    (woman(), None, changes((1980, "married"), (1985, "married")), {}, "marital", 1, "from married to married"),
    (woman(), None, changes((1980, "married"), (1985, "single")), {}, "marital", 1, "from married to single"),
    (woman(), None, changes((1980, "widowed")), {}, "marital", 0, "from single to widowed"),
    (woman(), None, changes((1980, "married")), {"moves": [("single", "wed")]}, "marital", 0, "impossible move"),
    (woman(), None, changes((1980, None)), {}, "marital", 0, "no status"),
    (woman(), None, marriages((1985, 1980, "divorced")), SPELLS, "marital", 0, "ends before it starts"),
    (woman(), None, marriages((1980, None, "divorced")), SPELLS, "marital", 0, "no date"),
    (woman(), None, marriages((1980, 1985, None)), SPELLS, "marital", 0, "a gap"),
    (woman(), None, marriages((1984, None, None), (1980, 1985, "divorced")), SPELLS, "marital", 1, "overlaps"),
    (woman(), None, marriages((1980, None, None), (1984, None, None)), SPELLS, "marital", 0, "overlaps"),
]


@pytest.mark.parametrize(("faulty", "children", "marital", "options", "table", "row", "fault"), FAULTS)
def test_a_fault_is_raised_listed_or_dropped(faulty, children, marital, options, table, row, fault):
    women = pd.DataFrame([*faulty.to_dict("records"), {"id": 2, "born": 1960, "exit": 2000}])
    with pytest.raises(jd.InputError, match=rf"id 1: .*{fault}.*\(the table of {table}.*, row {row}"):
        build(women, children, marital, **options)
    listed = build(women, children, marital, faults="list", **options)
    assert listed[["id", "row"]].to_numpy().tolist() == [[1, row]]
    with pytest.warns(jd.Remark, match="Left out 1 of 2 women"):
        assert build(women, children, marital, faults="drop", **options).id.tolist() == [2]


def test_faults_of_identity_name_the_lines_of_files(tmp_path):
    (tmp_path / "women.csv").write_text("id,born,exit\n1,1960,2000\n2,1960,2000\n2,1961,2000\n")
    (tmp_path / "births.csv").write_text("id,date\n1,1985\n\n9,1985\n")
    files = (tmp_path / "women.csv", tmp_path / "births.csv")
    listed = build(*files, faults="list")
    assert list(listed) == ["id", "table", "row", "column", "fault"]
    assert listed[["id", "row"]].to_numpy().tolist() == [[9, 4], [2, 3], [2, 4]]
    with pytest.warns(jd.Remark, match=r"(?s)2 of 3 women, and 1 records of unknown.*births.csv, line 4"):
        assert build(*files, faults="drop").id.tolist() == [1, 1]
    assert build(woman(), None, faults="list").empty


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"exit": None}, "Say when observation ends"),
        ({"dates": None}, "dates='cmc'"),
        ({"dates": "days"}, "dates must be one of"),
        ({"ages": (50, 15)}, "from lower to higher"),
        ({"ages": ("2000-01-01", None)}, "numbers of years"),
        ({"years": 1990}, "must be a pair"),
        ({"years": (2010, 2020)}, "No woman is left"),
        ({"born": "dob"}, "no column 'dob'"),
        ({"start": "wed*"}, "no column 'wed"),
        ({"start": ["date", "id"]}, "do not pair"),
        ({"ended": "status"}, "give `end` too"),
        ({"labels": {"married": "birth"}}, "names both"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(jd.InputError, match=message):
        build(woman(), births(1985), changes((1980, "married")), **options)


MONTH = st.integers(1, 24)
LIFE = st.tuples(st.lists(MONTH, max_size=4), st.lists(MONTH, max_size=3).map(sorted), MONTH, MONTH)


@pytest.mark.parametrize("closed", ["right", "left"])
@given(st.lists(LIFE, max_size=4))
def test_episodes_tile_the_window_and_lose_no_event(closed, lives):
    lives = [([5], [5], 1, 9), *lives]
    women = pd.DataFrame(
        [(i, -200, a, a + n) for i, (_, _, a, n) in enumerate(lives)], columns=["id", "born", "in", "exit"]
    )
    children = pd.DataFrame([(i, t) for i, life in enumerate(lives) for t in life[0]], columns=["id", "date"])
    moves = [(i, t, ("married", "divorced")[k % 2]) for i, life in enumerate(lives) for k, t in enumerate(life[1])]
    marital = pd.DataFrame(moves, columns=["id", "date", "status"])
    episodes = build(women, children, marital, dates="cmc", entry="in", twins="each", closed=closed)
    for i, (born, moved, entry, months) in enumerate(lives):
        own = episodes[episodes.id == i]
        window = range(entry + (closed == "right"), entry + months + (closed == "right"))
        assert (own.cause == "birth").sum() == sum(t in window for t in born)
        assert own.cause.notna().sum() == sum(t in window for t in born + moved)
        starts = np.rint(own.age.to_numpy() * 12) - 200
        np.testing.assert_allclose(own.length * 12, np.diff([*starts, entry + months]), atol=1e-9)
        assert starts[0] == entry
        for start, episode in zip(starts[own.length > 0], own[own.length > 0].itertuples(), strict=True):
            had, went = ([t for t in times if t <= start] for times in (born, moved))
            assert episode.parity == len(had)
            assert episode.marital == (("divorced", "married")[len(went) % 2] if went else "single")
            assert episode.since_birth * 12 == pytest.approx(start - max(had, default=-200))
            assert episode.since_status * 12 == pytest.approx(start - max(went, default=-200))


def test_dhs_rates_and_total_fertility(data):
    folder = data / "histories" / "dhs_model"
    women = pd.read_csv(folder / "women.csv").eval("entry = v008 - 36").eval("weight = v005 / 1e6")
    options = {"born": "v011", "entry": "entry", "exit": "v008", "birth": "b3", "order": "bord"}
    episodes = jd.episodes(women, folder / "births.csv", dates="cmc", twins="each", closed="left", **options)
    clocks = {"age": range(15, 55, 5)}
    by_cluster = jd.tabulate(episodes, by=["v022", "v021"], clocks=clocks, weight="weight", closed="left")
    counts, reference = by_cluster.groupby("age")[["events", "exposure"]].sum(), pd.read_csv(folder / "ref_asfr.csv")
    np.testing.assert_allclose(counts, reference[["births", "woman_years"]], rtol=1e-10)
    np.testing.assert_allclose(counts.events / counts.exposure, reference.asfr_published, atol=1e-8)
    assert 5 * (counts.events / counts.exposure).sum() == pytest.approx(4.718102, abs=1e-6)


def test_nsfg_histories_agree_with_the_surveys_own_recode(data):
    women, children = (data / "histories" / "nsfg2002" / name for name in ("women.csv", "live_births.csv"))
    options = {
        **{
            "id": "caseid",
            "dates": "cmc",
            "born": "cmbirth",
            "exit": "cmintvw",
            "birth": "datend",
            "order": "birthord",
        },
        **{"start": "mardat*", "end": "mardis*", "ended": "marend*"},
        "labels": {1: "divorced", 2: "separated", 3: "widowed"},
    }
    faults = jd.episodes(women, children, women, faults="list", **options)
    assert faults.fault.value_counts().to_dict() == {
        "a spell ends before it starts": 5,
        "a spell overlaps the next": 1,
        "a birth is dated before that of the order before it": 1,
    }
    episodes = jd.episodes(women, children, women, faults="drop", twins="each", **options)
    sound = pd.read_csv(women).query("caseid not in @faults.id")
    assert episodes.length.sum() == pytest.approx((sound.cmintvw - sound.cmbirth).sum() / 12)
    assert (episodes.cause == "married").sum() == sound.fmarno.sum()
    # The survey records whether each mother was married at each birth.
    recode = pd.read_csv(children).query("caseid not in @faults.id").fmarout5.to_numpy()
    status = episodes.marital[episodes.cause == "birth"].to_numpy()
    assert ((status == "married") == (recode == 1)).mean() > 0.999
