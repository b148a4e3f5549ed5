"""Wide tables, rates, sums and stocks. The figures are made up."""

import pandas as pd
import pytest

from jaxdemog import InputError, Remark, read_counts

LONG = [[2000, 15, 5, 1, 10], [2000, 20, 5, 3, 30], [2001, 15, 5, 2, 20], [2001, 20, 5, 4, 40]]
WOMEN = "age,2000,2001 / 15-19,10,20 / 20-24,30,40"
BIRTHS = "Births by mother's age / age,sex,2001 / 20,boys,1 / 20,girls,2 / 21,boys,3 / 21,girls,5"
STOCK = "Population / age,2000,2001,2002 / 19,100,110,120 / 20,200,220,240 / 21,400,440,480 / 22,800,880,960"


@pytest.mark.parametrize(
    "births",
    [
        "age,2000,2001 / 15-19,1,2 / 20-24,3,4",
        "Births, by age, total / age,2000,2001 / 15-19,1,2 / 20-24,3,4",
        "age,X2000,X2001,Total / 15-19,1,2,3 / 20-24,3,4,7",
        "age,births2000,births2001 / 15-19,1,2 / 20-24,3,4",
        "age,2000 [YR2000],2001* / 15-19,1,2 / 20-24,3,4",
        "age\\time\t2000 \t2001  / Y15-19\t1 \t2 p / Y20-24\t3 \t4 / TOTAL\t4\t6",
    ],
)
def test_years_across(read, births):
    counts = read(births, WOMEN)
    assert list(counts.columns) == ["year", "age", "age_width", "events", "exposure"]
    assert counts.to_numpy().tolist() == LONG


def test_both_measures_across_in_one_table():
    long = pd.DataFrame(LONG, columns=["year", "age", "age_width", "births", "exposure"])
    assert read_counts(long.pivot(index=["age", "age_width"], columns="year")).to_numpy().tolist() == LONG


def test_ages_across(read):
    counts = read("year,15-19,20-24,25+,Total / 2000,.1,.2,.3,3")
    assert counts.to_numpy().tolist() == [[2000, 15, 5, 0.1], [2000, 20, 5, 0.2], [2000, 25, 5, 0.3]]


def test_covariates_with_years_in_their_names_do_not_repeat_the_cells(read):
    assert len(read("age,births,py,size2000,size2010 / 15,1,9,5,6")) == 1


def test_a_fault_in_a_wide_table_is_named_by_line_and_year(read):
    for value, message in (("-4", "line 3: column '2001' holds -4"), ("y", "line 3: 'y' in column '2001'")):
        with pytest.raises(InputError, match=message):
            read(f"age,2000,2001 / 15-19,1,2 / 20-24,3,{value}", WOMEN)


@pytest.mark.parametrize(
    ("text", "options", "note"),
    [
        ("age,asfr / 15,.02 / 20,.1", {}, "per person-year"),
        ("age,births per 1000 women / 15,20 / 20,100", {}, "per 1,000 person-years"),
        ("Deaths per 100,000 / age;value / 15;2000 / 20;10000", {}, "per 100,000 person-years"),
        ("age,asfr / 15,20 / 20,100", {"per": 1000}, None),
        ("age,births,f / 15,7,20 / 20,9,100", {"events": "f", "per": 1000}, None),
        ("age,age_width,rate / 15,5,.02 / 20,5,.1", {}, None),
    ],
)
def test_the_unit_of_rates_is_given_or_remarked_on(read, recwarn, text, options, note):
    assert read(text, **options).to_dict("list") == {"age": [15, 20], "age_width": [5, 5], "rate": [0.02, 0.1]}
    assert [note in str(remark.message) for remark in recwarn] == [True] * bool(note)


def test_a_distribution_over_ages_needs_its_total(read):
    for text in ("age,2000 / 15,20.5 / 20,50 / 25,29.5", "age,2000 / 15,.205 / 20,.5 / 25,.295"):
        with pytest.raises(InputError, match=r"distribution over ages.*tfr="):
            read(text)
        assert list(read(text, tfr=2)["rate"]) == pytest.approx([0.082, 0.2, 0.118])
        totals = pd.DataFrame({"Year": [1999, 2000], "TFR": [9, 1]})
        assert list(read(text, tfr=totals, ages=(20, 30))["rate"]) == pytest.approx([0.1, 0.059])


