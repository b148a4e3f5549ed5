"""One made-up table, written in random layouts, reads back the same; and each guess can be overruled."""

import csv
import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxdemog as jd

AGES, YEARS, PLACES = (15, 20, 25, 30), (2019, 2020, 2021), ("North", "South West")
RATES = np.random.default_rng(0).integers(110, 1990, (2, 3, 4)) / 10
AGE_FORMS = ["{0}-{1}", "{0} to {1} years", "de {0} à {1} ans", "{0} bis unter {2} Jahre", "{0}～{1}歳", "Y{0}-{1}"]


@st.composite
def layouts(draw):
    separator = draw(st.sampled_from(",;\t|"))
    mark = "." if separator == "," else draw(st.sampled_from(".,"))
    form, year_form = draw(st.sampled_from(AGE_FORMS)), draw(st.sampled_from(["{}", "{} Year", "År {}"]))
    labels = {"place": PLACES, "year": YEARS, "age": [form.format(age, age + 4, age + 5) for age in AGES]}
    across = draw(st.sampled_from([(), ("year",), ("age",), ("year", "age"), ("place", "age"), ("place", "year")]))
    labels["year"] = [year_form.format(year) for year in YEARS] if "year" in across else YEARS
    cells = pd.Series(RATES.ravel(), pd.MultiIndex.from_product(labels.values(), names=labels), name="value")
    frame = cells.unstack(list(across)) if across else cells.to_frame()
    frame = frame.sort_index(axis=1).map(lambda value: f"{value:.1f}".replace(".", mark))

    names = {"place": "place", "year": "year", "age": draw(st.sampled_from(["age", "Alter", "年齢"]))}
    stubs = [names[name] for name in frame.index.names]
    body = [
        [*map(str, key if isinstance(key, tuple) else [key]), *row]
        for key, row in zip(frame.index, frame.to_numpy(), strict=True)
    ]
    header = [[*stubs, *frame.columns.get_level_values(-1)]]
    if len(across) == 2:
        upper, spans = list(frame.columns.get_level_values(0)), draw(st.booleans())
        header.insert(
            0,
            [""] * len(stubs)
            + ["" if spans and own == before else own for before, own in zip([None, *upper], upper, strict=False)],
        )
    elif across and draw(st.booleans()):
        header.insert(0, [""] * len(stubs) + ["Made-up rates"] + [""] * (frame.shape[1] - 1))

    style = draw(st.sampled_from(["plain", "merged", "sections", "numbered"]))
    if stubs[0] == "place" and len(stubs) > 1 and style in ("merged", "sections"):
        rows, last = [], None
        for first, *rest in body:
            rows += [[first]] * (style == "sections" and first != last)
            rows.append([first if style == "merged" and first != last else "", *rest])
            last = first
        body = rows
    elif style == "numbered" and len(header) == 1:
        body = [[i, *row] for i, row in enumerate(body, 1)]
    titles = draw(
        st.sampled_from([[], [["Made-up births by age, place and year"]], [["Table 3"], ["Updated:", "1 May"], []]])
    )
    notes = draw(st.sampled_from([[], [["Source: made up"]], [[], ["Special value:"], [":", "not available"]]]))
    rows = [*titles, *header, *body, *notes]
    if draw(st.booleans()) and not (style == "numbered" and len(header) == 1):  # as a spreadsheet saves it
        rows = [row + [""] * (len(header[-1]) - len(row)) for row in rows]
    text = io.StringIO()
    csv.writer(text, delimiter=separator, lineterminator="\n").writerows(rows)
    return text.getvalue()


@settings(max_examples=300)
@given(layouts())
def test_any_layout_reads_back_the_same(tmp_path_factory, text):
    path = tmp_path_factory.getbasetemp() / "layout.csv"
    path.write_text(text, encoding="utf-8")
    counts = jd.read_counts(path, per=1000).rename(columns={"group": "place"}).sort_values(["place", "year", "age"])
    assert sorted(counts.columns) == ["age", "age_width", "place", "rate", "year"]
    assert counts[["place", "year", "age", "age_width"]].to_numpy().tolist() == [
        [place, year, age, 5] for place in PLACES for year in YEARS for age in AGES
    ]
    np.testing.assert_allclose(counts["rate"], RATES.ravel() / 1000)


def test_each_guess_has_an_override(tmp_path):
    path = tmp_path / "odd.txt"
    path.write_text("a#b#c#d\n1#2#3#4\nx#B#N#z\nyoung#nil#2#7\n20-24#30#k.A.#7\n25-29#40#4#7\n30-34#1#1#1\n")
    labels = {"x": "age", "B": "births", "N": "exposure", "z": "", "young": "15-19"}
    options = {"header": 3, "rows": (4, 6), "separator": "#", "zero": "nil", "missing": "k.A.", "labels": labels}
    for counts in (
        jd.read_counts(path, scale={"exposure": 1000}, **options),
        jd.read_counts(jd.File(path, scale={"exposure": 1000}, **options)),
    ):
        assert counts.to_numpy().tolist() == [[15, 5, 0, 2000], [25, 5, 40, 4000]]
    with pytest.raises(jd.InputError, match=r"line 3 was taken for the header.*give header="):
        jd.read_counts(path, header=3, separator="#", events="births")


