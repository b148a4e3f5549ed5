"""Tidy tables. The figures are made up."""

import warnings

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxdemog import InputError, Remark, read_counts


def schedule(*populations):
    rows = [(i, age, 1, 10) for i, ages in enumerate(populations) for age in ages.split()]
    return pd.DataFrame(rows, columns=["year", "age", "births", "exposure"])


def test_the_shape_of_a_counts_table(read):
    counts = read("Person Years,AGE,Land,Births,Year / 10,15-19,NA,1,2000 / 20.5,20-24,01,2,2001")
    expected = {"Land": pd.Categorical(["NA", "01"]), "Year": [2000, 2001], "age": [15.0, 20.0], "age_width": 5.0}
    pd.testing.assert_frame_equal(counts, pd.DataFrame(expected | {"events": [1.0, 2.0], "exposure": [10, 20.5]}))
    assert isinstance(counts.index, pd.RangeIndex)
    assert counts.attrs == {}


@pytest.mark.parametrize(
    ("populations", "widths", "in_doubt"),
    [
        (["12- 13 14+"], [1, 1, 1], False),
        (["25 15 20"], [5, 5, 5], False),
        (["0 1 5 10 15+"], [1, 4, 5, 5, 5], False),
        (["0 1 5"], [1, 4, 4], False),
        (["0 1-4 5–9 10+"], [1, 4, 5, 5], False),
        (["15-19 25-29"], [5, 5], False),
        (["15- 20- 25-"], [5, 5, 5], False),
        (["0 0.5 1"], [0.5, 0.5, 0.5], False),
        (["15 16 18 19"], [1, 1, 1, 1], True),
        (["15 17 18 19 21 23"], [1] * 6, True),
        (["18 19 20 25 26"], [1] * 5, True),
        (["15 20 30 35"], [5, 5, 5, 5], True),
        (["15 16 17 18", "15 17 19"], [1] * 7, True),
        (["15 16 17 18", "15 20 25"], [1, 1, 1, 1, 5, 5, 5], True),
        (["15 20 25", "20"], [5, 5, 5, 5], True),
        (["17 18 19 20 25 30"], [1, 1, 1, 5, 5, 5], True),
    ],
)
def test_widths(populations, widths, in_doubt):
    with warnings.catch_warnings(record=True, action="always") as remarks:
        assert list(read_counts(schedule(*populations))["age_width"]) == widths
    assert ["in doubt" in str(remark.message) for remark in remarks] == [True] * in_doubt


def test_an_open_first_group_ends_where_its_label_says():
    assert read_counts(schedule("19- 20-24"))[["age", "age_width"]].to_numpy().tolist() == [[15, 5], [20, 5]]


@pytest.mark.parametrize(
    "labels",
    [
        "-14|15-19|20-24|25+",
        "<15|15–19|20 – 24|>=25",
        "Y_LT15|Y15-19|Y20-24|Y_GE25",
        "-14 years|15-19 years|20-24 years|25+ years",
        "Less than 15 years|From 15 to 19 years|From 20 to 24 years|25 years or over",
        "Under 15|Aged 15 to 19|20-24 år|>24",
        "14 and under|[15,20)|[20,25)|25 and over",
    ],
)
def test_spellings_of_ages(labels):
    counts = read_counts(pd.DataFrame({"Age of mother": labels.split("|"), "births": [1, 2, 3, 4], "py": 9}))
    assert counts[["age", "age_width", "events"]].to_numpy().tolist() == [
        [10, 5, 1],
        [15, 5, 2],
        [20, 5, 3],
        [25, 5, 4],
    ]


def test_spellings_of_single_ages():
    for labels in ("Y_LT1|Y1|Y2", "0 years|1 year|2 years", "<1|1|2+ years"):
        counts = read_counts(pd.DataFrame({"age": labels.split("|"), "deaths": 1, "py": 9}))
        assert counts[["age", "age_width"]].to_numpy().tolist() == [[0, 1], [1, 1], [2, 1]]


@pytest.mark.parametrize(
    ("labels", "overlap", "cells"),
    [
        ("15 16 15-16 17-18", "narrow", [[15, 1], [16, 1], [17, 2]]),
        ("15 16 15-16 17-18", "wide", [[15, 2], [17, 2]]),
        ("15 15-16 17-18", "narrow", [[15, 2], [17, 2]]),
        ("15-19 20-24 15-49", "wide", [[15, 5], [20, 5]]),
        ("80-84 85-89 90+ 85+ 80+", "narrow", [[80, 5], [85, 5], [90, 5]]),
        ("<1 1-4 <5 5-9", "narrow", [[0, 1], [1, 4], [5, 5]]),
    ],
)
def test_ages_given_twice_count_once(labels, overlap, cells):
    table = schedule(labels).assign(id=lambda table: table.index)
    with pytest.warns(Remark, match="count each once"):
        assert read_counts(table, overlap=overlap)[["age", "age_width"]].to_numpy().tolist() == cells


