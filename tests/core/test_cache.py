"""Programs that are kept between processes must never be stale."""

import functools
import os

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxdemog as jd
from jaxdemog._core import cache, identity, keys, programs
from jaxdemog.forces import Constant, Function, Gompertz, Law, parameter
from tests.engine.areas import printed

pytestmark = pytest.mark.main_job

COUNTS = pd.DataFrame({"age": [20.0, 21.0], "age_width": 1.0, "events": [10.0, 30.0], "exposure": 100.0})


@pytest.fixture
def folder(tmp_path, monkeypatch, without_jaxs_cache):
    monkeypatch.setenv("JAXDEMOG_CACHE", str(tmp_path))
    programs._RECENT.clear()
    return tmp_path


def as_a_new_process(work):
    programs._RECENT.clear()
    return work()


def test_a_later_process_neither_traces_nor_compiles(folder):
    code = """
        import sys, jax, pandas as pd, jaxdemog as jd
        settings, lowered = dict(jax.config.values), []
        note = lambda event, seconds, **_: lowered.append(event) if "mlir" in event else None
        jax.monitoring.register_event_duration_secs_listener(note)
        fit = jd.fit(jd.forces.Constant, pd.DataFrame({"events": [30], "exposure": [300]}))
        table = jd.transition_probabilities(jd.Model({("a", "dead"): fit.model}), 0.0, float(sys.argv[1]))
        unchanged = settings.items() <= jax.config.values.items()
        print(jax.device_get(table)[0, 0], len(lowered) > 0, "diffrax" in sys.modules, unchanged)
    """
    runs = [printed(code, years) for years in (10, 20)]
    np.testing.assert_allclose([float(run[0]) for run in runs], np.exp([-1, -2]), rtol=1e-5)
    assert [run[1:] for run in runs] == [["True"] * 3, ["False", "False", "True"]]


def test_a_users_measure_is_traced_again_but_not_compiled(folder, monkeypatch):
    fit, compiled, compile_ = jd.fit(Constant, COUNTS), [], jax.stages.Lowered.compile
    monkeypatch.setattr(jax.stages.Lowered, "compile", lambda *given: compiled.append(1) or compile_(*given))
    for years, total in ((10, 1), (10, 1), (20, 2)):
        table = as_a_new_process(lambda years=years: fit.estimate(lambda force: jnp.exp(-years * force.rate)))
        assert (table["value"].item(), len(compiled)) == (pytest.approx(np.exp(-0.2 * years)), total)


def test_a_wrong_digest_cannot_reach_the_disk(folder, monkeypatch):
    monkeypatch.setattr(identity, "_hashed", lambda description: "always the same")
    for factor in (1.0, 2.0):
        jax.clear_caches()
        assert as_a_new_process(lambda factor=factor: Function(lambda x: factor * x)(3.0)) == 3 * factor


def test_a_loop_that_jax_has_seen_before_an_edit(folder):
    interest, fit = [0.03], jd.fit(Constant, COUNTS)

    def one_year(value, force):
        return 1 + value * jnp.exp(-force) / (1 + interest[0]), None

    def annuity(law):
        return jax.lax.scan(one_year, jnp.zeros(()), law(jnp.arange(60.0, 90.0)))[0]

    annuity(fit.model)
    for interest[0], restart in ((0.05, False), (0.05, True), (0.03, False), (0.03, True), (0.05, True)):
        if restart:
            programs._RECENT.clear()
        expected = np.sum((np.exp(-0.2) / (1 + interest[0])) ** np.arange(30))
        assert fit.estimate(annuity)["value"].item() == pytest.approx(expected)


def test_a_users_code_and_variables_are_part_of_the_key(folder):
    for factor in (1.0, 2.0):

        class Mine(Law):
            a: float = parameter(above=0.0)

            def hazard(self, x, factor=factor):
                return factor * self.a + 0 * x

            def guesses(self, seen):
                return [{"a": 0.01}]

        function = Function(lambda x, a: factor * a + 0 * x, {"a": 0.1}, positive=["a"])  # noqa: B023
        for model in (Mine, function):
            fit = as_a_new_process(functools.partial(jd.fit, model, COUNTS))
            assert fit.to_frame()["a"].item() == pytest.approx(0.2 / factor)


def test_so_is_a_users_own_derivative(folder):
    fit = jd.fit(Constant, COUNTS)
    for slope in (1.0, 2.0):
        same = jax.custom_jvp(lambda x: x)
        same.defjvps(lambda dx, value, x, slope=slope: slope * dx)
        table = fit.estimate(lambda force, same=same: same(force.rate), method="symmetric")
        assert table["se"].item() == pytest.approx(slope * 40**0.5 / 200)


def test_a_users_jit_and_grad_work_inside_an_estimate(folder):
    fit = jd.fit(Constant, COUNTS)
    twice = jax.jit(lambda force: 2 * force(1.0))
    assert fit.estimate(twice)["value"].item() == pytest.approx(0.4)
    assert twice(Constant(0.3)) == pytest.approx(0.6)
    slope = fit.estimate(lambda force: jax.grad(lambda b: Gompertz(force.rate, b)(2.0))(0.0))
    assert slope["value"].item() == pytest.approx(0.4)