@pytest.mark.parametrize(
    ("stock", "age_at", "ages", "exposure"),
    [
        ("end", "event", [20, 21], [210, 420]),
        ("end", "year-end", [19.5, 20.5], [160, 320]),
        ("start", "event", [20, 21], [230, 460]),
        ("start", "year-end", [19.5, 20.5], [175, 350]),
        ("mid", None, [20, 21], [220, 440]),
        ("mid", "year-end", [19.5, 20.5], [165, 330]),
    ],
)
def test_a_stock_becomes_exposure(read, stock, age_at, ages, exposure):
    counts = read(BIRTHS, STOCK, stock=stock, age_at=age_at, sum_over="child_sex", ages=(20, 22))
    assert counts[["age", "events", "exposure"]].to_dict("list") == {
        "age": ages,
        "events": [3, 8],
        "exposure": exposure,
    }


def test_a_stock_beside_its_events(read):
    with pytest.warns(Remark, match=r"\(P\(x, t - 1\) \+ P\(x, t\)\) / 2"):
        counts = read("year,age,deaths,population / 2000,50,1,10 / 2001,50,2,20", stock="end", age_at="event")
    assert counts.to_numpy().tolist() == [[2001, 50, 1, 2, 15]]


def test_open_groups_of_births_pair_with_the_nearest_women_but_those_of_deaths_do_not(read):
    women = "age,py / 10-14,5 / 15-19,10 / 20-24,20 / 25-29,30 / 30-34,40"
    with pytest.warns(Remark, match="exposure at 15 and 25 alone"):
        counts = read("age,births / Under 20,1 / 20-24,2 / 25+,3", women)
    assert counts.to_numpy().tolist() == [[15, 5, 1, 10], [20, 5, 2, 20], [25, 5, 3, 30]]
    with pytest.raises(InputError, match="has no events"):
        read("age,deaths / 10-14,0 / 15-19,1 / 20-24,2 / 25+,3", women)


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        ([WOMEN, WOMEN], "b.csv are taken as person-years"),
        ([WOMEN, f"Mid-year population (thousands) / {WOMEN}"], "may count in thousands"),
        (["sex,age,births / F,15,1", "sex,age,py / F,15,9"], "taken for the parent's"),
    ],
)
def test_what_a_file_leaves_open_is_remarked_on(read, contents, message):
    with pytest.warns(Remark, match=message):
        read(*contents)


def test_selecting_rows(read):
    text = "geo,year,age,births,py / SE,2000,15,1,9 / SE,2001,15,2,9 / NO,2001,15,3,9 / DK,2001,15,4,9"
    assert list(read(text, select={"GEO": ["se", "NO"], "year": 2001})["events"]) == [2, 3]


@pytest.mark.parametrize(
    ("contents", "options", "message"),
    [
        (["age,asfr / 15,20.5 / 20,100"], {}, "reach 100.*per=1000"),
        (["age,qx / 15,.1"], {}, "probabilities"),
        (["age,asfr / 15,.1"], {"per": 0}, "above 0"),
        (["g,age,asfr / a,15,.1 / b,15,.1"], {"sum_over": "g"}, "cannot be added"),
        (["age,value / 15,20 / 20,50 / 25,10"], {"tfr": 2}, "line 2: .* add up to 80"),
        (["Fertility rates / " + WOMEN, WOMEN], {}, "holds rates"),
        (["age,2000,2001 / 15-19,.1,.2 / 20-24,.3,.4", WOMEN], {}, "look like rates"),
        ([WOMEN, WOMEN], {"per": 1000}, "no exposure"),
        ([BIRTHS, STOCK], {}, 'on one day.*stock="end"'),
        ([BIRTHS, STOCK.replace("Population", "Population on 31 December")], {"exposure": "value"}, "on one day"),
        ([STOCK, BIRTHS], {}, "holds a population"),
        ([BIRTHS, STOCK], {"stock": "end"}, "age_at="),
        ([BIRTHS, STOCK], {"stock": "late"}, "must be end or start or mid"),
        ([BIRTHS, STOCK], {"stock": "mid"}, 'sum_over="child_sex"'),
        ([BIRTHS, STOCK], {"select": {"child_sex": "men"}}, "'men' in column 'child_sex'.*boys, girls"),
        ([BIRTHS, STOCK], {"sum_over": "region"}, "no column 'region'"),
        ([WOMEN, WOMEN], {"stock": "end", "age_at": "year-end"}, "every single year"),
        (["age,births / 15,1", "age,pop / 15,9"], {"stock": "end", "age_at": "event"}, "column year"),
        (["sex,age,deaths,py / F,15,1,9 / T,15,2,18"], {"sum_over": "sex"}, "count twice"),
        (["sex,age,births,py / F,15,1,9 / M,15,2,9"], {"sum_over": "sex"}, "same exposure"),
    ],
)
def test_refusals(read, contents, options, message):
    with pytest.raises(InputError, match=message):
        read(*contents, **options)
