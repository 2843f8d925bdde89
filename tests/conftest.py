import os
import shutil
import tempfile

import jax
import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=25,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")

CACHE_FOLDER = "JAX_COMPILATION_CACHE_DIR"


def pytest_addoption(parser):
    parser.addoption(
        "--every-cell",
        action="store_true",
        help="compare the numbers of every cell of tests/combinations/matrix.py",
    )


def pytest_configure(config):
    """Compile each program once in a run: its workers and subprocesses share JAX's disk cache."""
    if CACHE_FOLDER not in os.environ:
        folder = os.environ[CACHE_FOLDER] = tempfile.mkdtemp(prefix="oslrjax-tests-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    jax.config.update("jax_compilation_cache_dir", os.environ[CACHE_FOLDER])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    # One process may read an entry while another writes it, and then compiles for itself.
    config.addinivalue_line("filterwarnings", "ignore:Error reading persistent compilation cache")


@pytest.fixture(scope="session", autouse=True)
def open_the_cache():
    """JAX looks for a cache only once, and the command line's tests would have turned it off."""
    jax.jit(lambda x: x + 1)(0)
