"""Each short cut gives what the long way gives. All data here are simulated."""

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

import jaxdemog as jd
from jaxdemog._data.counts import Counts
from jaxdemog._engine import batches, chunks, plans, search
from jaxdemog._inference import levels
from jaxdemog._jobs.fitting import setup
from jaxdemog.forces import Constant, Effects, Gamma, Gompertz, Hadwiger
from tests.helpers import hadwiger, simulated_counts


def births(exposures):
    def schedule(x):
        return hadwiger(x, 2.0, 28.0, 5.0)

    return pd.concat(simulated_counts(schedule, range(15, 50), n, seed=i, area=i) for i, n in enumerate(exposures))


@pytest.fixture
def searched(monkeypatch):
    """The number of populations in each full search."""
    sizes, runner = [], search._search_runner
    monkeypatch.setattr(search, "_search_runner", lambda *given: (sizes.append(len(given[3])), runner(*given))[1])
    return sizes


@pytest.mark.slow
@pytest.mark.remarks("*")
@pytest.mark.parametrize("errors", ["poisson", "sandwich"])
def test_plain_steps_end_where_the_full_search_does(errors, searched, monkeypatch):
    counts = births(np.geomspace(0.05, 1e7, 60))  # from no births at all, through one or two, to millions
    quick = jd.fit(Hadwiger, counts, "area", errors=errors)
    assert 0 < searched[0] < 20
    monkeypatch.setattr(search, "may_be_plain", lambda *_: False)
    full = jd.fit(Hadwiger, counts, "area", errors=errors)
    assert 60 in searched
    assert len(set(full.status)) > 1
    pd.testing.assert_frame_equal(quick.to_frame(), full.to_frame(), rtol=1e-5)  # where a search stops
    first_steps = (fit.history.query("step < 4").reset_index(drop=True) for fit in (quick, full))
    pd.testing.assert_frame_equal(*first_steps, rtol=1e-7)


@pytest.mark.slow
@pytest.mark.remarks("boundary")
def test_only_a_law_that_needs_it_compiles_the_full_search(searched):
    jd.fit(Hadwiger, births([1e4] * 3), "area")
    assert not searched
    jd.fit(Gamma, births([1e4] * 3), "area")
    assert searched[0] == 3