def test_negative_counts_can_be_left_out(read):
    text = "age,births,py / 15,1,-2 / 16,1,9 / 17,-1,9"
    with pytest.raises(InputError, match=r'line 2: .* \(2 such values in all: line 2, 4\).*negatives="drop"'):
        read(text)
    with pytest.warns(Remark, match=r"2 negative values as missing \(line 2, 4\)"):
        assert list(read(text, negatives="drop")["age"]) == [16]
    assert list(read(text, ages=(16, 17))["age"]) == [16]


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("age,Net migration / 0-19,-2.5 / 20-39,7", {}),
        ("year,net_migrants / 2000,-2.5 / 2001,7", {}),
        ("name,2000,2001 / A,-2.5,7", {"negatives": "keep"}),
    ],
)
def test_net_migrants_may_be_negative(read, text, options):
    assert list(read(text, **options)["count"]) == [-2.5, 7]


def test_nothing_but_net_migrants_may_be_negative(read):
    with pytest.raises(InputError, match="not negative"):
        read("age,population / 0,-2 / 1,7")
    with pytest.raises(InputError, match="for net migrants alone"):
        read("age,births,py / 15,-1,2 / 16,1,9", negatives="keep")


def test_flags_are_not_part_of_a_number(read):
    with pytest.warns(Remark, match="line 2: the flag of '1 p' is ignored, as are 4"):
        counts = read("age,births,py / 15,1 p,9.5 [r] / 16,2*,9 / 17,: c,9")
    assert counts[["events", "exposure"]].to_numpy().tolist() == [[1, 9.5], [2, 9]]
    with pytest.raises(InputError, match="'9 k'"):
        read("age,births,py / 15,1,9 k")


def test_births_by_order_across_the_columns(read):
    text = "age,first,second,none,one,b2,b3 / 20,1,2,30,40,0,0"
    with pytest.warns(Remark, match="Parity 0 is first over none, 1 is second over one"):
        counts = read(text, events=["first", "second"], exposure=["none", "one"], groups=[])
    assert counts.to_numpy().tolist() == [[0, 20, 1, 1, 30], [1, 20, 1, 2, 40]]
    for events, message in [(["b2", "b3"], "from first births up"), (["first"], "as many columns")]:
        with pytest.raises(InputError, match=message):
            read(text, events=events, exposure=["none", "one"])


CELLS = st.tuples(
    st.sampled_from("ab"), st.integers(0, 3), st.sampled_from([1, 1, 1, 2]), *[st.sampled_from([0, 1, 2])] * 2
)


@settings(max_examples=60)
@given(st.lists(CELLS, min_size=1, max_size=4), st.booleans(), st.sampled_from([None, (1, 3)]))
def test_a_counts_table_is_checked_as_any_other_is(rows, ordered, ages):
    table = pd.DataFrame(sorted(rows) if ordered else rows, columns=["g", "age", "age_width", "events", "exposure"])

    def outcome(**options):
        with warnings.catch_warnings(record=True, action="always") as remarks:
            try:
                counts = read_counts(table, ages=ages, **options)
            except InputError as error:
                return str(error)
        return counts.to_dict(), counts.dtypes.to_dict(), [str(remark.message) for remark in remarks]

    assert outcome() == outcome(groups="g")


def test_age_limits():
    table = schedule("10 15 20 25+")
    assert list(read_counts(table, ages=(15, 25))["age"]) == [15, 20]
    for ages, message in [((15, 24), "from 20 to 25"), ((12, 25), "from 10 to 15"), ((50, 60), "No cell")]:
        with pytest.raises(InputError, match=message):
            read_counts(table, ages=ages)
    for ages in [(25, 15), 15, "15", (1, 2, 3)]:
        with pytest.raises(InputError, match="ages must be"):
            read_counts(table, ages=ages)


def test_totals_and_unknown_ages_are_not_ages(read):
    with pytest.warns(Remark, match=r"totals \(line 5\) and of unknown age, with 4 in events \(line 4\)"):
        counts = read("year,age,births,py / 2000,15,1,9 / 2000,16,2,9 / 2000,Unknown,4, / All,TOTAL,7,18")
    assert counts[["year", "events"]].to_dict("list") == {"year": [2000, 2000], "events": [1, 2]}


