"""Tidy tables. The figures are made up."""

import warnings

import pandas as pd
import pytest

from jaxdemog import InputError, Remark, read_counts


@pytest.fixture
def read(tmp_path):
    def read(*contents, **options):
        paths = [tmp_path / name for name in ("a.csv", "b.csv")[: len(contents)]]
        for path, content in zip(paths, contents, strict=True):
            path.write_text(content.replace(" / ", "\n"))
        return read_counts(*paths, **options)

    return read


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
    assert read(text, by="Site").equals(counts)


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
        (["age,births,py / 0,1,9 / 04-Jan,1,9"], "line 3: '04-Jan'"),
        (["age,births,py / 15-20,1,9 / 20-25,1,9"], r"line 2 \(age 15\) overlaps"),
        (["age,births,py / 64,1,9 / 65+,1,9 / 66,1,9"], r"line 3 \(age 65\) overlaps"),
        (["age,age_width,births,py / 15,0,1,9"], "line 2: column 'age_width' holds 0"),
        (["age,age_width,births,py / 15-19,1,1,9"], "agree with the age's label"),
        (["age,births,deaths,py / 15,1,1,9"], "births or deaths. Choose one with events="),
        (["age,asfr / 15,0.1"], "no column of events"),
        (["age,births / 15,1"], "second file"),
        (["year,births,py / 2000,1,9"], "age_column="),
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
