"""An accelerator beside the CPU: whether they agree, and how fast each is.

python benchmarks/gpu.py [CASE ...] [--runs N]
python benchmarks/gpu.py --cpu-devices 2      # the accelerator's code on CPU devices, with no card

Each case is simulated on both with one seed, at the batch size that oj.simulate chooses. The exit
status is 1 if any run's Z or p-value differs. It needs only JAX, NumPy, SciPy, pandas and optax.

Each measurement has a process of its own, so that its compiling and its memory are its own. The
time to compile is that of a first study less that of the same study again. Peak memory is the
card's, or on a CPU the whole process's.
"""

import argparse
import math
import multiprocessing
import resource
import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import jax
import numpy as np
from common import print_table

import oslrjax as oj

SEED = 1
# For Z and the p-values. Fits converge far closer than this, even at a limit.
TOLERANCE = 1e-4
RESAMPLES = 999
# Two of the largest batches, and enough for the CPU's code to be optimised fully.
RUNS = 2**17


def weibull_study():
    """The paper's seven tests."""
    return oj.families.weibull.at(shape=1, scale=1 / math.log(2)), None


def cure_study():
    family = oj.families.mixture_cure(oj.families.weibull)
    return family.at(cure=0.3, shape=1, scale=1 / math.log(2)), None


def hazard_study():
    @oj.family(given="hazard")
    def log_logistic(t, shape, scale):
        odds = (t / scale) ** shape
        return shape / t * odds / (1 + odds)

    return log_logistic.at(shape=1.5, scale=1), None


def own_test_study():
    @oj.method
    def residual(time, event, curve):
        return event - curve.cumulative_hazard(time)

    def permutation(replicate):
        """Compares the mean times by 199 permutations, which takes far more memory than a fit."""
        times = jax.numpy.concatenate([replicate.trial_time, replicate.control_time])
        random = np.random.default_rng(SEED)
        size = len(replicate.trial_time)
        groups = np.stack([random.permutation(len(times))[:size] for _ in range(199)])
        means = times[groups].mean(axis=1)
        return (means.mean() - replicate.trial_time.mean()) / means.std()

    return weibull_study()[0], [residual, permutation]


def bootstrap_study():
    return weibull_study()[0], {"bootstrap": {"method": "bootstrap", "resamples": RESAMPLES}}


class Case(NamedTuple):
    # Returns the scenario's curve, which is also fitted, and the procedures.
    study: Callable[[], tuple]
    max_runs: float = math.inf
    # The timed study has this many times the runs of the one that is compared.
    timed_multiple: int = 1
    # Rounding can move one resample across the observed Z, and a two-sided p-value counts it twice.
    pvalue_tolerance: float = TOLERANCE


CASES = {
    "weibull": Case(weibull_study, timed_multiple=16),
    "cure": Case(cure_study),
    "hazard": Case(hazard_study),
    "own-test": Case(own_test_study),
    "bootstrap": Case(bootstrap_study, max_runs=64, pvalue_tolerance=2.5 / RESAMPLES),
}


class Measurement(NamedTuple):
    hardware: str
    # Shape (runs, procedures, 4): Z and the three p-values, or NaN where a run failed.
    statistics: np.ndarray
    runs_a_second: float
    compile_seconds: float
    peak_bytes: int


def measure(name, backend, as_accelerator, runs):
    """Simulate one case on all of a backend's devices, by the accelerator's code or the CPU's."""
    case = CASES[name]
    curve, procedures = case.study()
    scenario = oj.Scenario(control=curve, n_control=400, n_trial=100, accrual=2, follow_up=3)
    devices = jax.local_devices(backend=backend)
    runs = min(runs, case.max_runs)

    def simulate(count, keep_statistics):
        start = time.perf_counter()
        with warnings.catch_warnings(action="ignore", category=oj.OslrWarning):
            result = oj.simulate(
                scenario,
                runs=count,
                seed=SEED,
                procedures=procedures,
                keep_statistics=keep_statistics,
                device=devices if as_accelerator else backend,
            )
        return result, time.perf_counter() - start

    result, first_seconds = simulate(runs, keep_statistics=True)
    _, second_seconds = simulate(runs, keep_statistics=True)
    timed_runs = runs * case.timed_multiple
    _, timed_seconds = simulate(timed_runs, keep_statistics=False)
    return Measurement(
        hardware=f"{len(devices)} × {devices[0].device_kind}" if as_accelerator else "CPU",
        statistics=result.tallies[0].rejections.kept,
        runs_a_second=timed_runs / timed_seconds,
        compile_seconds=first_seconds - second_seconds,
        peak_bytes=peak_bytes(devices),
    )


def peak_bytes(devices):
    if devices[0].platform != "cpu":
        return max(device.memory_stats()["peak_bytes_in_use"] for device in devices)
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def in_new_process(function, *arguments, cpu_devices=None):
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, configure_jax, (cpu_devices,)) as pool:
        return pool.submit(function, *arguments).result()


def configure_jax(cpu_devices):
    if cpu_devices:
        jax.config.update("jax_platforms", "cpu")
        jax.config.update("jax_num_cpu_devices", cpu_devices)


def default_backend():
    return jax.default_backend()


def count_disagreements(first, second, pvalue_tolerance):
    """The runs in which any statistic differs, or fails on one side only."""
    tolerances = np.array([TOLERANCE, pvalue_tolerance, pvalue_tolerance, pvalue_tolerance])
    agrees = np.isclose(first, second, rtol=0, atol=tolerances, equal_nan=True)
    return int((~agrees.all(axis=(1, 2))).sum())


def main(arguments=None):
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--runs", type=int, default=RUNS, help="the runs that are compared")
    parser.add_argument("--cpu-devices", type=int, metavar="N", help="in place of a card")
    options = parser.parse_args(arguments)
    if unknown := set(options.cases) - set(CASES):
        parser.error(f"There is no case {', '.join(sorted(unknown))}.")
    # This process never starts JAX, and so holds none of the card's memory.
    backend = "cpu" if options.cpu_devices else in_new_process(default_backend)
    if backend == "cpu" and not options.cpu_devices:
        parser.error("JAX finds no accelerator. Install the cuda extra, or use --cpu-devices 2.")
    failures = []

    def compare(name):
        device = in_new_process(
            measure, name, backend, True, options.runs, cpu_devices=options.cpu_devices
        )
        cpu = in_new_process(measure, name, "cpu", False, options.runs, cpu_devices=1)
        tolerance = CASES[name].pvalue_tolerance
        differing = count_disagreements(device.statistics, cpu.statistics, tolerance)
        # Runs that all fail would agree, and show nothing.
        if differing or np.isnan(cpu.statistics).all(axis=0).any():
            failures.append(name)
        for side in (cpu, device):
            yield [
                name,
                side.hardware,
                f"{side.runs_a_second:,.0f}",
                f"{side.compile_seconds:.1f}",
                f"{side.peak_bytes / 1e6:,.0f}",
                "" if side is cpu else f"{differing:,} of {len(cpu.statistics):,}",
            ]

    header = ["case", "on", "runs a second", "compile s", "peak MB", "runs that differ"]
    print_table(header, (row for name in options.cases or CASES for row in compare(name)))
    if failures:
        print(f"The device does not agree with the CPU in: {', '.join(failures)}.")
        return 1
    print("The device agrees with the CPU.")
    return 0


if __name__ == "__main__":
    sys.exit(main())