def test_precision_settings_and_the_librarys_code_are_too(folder, monkeypatch):
    def entries_after():
        as_a_new_process(lambda: Gompertz(0.1, 0.1)(1.0))
        return len(list(folder.iterdir()))

    assert [entries_after(), entries_after()] == [2, 2]  # the recipe, and the executable
    with jax.enable_x64(False):
        assert entries_after() == 4
    with jax.default_matmul_precision("highest"):
        assert entries_after() == 6
    monkeypatch.setattr(keys, "SOURCES", "another release, in which this program has the same text")
    monkeypatch.setattr(keys, "sources_unchanged", lambda: True)
    assert entries_after() == 7
    monkeypatch.setattr(keys, "_installation", lambda: "another JAX")
    assert entries_after() == 9


@pytest.mark.parametrize(
    "code", [functools.wraps(cache.read)(lambda: None), as_a_new_process, jax.jit(as_a_new_process), pd.Series]
)
def test_a_recipe_with_code_that_is_not_the_librarys_has_no_key(code):
    assert keys.key_of_recipe([cache.read, Gompertz(0.1, 0.1)])
    assert keys.key_of_recipe([cache.read, {"inside": code}]) is None


@pytest.mark.parametrize("damage", [lambda whole: whole[:-100], lambda whole: b"", lambda whole: whole[::-1]])
def test_a_damaged_entry_is_replaced(folder, damage):
    Gompertz(0.1, 0.1)(1.0)
    recipe, executable = folder.iterdir()
    for entry in (recipe, executable):
        entry.write_bytes(damage(entry.read_bytes()))
        assert as_a_new_process(lambda: Gompertz(0.1, 0.1)(1.0)) == pytest.approx(0.1 * np.exp(0.1))
        assert cache.read(folder, entry.stem) is not None


def test_the_oldest_entries_go_when_the_folder_is_full(folder, monkeypatch):
    monkeypatch.setattr(cache, "_LARGEST", 300)
    for age, key in enumerate("abc"):
        cache.write(folder, key, bytes(100))
        os.utime(folder / f"{key}.program", (age, age))
    assert sorted(path.stem for path in folder.iterdir()) == ["b", "c"]


@pytest.mark.skipif(not hasattr(os, "getuid"), reason="no owners here")
def test_a_folder_that_others_can_write_to_is_not_used(folder):
    folder.chmod(0o777)
    with pytest.warns(jd.Remark, match="Others can write"):
        Gompertz(0.1, 0.1)(1.0)
    assert not list(folder.iterdir())


def test_a_call_to_the_host_is_never_stored(folder):
    def on_the_host(x, a):
        return a * jax.pure_callback(np.sqrt, jax.ShapeDtypeStruct(x.shape, x.dtype), x, vmap_method="expand_dims")

    assert Function(on_the_host, {"a": 2.0})(jnp.array(9.0)) == 6
    assert not list(folder.iterdir())


def test_a_large_array_that_a_function_reads_is_part_of_the_key(folder):
    for level in (1.0, 2.0):
        standard = jnp.full(1000, level)
        force = Function(lambda x, a, standard=standard: a * standard[x.astype(int)], {"a": 0.1}, positive=["a"])
        assert as_a_new_process(functools.partial(jd.fit, force, COUNTS)).model.values["a"] == pytest.approx(
            0.2 / level
        )


@pytest.mark.remarks("not-converged")
def test_a_laws_guesses_are_too():
    start = [0.1]

    class Guessed(Law):
        a: float = parameter(above=0.0)

        def hazard(self, x):
            return self.a + 0 * x

        def guesses(self, seen):
            return [{"a": start[0]}]

    for start[0] in (0.1, 0.5):
        assert jd.fit(Guessed, COUNTS, max_steps=1).model.a == pytest.approx(start[0])


def test_a_target_that_has_changed_since_the_fit_is_refused():
    factor = [1.0]
    fit = jd.fit(Constant(0.1), [COUNTS, jd.Target(lambda force: factor[0] * force.rate, 0.2, se=0.1)])
    factor[0] = 2.0
    with pytest.raises(jd.InputError, match="has changed since the fit"):
        fit.estimate(lambda force: force.rate, method="profile")


def test_a_result_that_is_a_module_comes_back_from_the_disk(folder):
    for _ in range(2):
        programs._RECENT.clear()
        born = jd.reproduction.net_maternity(jd.forces.Hadwiger(1.0, 28.0, 5.0), 0.01)(28.0)
        assert born == pytest.approx(np.exp(-0.28) / (5 * np.sqrt(2 * np.pi)), rel=1e-6)


def test_arguments_that_are_never_read_are_part_of_the_key(folder):
    def first(*arguments):
        return 2 * arguments[0]

    for arguments in ([np.ones(2)], [np.ones(2), np.ones(3)], [np.ones(2), np.ones(4, int)]):
        assert programs.program(first, arguments, digests=("a user's",))(*arguments).tolist() == [2, 2]


def test_which_parameter_a_function_reads_is_part_of_the_key(folder):
    values = {"a": 1.0, "b": 2.0}
    assert Function(lambda x, a, b: a * x, values)(3.0) == 3
    assert Function(lambda x, a, b: b * x, values)(3.0) == 6
