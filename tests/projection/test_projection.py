"""Projections against stable theory, matrix exponentials, and the United Nations' own."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.linalg import expm
from scipy.optimize import brentq

import jaxdemog as jd
from jaxdemog.forces import Constant, Function, Gompertz, Hadwiger, Piecewise
from jaxdemog.projection import momentum, project
from tests.cli.test_commands import run
from tests.cli.test_commands import table as command
from tests.helpers import central_difference, hadwiger
from tests.plots.drawn import find

AGES = np.arange(101)
BASE = 1000 * np.exp(-0.03 * AGES)  # made up


def alive(x):
    return np.exp(-1e-4 / 0.085 * np.expm1(0.085 * x))


def model(tfr=3.0):
    return jd.models.age(Hadwiger(tfr, 28.0, 5.5), Gompertz(1e-4, 0.085))


def daughters(rate, tfr=3.0):
    return quad(lambda x: np.exp(-rate * x) * alive(x) * hadwiger(x, tfr, 28, 5.5) / 2.05, 5, 90)[0]


@pytest.mark.main_job
def test_constant_forces_lead_to_lotkas_rate_and_the_stable_ages():
    women = project(model(), BASE, 400).women
    rate = brentq(lambda r: daughters(r) - 1, 0, 0.1)
    assert women.shape == (401, 101)
    assert_allclose(women[0], BASE)
    assert np.log(women[-1].sum() / women[-2].sum()) == pytest.approx(rate, abs=2e-6)
    stable = np.array([quad(lambda x: np.exp(-rate * x) * alive(x), a, a + 1 if a < 100 else 130)[0] for a in AGES])
    assert_allclose(women[-1] / women[-1].sum(), stable / stable.sum(), atol=2e-6)


def test_momentum_is_where_a_projection_at_replacement_ends():
    ends = project(model(3.0 / daughters(0)), BASE, 400).total
    assert float(momentum(model(), BASE)) == pytest.approx(float(ends[-1] / ends[0]), rel=1e-4)


@given(st.integers(0, 1000))
def test_people_are_conserved(seed):
    rng = np.random.default_rng(seed)
    women, men, arrivals = rng.uniform(100, 900, (3, 21))
    options = {"ages": range(0, 105, 5), "migration": arrivals / 10, "male_migration": np.zeros((6, 21)) - 0.01}
    result = project(model(), women, [2020, 2021, 2026], men=men, male_model=Gompertz(2e-4, 0.085), **options)
    assert_allclose(np.add.reduceat(np.asarray(result.women[0]), range(0, 105, 5)), women)
    assert_allclose(result.total, result.women.sum(1) + result.men.sum(1))
    assert_allclose(
        np.diff(result.total), result.births - result.deaths + np.array([1, 5]) * (arrivals.sum() / 10 - 0.21)
    )


@pytest.mark.remarks("base-states")
def test_the_solver_and_the_closed_form_agree_when_forces_change():
    fertility = Hadwiger(2.0, 28.0, 5.5) * Piecewise([2020, 2022, 2030], [1, 0.7]).on("year")
    deaths = Gompertz(1e-4, 0.085) * Function(lambda born: jnp.exp(-0.01 * (born - 1950)), clocks="cohort")
    changing = jd.models.age(fertility, deaths, parities=2)
    lumped, by_parity = (project(changing, BASE, 4, start=2020, by=by) for by in (None, "parity"))
    assert by_parity.women.shape == (5, 101, 3)
    assert_allclose(by_parity.women.sum(-1), lumped.women, rtol=1e-5)
    assert lumped.births[2] / lumped.births[1] == pytest.approx(0.7, abs=0.03)


@pytest.mark.remarks("base-states")
def test_areas_follow_a_matrix_exponential():
    births = {"north": [Constant(0.04)], "south": [Constant(0.0)]}
    areas = jd.models.marital(
        births, {("north", "south"): 0.1, ("south", "north"): 0.3}, {"north": 0.01, "south": 0.05}, open_ended=True
    )
    result = project(areas, {"north": BASE, "south": 2 * BASE}, 10, by="status", inherit=True, sex_ratio=1.0)
    moves = np.array([[-0.11, 0.1], [0.3, -0.35]])
    assert_allclose(result.women[10, 40], BASE[30] * np.array([1, 2]) @ expm(10 * moves), rtol=1e-5)
    everyone = BASE.sum() * np.array([1, 2]) @ expm(10 * (moves + np.diag([0.02, 0])))
    assert_allclose(result.women[10].sum(0), everyone, rtol=3e-3)


def test_batches_gradients_and_float32():
    def total(tfr):
        return project(model(tfr), BASE, 30).total[..., -1]

    assert_allclose(total(np.array([2.0, 3.0])), [total(2.0), total(3.0)], rtol=1e-12)
    assert jax.grad(total)(3.0) == pytest.approx(central_difference(total, 3.0), rel=1e-7)
    with jax.enable_x64(False):
        single = float(total(3.0))
    assert single == pytest.approx(float(total(3.0)), rel=1e-5)


def test_calibrate_estimate_and_decompose_work_through_it():
    def census(forces):
        return project(jd.models.age(forces["births"], 0.01, parities=1), BASE, 5, migration=forces["migrants"]).total[
            -1
        ]

    def forces(rate, level):
        migrants = Function(lambda x, level: level * (x < 40), {"level": level}, breaks=[40])
        return {"births": Constant(rate), "migrants": migrants}

    found = jd.calibrate(forces(0.03, 0.0), census, census(forces(0.03, -2.0)), free="migrants")
    assert found.model["migrants"].parameters["level"] == pytest.approx(-2, abs=1e-3)
    parts = jd.decompose(census, forces(0.03, 0.0), forces(0.03, -2.0), ages=[0, 40])
    assert parts.query("force == 'migrants'")["contribution"].sum() == pytest.approx(
        census(forces(0.03, -2.0)) - census(forces(0.03, 0.0))
    )
    fit = jd.fit(Constant, pd.DataFrame({"events": [300], "exposure": 1e4}))
    row = fit.estimate(lambda law: census(forces(law.rate, 0.0))).iloc[0]
    assert row["se"] == pytest.approx(
        central_difference(lambda r: census(forces(r, 0.0)), 0.03) * 300**0.5 / 1e4, rel=1e-5
    )


def test_the_uns_projection_where_it_has_no_migration(data, tmp_path):
    folder = data / "wpp2019"
    migration = (
        pd.read_csv(folder / "migration.txt", sep="\t").set_index("country_code").loc[:, "2020-2025":"2045-2050"]
    )
    codes = [code for code in migration.index[(migration == 0).all(axis=1)] if code <= 900]
    assert len(codes) == 9
    files = {
        "men": "popM",
        "fertility": "percentASFR",
        "tfr": "tfrprojMed",
        "mortality": "mxF",
        "male-mortality": "mxM",
    }
    arguments = [part for flag, name in files.items() for part in (f"--{flag}", folder / f"{name}.txt")]
    arguments += ["--scale", 1000, "--by", "country_code", "--select", f"country_code={','.join(map(str, codes))}"]
    people = command("project", folder / "popF.txt", *arguments, "--by-age", "--plot", tmp_path / "pyramid.png")
    theirs = (
        pd.concat(pd.read_csv(folder / f"pop{sex}projMed.txt", sep="\t") for sex in "FM")
        .groupby("country_code")["2050"]
        .sum()
    )
    ours = people.query("year == 2050").groupby("country_code")["count"].sum()
    assert_allclose(ours, 1000 * theirs[ours.index], rtol=0.003)
    drawn = find(jd.plots.pyramid(people, select={"country_code": 900}).axes[0], "male")[1]
    assert_allclose(
        -drawn.get_data().values, people.query("country_code == 900 and year == 2050 and sex == 'male'")["count"]
    )


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((model(), -BASE, 5), {}, "0 or more"),
        ((model(), BASE, 0), {}, "whole number above 0"),
        ((model(), BASE, 5), {"men": BASE}, "need a `male_model`"),
        ((model(), BASE, 5), {"migration": np.zeros((3, 101))}, "rows for 3 years"),
        ((model(), {"widow": BASE}, 5), {}, "no living state"),
        ((model().purged(50.0), BASE, 5), {}, "neither purged"),
        ((jd.models.age(Piecewise([2000, 2050], [0.1]).on("year")), BASE, 5), {}, "as `start`"),
    ],
)
def test_bad_input(arguments, options, message):
    with pytest.raises(jd.InputError, match=message):
        project(*arguments, **options)


def test_empty_groups_leave_others_level_and_migrants_may_be_older_than_the_base():
    groups = np.where(np.arange(11) < 3, 0, 500.0)
    result = project(
        jd.models.age(Constant(0.0)), groups, 2, ages=range(0, 55, 5), migration=Piecewise([60, 70], [10.0])
    )
    assert_allclose(result.women[0, :50], np.repeat(groups[:-1], 5) / 5)
    assert_allclose(np.diff(result.total), 100)


def test_a_sex_that_is_not_understood_is_refused():
    people, births, deaths = (
        jd.read_counts(jd.examples.simulated_file(name)) for name in ("population", "births", "deaths")
    )
    births = births.query("region == 'North'")
    with pytest.raises(jd.InputError, match="must be female or male"):
        jd.projection_table(people.assign(sex=people["sex"].map({"female": "F", "male": "H"})), births, deaths)
    with pytest.raises(jd.InputError, match="has two sexes"):
        jd.projection_table(people, pd.concat([births.assign(sex="girls"), births.assign(sex="boys")]), deaths)


def test_migrants_by_labelled_groups_and_rates_from_eurostat(data, tmp_path):
    folder, path = data / "wpp2019", tmp_path / "migrants.csv"
    arguments = ["project", folder / "popF.txt", "--scale", 1000, "--mortality", folder / "mxF.txt", "--years", 1]
    arguments += ["--fertility", data / "offices/eurostat-rates.tsv", "--select", "geo=SE", "--select", "name=Sweden"]
    labels = [f"{age}-{age + 4}" for age in range(0, 100, 5)] + ["100+"]
    pd.DataFrame({"age": labels, "count": -1000 * (np.arange(21) == 2)}).to_csv(path, index=False)
    closed, left = command(*arguments), command(*arguments, "--migration", path)
    assert closed["population"][1] - left["population"][1] == pytest.approx(1000, abs=1)
    assert "with --male-mortality" in run(*arguments, "--men", folder / "popM.txt").stderr
