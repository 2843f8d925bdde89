"""Settings of the whole test run. Most are there to save time."""

import gc
import os
import shutil
import tempfile
from collections import Counter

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
    parser.addoption(
        "--xla-level",
        type=int,
        choices=[0, 1],
        help="optimise compiled code less, which takes about half the time to compile",
    )
    parser.addoption(
        "--cpu",
        type=int,
        metavar="N",
        help="list the CPU seconds of each folder, and of the N costliest tests",
    )


def pytest_configure(config):
    """Compile each program once in a run: its workers and subprocesses share JAX's disk cache."""
    if CACHE_FOLDER not in os.environ:
        folder = os.environ[CACHE_FOLDER] = tempfile.mkdtemp(prefix="oslrjax-tests-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    jax.config.update("jax_compilation_cache_dir", os.environ[CACHE_FOLDER])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    if (level := config.getoption("--xla-level")) is not None:
        optimise_less(level)
    # One process may read an entry while another writes it, and then compiles for itself.
    config.addinivalue_line("filterwarnings", "ignore:Error reading persistent compilation cache")


def optimise_less(level):
    """XLA reads its flags when it starts. Our kernels have a level of their own."""
    from oslrjax._runtime.compile import _QUICK_COMPILATION

    _QUICK_COMPILATION[0]["xla_backend_optimization_level"] = level
    added = (
        f"--xla_backend_optimization_level={level} --xla_llvm_disable_expensive_passes=true "
        "--xla_cpu_use_fusion_emitters=false"
    )
    # A worker of xdist has them from its parent.
    if added not in (flags := os.environ.get("XLA_FLAGS", "")):
        os.environ["XLA_FLAGS"] = f"{flags} {added}".strip()


@pytest.fixture(scope="session", autouse=True)
def open_the_cache():
    """JAX looks for a cache only once, and the command line's tests would have turned it off."""
    jax.jit(lambda x: x + 1)(0)


def pytest_collection_finish():
    """Tracing makes many small objects, and each collection would visit every imported module."""
    gc.freeze()
    gc.set_threshold(50_000, 20, 100)


def cpu_seconds():
    """Those of this process's threads, and of its children that have ended."""
    times = os.times()
    return times.user + times.system + times.children_user + times.children_system


START = pytest.StashKey[float]()


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    item.stash[START] = cpu_seconds()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    """Unlike pytest's --durations, CPU time does not depend on what else the machine runs."""
    report = yield
    if call.when == "call":
        report.cpu_seconds = cpu_seconds() - item.stash[START]
    return report


def pytest_terminal_summary(terminalreporter, config):
    if (count := config.getoption("--cpu")) is None:
        return
    by_folder, by_test = Counter(), Counter()
    for outcome in ("passed", "failed"):
        for report in terminalreporter.getreports(outcome):
            seconds = getattr(report, "cpu_seconds", 0.0)
            by_test[report.nodeid] += seconds
            by_folder["/".join(report.fspath.split("/")[:2])] += seconds
    terminalreporter.section(f"{by_test.total():.0f} CPU seconds")
    for name, seconds in by_folder.most_common() + by_test.most_common(count):
        terminalreporter.line(f"{seconds:7.1f} {name}")
