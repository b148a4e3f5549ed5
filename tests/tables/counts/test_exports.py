"""Files as offices' tools export them. The figures are made up."""

import json

import numpy as np
import pandas as pd
import pytest

import jaxdemog as jd

PX = """CHARSET="ANSI";
CODEPAGE="iso-8859-1";
TITLE="Födda; by age, "
"region and year";
STUB="region","ålder";
STUB[en]="region","age";
HEADING="år";
VALUES("region")="Norr","Sö"
"der";
VALUES("ålder")="20 år","21 år";
VALUES[en]("age")="20 years","21 years";
VALUES("år")="2020","2021";
CODES("region")="01","02";
"""
WHOLE = PX + 'DATA=\n1 2\n3 "-"\n5 ".."\n7 8;\n'
KEYED = f"""{PX}KEYS("region")=CODES;
KEYS("ålder")=VALUES;
DATA=
"02","21 år",7 8
"02","20 år",5 ".."
"01","20 år",1 2
"01","21 år",3 0;"""
CUBE = {
    "class": "dataset",
    "label": "Made-up people",
    "id": ["region", "Alder", "Tid"],
    "size": [2, 2, 2],
    "dimension": {
        "region": {"category": {"index": {"02": 1, "01": 0}, "label": {"01": "Norr", "02": "Söder"}}},
        "Alder": {"label": "ålder", "category": {"index": ["020", "021"], "label": {"020": "20 år", "021": "21 år"}}},
        "Tid": {"label": "år", "category": {"index": ["2020", "2021"]}},
    },
    "value": [1, 2, 3, 0, 5, None, 7, 8],
}
SPARSE = CUBE | {"value": {str(i): value for i, value in enumerate(CUBE["value"]) if value is not None}}
BUNDLE = {"dataset": {"dimension": CUBE["dimension"] | {"id": CUBE["id"]}, "value": CUBE["value"]}}
CUBES = [WHOLE.encode("latin-1"), KEYED.encode(), *(json.dumps(cube).encode() for cube in (CUBE, SPARSE, BUNDLE))]


def rows(counts, *names):
    return sorted(counts[list(names)].itertuples(index=False, name=None))


@pytest.mark.parametrize("content", CUBES, ids=["px", "keys", "json-stat", "sparse", "bundle"])
def test_a_cube(tmp_path, content):
    (path := tmp_path / "table").write_bytes(content)
    north = [("Norr", 2020, 20, 1), ("Norr", 2020, 21, 3), ("Norr", 2021, 20, 2), ("Norr", 2021, 21, 0)]
    south = [("Söder", 2020, 20, 5), ("Söder", 2020, 21, 7), ("Söder", 2021, 21, 8)]
    assert rows(jd.read_counts(path), "region", "år", "age", "count") == north + south
    for choice in ("Söder", "02"):
        assert rows(jd.read_counts(path, select={"region": choice}), "region", "år", "age", "count") == south


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (PX, "no DATA"),
        (WHOLE[:-5], "6 values, but its labels call for 8"),
        (KEYED.replace('"02","21', '"03","21'), "not among its labels"),
        (json.dumps(CUBE | {"value": [1]}), "not a JSON-stat data set"),
        (json.dumps({"a": CUBE, "b": CUBE}), "Choose one with sheet="),
        ('{"error": 1}', "not a JSON-stat data set"),
    ],
)
def test_a_broken_cube(read, content, message):
    with pytest.raises(jd.InputError, match=message):
        read(content)


@pytest.mark.parametrize(
    "text",
    [
        "Alter;31.12.2020;31.12.2021 / 20 Jahre;1;2 / 21 Jahre;3;4",
        "age,2020-12-31,2021-12-31 / 20,1,2 / 21,3,4",
        '"age","2020","2021" / "20",1,2 / "21",3,4 /  / "Footnotes:" / 1,"The "age" is, as ever, "completed"."',
        "freq,age,geo\\TIME_PERIOD\t2020 \t2021 \t2022 / A,Y20,XX\t1 ep\t2 b\t: m / A,Y21,XX\t3 \t4 \t: @C",
        "age,TIME_PERIOD,OBS_VALUE / Y20:20 years,2020,1 / Y20:20 years,2021,2 / "
        "Y21:21 years,2020,3 / Y21:21 years,2021,4",
        "vuosi,age,value / 2020,20,1 / 2021,20,2 / 2020,21,3 / 2021,21,4",
    ],
)
def test_one_table_in_many_forms(read, text):
    counts = read(text)
    years = next(name for name in counts if 2020 in set(counts[name]))
    assert rows(counts, years, "age", "count") == [(2020, 20, 1), (2020, 21, 3), (2021, 20, 2), (2021, 21, 4)]


