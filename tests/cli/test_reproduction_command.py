import io

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import jaxdemog as jd
from jaxdemog import reproduction as rep
from jaxdemog._cli import app
from jaxdemog.forces import Piecewise
from tests.reproduction.compare import approx

EDGES = np.array([0, 15, 30, 45])
RATES = {"male": ([0.001, 0.05, 0.11], [0.004, 0.002, 0.004]), "female": ([0.002, 0.1, 0.07], [0.003, 0.001, 0.002])}


def simulated(populations):
    rng, shape = np.random.default_rng(1), (populations, 3)
    cells = pd.MultiIndex.from_product([range(populations), ["0-14", "15-29", "30-44"]], names=["area", "age"])
    return pd.concat(
        cells.to_frame(index=False).assign(
            sex=sex,
            births=rng.poisson(2e4 * np.array(fertility), shape).ravel(),
            deaths=rng.poisson(2e4 * np.array(mortality), shape).ravel(),
            exposure=2e4,
        )
        for sex, (fertility, mortality) in RATES.items()
    )


@pytest.fixture
def run(tmp_path):
    def invoke(table, *options):
        table.to_csv(tmp_path / "table.csv", index=False)
        result = CliRunner().invoke(app, ["reproduction", str(tmp_path / "table.csv"), *options])
        return (pd.read_csv(io.StringIO(result.stdout)) if result.exit_code == 0 else result.exit_code), result.stderr

    return invoke


def test_pollards_table_has_no_standard_errors(run):
    found, notes = run(jd.examples.pollard_table(7), "--father-factor", "1.04532")
    assert list(found) == ["status", "joint_reproduction_rate", "joint_rate", "implied_sex_ratio"]
    assert found.iloc[0, 1:].tolist() == approx([1.442, 0.00592, 1.036], rel=1e-3)
    assert "--sex-ratio" in notes


@pytest.mark.remarks("table-ends")
def test_two_sexes_with_counts(run):
    table = simulated(400)
    found, _ = run(table, "--sex-ratio", "1.05")
    assert (found.status == "converged").all()
    for name in found.columns[2::2]:
        assert found[f"{name}_se"].mean() == approx(found[name].std(), rel=0.12)

    # The same from four separate fits.
    first = table[table.area == 0].assign(age=np.tile(EDGES[:-1], 2), age_width=15.0)
    fits = [
        jd.fit(Piecewise(EDGES, np.full(3, 0.01)), first[first.sex == sex].rename(columns={events: "events"}))
        for sex in RATES
        for events in ("births", "deaths")
    ]
    estimate = jd.estimate(lambda *forces: rep.joint_rate(*forces, sex_ratio=1.05), *fits)
    assert (estimate.value[0], estimate.se[0]) == approx((found.joint_rate[0], found.joint_rate_se[0]), rel=1e-5)


def test_one_sex_with_a_status_for_each_population(run):
    table = pd.DataFrame({"area": np.repeat(list("abc"), 3), "age": np.tile(EDGES[:-1], 3), "mortality": 0.01})
    table["daughters_rate"] = [None, 0.05, 0.05, None, 0, 0, None, 0.05, 0.05]
    found, notes = run(table.drop(index=6).assign(age_width=15))
    assert found.status.tolist() == ["converged", "no fertility", "no data"]
    assert found.gross_reproduction_rate[0] == approx(1.5)
    assert found.net_reproduction_rate[:2].tolist() == approx([5 * (np.exp(-0.15) - np.exp(-0.45)), 0])
    assert found.intrinsic_rate[1:].isna().all()
    assert "mortality of women is missing from age 0 to 15" in notes


def test_a_blank_at_a_fertile_age_is_remarked(run):
    table = pd.DataFrame({"age": ["15-29", "30-44"], "daughters_rate": [None, 0.05], "survivors": 0.9})
    found, notes = run(table)
    assert found.net_reproduction_rate[0] == approx(0.675)
    assert "only from age 30 to 45" in notes


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: t, "Give --sex-ratio"),
        (lambda t: t.rename(columns={"births": "female_births"}), "sex of the child or of the parent"),
        (lambda t: t.rename(columns={"births": "fertility"}), "_per_1000"),
        (lambda t: t.drop(columns="births"), "Found no fertility"),
        (lambda t: t.drop(columns="deaths"), "Found no mortality of men"),
        (lambda t: t.drop(columns="exposure"), "no exposure of men"),
        (lambda t: t.replace("male", "total"), "line 2: 'total'"),
        (lambda t: t.assign(deaths=-1), "not negative"),
        (lambda t: t.assign(live_births=t.births), "hold the same thing"),
        (lambda t: pd.concat([t, t]), "is also on line"),
    ],
)
def test_bad_tables(run, change, message):
    code, notes = run(change(simulated(1)))
    assert code == 2
    assert message in notes


@pytest.mark.parametrize("options", [(), ("--sex-ratio", "1.05")])
def test_two_sexes_use_the_children_of_a_parents_own_sex(run, options):
    """Nobody dies, and all births are between the ages of 20 and 40."""
    ages = pd.DataFrame({"age": [0, 20, 40], "age_width": [20, 20, 60], "exposure": 1e4, "deaths": 0})
    ages = ages.assign(sons=[None, 600, None], daughters=[None, 400, None])
    found, notes = run(pd.concat([ages.assign(sex="male"), ages.assign(sex="female")]), *options)
    row = found.iloc[0]
    assert (row.male_net_reproduction_rate, row.female_net_reproduction_rate) == approx((1.2, 0.8))
    assert (row.female_net_reproduction_rate_se, row.joint_reproduction_rate) == approx((0.8 / 20, 0.96))
    assert [note.split(" is ")[0] for note in notes.splitlines()] == [
        f"note: The fertility of {sex}" for sex in ("men", "women")
    ]
