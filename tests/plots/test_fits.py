import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.stats import norm, poisson

import jaxdemog as jd
from jaxdemog._results.expected import residuals
from jaxdemog.forces import Constant, Gompertz, Piecewise
from tests.plots.drawn import band, find, legend

pytestmark = pytest.mark.remarks("no-data", "no-exposure")


def average(a, b, lo, hi):
    return a / b * (np.exp(b * hi) - np.exp(b * lo)) / (hi - lo)


def expected(fit, table):
    rows = table.merge(fit.to_frame(), on="Year", how="left")
    exposure = rows.exposure.where(rows.exposure > 0)
    return (exposure * average(rows.a, rows.b, rows.age, rows.age + rows.age_width)).to_numpy()


def test_fitted_counts_are_the_closed_form_in_the_tables_own_order(gompertz, deaths):
    shuffled = deaths.sample(frac=1, random_state=0)
    table = gompertz.fitted(shuffled)
    pd.testing.assert_frame_equal(table.drop(columns=["expected", "residual", "status"]), shuffled)
    assert_allclose(table["expected"], expected(gompertz, shuffled), rtol=1e-9)
    assert_allclose((table["residual"] ** 2).groupby(table["Year"]).sum(min_count=1), gompertz.deviance, rtol=1e-6)
    pearson = gompertz.fitted(deaths, residual="pearson")["residual"][:12]
    assert_allclose(np.sum(pearson**2) / 10, gompertz.dispersion[0], rtol=1e-6)


def test_fitted_takes_some_populations_and_repeated_rows_but_no_strangers(gompertz, deaths):
    some = pd.concat([deaths[deaths.Year == 2002]] * 2)
    assert_allclose(gompertz.fitted(some)["expected"], expected(gompertz, some), rtol=1e-9)
    with pytest.raises(jd.InputError, match=r"The fit lacks .*1999"):
        gompertz.fitted(some.assign(Year=1999))


@given(st.integers(0, 500), st.floats(0.01, 500))
def test_a_deviance_residual_is_the_signed_root_of_the_likelihood_ratio(events, mean):
    (residual,) = residuals(np.array([float(events)]), np.array([mean]), "deviance")
    assert residual**2 == pytest.approx(2 * (poisson.logpmf(events, events) - poisson.logpmf(events, mean)), abs=1e-8)
    assert residual * (events - mean) >= 0


def test_rates_draws_the_data_the_law_and_its_band(gompertz, deaths):
    (ax,) = jd.plots.rates(gompertz, deaths, select={"Year": 2000}, level=0.9).axes
    rows = deaths[1:12]
    assert_allclose(find(ax, "observed")[0].get_xydata(), np.c_[rows.age + 2.5, rows.events / rows.exposure])
    assert list(find(ax, "zero")[0].get_xdata()) == [32.5]
    x, y = find(ax, "fitted")[0].get_data()
    a, b = gompertz.model.a[0], gompertz.model.b[0]
    assert_allclose(x, np.arange(30.5, 90))
    assert_allclose(y, average(a, b, x - 0.5, x + 0.5), rtol=1e-9)
    slopes = np.c_[np.full(60, 1 / a), x]  # of the logarithm of the force
    spread = norm.ppf(0.95) * np.sqrt(np.sum(slopes @ gompertz.covariance[0] * slopes, 1))
    assert_allclose(band(ax, x), [y / np.exp(spread), y * np.exp(spread)], rtol=1e-4)
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_title()) == ("Age (years)", "Rate (per person-year)", "2000")
    assert ax.get_yscale() == "log"
    assert legend(ax) == ["Observed", "No events", "Fitted", "90% band"]


def test_a_grid_marks_the_populations_that_failed(stalled, deaths):
    figure = jd.plots.rates(stalled, deaths, log=False)
    assert [ax.get_title() for ax in figure.axes] == ["2000", "2001: not converged", "2002", "2003: no data"]
    drawn = [[len(find(ax, gid)) for gid in ("fitted", "band", "unsound")] for ax in figure.axes]
    assert drawn == [[1, 1, 0], [0, 0, 1], [1, 1, 0], [0, 0, 0]]
    assert len({ax.get_ylim() for ax in figure.axes[:3]}) == 1