def test_bare_ages_across_after_labels_and_codes(read):
    counts = read("name,code,year,15,20,25 / A,4,2020,0.01,0.1,0.2 / B,8,2020,0.02,0.3,0.4")
    assert rows(counts, "name", "age", "age_width", "rate")[2:4] == [("A", 25, 5, 0.2), ("B", 15, 5, 0.02)]


def test_repeated_names_under_a_spanning_header(read):
    counts = read(",Deaths,,Exposure, / age,2020,2021,2020,2021 / 60,1,2,10,20 / 61,3,4,30,40")
    assert rows(counts, "year", "events", "exposure") == [(2020, 1, 10), (2020, 3, 30), (2021, 2, 20), (2021, 4, 40)]


def test_years_match_whatever_their_type_and_name():
    births = pd.DataFrame({"vuosi": [2013, 2014], "age": 20, "births": [1, 2]})
    women = pd.DataFrame({"Jahr": [2014.0, 2013.0], "age": 20, "exposure": [20, 10]})
    assert rows(jd.read_counts(births, women), "events", "exposure") == [(1, 10), (2, 20)]


def test_ages_as_pandas_keeps_them(tmp_path):
    table = pd.DataFrame({"age": np.arange(20, 24), "births": 5, "exposure": 100.0})
    table.set_index("age").to_parquet(tmp_path / "indexed")
    assert list(jd.read_counts(tmp_path / "indexed")["age"]) == [20, 21, 22, 23]
    for edges, right in [(range(14, 39, 5), True), (range(15, 40, 5), False)]:
        cut = table.assign(age=pd.cut([16, 21, 26, 31], edges, right=right))
        for labelled in (cut, cut.astype({"age": str})):
            assert rows(jd.read_counts(labelled), "age", "age_width") == [(15, 5), (20, 5), (25, 5), (30, 5)]


def test_an_empty_corner(read):
    ages = range(20, 35)
    down = ";Stichtag;Stichtag / ;31.12.2020;31.12.2021 / " + " / ".join(f"{age} Jahre;{age};7" for age in ages)
    across = " / ".join("\t".join(row) for row in (["", *map("{} ans".format, ages)], ["2020", *map(str, ages)]))
    for text in (down, across + " / 2021" + "\t7" * len(ages)):
        expected = [(2020, age, age) for age in ages] + [(2021, age, 7) for age in ages]
        assert rows(read(text), "year", "age", "count") == expected


def test_a_cubes_units_notes_and_times(read):
    text = """CHARSET="ANSI"; / STUB="age","what"; / HEADING="year";
    VALUES("age")="20","21"; / VALUES("what")="Births","Rate";
    TIMEVAL("year")=TLIST(A1),"2021"; CONTVARIABLE="what"; UNITS("Births")="persons"; UNITS("Rate")="Pr. 1.000";
    NOTE="The age reached during the year"; / DATA=30 100.5 40 200;"""
    with pytest.raises(jd.InputError, match="age reached"):
        read(text, select={"what": "Rate"})
    counts = read(text, select={"what": "Rate"}, age_at="event")
    assert rows(counts, "year", "age", "rate") == [(2021, 20, 0.1005), (2021, 21, 0.2)]


def test_wordy_rows_with_an_empty_flag_are_no_footnotes(read):
    row = "United States of America,Age-specific fertility rate of women,{} years and so on,0.1,"
    assert len(read(" / ".join(["Country,Indicator,Age,Value,Flag", *map(row.format, (20, 21, 22))]))) == 3


def test_groups_that_end_where_the_next_begins(read):
    counts = read("age,mx / 0–1,0.01 / 1–5,0.001 / 5–10,0.001 / 10–15,0.002")
    assert rows(counts, "age", "age_width") == [(0, 1), (1, 4), (5, 5), (10, 5)]


def test_a_stock_on_the_first_day_of_a_quarter(read):
    stock = "time,age,population / 2022Q1,60,100 / 2023Q1,60,120"
    assert list(read("year,age,deaths / 2022,60,1", stock, stock="start", age_at="event")["exposure"]) == [110]