@pytest.mark.parametrize("option", [{"header": 0}, {"rows": 3}, {"separator": "ab"}, {"scale": -1}, {"labels": "x"}])
def test_bad_overrides(option):
    with pytest.raises(jd.InputError, match=f"{next(iter(option))}= must be"):
        jd.File("a.csv", **option)


def test_totals_are_known_by_arithmetic(read):
    counts = read("Alter,births,exposure / 15-19,10,100 / 20-24,90,100 / unbekannt,1, / Insgesamt,101,200")
    assert counts["events"].tolist() == [10, 90]
    assert read("year,Zusammen,15-19,20-24,25-29 / 2020,60,10,20,30").columns.tolist() == [
        "year",
        "age",
        "age_width",
        "count",
    ]
    with pytest.raises(jd.InputError, match=r"'Säuglinge' .* is not an age"):
        read("age,deaths,exposure / Säuglinge,30,100 / 1-4,10,400 / 5-9,5,500")


def test_a_column_that_is_not_understood_is_never_a_label(read):
    with pytest.raises(jd.InputError, match=r"'2O21' .* was not understood"):
        read("age,2019,2020,2O21,2022 / 15-19,0.1,0.1,0.1,0.1")
    with pytest.raises(jd.InputError, match="is not an age"):
        read("age,deaths,exposure / 0-5 months,9,10 / 6-11 months,3,10")


def test_deaths_under_an_age_begin_at_birth(read):
    counts = read("age,deaths,exposure / Under 25,5,1000 / 25-29,2,200")
    assert counts[["age", "age_width"]].to_numpy().tolist() == [[0, 25], [25, 5]]


def test_a_group_that_lacks_a_part_is_missing(read):
    births = "age,births / " + " / ".join(f"{age},1" for age in range(20, 30) if age != 27)
    assert read(births, "age,exposure / 20-24,10 / 25-29,10")["events"].tolist() == [5]


@pytest.mark.parametrize("total", ["", " / 20-24,All,100 / 25-29,All,200"])
def test_a_stock_alone_gives_shares_by_marital_status(read, total):
    counts = read(
        f"age,marital status,women / 20-24,single,75 / 25-29,single,80 / 20-24,married,25 / 25-29,married,120{total}"
    )
    assert counts["share"].tolist()[:4] == [0.75, 0.4, 0.25, 0.6]


def test_a_workbook_with_an_empty_fill(tmp_path):
    book, saved = openpyxl.Workbook(), io.BytesIO()
    for row in (["age", "births", "exposure"], ["20-24", 5, 100]):
        book.active.append(row)
    book.save(saved)
    with zipfile.ZipFile(saved) as old, zipfile.ZipFile(tmp_path / "a.xlsx", "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b"</fills>", b"<fill/></fills>"))
    assert jd.read_counts(tmp_path / "a.xlsx")["events"].tolist() == [5]


def test_a_title_with_more_words_than_the_header_has_columns(read):
    text = "Births and women in a made-up place in 2020 / age births exposure / 20 5 100 / 21 6 100"
    assert read(text)["events"].tolist() == [5, 6]


@pytest.mark.parametrize(
    ("labels", "cells"),
    [
        ("70 - 74;75 - 79;80 -", [(70, 5), (75, 5), (80, np.inf)]),
        ("70〜74歳;75〜79歳;80歳以上", [(70, 5), (75, 5), (80, np.inf)]),
        ("0 lat;1 rok;2 lata;3 lat;4 lata", [(age, 1) for age in range(5)]),
        ("15 bis unter 20", [(15, 5)]),
    ],
)
def test_ages_in_other_words(read, labels, cells):
    counts = read("age,deaths,exposure / " + " / ".join(f"{label},1,9" for label in labels.split(";")))
    widths = counts["age_width"].mask(counts.get("age_open", False) | (counts["age"] < 0), np.inf)
    assert list(zip(counts["age"], widths, strict=True)) == cells


@pytest.mark.parametrize(
    ("text", "events", "exposure"),
    [
        ("age,deaths,exposure / All ages,1950,2010 / 0-14,950,1000 / 15-64,1000,1010", [950, 1000], [1000, 1010]),
        ("age,births,exposure / 2019,, / 15-19,10,200 / 2020,, / 15-19,11,201", [10, 11], [200, 201]),
        ("what,unit,age,value / births,number,15-19,3 / exposure,thousands,15-19,2", [3], [2000]),
        ("age,UNIT_MULT,births,exposure / 15-19,3,1,20", [1000], [20000]),
    ],
)
def test_layouts_that_could_mislead(read, text, events, exposure):
    assert read(text)[["events", "exposure"]].to_numpy().T.tolist() == [events, exposure]


def test_a_sum_by_chance_is_no_total_and_two_countries_are_not_joined(read):
    regions = "region,age,births,exposure / A,20,10,100 / B,20,20,150 / C,20,30,260"
    assert read(regions, sum_over="region")[["events", "exposure"]].to_numpy().tolist() == [[60, 510]]
    with pytest.raises(jd.InputError, match="No population is in both"):
        read("Land,age,deaths / SE,20,1", "Land,age,exposure / NO,20,9")
