"""How often each tail of an interval misses, in the cases that large-sample theory gets wrong.

    python benchmarks/tails.py [effects] [studies] [bootstrap] [median] [periods] [--scale X]

Each figure is a percentage at a nominal 2.5: the runs that claim a benefit that is not there, and
those that claim harm. All data are simulated.
"""

import argparse
import functools
import math
import warnings

import numpy as np
from common import print_table

import oslrjax as oj

F = oj.families
paper_test = functools.partial(oj.oslr_test, method="asymptotic")


def seen(death, followed):
    return np.minimum(death, followed), death <= followed


def tails(benefit, harm):
    return f"{100 * np.mean(benefit):.1f} / {100 * np.mean(harm):.1f}"


def effects(scale):
    """Differences in survival and in the restricted mean, averaged over several milestones."""
    random, rows = np.random.default_rng(1), []
    for n, controls, shape, censored in [
        (20, None, 1.0, False),
        (20, None, 1.6, True),
        (15, 100, 1.0, True),
        (30, 60, 0.8, True),
        (60, 200, 1.0, True),
    ]:
        truth, found = F.weibull.at(shape=shape, scale=10), []
        for _ in range(round(2000 * scale)):
            reference = truth
            if controls:
                reference = oj.fit(F.weibull, *seen(10 * random.weibull(shape, controls), 30))
            followed = np.append(30, random.uniform(4, 24, n - 1)) if censored else 30
            result = paper_test(reference, *seen(10 * random.weibull(shape, n), followed))
            at = truth.quantile(random.uniform([0.2, 0.35], [0.35, 0.6]))
            table = result.effects(at).iloc[:4]
            found.append([table["difference_low"] > 0, table["difference_high"] < 0])
        survival, mean = (np.array(found)[:, :, k::2].transpose(1, 0, 2) for k in (0, 1))
        cohorts = n, controls or "known", shape, "yes" if censored else "no"
        rows.append([*cohorts, tails(*survival), tails(*mean)])
    print_table(["patients", "controls", "shape", "censoring", "survival", "mean"], rows)


def studies(scale):
    """The default test of 150 patients against a fit with `study=`."""
    random, rows = np.random.default_rng(2), []
    for count, size, sd, covariates in [
        (80, 8, 0.0, None),
        (80, 8, 0.3, None),
        (200, 3, 0.2, None),
        (40, 10, 0.15, None),
        (20, 15, 0.3, None),
        (6, 150, 0.3, "constant"),
        (10, 100, 0.3, "constant"),
        (8, 100, 0.3, "nearly constant"),
        (40, 10, 0.3, "constant"),
    ]:
        study, z = np.arange(count * size) % count, []
        for _ in range(round(4000 * scale)):
            means = 10 * np.exp(random.normal(0, sd, count + 1))
            fitted, tested = {}, {}
            if covariates:
                blur = 0.02 * count * (covariates != "constant")
                old = {"year": study + random.normal(0, blur, len(study)), "region": study % 2}
                fitted = {"covariates": {"ph": "year + region"}, "data": old}
                tested = {"data": {"year": np.full(150, count - 1), "region": np.zeros(150)}}
            controls = seen(random.exponential(means[study]), 12)
            fit = oj.fit(F.exponential, *controls, study=study, **fitted)
            z.append(paper_test(fit, *seen(random.exponential(means[-1], 150), 12), **tested))
        z = np.array([result.statistic for result in z])
        rows.append([count, size, sd, covariates or "none", tails(z < -1.96, z > 1.96)])
    print_table(["studies", "patients in each", "SD", "study covariates", "level"], rows)


def bootstrap(scale):
    """An exponential is fitted to Weibull controls, who are followed longer than the trial."""
    random, rows = np.random.default_rng(3), []
    for controls, n, shape, ratio in [(200, 100, 2.5, 1.8), (150, 60, 0.6, 0.6)]:
        found = []
        for _ in range(round(1000 * scale)):
            fit = oj.fit(F.exponential, *seen(12 * random.weibull(shape, controls), 30))
            death = 12 * random.weibull(shape, n) / ratio ** (1 / shape)
            trial = seen(death, random.uniform(6, 14, n))
            # The interval misses the true ratio exactly if the test of that ratio rejects.
            options = {"method": "bootstrap", "resamples": 199, "null_ratio": ratio}
            p = paper_test(fit, *trial, alternative="less", seed=len(found), **options).pvalue
            found.append([p <= 0.025, p > 0.975])
        rows.append([controls, n, shape, ratio, tails(*np.transpose(found))])
    print_table(["controls", "patients", "true shape", "true ratio", "misses"], rows)


def median(scale):
    """A Kaplan-Meier median of 100 controls, of which only the events are given."""
    random, rows, mean = np.random.default_rng(4), [], 12 / math.log(2)
    for n, calendar in [(40, 36), (100, 36), (40, 60), (40, 26)]:
        z = []
        for _ in range(round(10_000 * scale)):
            time, event = seen(random.exponential(mean, 100), calendar - random.uniform(0, 12, 100))
            steps = np.sort(time[event])
            survival = np.cumprod(1 - 1 / (time >= steps[:, None]).sum(axis=1))
            if survival[-1] <= 0.5:
                own = oj.published_summary(
                    median=steps[survival <= 0.5][0], events=len(steps), shape=1
                )
                trial = seen(random.exponential(mean, n), 18 - random.uniform(0, 12, n))
                z.append(paper_test(own, *trial).statistic)
        rows.append([n, calendar, tails(np.array(z) < -1.96, np.array(z) > 1.96)])
    print_table(["patients", "controls seen until month", "level"], rows)


def periods(scale):
    """With a constant ratio of 0.7: each period's interval, and the 5% test of one ratio."""
    random, rows = np.random.default_rng(5), []
    for controls, n in [(100, 50), (300, 200)]:
        found, rejected = [], []
        for _ in range(round(2000 * scale)):
            fit = oj.fit(F.weibull, *seen(10 * random.weibull(1.2, controls), 30))
            death = 10 * random.weibull(1.2, n) / 0.7 ** (1 / 1.2)
            table = paper_test(fit, *seen(death, random.uniform(12, 24, n))).by_period([5, 11])
            found.append([table["high"] < 0.7, table["low"] > 0.7])
            rejected.append(table["constant_pvalue"][0] <= 0.05)
        misses = tails(*np.transpose(found, (1, 0, 2)))
        rows.append([controls, n, misses, f"{100 * np.mean(rejected):.1f}"])
    print_table(["controls", "patients", "misses", "test of one ratio"], rows)


if __name__ == "__main__":
    parts = {own.__name__: own for own in (effects, studies, bootstrap, median, periods)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--scale", type=float, default=1.0, help="A factor on the numbers of runs.")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", oj.OslrWarning)
    for name in arguments.parts:
        parts[name](arguments.scale)
