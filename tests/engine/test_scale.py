"""Compiling once, lowering for accelerators, several devices and hosts, and resuming a long run."""

import os
import re
import socket
import subprocess
import sys
import textwrap

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxdemog as jd
from jaxdemog import measures as M
from jaxdemog._engine import batches, search
from jaxdemog._inference.covariance import examine
from jaxdemog._jobs import setup
from jaxdemog.forces import Constant, Function, Gompertz, Hadwiger, Makeham
from jaxdemog.forces._law import laws


def areas(count, seed=0):
    rng = np.random.default_rng(seed)
    cells = pd.MultiIndex.from_product([range(count), [20.0, 25, 30]], names=["area", "age"]).to_frame(index=False)
    return cells.assign(
        age_width=5.0, events=rng.poisson(50, len(cells)) * 1.0, exposure=rng.uniform(400, 600, len(cells))
    )


def test_new_values_and_a_slightly_different_batch_do_not_compile_again(compilations):
    def level(x, rate):
        return rate + 0 * x

    def work(count, value):
        force = Function(level, {"rate": value}, positive=["rate"])
        jd.fit(force, areas(count, seed=count), "area")
        M.survival(jd.Model({("alive", "dead"): force}), value, 50 + value)
        return len(compilations)

    assert 0 < work(20, 0.1) == work(23, 0.2) == work(32, 0.3)


def fit_once(rate):
    job = setup.set_up(Hadwiger, areas(1), [])
    objective, optimiser = (
        batches.single(job.objective),
        search.chosen_optimiser(None, job.objective.space.template, None),
    )
    objective = jax.tree.map(lambda leaf: jnp.asarray(leaf) * rate, objective)
    found, _ = optimiser.advance(objective, optimiser.begin(objective.starts(True)[0]), 8)
    return examine(objective, found.u, found.heading, "poisson").se.sum()


def forward(rate):
    return M.expected_births(jd.models.parity([Hadwiger(rate, 28.0, 5.0)], Constant(0.01)).purged(50.0), 15.0, 40.0)


def duration(rate):
    return M.expected_births(jd.models.parity([0.2, Gompertz(rate, -0.3).on("since_birth")]), 15.0, 40.0)


def delay(rate):
    model = jd.conception.Conception(Constant(2.4), Constant(0.25), after_loss=rate, gestation=0.75, postpartum=0.5)
    return jd.conception.waiting(model, 20.0, 22.0)


def joint_rate(rate):
    mortality = Makeham(5e-5, 0.09, 1e-3)
    return jd.reproduction.joint_rate(Hadwiger(rate, 32.0, 7.0), mortality, Hadwiger(1.1, 28.0, 5.0), mortality)


def marriages(rate):
    married = jd.forces.CoaleMcNeil(0.9, 24.0, 5.0)
    maternity = jd.reproduction.karmel(married, Gompertz(rate, -0.3).on("since_status"), 0.01, end=50.0)
    return jd.reproduction.one_sex(maternity).project(jnp.ones(100), 3).sum()


def lowered(program, platform, x64):
    """The text of `program` for an accelerator, which must neither call the host nor round a matrix product."""
    with jax.enable_x64(x64):
        text = jax.export.export(jax.jit(jax.vmap(program)), platforms=[platform])(jnp.ones(4)).mlir_module()
    assert "callback" not in text
    products = [line for line in text.splitlines() if re.search(r"stablehlo\.(dot|convolution)", line)]
    assert [line for line in products if line.count("HIGHEST") != 2] == []
    return text


def test_a_rounded_product_would_be_noticed():
    with pytest.raises(AssertionError, match="dot_general"):
        lowered(lambda rate: (rate * jnp.ones(3)) @ jnp.arange(3.0), "tpu", False)


MODELS = {name: law for name, law in laws().items() if law.__module__.startswith("jaxdemog")} | {
    "topals": jd.forces.Topals(Hadwiger(2.0, 28.0, 5.0), [15, 30, 50]),
    "neural": jd.forces.Neural({"age": (15, 50)}, width=2),
    "function": Function(lambda x, a: jnp.exp(jnp.stack([x, 1 + 0 * x], -1) @ a), {"a": [0.0, -2.0]}),
}


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_no_law_rounds_a_product(model):
    job = setup.set_up(model, areas(1), [])

    def first_step(rate):
        objective = jax.tree.map(lambda leaf: jnp.asarray(leaf) * rate, batches.single(job.objective))
        return objective.local(objective.starts(True)[0])

    lowered(first_step, "tpu", False)


@pytest.mark.parametrize(("platform", "x64"), [("cuda", True), ("tpu", False)])
@pytest.mark.parametrize("path", [fit_once, forward, duration, delay, joint_rate, marriages])
def test_hot_paths_lower_for_accelerators(path, platform, x64):
    # A fit's own gradients are inside it; for the solvers, the value comes with its gradient.
    text = lowered(path if path is fit_once else jax.value_and_grad(path), platform, x64)
    assert ("xf64>" in text or "<f64>" in text) == x64


def python(code, *arguments, **environment):
    command = [sys.executable, "-c", textwrap.dedent(code), *map(str, arguments)]
    return subprocess.Popen(command, env=os.environ | environment, stdout=subprocess.PIPE, text=True)


@pytest.fixture(scope="module")
def counts(tmp_path_factory):
    """Out of order, and in several row groups."""
    path = tmp_path_factory.mktemp("counts") / "counts.parquet"
    areas(40).sample(frac=1, random_state=0).to_parquet(path, row_group_size=25)
    return path


def check(result, counts):
    totals = pd.read_parquet(counts).groupby("area").sum()
    assert result["area"].tolist() == list(range(40))
    np.testing.assert_allclose(result["rate"], totals["events"] / totals["exposure"], rtol=1e-12)
    np.testing.assert_allclose(result["rate_se"], totals["events"] ** 0.5 / totals["exposure"], rtol=1e-9)


def test_a_batch_shards_over_devices(counts, tmp_path):
    code = """
        import sys, jax, numpy as np, jaxdemog as jd
        from jaxdemog._engine import batches
        jd.fit(jd.forces.Constant, sys.argv[1], "area").to_frame().to_parquet(sys.argv[2])
        where = lambda row: jax.lax.axis_index("rows")
        print(*np.unique(batches.map_rows(where, (np.arange(12), np.arange(12)), chunk=4)))
    """
    process = python(code, counts, tmp_path / "out.parquet", JAX_NUM_CPU_DEVICES="3")
    assert process.communicate()[0].split() == ["0", "1", "2"]
    check(pd.read_parquet(tmp_path / "out.parquet"), counts)


def test_two_processes_share_the_parts(counts, tmp_path):
    code = """
        import sys, jax, jaxdemog as jd
        from jaxdemog._jobs import parts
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


def test_a_killed_run_resumes_and_refuses_other_input(counts, tmp_path):
    code = """
        import os, pathlib, signal, sys, jaxdemog as jd
        replace = pathlib.Path.replace
        def killed_on_the_third(draft, target):
            return os.kill(os.getpid(), signal.SIGKILL) if target.stem.endswith("2") else replace(draft, target)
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
