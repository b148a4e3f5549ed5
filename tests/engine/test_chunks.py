"""What goes to a device and comes back, on which device, and in how many shapes. All data here are simulated."""

import gc
import os
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxdemog as jd
from jaxdemog import measures as M
from jaxdemog._core import programs
from jaxdemog._engine import batches, chunks, plans
from jaxdemog._inference.likelihoods import episodes
from jaxdemog._inference.scoring import Scoring
from jaxdemog.forces import Constant, Effects, Function, Gamma, Gompertz, Hadwiger, HadwigerMixture
from tests.engine.areas import areas, check, printed, shuffled_file
from tests.helpers import hadwiger, simulated_counts

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def counts(tmp_path_factory):
    return shuffled_file(tmp_path_factory.mktemp("counts"))


def test_new_values_and_a_slightly_different_batch_do_not_compile_again(compilations):
    def level(x, rate):
        return rate + 0 * x

    def work(count, value):
        force = Function(level, {"rate": value}, positive=["rate"])
        jd.fit(force, areas(count, seed=count), "area")
        M.survival(jd.Model({("alive", "dead"): force}), value, 50 + value)
        return len(compilations)

    assert 0 < work(20, 0.1) == work(23, 0.2) == work(32, 0.3)


def lives(size, seed=0):
    rng = np.random.default_rng(seed)
    columns = {"age": rng.uniform(50, 80, size), "length": rng.uniform(0, 10, size), "cause": rng.integers(0, 2, size)}
    return pd.DataFrame(columns).assign(group=np.arange(size) % 3)


@pytest.mark.remarks("impossible")
def test_a_bootstrap_soon_stops_compiling(compilations):
    table, so_far = lives(900), []
    for seed in range(40):
        jd.fit(Gompertz, jd.Episodes(table.sample(frac=1, replace=True, random_state=seed)))
        so_far.append(len(compilations))
    assert len(set(so_far)) <= 4  # two sizes each for the events and the time at risk


@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="memory maps are counted on Linux")
def test_old_programs_are_let_go(monkeypatch):
    monkeypatch.setattr(programs, "_MOST_IN_MEMORY", 4)
    maps = []
    for size in range(1, 25):
        Hadwiger(2.0, 28.0, 5.0)(np.ones(size))
        if size in (8, 24):
            gc.collect()  # the suite puts that off
        maps.append(Path("/proc/self/maps").read_text().count(" r-xp "))  # those of code, not Python's own memory
    assert maps[-1] <= maps[7] + 10


@given(st.integers(1, 10**8))
def test_padding_adds_little(size):
    assert size <= batches.padded_size(size) <= max(1.25 * size, size + 3)
    assert batches.padded_size(batches.padded_size(size)) == batches.padded_size(size)


@pytest.mark.remarks("boundary", "overdispersion")
def test_an_accelerators_search_stays_on_the_device(data, monkeypatch):
    counts = jd.read_counts(data / "hfd/birthsRR.txt", data / "hfd/exposRR.txt")
    monkeypatch.setattr(plans, "is_accelerator", lambda device: True)
    chunks.TRAFFIC.clear()
    jax.config.update("jax_transfer_guard_host_to_device", "disallow")  # nothing is sent but what is counted
    try:
        table = jd.fit(Gamma, counts, ["Code", "Year"]).to_frame()
    finally:
        jax.config.update("jax_transfer_guard_host_to_device", None)
    assert set(table["status"]) == {"converged", "boundary"}
    assert table["deviance"].sum() == pytest.approx(25_251_077.09, rel=1e-8)  # as in the first release
    assert 1.6e6 < chunks.TRAFFIC["bytes"] < 10e6
    assert chunks.TRAFFIC["transfers"] < 40
    assert chunks.TRAFFIC["active"] > chunks.TRAFFIC["computed"] / 2


