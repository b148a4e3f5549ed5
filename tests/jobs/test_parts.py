"""A run in parts gives what `fit` gives, or refuses. All data here are simulated."""

import pickle
import socket
import threading
from concurrent.futures import ThreadPoolExecutor

import equinox as eqx
import jax
import jax.numpy as jnp
import pandas as pd
import pytest

import jaxdemog as jd
from jaxdemog._core.shipping import Parcel
from jaxdemog._results import folders
from jaxdemog.forces import Constant, Law, Piecewise, parameter
from tests.engine.areas import areas, check, printed, python, shuffled_file

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def counts(tmp_path_factory):
    return shuffled_file(tmp_path_factory.mktemp("counts"))


def test_two_processes_share_the_parts(counts, tmp_path):
    code = """
        import sys, jax, jaxdemog as jd
        from jaxdemog._jobs.fitting import parts
        address, process = sys.argv[3], int(sys.argv[4])
        jax.config.update("jax_cpu_collectives_implementation", None)  # none are needed, so open no other socket
        local = {"coordinator_bind_address": address, "cluster_detection_method": "deactivate"}
        jax.distributed.initialize(address, 2, process, **local)
        write = parts.write_table
        parts.write_table = lambda frame, path: (print(path.stem[-1]), write(frame, path))
        result = jd.fit_in_parts(jd.forces.Constant, sys.argv[1], "area", sys.argv[2], part_size=8, wait=100)
        print(len(result))
    """
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    processes = [
        python(code, counts, tmp_path, address, i, no_proxy="127.0.0.1", no_grpc_proxy="127.0.0.1") for i in (0, 1)
    ]
    try:
        assert [process.communicate(timeout=150)[0].split() for process in processes] == [
            ["0", "2", "4", "40"],
            ["1", "3", "40"],
        ]
    finally:
        for process in processes:
            process.kill()
    check(pd.read_parquet(tmp_path), counts)


@pytest.mark.remarks("rows-merged")
def test_a_killed_run_resumes_and_refuses_other_input(counts, tmp_path):
    code = """
        import os, pathlib, signal, sys, jaxdemog as jd
        replace = pathlib.Path.replace
        def killed_on_the_third(draft, target):
            return os.kill(os.getpid(), signal.SIGKILL) if target.stem == "part-000002" else replace(draft, target)
        pathlib.Path.replace = killed_on_the_third
        jd.fit_in_parts(jd.forces.Constant, sys.argv[1], "area", sys.argv[2], part_size=8)
    """
    process = python(code, counts, tmp_path)
    process.communicate()
    done = {path: path.stat() for path in tmp_path.glob("part-*")}
    assert (process.returncode, len(done)) == (-9, 2)

    check(jd.fit_in_parts(Constant, counts, "area", tmp_path, part_size=8), counts)
    assert all(
        (path.stat().st_ino, path.stat().st_mtime_ns) == (old.st_ino, old.st_mtime_ns) for path, old in done.items()
    )
    for model, table, options, changed in [
        (Constant, areas(40, seed=1), {}, "counts"),
        (Constant(0.1), counts, {}, "model"),
        (Constant, counts, {"errors": "sandwich"}, "errors"),
    ]:
        with pytest.raises(jd.InputError, match=f"run with different {changed}\\."):
            jd.fit_in_parts(model, table, "area", tmp_path, part_size=8, **options)
    with pytest.raises(jd.InputError, match="not from a run"):
        jd.fit_in_parts(Constant, counts, "area", counts.parent)


STAGGERED = pd.DataFrame(
    {"area": [1, 1, 2, 2, 3], "age": [20.0, 21, 21, 22, 20], "age_width": 1.0, "parity": [0, 1, 0, 0, 0]}
)
STAGGERED = STAGGERED.assign(events=[10.0, 20, 30, 40, 0], exposure=[100.0, 100, 100, 100, 0])


@pytest.mark.parametrize("model", [Piecewise, Constant(0.1), jd.models.parity([Constant(0.1)] * 2)])
@pytest.mark.remarks("no-data", "no-exposure", "not-identified", "rows-merged", "shared-edges")
def test_parts_that_lack_ages_forces_or_exposure(model, tmp_path):
    with pytest.warns(jd.Remark) as said:
        parts = jd.fit_in_parts(model, STAGGERED, "area", tmp_path, part_size=1)
    assert "not `converged`" in str(said[-1].message)
    pd.testing.assert_frame_equal(parts, jd.fit(model, STAGGERED, "area").to_frame(), check_dtype=False, atol=1e-7)


def test_an_edited_law_is_refused(tmp_path):
    def run(slope):
        class Mine(Law):
            a: float = parameter(above=0.0)

            def hazard(self, x):
                return self.a * jnp.exp(slope * x)

            def guesses(self, seen):
                return [{"a": 0.01}]

        return jd.fit_in_parts(Mine, STAGGERED[:4], "area", tmp_path)["a"].tolist()

    assert run(0.0) == run(0.0) == pytest.approx([0.15, 0.35])
    with pytest.raises(jd.InputError, match="different code"):
        run(0.1)


