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

WEIBULL, EXPONENTIAL = oj.families.weibull, oj.families.exponential
CRITICAL_Z = 1.96
paper_test = functools.partial(oj.oslr_test, method="asymptotic")


def censor(death, follow_up):
    return np.minimum(death, follow_up), death <= follow_up


def format_tails(claims_benefit, claims_harm):
    return f"{100 * np.mean(claims_benefit):.1f} / {100 * np.mean(claims_harm):.1f}"


def format_rejections(z_scores):
    z_scores = np.array(z_scores)
    return format_tails(z_scores < -CRITICAL_Z, z_scores > CRITICAL_Z)


def effects(scale):
    """Differences in survival and in the restricted mean, averaged over several milestones."""
    random, table = np.random.default_rng(1), []
    for n_trial, n_control, shape, is_censored in [
        (20, None, 1.0, False),
        (20, None, 1.6, True),
        (15, 100, 1.0, True),
        (30, 60, 0.8, True),
        (60, 200, 1.0, True),
    ]:
        truth, too_high, too_low = WEIBULL.at(shape=shape, scale=10), [], []
        for _ in range(round(2000 * scale)):
            reference = truth
            if n_control:
                reference = oj.fit(WEIBULL, *censor(10 * random.weibull(shape, n_control), 30))
            follow_up = np.append(30, random.uniform(4, 24, n_trial - 1)) if is_censored else 30
            result = paper_test(reference, *censor(10 * random.weibull(shape, n_trial), follow_up))
            milestones = truth.quantile(random.uniform([0.2, 0.35], [0.35, 0.6]))
            # Survival and the restricted mean take turns in these rows.
            differences = result.effects(milestones).iloc[:4]
            too_high.append(differences["difference_low"] > 0)
            too_low.append(differences["difference_high"] < 0)
        too_high, too_low = np.array(too_high), np.array(too_low)
        survival = format_tails(too_high[:, 0::2], too_low[:, 0::2])
        mean = format_tails(too_high[:, 1::2], too_low[:, 1::2])
        censoring = "yes" if is_censored else "no"
        table.append([n_trial, n_control or "known", shape, censoring, survival, mean])
    print_table(["patients", "controls", "shape", "censoring", "survival", "mean"], table)


def studies(scale):
    """The paper's test of 150 patients against a fit with `study=`."""
    random, table = np.random.default_rng(2), []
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
        study, z_scores = np.arange(count * size) % count, []
        for _ in range(round(4000 * scale)):
            # The last mean is the trial's.
            means = 10 * np.exp(random.normal(0, sd, count + 1))
            fit_options, trial_data = {}, None
            if covariates:
                blur = 0.0 if covariates == "constant" else 0.02 * count
                data = {"year": study + random.normal(0, blur, len(study)), "region": study % 2}
                fit_options = {"covariates": {"ph": "year + region"}, "data": data}
                trial_data = {"year": np.full(150, count - 1), "region": np.zeros(150)}
            controls = censor(random.exponential(means[study]), 12)
            fit = oj.fit(EXPONENTIAL, *controls, study=study, **fit_options)
            trial = censor(random.exponential(means[-1], 150), 12)
            z_scores.append(paper_test(fit, *trial, data=trial_data).statistic)
        table.append([count, size, sd, covariates or "none", format_rejections(z_scores)])
    print_table(["studies", "patients in each", "SD", "study covariates", "type I error"], table)


def bootstrap(scale):
    """An exponential is fitted to Weibull controls, who are followed longer than the trial."""
    random, table = np.random.default_rng(3), []
    for n_control, n_trial, shape, ratio in [(200, 100, 2.5, 1.8), (150, 60, 0.6, 0.6)]:
        # The interval misses the true ratio exactly if the test of that ratio rejects.
        options = {"method": "bootstrap", "resamples": 199, "null_ratio": ratio}
        pvalues = np.zeros(round(1000 * scale))
        for run in range(len(pvalues)):
            fit = oj.fit(EXPONENTIAL, *censor(12 * random.weibull(shape, n_control), 30))
            death = 12 * random.weibull(shape, n_trial) / ratio ** (1 / shape)
            trial = censor(death, random.uniform(6, 14, n_trial))
            pvalues[run] = paper_test(fit, *trial, alternative="less", seed=run, **options).pvalue
        misses = format_tails(pvalues <= 0.025, pvalues > 0.975)
        table.append([n_control, n_trial, shape, ratio, misses])
    print_table(["controls", "patients", "true shape", "true ratio", "misses"], table)


def median(scale):
    """A Kaplan-Meier median of 100 controls, of which only the events are given."""
    random, table, mean = np.random.default_rng(4), [], 12 / math.log(2)
    for n_trial, last_month in [(40, 36), (100, 36), (40, 60), (40, 26)]:
        z_scores = []
        for _ in range(round(10_000 * scale)):
            death = random.exponential(mean, 100)
            time, event = censor(death, last_month - random.uniform(0, 12, 100))
            event_times = np.sort(time[event])
            survival = np.cumprod(1 - 1 / (time >= event_times[:, None]).sum(axis=1))
            if survival[-1] > 0.5:
                continue  # no median is reached, so none would be published
            published = oj.published_summary(
                median=event_times[survival <= 0.5][0], events=len(event_times), shape=1
            )
            trial = censor(random.exponential(mean, n_trial), 18 - random.uniform(0, 12, n_trial))
            z_scores.append(paper_test(published, *trial).statistic)
        table.append([n_trial, last_month, format_rejections(z_scores)])
    print_table(["patients", "controls seen until month", "type I error"], table)


def periods(scale):
    """With a constant ratio of 0.7: each period's interval, and the 5% test of one ratio."""
    random, table, ratio = np.random.default_rng(5), [], 0.7
    for n_control, n_trial in [(100, 50), (300, 200)]:
        too_low, too_high, rejected = [], [], []
        for _ in range(round(2000 * scale)):
            fit = oj.fit(WEIBULL, *censor(10 * random.weibull(1.2, n_control), 30))
            death = 10 * random.weibull(1.2, n_trial) / ratio ** (1 / 1.2)
            result = paper_test(fit, *censor(death, random.uniform(12, 24, n_trial)))
            by_period = result.by_period([5, 11])
            too_low.append(by_period["high"] < ratio)
            too_high.append(by_period["low"] > ratio)
            rejected.append(by_period["constant_pvalue"][0] <= 0.05)
        misses = format_tails(too_low, too_high)
        table.append([n_control, n_trial, misses, f"{100 * np.mean(rejected):.1f}"])
    print_table(["controls", "patients", "misses", "test of one ratio"], table)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (effects, studies, bootstrap, median, periods)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--scale", type=float, default=1.0, help="A factor on the numbers of runs.")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", oj.OslrWarning)
    for name in arguments.parts:
        parts[name](arguments.scale)
