"""A warm Weibull fit at many sizes, and a bootstrap, beside R's survreg on the same data.

python benchmarks/single_fit.py
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from common import median_seconds, print_table, run_r

import oslrjax as oj


def cohort(n, seed=0):
    generator = np.random.default_rng(seed)
    event, censoring = 1.4 * generator.weibull(1.3, n), generator.uniform(0.5, 5, n)
    return np.minimum(event, censoring), event <= censoring


def survreg_seconds(time, event, repeats):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "cohort"
        np.concatenate([time, event]).tofile(path)
        (seconds,) = run_r(
            f"n <- {len(time)}; v <- readBin('{path.as_posix()}', 'double', 2 * n);"
            "x <- v[1:n]; d <- v[-(1:n)]; once <- function() { s <- Sys.time();"
            "survreg(Surv(x, d) ~ 1); as.numeric(Sys.time() - s, units = 'secs') };"
            f"cat(median(replicate({repeats}, once())))"
        )
    return seconds


def peak_megabytes(n):
    """Of a process that makes one fit of n patients."""
    code = (
        "import single_fit as s, replicate as r;"
        f"s.oj.fit(s.oj.families.weibull, *s.cohort({n})); print(r.peak_megabytes())"
    )
    return float(subprocess.check_output([sys.executable, "-c", code], cwd=Path(__file__).parent))


def fits():
    sizes = (100, 1_000, 10_000, 100_000, 1_000_000)
    # First, because a child process inherits its parent's peak.
    memory = [peak_megabytes(n) for n in sizes]
    rows = []
    for n, peak in zip(sizes, memory, strict=True):
        data, repeats = cohort(n), int(np.clip(1e6 / n, 5, 500))
        oj.fit(oj.families.weibull, *data)
        ours = median_seconds(lambda data=data: oj.fit(oj.families.weibull, *data), repeats)
        theirs = survreg_seconds(*data, repeats)
        times = [f"{1e3 * ours:.2f}", f"{1e3 * theirs:.2f}", f"{theirs / ours:.1f}"]
        rows.append([f"{n:,}", *times, f"{peak:.0f}"])
    print_table(["patients", "oslrjax ms", "survreg ms", "times survreg's speed", "peak MB"], rows)


def bootstraps():
    control, trial = cohort(400), cohort(100, seed=1)
    fit, budget = oj.fit(oj.families.weibull, *control), 500 * survreg_seconds(*control, 500)
    rows = []
    for method in ("bootstrap", "parametric_bootstrap"):

        def run(method=method):
            oj.oslr_test(fit, *trial, method=method, resamples=10_000)

        start = time.perf_counter()
        run()
        first, warm = time.perf_counter() - start, median_seconds(run, 5)
        rows.append([method, f"{first:.2f}", f"{warm:.2f}", f"{budget:.2f}"])
    print_table(["10,000 resamples", "first call s", "warm s", "500 survreg fits s"], rows)


if __name__ == "__main__":
    fits()
    bootstraps()
