import gc
import os
from pathlib import Path

import pytest

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ["QLTF_CACHE"] = "off"  # commands that the tests start leave the home folder alone
gc.set_threshold(50_000, 20, 100)  # a full collection walks through all that JAX has cached


@pytest.fixture(scope="session")
def data():
    """The folder of measured data (Silverbox, F-16, instrument files)."""
    if not os.environ.get("QLTF_DATA"):
        pytest.skip("set QLTF_DATA to the folder of measured data")
    return Path(os.environ["QLTF_DATA"])


@pytest.fixture
def compilations():
    """A list that gains an item whenever JAX prepares a compilation."""
    import jax.monitoring

    seen = []

    def listen(event, *_, **__):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture(scope="module", autouse=True)
def not_too_many_executables():
    """Each holds memory maps, of which Linux allows a process 65,530."""
    yield
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 8000:
        import jax

        jax.clear_caches()
        gc.collect()