@pytest.mark.remarks("no-errors")
def test_rates_alone_have_no_band_and_only_relative_residuals(deaths):
    rows = deaths[deaths.Year == 2002]
    table = rows.drop(columns=["events", "exposure"]).assign(rate=rows.events / rows.exposure)
    fit = jd.fit(Gompertz, table, by="Year")
    (ax,) = jd.plots.rates(fit, table).axes
    assert legend(ax) == ["Observed", "Fitted"]
    assert_allclose(find(ax, "observed")[0].get_ydata(), table["rate"])
    with pytest.warns(jd.Remark, match="no deviance residuals"):
        fitted = fit.fitted(table)
    rate = average(fit.model.a[0], fit.model.b[0], table.age, table.age + 5)
    assert_allclose(fitted["expected"], rate, rtol=1e-9)
    assert fitted["residual"].isna().all()
    assert_allclose(find(jd.plots.residuals(fit, table), "residuals")[0].get_array(), 100 * (table.rate / rate - 1))


def test_each_force_of_a_model_has_a_panel_averaged_over_its_other_clocks():
    cells = pd.MultiIndex.from_product([["ill", "dead"], [20.0, 30.0], [0.0, 1.0]], names=["to", "age", "since_status"])
    table = cells.to_frame(index=False).assign(
        age_width=10.0, since_status_width=1.0, exposure=[100.0, 300, 200, 50] * 2
    )
    table = table.assign(**{"from": "well"}, events=[10.0, 60, 30, 20, 1, 3, 2, 2])
    illness = Piecewise([0, 1, 2], [0.1, 0.1]).on("since_status")
    fit = jd.fit(jd.Model({("well", "ill"): illness, ("well", "dead"): Constant(0.1)}), table)
    ill, dead = jd.plots.rates(fit, table, clock="age").axes
    assert [(ax.get_title(), ax.get_yscale()) for ax in (ill, dead)] == [
        ("well_to_ill", "linear"),
        ("well_to_dead", "log"),
    ]
    first, second = 40 / 300, 80 / 350
    by_age = [(100 * first + 300 * second) / 400, (200 * first + 50 * second) / 250]
    assert_allclose(find(ill, "observed")[0].get_ydata(), [70 / 400, 50 / 250])
    assert_allclose(find(ill, "fitted")[0].get_xydata(), np.c_[[20, 30, 30, 40], np.repeat(by_age, 2)], rtol=1e-6)
    assert_allclose(band(dead, [20])[:, 0], 8 / 650 * np.exp(norm.ppf([0.025, 0.975]) / np.sqrt(8)), rtol=1e-5)
    with pytest.raises(jd.InputError, match="Choose a `force` from well_to_ill, well_to_dead"):
        jd.plots.residuals(fit, table, x="since_status")


def test_the_lexis_surface_has_each_residual_in_its_cell_and_hatches_failures(stalled, deaths):
    own = plt.subplots()[1]
    ax = jd.plots.residuals(stalled, deaths, residual="pearson", ax=own)
    (surface,), (hatched,) = find(ax, "residuals"), find(ax, "unsound")
    rows = deaths[deaths.Year.isin([2000, 2002])]
    mean = expected(stalled, rows)
    assert_allclose(surface.get_array(), (rows.events - mean) / np.sqrt(mean), rtol=1e-7)
    boxes = [path.get_extents().bounds for path in surface.get_paths()]
    assert_allclose(boxes, [(year, age, 1, 5) for year, age in zip(rows.Year, rows.age, strict=True)])
    assert surface.norm(0) == 0.5
    assert [path.get_extents().x0 for path in hatched.get_paths()] == [2001] * 11
    assert ax is own
    assert legend(ax) == ["Not converged"]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("Year", "Age (years)")
    assert surface.colorbar.ax.get_ylabel() == "Pearson residual"


@pytest.mark.parametrize(
    ("plot", "options", "message"),
    [
        ("rates", {"select": {"Year": 1990}}, "No row has Year 1990. Choose from 2000, 2001"),
        ("rates", {"select": {"Code": "SWE"}}, "no column `Code`"),
        ("rates", {"select": 2000}, "must map columns to values"),
        ("rates", {"force": "mortality"}, "A law fitted alone has no name"),
        ("rates", {"clock": "year"}, "no bands of year"),
        ("rates", {"level": 95}, "between 0 and 1"),
        ("rates", {"ax": "left"}, "must be one Axes"),
        ("residuals", {"residual": "raw"}, "Choose from deviance, pearson, relative"),
        ("residuals", {"x": "age"}, "differ in Year would overlap"),
    ],
)
def test_bad_choices_are_refused_and_leave_no_figure(gompertz, deaths, plot, options, message):
    with pytest.raises(jd.InputError, match=message):
        getattr(jd.plots, plot)(gompertz, deaths, **options)
    assert not plt.get_fignums()