def deaths(order, ages):
    cells = pd.MultiIndex.from_product([order, ages], names=["area", "age"]).to_frame(index=False)
    exposure = np.random.default_rng(0).uniform(500, 900, len(cells))
    return cells.assign(age_width=1.0, events=exposure // 50, exposure=exposure, age_open=cells["age"] == ages[-1])


@given(st.permutations(range(4)), st.integers(1, 20), st.booleans(), st.sampled_from(["uniform", "survival"]))
def test_a_rectangular_table_is_laid_out_as_any_other(order, ages, is_open, weighting):
    table = deaths(order, np.arange(70.0, 70 + ages)).drop(columns=[] if is_open else "age_open")
    interleaved = table.sort_values("age", kind="stable")
    quick, usual = (
        setup.set_up(Gompertz, Counts(rows, weighting=weighting), ["area"]) for rows in (table, interleaved)
    )
    jax.tree.map(np.testing.assert_array_equal, quick.objective, usual.objective)
    np.testing.assert_allclose(quick.checksum, usual.checksum, rtol=1e-14)


def test_a_sorted_table_is_not_copied_unless_one_population_differs():
    table = deaths(range(3), np.arange(70.0, 78)).drop(columns="age_open")
    (block,) = setup.set_up(Gompertz, table, ["area"]).objective.terms[0].blocks
    assert np.shares_memory(block.events, table["events"].to_numpy())
    table.loc[23, "age"] = 90.0
    (block,) = setup.set_up(Gompertz, table, ["area"]).objective.terms[0].blocks
    assert block.cells["age"].lo[0, block.exposure[2] > 0].tolist() == [*range(70, 77), 90]


def test_an_endless_group_of_births_is_refused_in_any_population():
    table = deaths(range(2), np.arange(15.0, 45, 5)).assign(age_width=[5.0] * 11 + [np.inf])
    with pytest.raises(jd.InputError, match="Row 11 has `age_width` = inf"):
        jd.fit(Hadwiger, table, "area")


@pytest.mark.slow
@pytest.mark.remarks("statuses")
@pytest.mark.parametrize("highest", [0.3, 4.0, 200.0])
def test_the_series_for_parities_is_the_exponential_of_a_matrix(highest):
    rates = np.random.default_rng(0).uniform(0, highest, (3, 7)) * (np.arange(7) > 0)
    cells = pd.MultiIndex.from_product([range(3), np.arange(15.0, 50, 5)], names=["parity", "age"]).to_frame(
        index=False
    )
    row = jd.parity_table(cells.assign(age_width=5.0, events=1e3 * rates.ravel(), exposure=1e3), open_ended=False).iloc[
        0
    ]
    women = np.eye(4)[0]
    for level in rates.T:
        women = women @ scipy.linalg.expm(5 * (np.diag(level, 1) - np.diag([*level, 0])))
    assert [row["tfr"], row["childless"]] == pytest.approx([women @ np.arange(4), women[0]], abs=1e-8)


@given(st.integers(1, 10**5), st.integers(1, 8), st.integers(1, 4), st.sampled_from([(1, 1), (512, 1), (2048, 128)]))
def test_every_row_is_in_one_chunk_and_every_device_has_work(rows, devices, threads, sizes):
    turns = chunks._cut(rows, plans.ChunkPlan(sizes[0], sizes[1:], True, False), devices, threads)
    np.testing.assert_array_equal(np.concatenate([chunk for turn in turns for chunk in turn]), np.arange(rows))
    assert all(len(turn) == devices and max(map(len, turn)) <= sizes[0] for turn in turns)
    assert sum(any(map(len, of_device)) for of_device in zip(*turns, strict=True)) == min(devices, rows)


TOWNS = Effects(town=list(range(40)))
AGEING = Gompertz(1e-3, 0.05)


@pytest.mark.parametrize(
    ("model", "directions"),
    [
        (AGEING * TOWNS * Effects(income=0.0, job=list(range(9))), 5),
        (Constant(0.01) + (AGEING * TOWNS).fix("effects.town_7"), 4),
        (jd.Model({("alive", "dead"): AGEING * TOWNS}), 3),
        ((AGEING * TOWNS).share("effects.town_1", "effects.town_2"), 40),
    ],
)
def test_one_derivative_serves_all_levels_of_a_covariate(model, directions, monkeypatch):
    rng, size = np.random.default_rng(0), 400
    table = pd.DataFrame({"age": rng.uniform(50, 80, size), "length": rng.uniform(0, 9, size)})
    table = table.assign(town=rng.integers(0, 40, size), job=rng.integers(0, 9, size), income=rng.normal(size=size))
    ends = rng.random(size) < 0.5
    if isinstance(model, jd.Model):
        table = table.assign(
            **{"from": "alive", "to": np.where(ends, "dead", None), "cause": np.where(ends, "dead", None)}
        )
    else:
        table = table.assign(cause=ends * 1)
    objective = batches.single(setup.set_up(model, jd.Episodes(table), []).objective)
    assert levels.Directions.of(model, objective.terms[0].blocks[0].force).size == directions
    u = objective.starts(False)[0] + rng.normal(0, 0.01, len(objective.space.bounded))
    few = jax.jit(lambda u: objective.local(u))(u)
    np.testing.assert_allclose(few.gradient, jax.jit(jax.grad(lambda u: objective.loss(u)))(u), rtol=1e-9, atol=1e-9)
    monkeypatch.setattr(levels, "_SAVING", np.inf)
    np.testing.assert_allclose(few.curvature, jax.jit(lambda u: objective.local(u))(u).curvature, rtol=1e-9, atol=1e-9)