def test_cells_left_out_are_counted(read):
    with pytest.warns(Remark, match="2 cells with no exposure, holding 3.5 events, and 1 cell whose events are"):
        counts = read("age,deaths,exposure / 1,1,0 / 2,2.5,. / 3,,9 / 4,0,9")
    assert counts.to_numpy().tolist() == [[4, 1, 0, 9]]


def test_columns_about_cells_do_not_split_populations(read):
    text = "id,site,age,births,py,share,note / 1,a,15,1,9,.1, / 2,a,20,2,9,.2,late / 3,b,15,1,9,.1, / 4,b,20,1,9,.1,"
    with pytest.warns(Remark, match="id, share, note"):
        counts = read(text)
    assert list(counts.columns) == ["site", "age", "age_width", "events", "exposure"]
    assert set(counts["age_width"]) == {5}
    assert read(text, groups="Site").equals(counts)


def test_two_files_join_on_labels_not_on_order(read):
    events = "Year,Age,Value / 2000,15-19,1 / 2000,20+,2 / 2001,15-19,3 / 2001,20+,4"
    with pytest.warns(Remark, match=r"a.csv has 2001; only .*b.csv has 1999"):
        counts = read(events, "age,year,value / 20,2000,200 / 15,1999,7 / 15,2000,100")
    assert counts.to_numpy().tolist() == [[2000, 15, 5, 1, 100], [2000, 20, 5, 2, 200]]


def test_naming_the_columns(read):
    counts = read("alder,births,deaths,pop / 1,2,3,4", events="Deaths", exposure="pop", age_column="alder")
    assert counts.to_numpy().tolist() == [[1, 1, 3, 4]]


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        (["age,births,py / 15,1,9 / 16,-1,9"], "a.csv, line 3: column 'births' holds -1"),
        (["age,births,py / 15,1,inf"], "line 2: column 'py' holds inf"),
        (["age,births,py / 15,1,9 / 16,<5,9"], "line 3: '<5' in column 'births' is not a number"),
        (["age,births,py / 15,1,9 / 16,1,9 / 15,2,9"], "line 4: the cell age 15 is also on line 2"),
        (["age,births,py,rate / 15,1,9,.1 / 15,2,9,.2"], "line 3: the cell age 15 is also on line 2"),
        (["age,births,py / 15,1,9 / 999,1,9"], "line 3: '999' in column 'age' is not an age"),
        (["age,births,py / 15,1,9 / -99,1,9"], "line 3: -99 in column 'age' would mean up to age 99"),
        (["age,births,py / 0,1,9 / 04-Jan,1,9"], "line 3: '04-Jan'"),
        (["age,births,py / 15-20,1,9 / 20-25,1,9"], r"line 2 \(age 15\) overlaps"),
        (["age,births,py / 64,1,9 / 65+,1,9 / 66,1,9"], r"line 3 \(age 65\) overlaps"),
        (["age,age_width,births,py / 15,0,1,9"], "line 2: column 'age_width' holds 0"),
        (["age,age_width,births,py / 15-19,1,1,9"], "agree with the age's label"),
        (["age,births,deaths,py / 15,1,1,9"], "births or deaths. Choose one with events="),
        (["age,kids,py / 15,1,9"], "no column of events"),
        (["age,births / 15,1"], "second file"),
        (["year,births,py / 2000,1,9"], "age_column="),
        (["year,age,births,py / ,15,1,9 / 2000,15,1,9 / ,15,1,9"], "line 4: .* Fill in year"),
        (["age,births,population / 15,1,9"], 'stock="end".*exposure="population"'),
        (["age,agedef,births,py / 15,REACH,1,9 / 15,COMPLET,1,9"], "Keep one kind of age"),
        (["age,births,py / 15,1,0"], "No cell has both"),
        (["age,py / 15,9", "age,births / 15,1"], "events first"),
        (["age,births / 15,1 / 16,1", "age,py / 15,9"], r"a.csv, line 3 \(age 16\) has no exposure in .*b.csv"),
        (["age,births / 15,1", "age,py / 15,9 / 16,9"], r"b.csv, line 3 \(age 16\) has no events"),
        (["age,births / 15-19,1", "age,py / 15-24,9"], "another width in .*b.csv, line 2"),
        (["age,births / 15,1", "age,py / 15,9 / 15,8"], "b.csv, line 3: the cell age 15 is also"),
        (["sex,age,births / f,15,1 / m,15,1", "age,py / 15,9"], "only in sex, which the other file lacks"),
        (["year,age,births / 2000,15,1", "year,age,py / 2001,15,9"], "No population is in both"),
    ],
)
def test_refusals(read, contents, message):
    with pytest.raises(InputError, match=message):
        read(*contents)
