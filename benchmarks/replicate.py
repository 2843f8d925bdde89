"""The cost of one replicate of the paper's scenario, beside R, lifelines and a plain vmap.

python benchmarks/replicate.py [--device gpu]

Each row runs in a process of its own, so that its memory and compile time are its own.
"""

import argparse
import json
import math
import resource
import subprocess
import sys
import time

import numpy as np
from common import print_table, run_r

RATE = math.log(2)

R_LOOP = """
draw <- function(n) { t <- rexp(n, log(2)); c <- runif(n, 3, 5); list(x = pmin(t, c), d = t <= c) }
one <- function(m, n) {
  a <- draw(m); b <- draw(n)
  fit <- survreg(Surv(a$x, a$d) ~ 1)
  z <- (log(b$x) - coef(fit)) / fit$scale; h <- exp(z); g <- -c(sum(h) / fit$scale, sum(h * z))
  o <- sum(b$d); e <- c(log(2) * sum(b$x), sum(h), sum(h)); v <- c(0, 0, g %*% fit$var %*% g)
  two <- survdiff(Surv(c(a$x, b$x), c(a$d, b$d)) ~ rep(0:1, c(m, n)))
  c((o - e) / sqrt(e + v), (o - e) / sqrt((o + e) / 2 + v), two$chisq)
}
invisible(replicate(20, one(400 * k, 100 * k)))
s <- system.time(replicate(runs, one(400 * k, 100 * k)))
cat(s[3] / runs, (s[1] + s[2]) / runs)
"""


def timed(run, warm_up, runs):
    """Wall and CPU seconds for each replicate, and what the first call spent beyond its runs."""
    start = time.perf_counter()
    run(warm_up)
    first = time.perf_counter() - start
    start, cpu = time.perf_counter(), time.process_time()
    run(runs)
    wall, cpu = (time.perf_counter() - start) / runs, (time.process_time() - cpu) / runs
    return wall, cpu, max(0.0, first - warm_up * wall)


def survreg(scale, device, runs=500):
    return *run_r(f"k <- {scale}; runs <- {runs // scale}; {R_LOOP}"), 0.0


def lifelines(scale, device):
    from lifelines import WeibullFitter
    from lifelines.statistics import logrank_test

    generator = np.random.default_rng(0)

    def draw(n):
        event, censoring = generator.exponential(1 / RATE, n), generator.uniform(3, 5, n)
        return np.minimum(event, censoring), event <= censoring

    def one():
        (x, d), (y, e) = draw(400), draw(100)
        fit = WeibullFitter().fit(x, d)
        h = (y / fit.lambda_) ** fit.rho_
        g = np.array([-fit.rho_ / fit.lambda_ * h.sum(), h @ np.log(y / fit.lambda_)])
        expected = np.array([RATE * y.sum(), h.sum(), h.sum()])
        added = np.array([0, 0, g @ fit.variance_matrix_.to_numpy() @ g])
        variances = np.array([expected, (expected + e.sum()) / 2])
        return (e.sum() - expected) / np.sqrt(variances + added), logrank_test(x, y, d, e).p_value

    return timed(lambda runs: [one() for _ in range(runs)], 2, 100)


def plain_vmap(scale, device):
    """What one would write first: four Newton steps from the truth, and no two-sample test."""
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)

    def cumulative(u, t):
        return (t / jnp.exp(u[1])) ** jnp.exp(u[0])

    def draw(key, n):
        u = jax.random.uniform(key, (2, n))
        event, censoring = -jnp.log1p(-u[0]) / RATE, 3 + 2 * u[1]
        return jnp.minimum(event, censoring), event <= censoring

    def loss(u, x, d):
        hazard = jax.vmap(jax.grad(cumulative, 1), (None, 0))(u, x)
        return jnp.sum(cumulative(u, x) - d * jnp.log(hazard))

    def one(key):
        (x, d), (y, e) = map(draw, jax.random.split(key), (400, 100))
        u = jnp.array([0.0, -math.log(RATE)])
        for _ in range(4):
            information = jax.hessian(loss)(u, x, d)
            u -= jnp.linalg.solve(information, jax.grad(loss)(u, x, d))
        expected, g = jax.value_and_grad(lambda at: cumulative(at, y).sum())(u)
        return (e.sum() - expected) / jnp.sqrt(expected + g @ jnp.linalg.solve(information, g))

    batch = jax.jit(lambda seed: jax.vmap(one)(jax.random.split(jax.random.key(seed), 256)))
    return timed(lambda runs: [np.asarray(batch(i)) for i in range(runs // 256)], 256, 20_480)


def oslrjax_weibull(name, runs):
    def measure(scale, device):
        import oslrjax as oj

        family = oj.families.weibull
        if name == "own":
            family = oj.family(lambda t, shape, scale: (t / scale) ** shape)
        curve = family.at(shape=1, scale=1 / RATE)
        scenario = oj.Scenario(
            control=curve, n_control=400 * scale, n_trial=100 * scale, accrual=2, follow_up=3
        )

        def run(count):
            result = oj.simulate(scenario, family, runs=count, device=device)
            assert not result.rates()["failed"].any()

        # The number of runs decides how code is compiled, so it warms up on the same number.
        return timed(run, runs // scale, runs // scale)

    return measure


CASES = {
    "R survreg + survdiff loop": (survreg, 1),
    "lifelines loop": (lifelines, 1),
    "plain vmap, no two-sample test": (plain_vmap, 1),
    "oslrjax, Weibull": (oslrjax_weibull("weibull", 100_000), 1),
    "oslrjax, a user's (t / scale) ** shape": (oslrjax_weibull("own", 100_000), 1),
    "R loop, 10 times the patients": (survreg, 10),
    "oslrjax, Weibull, 10 times the patients": (oslrjax_weibull("weibull", 100_000), 10),
}


def peak_megabytes():
    peaks = (
        resource.getrusage(who).ru_maxrss
        for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)
    )
    return max(peaks) / (1e6 if sys.platform == "darwin" else 1e3)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--case", choices=CASES, help="run one row and print JSON")
    options = parser.parse_args()
    if options.case:
        measure, scale = CASES[options.case]
        print(json.dumps([*measure(scale, options.device), peak_megabytes()]))
        return
    rows, peers = [], {}
    for name, (_, scale) in CASES.items():
        command = [sys.executable, __file__, "--device", options.device, "--case", name]
        wall, cpu, compiling, memory = json.loads(subprocess.check_output(command))
        speed = peers.setdefault(scale, wall) / wall
        times = [f"{1e6 * wall:,.1f}", f"{1e6 * cpu:,.1f}", f"{speed:.3g}", f"{compiling:.1f}"]
        rows.append([name, *times, f"{memory:.0f}"])
    print_table(["", "wall µs", "CPU µs", "times R's speed", "compile s", "peak MB"], rows)


if __name__ == "__main__":
    main()
