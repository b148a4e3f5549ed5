import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import jaxdemog as jd
from jaxdemog import reproduction as rep
from tests.plots.drawn import band, find, legend, printed

pytestmark = pytest.mark.remarks("no-data", "no-exposure", "short-ages")

AREAS = ["$1 to $2", r"_\$x^$"]
WIDE = pd.DataFrame(
    {
        "area": np.repeat(AREAS, 4),
        "Year": [2003, 2002, 2001, 2000] * 2,
        "status": ["converged"] * 5 + ["not_converged", "converged", "boundary"],
        "tfr": [1.4, 1.5, 1.6, 1.7, 2.0, 99.0, 2.2, 2.3],
        "tfr_se": 0.1,
    }
)


def test_a_measure_has_a_line_and_a_band_for_each_area_and_sets_failures_apart():
    ax = jd.plots.measure(WIDE, "tfr", level=0.8)
    first, second = find(ax, "value")
    values, margin = np.array([1.7, 1.6, 1.5, 1.4]), 0.1 * norm.ppf(0.9)
    assert_allclose(first.get_xydata(), np.c_[2000:2004, values])
    assert_allclose(band(ax, range(2000, 2004)), [values - margin, values + margin])
    assert_allclose(second.get_ydata(), [2.3, 2.2, np.nan, 2.0])
    assert list(find(ax, "unsound")[0].get_xdata()) == [2002]
    assert ax.get_ylim()[1] < 3
    assert first.get_color() != second.get_color()
    assert first.get_linestyle() != second.get_linestyle()
    labels = {*AREAS, "Not converged", "At a boundary", "Year", "Total fertility (births per woman)", "80% intervals"}
    assert labels <= set(printed(ax))


def test_names_along_the_bottom_get_points_with_bars():
    ax = jd.plots.measure(WIDE, select={"Year": "2003"})
    margin = 0.1 * norm.ppf(0.975)
    assert_allclose(
        find(ax, "bars")[0].get_segments(), [[(i, v - margin), (i, v + margin)] for i, v in enumerate([1.4, 2])]
    )
    assert {*AREAS, "2003 (95% intervals)"} <= set(printed(ax))


@pytest.mark.remarks("statuses")
def test_the_table_of_estimate_keeps_its_own_limits_and_a_missing_error_is_marked(stalled):
    table = stalled.estimate(lambda law: {"a": law.a, "doubling": np.log(2) / law.b}, level=0.5)
    ax = jd.plots.measure(table, "doubling")
    b, se = stalled.to_frame()[["b", "b_se"]].to_numpy().T
    assert_allclose(find(ax, "value")[0].get_ydata(), np.log(2) / b * [1, np.nan, 1, np.nan])
    limits = np.log(2) / (b[0] + norm.ppf([0.75, 0.25]) * se[0])
    assert_allclose(find(ax, "bars")[0].get_segments()[0][:, 1], limits)
    assert "Not converged" in legend(ax)
    ax = jd.plots.measure(table.drop(columns="status"), "doubling")
    assert_allclose(find(ax, "doubtful")[0].get_xydata(), [[2001, np.log(2) / b[1]]])
    assert legend(ax) == ["No value", "No error: see its status"]


def test_one_population_has_its_quantities_along_the_bottom():
    table = pd.DataFrame({"ppr_0": [0.9], "ppr_0_se": np.nan, "ppr_1": 0.6, "ppr_1_se": np.nan})
    ax = jd.plots.measure(table, ["ppr_0", "ppr_1"])
    assert_allclose(find(ax, "value")[0].get_ydata(), [0.9, 0.6])
    assert [label.get_text() for label in ax.get_xticklabels()] == ["0→1", "1→2"]
    assert (ax.get_ylabel(), ax.get_title()) == ("Parity progression (probability)", "No standard errors")


def test_a_measure_refuses_what_it_cannot_place():
    with pytest.raises(jd.InputError, match=r"no quantity mean\. Choose from tfr"):
        jd.plots.measure(WIDE, "mean")
    with pytest.raises(jd.InputError, match="Several rows fall on one point"):
        jd.plots.measure(WIDE, "tfr", lines=[])


