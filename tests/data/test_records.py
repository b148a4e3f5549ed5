"""From individual records to fitted models: covariates, surveys, and the exact likelihood."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxdemog as jd
from jaxdemog.forces import Constant, Effects, Gompertz, Hadwiger, Piecewise
from tests.manual import ROOT

pytestmark = pytest.mark.slow

DURATIONS = [0, 0.75, 1.5, 2, 2.5, 3, 4, 6, 10, 30]


def within(fit, truth, errors=4):
    row = fit.to_frame().loc[0]
    assert fit.status == "converged"
    for name in fit.names:
        assert abs(row[name] - truth.parameters[name]) < errors * row[f"{name}_se"], name


@pytest.mark.remarks("overdispersion")
def test_the_swedish_poisson_regression_with_bands_and_without(data):
    folder = data / "histories/eha_fert"
    reference, summary = (
        pd.read_csv(folder / "ref_poisson_glm.csv"),
        pd.read_csv(folder / "ref_poisson_glm_fit.csv").loc[0],
    )
    spells = pd.read_csv(folder / "fert.csv").query("parity >= 1").assign(since_birth=0.0)
    spells["order"] = spells["parity"].clip(upper=6)
    clocks = {"age": [10, 25, 30, 35, 40, 45, 80], "since_birth": DURATIONS}
    counts = jd.tabulate(spells, length="next.ivl", event="event", by=["order", "ses"], clocks=clocks)

    others = Effects(order=[1, 2, 3, 4, 5, 6], ses=["farmer", "lower", "unknown", "upper"])
    bands = Effects(band=[25, 10, 30, 35, 40, 45], wait=[2, 0, 0.75, 1.5, 2.5, 3, 4, 6, 10])
    fit = jd.fit(Constant(0.3) * bands * others, counts.assign(band=counts["age"], wait=counts["since_birth"]))
    logs = fit.estimate(
        lambda f: jnp.stack([jnp.log(v) if k == "constant.rate" else v for k, v in f.parameters.items()])
    )
    in_their_order = logs.iloc[np.r_[0:6, 14:19, 6:14, 19:22]]
    np.testing.assert_allclose(in_their_order[["value", "se"]], reference[["estimate", "se"]], atol=1e-6, rtol=0)

    # The exact likelihood of the same model needs no table, and has the same maximum.
    by_age, by_wait = (Piecewise(edges, np.ones(len(edges) - 1)).on(clock) for clock, edges in clocks.items())
    known = by_age.fix(rates=np.exp(np.insert(reference["estimate"][1:6].to_numpy(), 1, 0)))
    exact = jd.fit(known * by_wait * others, jd.Episodes(spells, length="next.ivl", event="event"))
    assert exact.loglik == pytest.approx(summary["survival_loglik"], abs=1e-5)
    assert exact.model.parameters["effects.ses_lower"] == pytest.approx(reference["estimate"][19], abs=1e-6)


@pytest.mark.remarks("outside-edges")
def test_the_dhs_design_error(data):
    folder = data / "histories/dhs_model"
    women = pd.read_csv(folder / "women.csv").eval("entry = v008 - 36").eval("weight = v005 / 1e6")
    columns = {"born": "v011", "entry": "entry", "exit": "v008", "birth": "b3", "order": "bord"}
    episodes = jd.episodes(women, folder / "births.csv", dates="cmc", twins="each", closed="left", **columns)
    counts = jd.tabulate(
        episodes, by=["v024", "v021"], clocks={"age": range(15, 55, 5)}, weight="weight", closed="left"
    )
    # The published errors take the regions as strata. The finer strata v022 give 0.1805.
    fit = jd.fit(Piecewise, counts, cluster="v021", strata="v024")
    tfr = fit.estimate(lambda f: 5 * f.rates.sum()).loc[0]
    assert (round(tfr["value"], 6), round(tfr["se"], 4)) == (4.718102, 0.1949)
    np.testing.assert_allclose(
        np.sqrt(np.diag(fit.covariance)), pd.read_csv(folder / "ref_asfr.csv")["se_published"], rtol=1e-5
    )


@pytest.mark.remarks("columns-renamed", "faulty-records", "no-exposure", "outside-edges", "twins")
def test_the_nsfg_from_histories_to_completed_fertility(data, monkeypatch):
    monkeypatch.chdir(data / "histories/nsfg2002")
    page, names = (ROOT / "docs/records.md").read_text("utf-8"), {}
    exec(page.split("```py\n")[1].split("```")[0], names)
    completed, older = names["completed"].loc[0], pd.read_csv("women.csv").query("cmintvw - cmbirth >= 12 * 40")
    assert names["fit"].status == "converged"
    assert 0.02 < completed["se"] < 0.1
    assert completed["value"] == pytest.approx(np.average(older["parity"], weights=older["finalwgt"]), abs=0.2)


def register(level=1.0):
    first = Hadwiger(2.5 * level, 26.0, 5.0) * Effects(
        income=2e-6 * (level == 1), area={"town": 0, "country": 0.3 * (level == 1)}
    )
    later = Gompertz(0.5 * level, -0.3).on("since_birth")
    return jd.models.parity([first, later], Constant(0.01 * level), open_ended=True)


@pytest.fixture(scope="module")
def lives():
    rng, n = np.random.default_rng(0), 6000
    covariates = {"income": rng.choice([3e5, 4e5, 6e5], n), "area": rng.choice(["town", "country"], n)}
    return jd.simulate(register(), n, rng.uniform(15, 20, n), rng.uniform(30, 45, n), covariates=covariates)


def test_a_simulated_register_gives_back_the_truth(lives):
    clocks = {"age": range(15, 46), "since_birth": [*np.arange(0, 10, 0.5), *range(10, 46, 5)]}
    banded = jd.fit(register(0.5), jd.tabulate(lives, by=["parity", "income", "area"], clocks=clocks))
    exact = jd.fit(register(0.5), jd.Episodes(lives))
    within(banded, register())
    within(exact, register())
    np.testing.assert_allclose(np.diag(exact.covariance) ** 0.5, np.diag(banded.covariance) ** 0.5, rtol=0.07)
    deaths, years = np.sum(lives["cause"] == "death"), lives["length"].sum()
    row = exact.to_frame().loc[0]
    np.testing.assert_allclose(
        [row["mortality.rate"], row["mortality.rate_se"]], [deaths / years, deaths**0.5 / years], rtol=1e-6
    )


@pytest.mark.remarks("repeated-rows")
def test_weights_equal_repeated_rows_and_clusters_undo_them(lives):
    spells = lives[lives["parity"] == 0][:500].assign(copies=2)

    def fitted(table, weight=None, **options):
        return (
            jd.fit(Hadwiger, jd.Episodes(table, cause="birth", weight=weight), **options)
            .to_frame()
            .iloc[0, 3:-2]
            .astype(float)
        )

    twice = pd.concat([spells, spells])
    np.testing.assert_allclose(fitted(spells, "copies"), fitted(twice), rtol=1e-5)
    np.testing.assert_allclose(fitted(twice, cluster="id"), fitted(spells, errors="sandwich"), rtol=1e-5)


@pytest.mark.remarks("few-events")
def test_numbered_causes_and_ambiguous_ones():
    spells = pd.DataFrame({"from": 1, "length": 2.0, "cause": [2, 3, 3, np.nan, 0]})
    model = jd.Model({(1, 2): Constant(1.0), (1, 3): Constant(1.0)})
    np.testing.assert_allclose(list(jd.fit(model, jd.Episodes(spells)).model.parameters.values()), [0.1, 0.2])
    with pytest.raises(jd.InputError, match="is for a lone force"):
        jd.fit(model, jd.Episodes(spells, cause=2))
    with pytest.raises(jd.InputError, match="Add a column `to`"):
        jd.fit(
            jd.Model({(1, 2, "move"): Constant(1.0), (1, 3, "move"): Constant(1.0)}),
            jd.Episodes(spells.assign(cause="move")),
        )


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda t: t.assign(length=-1.0), {}, "`length` = -1"),
        (lambda t: t.drop(columns="since_birth"), {}, "no column `since_birth`"),
        (lambda t: t.assign(area="city"), {}, "knows are town, country"),
        (lambda t: t.drop(columns=["from", "parity"]), {}, "several states"),
        (lambda t: t.assign(village=1), {"cluster": "village"}, "two or more clusters"),
        (lambda t: t, {"strata": "area"}, "needs `cluster`"),
        (lambda t: t, {"errors": "quasi-poisson"}, "Only counts"),
    ],
)
def test_bad_episodes_are_refused(lives, change, options, message):
    with pytest.raises(jd.InputError, match=message):
        jd.fit(register(), jd.Episodes(change(lives)), **options)


def test_clusters_that_are_numbered_within_strata_need_them():
    rows = pd.DataFrame({"half": [1, 2] * 300, "events": np.arange(600) % 5, "exposure": 2.0, "id": range(600)})
    with pytest.warns(jd.Remark) as said:
        jd.fit(jd.forces.Constant, rows, cluster="half")
    assert any("only 2 clusters" in str(one.message) for one in said)