def test_a_chunk_is_halved_when_memory_runs_out(counts, monkeypatch):
    upload, most = chunks.upload, 128

    def small_device(shares, devices):
        if any(np.ndim(own) == 2 and len(own) > most for own in shares[0]):
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return upload(shares, devices)

    monkeypatch.setattr(chunks, "upload", small_device)
    check(jd.fit(Constant, counts, "area").to_frame(), counts)
    most = 0
    with pytest.raises(jd.InputError, match="does not fit in the device's memory"):
        chunks.map_rows(abs, (np.ones((2, 1)), np.arange(2)), cost=2**22, solves=True)


def test_devices_share_a_batch_unless_one_is_chosen(counts, tmp_path):
    code = """
        import sys, jax, jaxdemog as jd
        from jaxdemog._engine import chunks
        upload, used = chunks.upload, set()
        chunks.upload = lambda shares, devices: (used.update(one.id for one in devices), upload(shares, devices))[1]
        jd.fit(jd.forces.Constant, sys.argv[1], "area").to_frame().to_parquet(sys.argv[2])
        print(*sorted(used))
        used.clear()
        with jax.default_device(jax.devices()[2]):
            print(jd.fit(jd.forces.Constant, sys.argv[1], "area").device, *used, jd.forces.Constant(0.1)(1.0).device.id)
    """
    assert printed(code, counts, tmp_path / "out.parquet", JAX_NUM_CPU_DEVICES="3") == [
        "0",
        "1",
        "2",
        "cpu:2",
        "2",
        "2",
    ]
    check(pd.read_parquet(tmp_path / "out.parquet"), counts)


def test_eight_devices_share_one_program_and_only_those_that_work_are_named(tmp_path):
    code = """
        import sys, warnings, jax, pandas as pd, jaxdemog as jd
        warnings.simplefilter("ignore")
        lowered = []
        jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: lowered.append("to_mlir" in event))
        counts = pd.read_parquet(sys.argv[1])
        for areas in (41, 3, 1):
            fit = jd.fit(jd.forces.Gompertz, counts[counts["area"] < areas], "area")
            print(fit.device.count("cpu"), sum(lowered))
            lowered.clear()
            pd.concat([fit.to_frame(), fit.history]).to_parquet(f"{sys.argv[2]}/{areas}.parquet")
    """
    counts = areas(41)
    counts.loc[counts["area"] == 40, "events"] = 0  # it needs the full search, in which seven devices have nothing
    counts.to_parquet(tmp_path / "counts.parquet")
    words = printed(code, tmp_path / "counts.parquet", tmp_path, JAX_NUM_CPU_DEVICES="8", JAXDEMOG_CACHE="")
    assert words == ["8", "4", "3", "1", "1", "1"]
    with pytest.warns(jd.Remark):
        alone = jd.fit(Gompertz, counts, "area")
    wanted = pd.concat([alone.to_frame(), alone.history])
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "41.parquet"), wanted, rtol=1e-6)


@pytest.mark.remarks("short-ages")
def test_a_device_with_no_float64_is_told_at_once(monkeypatch, compilations):
    class Tpu:
        platform, device_kind = "tpu", "TPU v4"

    monkeypatch.setattr(jax, "local_devices", lambda: [Tpu()])
    for job in (lambda: jd.fit(Constant, areas(2), "area"), lambda: jd.fertility_table(areas(2), "area")):
        with pytest.raises(jd.InputError, match=r"no float64 on .*TPU v4.*`dtype='float32'`"):
            job()
    assert not compilations


@pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork here")
def test_a_forked_child_is_told_to_spawn():
    code = """
        import os, warnings, pandas as pd, jaxdemog as jd
        warnings.simplefilter("ignore")
        work = lambda: jd.fit(jd.forces.Constant, pd.DataFrame({"events": [3], "exposure": [9]}))
        work()
        if os.fork():
            os.wait()
        else:
            try:
                work()
            except RuntimeError as error:
                print(error, flush=True)
            os._exit(0)
    """
    assert "`multiprocessing.get_context('spawn')`," in printed(code)


def test_no_progress_bar_without_standard_error(counts, monkeypatch):
    monkeypatch.setattr("sys.stderr", None)
    check(jd.fit(Constant, counts, "area", progress=True).to_frame(), counts)