def test_sensitivities_by_parameter_are_those_of_a_closed_form():
    result = rep.sensitivity(lambda f, g: f.rate**2 / g.rate, jd.forces.Constant(3.0), jd.forces.Constant(2.0))
    for kind, widths in {"elasticities": [2, -1], "derivatives": [3, -2.25], "log_derivatives": [9, -4.5]}.items():
        ax = jd.plots.sensitivity(result, names=AREAS, kind=kind)
        assert_allclose([bar.get_width() for bar in ax.patches], widths)
    assert {*AREAS, "rate", "Change in the measure for a relative change"} <= set(printed(ax))


def test_sensitivities_by_age_are_per_year_of_age():
    def second_moment(force):
        return sum(width * force(age) ** 2 for age, width in ((15.0, 10), (35.0, 30)))

    edges = [10, 20, 50]
    result = rep.sensitivity(second_moment, jd.forces.Piecewise(edges, [0.1, 0.3]), ages=edges)
    (steps,) = jd.plots.sensitivity(result, ages=edges, kind="derivatives").patches
    assert_allclose(steps.get_data().values, [0.2, 0.6])
    assert_allclose(steps.get_data().edges, edges)
    for ages, message in ((None, "by age. Pass the same `ages`"), ([10, 50], "must be the edges")):
        with pytest.raises(jd.InputError, match=message):
            jd.plots.sensitivity(result, ages=ages)


def test_each_series_of_the_marriage_wave_has_its_name_and_style():
    series = {"net_reproduction_rate": [1.0, 1.3], "karmel": [1.0, 0.9], "clark_dyne": [1.0, 1.1]}
    ax = jd.plots.marriage_wave(rep.MarriageWave(np.arange(2.0), np.ones((2, 1)), **series))
    drawn = {name[-2:]: line.get_xydata()[1].tolist() for name, line in zip(legend(ax), ax.lines, strict=True)}
    assert drawn == {"R0": [1.5, 1.3], "K0": [1.5, 0.9], "C0": [1.5, 1.1]}
    assert len({line.get_linestyle() for line in ax.lines}) == 3
    assert ax.get_xlabel().endswith("(years)")


@pytest.mark.remarks("plot-shows-some")
def test_both_sexes_are_drawn_for_the_same_years():
    table = pd.MultiIndex.from_product([range(2000, 2010), ["f", "m"], [15.0, 20.0]], names=["year", "sex", "age"])
    table = table.to_frame(index=False).assign(age_width=5.0, rate=0.1, se=0.01, lower=0.08, upper=0.12)
    figure = jd.plots.fertility(table.assign(status="converged"))
    assert legend(figure.axes[0]) == [f"{year}, {sex}" for year in (2000, 2003, 2006, 2009) for sex in "fm"]


def test_years_run_through_one_range_of_colour_and_the_title_gives_the_level():
    cells = pd.MultiIndex.from_product([["a", "b"], [2010, 1990, 2000], [20, 25]], names=["area", "year", "age"])
    counts = cells.to_frame(index=False).assign(age_width=5, events=30, exposure=400)
    rates = jd.fertility_table(counts, ["area", "year"], by_age=True, level=0.8)
    lines = find(jd.plots.fertility(rates).axes[0], "value")
    assert [line.get_color() for line in lines[:3]] == [line.get_color() for line in lines[3:]]
    assert np.all(np.diff([line.get_color()[1] for line in lines[:3]]) > 0)  # ever lighter
    assert lines[0].get_linestyle() == lines[2].get_linestyle() != lines[3].get_linestyle()
    totals = jd.plots.fertility(jd.fertility_table(counts, ["area", "year"], level=0.8))
    assert [ax.get_title() for ax in totals.axes] == ["80% intervals"] * 2


def test_a_sex_is_selected_however_it_is_spelt():
    ax = jd.plots.measure(WIDE.assign(area=np.repeat(["Female", "Male"], 4)), "tfr", select={"area": "f"})
    assert_allclose(find(ax, "value")[0].get_ydata(), [1.7, 1.6, 1.5, 1.4])
