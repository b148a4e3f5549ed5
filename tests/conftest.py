import gc
import os
import tempfile
import warnings
from pathlib import Path

import jax
import pytest
from hypothesis import HealthCheck, settings
from jax.experimental.compilation_cache import compilation_cache

from jaxdemog import Remark

# Compiling is most of the suite's time, and its programs are small, so they are not worth optimising.
_OLDER_EMITTERS = " --xla_cpu_use_fusion_emitters=false" * (jax.__version_info__ < (0, 11))
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0" + _OLDER_EMITTERS)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_traceback_in_locations_limit", 0)
gc.set_threshold(200_000)  # tracing makes many objects and little garbage

settings.register_profile(
    "quick", max_examples=25, derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")


def pytest_configure(config):
    """JAX's cache knows a program by its text, so it outlasts an edit. `--cache-clear` empties it.

    Processes that a test starts use the library's own store, which begins empty.
    """
    if hasattr(config, "cache"):
        jax.config.update("jax_compilation_cache_dir", str(config.cache.mkdir(f"jax-{jax.__version__}")))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    if not hasattr(config, "workerinput"):
        folder = tempfile.TemporaryDirectory()
        os.environ["JAXDEMOG_CACHE"] = folder.name
        config.add_cleanup(folder.cleanup)


@pytest.fixture
def without_jaxs_cache():
    folder = jax.config.jax_compilation_cache_dir
    jax.config.update("jax_compilation_cache_dir", None)
    compilation_cache.reset_cache()
    yield
    jax.config.update("jax_compilation_cache_dir", folder)
    compilation_cache.reset_cache()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    """A remark fails a test that neither catches it nor names its code in the mark `remarks`."""
    if "recwarn" in item.fixturenames:
        return (yield)
    expected = {code for mark in item.iter_markers("remarks") for code in mark.args}
    with warnings.catch_warnings(record=True, category=Remark, action="always") as said:
        result = yield
    remarks = [warning.message for warning in said if isinstance(warning.message, Remark)]
    if "*" not in expected and (others := {one.code: str(one) for one in remarks if one.code not in expected}):
        pytest.fail(f"Unexpected remarks: {others}", pytrace=False)
    return result


pytest_runtest_setup = pytest_runtest_call


@pytest.fixture(autouse=True, scope="module")
def _room_for_programs():
    """JAX keeps what the tests compile themselves, until a process runs out of memory maps."""
    yield
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_text().count("\n") > 35_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def compilations(monkeypatch):
    """A list that gains an entry for each program that JAX prepares to compile. None comes from the disk."""
    monkeypatch.setenv("JAXDEMOG_CACHE", "")
    programs = []

    def note(event, seconds, **about):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            programs.append(about)

    jax.monitoring.register_event_duration_secs_listener(note)
    yield programs
    jax.monitoring.unregister_event_duration_listener(note)


@pytest.fixture(scope="session")
def data():
    """The folder of real data, which the project does not ship."""
    folder = Path(os.environ.get("JAXDEMOG_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        reason = f"no real data in {folder}; set JAXDEMOG_DATA to its folder"
        if os.environ.get("JAXDEMOG_REQUIRE_DATA"):
            pytest.fail(reason)
        pytest.skip(reason)
    return folder
