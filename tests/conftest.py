import gc
import os
import tempfile
from pathlib import Path

import jax
import pytest
from hypothesis import HealthCheck, settings

# Compiling is most of the suite's time, and its programs are small, so they are not worth optimising.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_traceback_in_locations_limit", 0)
gc.set_threshold(200_000)  # tracing makes many objects and little garbage

settings.register_profile(
    "quick", max_examples=25, derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")


def pytest_configure(config):
    """The tests share a cache of their own, which starts empty."""
    if not hasattr(config, "workerinput"):
        folder = tempfile.TemporaryDirectory()
        os.environ["JAXDEMOG_CACHE"] = folder.name
        config.add_cleanup(folder.cleanup)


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
