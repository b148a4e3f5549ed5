"""Life tables against published ones, closed forms, and simulated deaths."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.special import expit, logit

import jaxdemog as jd
from tests.helpers import cell_average

pytestmark = [pytest.mark.remarks("rows-left-out", "unmatched"), pytest.mark.slow]

SINGLE, ABRIDGED = np.arange(101.0), np.r_[0, 1, 5:91:5.0]


def force(x):
    return 3e-4 + 1 / (1 + np.exp(-0.11 * x) / 1.2e-5)


def alive(x):
    return np.exp(-3e-4 * x) * ((1 + 1.2e-5) / (1 + 1.2e-5 * np.exp(0.11 * x))) ** (1 / 0.11)


def true_ex(x):
    return quad(alive, x, 150)[0] / alive(x)


def stationary(ages, births=1e5):
    """The expected deaths and exposure of a made-up population. The last group is open."""
    widths = np.diff(ages, append=2 * ages[-1] - ages[-2])
    exposure = np.append((widths * cell_average(alive, ages, widths))[:-1], quad(alive, ages[-1], 150)[0])
    columns = {"age": ages, "age_width": widths, "events": births * -np.diff(alive(ages), append=0)}
    return pd.DataFrame(columns | {"exposure": births * exposure, "age_open": ages == ages[-1]})


def simulated(ages, births, areas, seed=0, factors=1.0):
    table = pd.concat([stationary(ages, births)] * areas, keys=range(areas), names=["area"]).reset_index(0)
    factors = np.repeat(np.broadcast_to(factors, areas), len(ages))
    return table.assign(events=np.random.default_rng(seed).poisson(table["events"] * factors).astype(float))


@pytest.fixture(scope="module")
def norway(data):
    files = data / "hmd/NOR.Deaths_1x1.txt", data / "hmd/NOR.Exposures_1x1.txt"
    published = pd.read_csv(data / "hmd/NOR.fltper_1x1.txt", sep=r"\s+", skiprows=2)
    return jd.read_counts(*files, events=["Female", "Male"]), published


@pytest.mark.main_job
def test_the_hmds_protocol_gives_its_tables(norway):
    counts, published = norway
    table = jd.life_table(counts, by="Year", method="hmd")
    assert len(table) == 354 * 111
    assert set(table["status"]) == {"converged"}
    women = table[(table["sex"] == "Female") & (table["Year"] <= 2020)]
    assert_allclose(women.loc[women["age"] == 0, "ex"], published.loc[published["Age"] == "0", "ex"], atol=0.01)
    women = women.reset_index(drop=True)

    def check(cells, rates, **others):
        for name in ("mx", "qx"):
            assert_allclose(women[name][cells], published[name][cells], atol=1e-5, rtol=rates, err_msg=name)
        for name, tolerance in others.items():
            assert_allclose(women[name][cells], published[name][cells], atol=tolerance, rtol=0, err_msg=name)

    # Below the ages that the law smooths, every cell is the published one but for its rounding.
    old, year = women["age"] >= 80, published["Year"]
    check(~old, 0, ax=0.005, lx=0.51, Lx=0.51, ex=0.0062)
    check(old & (year < 1980) & (year != 1850), 0.003, ax=0.005, lx=4, Lx=4, ex=0.01)
    # The later years' counts have been revised since those tables were published.
    check(old & (year >= 1980), 0.014, ax=0.006, lx=35, Lx=35, ex=0.014)
    # In 1850 the published law stops short of the maximum of the likelihood.
    check(old & (year == 1850), 0.007, ax=0.007, lx=10, Lx=10, ex=0.017)
    seen = counts.query("sex == 'Female' and Year == 1850 and age >= 80")

    def loglik(lives):
        line = np.polyfit(np.arange(95, 110), logit(lives["mx"][year == 1850][95:110]), 1)
        rates = expit(np.polyval(line, seen["age"]))
        return np.sum(seen["events"] * np.log(rates) - seen["exposure"] * rates)

    assert loglik(women) > loglik(published)


def test_the_default_is_close_to_them_and_always_has_an_answer(norway):
    counts, published = norway
    table = jd.life_table(counts, by="Year")
    assert np.isfinite(table.drop(columns=["sex", "status", "age_width"])).all(axis=None)
    assert np.sum(table["age"] == 0) == 354
    e0 = table.query("age == 0 and sex == 'Female' and Year <= 2020")["ex"]
    assert_allclose(e0, published.loc[published["Age"] == "0", "ex"], atol=0.05)


@pytest.mark.remarks("no-errors")
def test_the_uns_abridged_rates_and_their_splitting(data):
    rates = jd.read_counts(data / "wpp2019/mxF.txt", per=1)
    by = ["country_code", "year"]
    abridged, single = (jd.life_table(rates, by, sex="female", age_groups=ages) for ages in (None, "single"))
    published = pd.read_csv(data / "wpp2019/e0F.txt", sep="\t").melt(["country_code", "name"], var_name="year")
    both = abridged.query("age == 0").astype({"year": str}).merge(published, on=by)
    assert len(both) == 249 * 14
    assert np.all(np.quantile(abs(both["ex"] - both["value"]), [0.5, 0.99]) < [0.02, 0.12])
    assert abridged["ex_se"].isna().all()
    assert_allclose(single.query("age == 0")["ex"], abridged.query("age == 0")["ex"], atol=0.15)


@pytest.mark.parametrize(("ages", "tolerance"), [(SINGLE, 0.003), (ABRIDGED, 0.02)])
def test_a_stationary_population_gives_its_own_life_expectancy(ages, tolerance):
    table = jd.life_table(stationary(ages, 1e6))
    assert_allclose(table["ex"], [true_ex(x) for x in ages], atol=tolerance)
    assert_allclose(table["dx"].sum(), 1e5)
    assert_allclose(table["dx"] / table["Lx"], table["mx"])
    assert_allclose(np.cumsum(table["Lx"][::-1])[::-1], table["Tx"])
    assert table["age_width"].iloc[-1] == np.inf


def test_the_error_is_that_of_finite_differences_in_the_deaths():
    counts = stationary(ABRIDGED, 90)  # so few that the law is fitted below 80, and replaces the rates from there
    nudged = [
        counts.assign(events=counts["events"] + 1e-3 * step * (counts.index == i))
        for i in counts.index
        for step in (1, -1)
    ]
    table = jd.life_table(pd.concat([counts, *nudged], keys=range(41), names=["copy"]).reset_index(0), "copy")
    ex = table["ex"].to_numpy().reshape(41, -1)
    slopes = (ex[1::2] - ex[2::2]) / 2e-3
    by_differences = np.sqrt(counts["events"].to_numpy() @ slopes**2)
    # The prior on the law's slope adds a little of its own.
    assert_allclose(table["ex_se"][:15], by_differences[:15], rtol=0.02)


@pytest.mark.remarks("sex-unknown")
def test_intervals_cover_in_small_areas():
    table = jd.life_table(simulated(ABRIDGED, 5000 / true_ex(0), 2000), "area").query("age in (0, 65)")
    truth = table["age"].map({0: true_ex(0), 65: true_ex(65)})
    assert (
        ((table["ex_lower"] < truth) & (truth < table["ex_upper"]))
        .groupby(table["age"])
        .mean()
        .between(0.92, 0.97)
        .all()
    )


def test_pooling_lowers_the_error_and_covers():
    factors = np.exp(np.random.default_rng(1).normal(0, 0.15, 300))
    counts = simulated(ABRIDGED, 5000 / true_ex(0), 300, factors=factors)
    truth = np.array([quad(lambda x, f=f: alive(x) ** f, 0, 150)[0] for f in factors])
    alone, pooled = (jd.life_table(counts, "area", pool=pool).query("age == 0") for pool in (False, True))
    assert np.mean((pooled["ex"] - truth) ** 2) < 0.7 * np.mean((alone["ex"] - truth) ** 2)
    assert 0.92 < np.mean((pooled["ex_lower"] < truth) & (truth < pooled["ex_upper"])) < 0.98


def test_the_rule_for_infants_is_by_sex():
    counts = stationary(ABRIDGED)
    counts.loc[0, "events"] = 0.01 * counts.loc[0, "exposure"]
    both = jd.life_table(pd.concat([counts.assign(Sex="M"), counts.assign(Sex="F")]))
    assert_allclose(both.query("age == 0")["ax"], [0.14903 - 0.0205527, 0.14929 - 0.0199545])
    assert_allclose(jd.life_table(counts, sex="male")["ex"], both.query("Sex == 'M'")["ex"])


@pytest.mark.remarks("no-exposure", "statuses", "extrapolated")
def test_gaps_and_empty_populations_have_a_status_and_leave_others_alone():
    counts = stationary(ABRIDGED)
    cases = {
        "whole": counts,
        "gap": counts.drop(10),
        "long gap": counts.drop([9, 10, 11]),
        "no infants": counts.assign(exposure=counts["exposure"].mask(counts["age"] == 0, 0)),
        "no deaths": counts.assign(events=0.0),
        "nobody": counts.assign(events=0.0, exposure=0.0),
        "young": counts[:9],
        "none in the open group": counts.assign(
            events=counts["events"].mask(counts["age_open"], 0), exposure=counts["exposure"].mask(counts["age_open"], 1)
        ),
        "closed": counts[:-2],
    }
    with pytest.warns(jd.Remark, match="interpolated in 1 of 9"):
        table = jd.life_table(pd.concat(cases, names=["case"]).reset_index(0), "case")
    first = table.groupby("case").head(1).set_index("case").loc[list(cases)]
    assert list(first["status"]) == [
        *("converged", "interpolated", "not_identified", "no_data", "not_identified", "no_data", "not_identified"),
        *("converged", "converged"),
    ]
    assert_allclose(first["ex"], true_ex(0) * np.array([1, 1, *[np.nan] * 5, 1, 1]), atol=0.1)
    assert table.query("case == 'no infants'")["ex"].iloc[1] == pytest.approx(true_ex(1), abs=0.02)
    assert table.query("case == 'young'")["lx"].iloc[-1] == pytest.approx(1e5 * alive(35), rel=1e-5)
    for name, own in cases.items():
        together = table[table["case"] == name].drop(columns=["case", "status"])
        assert_allclose(together, jd.life_table(own).drop(columns="status"), rtol=1e-5, err_msg=name)


@given(st.sets(st.integers(1, 104), max_size=8))
def test_regrouping_keeps_survivors_and_life_expectancy(cuts):
    counts, ages = stationary(SINGLE), [0, *sorted(cuts)]
    full, grouped = jd.life_table(counts).set_index("age"), jd.life_table(counts, age_groups=ages)
    assert list(grouped["age"]) == [age for age in ages if age <= 100]
    assert_allclose(grouped[["lx", "ex", "ex_se"]], full.loc[grouped["age"], ["lx", "ex", "ex_se"]])
    closed = grouped[:-1]
    assert_allclose(closed["Lx"], closed["age_width"] * (closed["lx"] - closed["dx"]) + closed["ax"] * closed["dx"])
    assert_allclose([grouped["dx"].sum(), grouped["Lx"].sum()], [1e5, full["Tx"].iloc[0]])


@pytest.mark.remarks("extrapolated")
def test_an_unmarked_last_group_is_guessed_aloud():
    with pytest.warns(jd.Remark, match="from age 90, is taken to hold all older"):
        wide = jd.life_table(stationary(ABRIDGED).drop(columns="age_open"))
    with pytest.warns(jd.Remark, match="from age 89, is taken to leave older people out"):
        cut = jd.life_table(stationary(SINGLE)[:90].drop(columns="age_open"))
    assert_allclose([wide["ex"][0], cut["ex"][0]], true_ex(0), atol=0.02)


def test_float32_agrees():
    counts = simulated(ABRIDGED, 300, 3)
    double, single = (jd.life_table(counts, "area", dtype=dtype) for dtype in ("float64", "float32"))
    assert_allclose(single[["ex", "ex_se", "ax"]], double[["ex", "ex_se", "ax"]], rtol=2e-3)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda t: t, {"method": "hmd"}, "single years"),
        (lambda t: t, {"method": "chiang"}, "`method` must be"),
        (lambda t: t, {"age_groups": [5, 1]}, "increasing"),
        (lambda t: t, {"sex": "x"}, "`sex` must be"),
        (lambda t: t, {"pool": True}, "4 or more populations"),
        (lambda t: pd.concat([t.assign(icd="a"), t.assign(icd="b")]), {}, "share their exposure"),
        (lambda t: t.assign(age_width=5.0), {}, "overlaps another"),
        (lambda t: t.assign(age_open=t["age"] == 80), {}, "there are older ones"),
    ],
)
def test_bad_input(change, options, message):
    with pytest.raises(jd.InputError, match=message):
        jd.life_table(change(stationary(ABRIDGED)), **options)


@pytest.mark.remarks("no-exposure")
def test_a_pool_refuses_what_it_cannot_know():
    counts = simulated(ABRIDGED, 300, 5)
    early = stationary(ABRIDGED[:15], 300)
    with pytest.raises(jd.InputError, match="begin at different ages"):
        jd.life_table(pd.concat([counts, early.assign(area=9)]), "area", pool=True)
    with pytest.raises(jd.InputError, match="total lacks some ages"):
        jd.life_table(counts.assign(exposure=counts["exposure"] * (counts["age"] > 0)), "area", pool=True)
    with pytest.raises(jd.InputError, match="standard lacks some ages"):
        jd.life_table(counts, "area", pool=True, standard=early)


@pytest.mark.remarks("no-errors", "open-group", "statuses", "extrapolated")
def test_nobody_lives_for_centuries():
    counts = stationary(ABRIDGED)
    none = counts.assign(events=counts["events"].mask(counts["age_open"], 0))
    assert jd.life_table(none)["status"][0] == "not_identified"
    rates = none.assign(rate=none["events"] / none["exposure"]).drop(columns=["events", "exposure"])
    assert jd.life_table(rates)["ex"][0] == pytest.approx(true_ex(0), abs=0.05)
    assert jd.life_table(counts[:14].drop(columns="age_open"))["ex"][0] == pytest.approx(true_ex(0), abs=1)