@pytest.mark.remarks("rows-merged")
def test_a_damaged_part_is_fitted_again(counts, tmp_path):
    jd.fit_in_parts(Constant, counts, "area", tmp_path, part_size=8)
    part = tmp_path / "part-000002.parquet"
    part.write_bytes(part.read_bytes()[:500])
    check(jd.fit_in_parts(Constant, counts, "area", tmp_path, part_size=8), counts)
    check(pd.read_parquet(tmp_path), counts)


def test_of_two_runs_that_start_together_one_refuses(tmp_path, monkeypatch):
    together, create = threading.Barrier(2, timeout=60), folders.create
    monkeypatch.setattr(folders, "create", lambda *arguments: (together.wait(), create(*arguments)))
    with ThreadPoolExecutor(2) as pool:
        runs = [pool.submit(jd.fit_in_parts, Constant, areas(40, seed), "area", tmp_path) for seed in (0, 1)]
    assert sorted(type(run.exception()).__name__ for run in runs) == ["InputError", "NoneType"]


def test_a_dask_cluster_survives_a_killed_worker(counts, tmp_path):
    code = """
        import os, signal, sys, jaxdemog as jd
        from distributed import Client, LocalCluster
        from jaxdemog._jobs.fitting import parts
        local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
        cluster = LocalCluster(n_workers=2, threads_per_worker=1, silence_logs=50, **local)
        with cluster, Client(cluster) as client:
            write, victims = parts.write_table, list(client.run(os.getpid).values())[:1]

            def write_and_kill(frame, path):
                write(frame, path)
                while victims:
                    os.kill(victims.pop(), signal.SIGKILL)
                    print(len(os.listdir(path.parent)) - 1)

            parts.write_table = write_and_kill
            options = {"part_size": 4, "executor": client, "in_flight": 4}
            print(len(jd.fit_in_parts(jd.forces.Constant, sys.argv[1], "area", sys.argv[2], **options)))
    """
    assert printed(code, counts, tmp_path) == ["1", "40"]
    check(pd.read_parquet(tmp_path), counts)


def test_reordered_categories_are_refused(tmp_path):
    table = areas(4).astype({"area": "category"})
    jd.fit_in_parts(Constant, table, "area", tmp_path, part_size=2)
    table["area"] = table["area"].cat.reorder_categories([3, 2, 1, 0])
    with pytest.raises(jd.InputError, match="different order of populations"):
        jd.fit_in_parts(Constant, table, "area", tmp_path, part_size=2)


def test_a_worker_with_other_code_refuses(tmp_path):
    factor = [1.0]

    class Elsewhere(ThreadPoolExecutor):
        def submit(self, *arguments):
            factor[0] = 2.0
            return super().submit(*arguments)

    force = jd.forces.Function(lambda x, a: factor[0] * a + 0 * x, {"a": 0.1})
    with Elsewhere(1) as executor, pytest.raises(jd.InputError, match="something else in a worker"):
        jd.fit_in_parts(force, areas(2), "area", tmp_path, executor=executor)


@pytest.mark.parametrize("law", [jd.forces.Topals, jd.forces.LeeCarter])
def test_a_class_that_is_laid_out_from_all_the_populations_is_refused(law, counts, tmp_path):
    with pytest.raises(jd.InputError, match="Give an instance"):
        jd.fit_in_parts(law, counts, "area", tmp_path / "parts")
    assert not (tmp_path / "parts").exists()


def test_a_law_that_is_written_in_a_script_runs_on_dask(counts, tmp_path):
    code = """
        import sys, jaxdemog as jd
        from distributed import Client, LocalCluster
        from jaxdemog.forces import Law, parameter

        class Level(Law):
            rate: float = parameter(0.0)
            def hazard(self, x): return self.rate + 0 * x
            def guesses(self, seen): return [{"rate": seen.rate()}]

        local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
        local |= {"n_workers": 1, "threads_per_worker": 1, "silence_logs": 50}
        with LocalCluster(**local) as cluster, Client(cluster) as own:
            print(len(jd.fit_in_parts(Level, sys.argv[1], "area", sys.argv[2], part_size=20, executor=own)))
        from jax._src.xla_bridge import backends_are_initialized
        print(backends_are_initialized())  # the client leaves a GPU's memory to the workers
    """
    assert printed(code, counts, tmp_path) == ["40", "False"]
    check(pd.read_parquet(tmp_path), counts)


def test_a_parcel_carries_classes_with_all_that_they_declare():
    class Level(Law):
        a: float = parameter(0.0)
        b: float = parameter(lambda p: p.a, default=5.0)
        power: int = eqx.field(static=True, default=1)

        def hazard(self, x):
            return (self.a + self.b * x) ** self.power

        def guesses(self, seen):
            return []

    class Doubled(Level):
        def __init__(self, a):
            self.a, self.b, self.power, self.clock, self._fixed, self._shared = a, 3.0, 2, "age", (), ()

        def hazard(self, x):
            return 2 * super().hazard(x)

    packed = pickle.dumps(Parcel((Level, Doubled(1.0).fix("a"))))
    level, doubled = pickle.loads(packed).content
    assert level is not Level
    assert level is pickle.loads(packed).content[0]
    assert (doubled(2.0), type(doubled)(2.0)(2.0), level(1.0)(2.0)) == (98, 128, 11)
    assert (isinstance(doubled, level), doubled._fixed, len(jax.tree.leaves(doubled))) == (True, ("a",), 2)
    with pytest.raises(jd.InputError, match="above 6"):
        level(6.0)
