"""The hot paths lower for accelerators."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdemog as jd
from jaxdemog import measures as M
from jaxdemog._core import programs
from jaxdemog._engine import batches, rounds
from jaxdemog._engine.lanes import Lanes
from jaxdemog._engine.tiles import Chunk
from jaxdemog._inference.scoring import Scoring
from jaxdemog._jobs.fitting import setup
from jaxdemog.forces import Constant, Function, Gompertz, Hadwiger, Makeham
from jaxdemog.forces._law import laws
from tests.engine.areas import areas

pytestmark = pytest.mark.slow


def fit_once(rate):
    objective, lanes = setup.set_up(Hadwiger, areas(8), ["area"]).objective, Lanes(8, on_cpu=False, last=True)
    varies = tuple(len(leaf) > 1 for leaf in jax.tree.leaves(objective))
    objective = jax.tree.map(lambda leaf: jnp.asarray(leaf if len(leaf) > 1 else leaf[0]) * rate, objective)
    chunk = Chunk((objective,), jnp.int32(8), varies, 8)
    searches = rounds.advance(chunk, rounds.begin(chunk, Scoring(9), True, lanes), Scoring(9), lanes, 1)[0]
    return rounds.finish(chunk, searches, "poisson", False, False, lanes).optimum.se.sum()


def several_ages(rate):
    return M.expected_births(jd.models.parity([Hadwiger(rate, 28.0, 5.0)]), 15.0, [30.0, 40.0]).sum()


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
@pytest.mark.parametrize("path", [fit_once, forward, several_ages, duration, delay, joint_rate, marriages])
def test_hot_paths_lower_for_accelerators(path, platform, x64):
    # A fit's own gradients are inside it; for the solvers, the value comes with its gradient.
    text = lowered(path if path is fit_once else jax.value_and_grad(path), platform, x64)
    assert ("xf64>" in text or "<f64>" in text) == x64


@pytest.fixture
def texts(monkeypatch):
    """A list that gains the text of each program that the library compiles."""
    found, compile_ = [], jax.stages.Lowered.compile
    monkeypatch.setenv("JAXDEMOG_CACHE", "")
    monkeypatch.setattr(programs, "_RECENT", type(programs._RECENT)())
    monkeypatch.setattr(jax.stages.Lowered, "compile", lambda own, *a: found.append(own.as_text()) or compile_(own, *a))
    return found


def simulated(name):
    table = jd.read_counts(jd.examples.simulated_file(name))
    return table.query("region == 'North'").drop(columns="region") if name == "births" else table


JOBS = {
    "life_table": lambda **given: jd.life_table(simulated("deaths"), "year", **given),
    "fertility_table": lambda **given: jd.fertility_table(simulated("births"), "year", **given),
    "forecast_table": lambda **given: jd.forecast_table(simulated("deaths").query("sex == 'male'"), horizon=2, **given),
    "projection_table": lambda **given: jd.projection_table(
        *map(simulated, ("population", "births", "deaths")), years=2, **given
    ),
    "projection_table with draws": lambda **given: jd.projection_table(
        *map(simulated, ("population", "births", "deaths")),
        **{"years": 2, "forecast": True, "draws": 10, "scenario": {"e0_men": 80}, "target": {"population": 4e6}}
        | given,
    ),
}


@pytest.mark.remarks("*")
@pytest.mark.parametrize("job", JOBS.values(), ids=JOBS)
def test_a_job_in_float32_holds_no_float64(job, texts):
    job(dtype="float32")
    assert texts
    assert [text[:60] for text in texts if re.search(r"[x<]f64>", text)] == []


def test_no_product_in_a_users_measure_is_rounded(texts):
    fit, weights = jd.fit(jd.forces.Piecewise, areas(1), dtype="float32"), np.ones(3)
    fit.estimate(lambda force: weights @ force.rates)
    jd.calibrate(fit.model, lambda force: weights @ force.rates, 1.0, dtype="float32")
    products = [line for text in texts for line in text.splitlines() if "dot_general" in line]
    assert products
    assert [line for line in products if "HIGHEST" not in line] == []