def test_areas_of_unequal_size_are_padded_apart(monkeypatch):
    table = lives(30_000).assign(area=np.maximum(np.arange(30_000) - 19_980, 0) // 20)[::-1]
    chunks.TRAFFIC.clear()
    fit = jd.fit(Constant, jd.Episodes(table), "area", errors="poisson")
    assert chunks.TRAFFIC["bytes"] < 5e6  # padded to the largest, they would take 200 MB
    totals = table.groupby("area").sum()
    np.testing.assert_allclose(fit.to_frame()["rate"], totals["cause"] / totals["length"], rtol=1e-9)
    assert fit.history.groupby("area")["loss"].last().to_numpy() == pytest.approx(-fit.loglik)


def test_sums_over_blocks_of_records_are_the_whole_sums(monkeypatch):
    model, table = Gompertz(1e-3, 0.05) * Effects(group=[0, 1, 2]), lives(9000)
    monkeypatch.setenv("JAXDEMOG_CACHE", "")
    frames = []
    for numbers in (2**12, 2**30):
        monkeypatch.setattr(episodes, "_BLOCK_NUMBERS", numbers)
        programs._RECENT.clear()
        frames.append(jd.fit(model, jd.Episodes(table), errors="sandwich").to_frame())
    pd.testing.assert_frame_equal(*frames, rtol=1e-7)


def test_dropping_starts_saves_steps_and_loses_nothing(monkeypatch):
    def humps(share):
        return lambda x: hadwiger(x, share, 21, 2.5) + hadwiger(x, 2 - share, 30, 5)

    shares = np.linspace(0.1, 1.5, 12)
    counts = pd.concat(simulated_counts(humps(own), range(15, 50), 1e4, seed=i, area=i) for i, own in enumerate(shares))
    monkeypatch.setenv("JAXDEMOG_CACHE", "")
    results = []
    for beaten in (Scoring.beaten, lambda self, searches, before: searches.running & False):
        monkeypatch.setattr(Scoring, "beaten", beaten)
        programs._RECENT.clear()
        chunks.TRAFFIC.clear()
        results.append((jd.fit(HadwigerMixture, counts, "area").deviance, chunks.TRAFFIC["active"]))
    programs._RECENT.clear()
    np.testing.assert_allclose(results[0][0], results[1][0], rtol=1e-7)
    assert results[0][1] < results[1][1]


def test_jobs_take_float32(caplog):
    counts = areas(2).assign(parity=0)
    first, second = (jd.models.age(0.1, rate) for rate in (0.01, 0.02))
    jobs = [
        lambda dtype: jd.parity_table(counts, "area", dtype=dtype)[["tfr", "tfr_se"]],
        lambda dtype: jd.simulate(first, 50, 15, 50, dtype=dtype)[["length"]],
        lambda dtype: jd.decompose(lambda m: M.survival(m, 0, 40), first, second, ages=[0, 20], dtype=dtype).iloc[
            -2:, 3
        ],
    ]
    for job in jobs:
        wanted = job("float64")
        with caplog.at_level("INFO", "jaxdemog"):
            np.testing.assert_allclose(job("float32"), wanted, rtol=1e-3)
        assert set(caplog.messages) == {"Computing in float32 on cpu:0."}
        caplog.clear()


@pytest.mark.remarks("few-events")
def test_neighbours_reach_neither_the_padding_nor_the_errors_of_episodes():
    own = lives(41).assign(area="b", x=np.random.default_rng(1).normal(size=41))
    own["x"] += 2 * own["cause"]
    both = pd.concat([lives(60).assign(area="a", x=np.linspace(10_000, 0, 60)), own])
    model = Constant(0.1) * Effects(x=0.0)
    alone, beside = (jd.fit(model, jd.Episodes(rows), "area", errors="sandwich").to_frame() for rows in (own, both))
    pd.testing.assert_frame_equal(alone, beside[1:].reset_index(drop=True), rtol=1e-4)
