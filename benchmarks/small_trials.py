"""Levels with few events and with references from print, and a small two-stage design.

python benchmarks/small_trials.py [grid] [settings] [printed] [design] [--runs N]
"""

import functools
import itertools
import math

import numpy as np
from common import percent, print_table, run_parts
from scipy.optimize import brentq

import oslrjax as oj

F, Z = oj.families, 1.959964
# OneArm2stage's first example, with a 3-year survival of 0.72.
RATE = -math.log(0.72) / 3
ONE_ARM = {"hazard_ratio": 0.459, "accrual_rate": 20, "follow_up": 3, "alpha": 0.05}


def tails(scenarios, procedures, runs):
    """By scenario, procedure and side."""
    found = oj.simulate(scenarios, runs=runs, procedures=procedures)
    sides = [found.rates(alternative=side)["rate"] for side in ("less", "greater")]
    return np.transpose(sides).reshape(len(scenarios), len(procedures), 2)


def grid(runs):
    def scenario(censored, events, n_control):
        half = brentq(lambda x: (math.exp(-x) - math.exp(-2 * x)) / x - censored, 1e-3, 9)
        sizes = {"n_trial": round(events / (1 - censored)), "n_control": n_control}
        return oj.Scenario(
            control=F.weibull.at(shape=1, scale=1), accrual=half, follow_up=half, **sizes
        )

    def row(n_control):
        procedures = {"default": {}, "counts": {"method": "calibrated", "reference": "saved"}}
        if n_control:
            procedures |= {
                "rows": "calibrated",
                "steps": {"method": "calibrated", "reference": "nelson_aalen"},
            }
        cases = itertools.product((0.2, 0.5, 0.7, 0.9), (10, 16, 40))
        rates = tails([scenario(*own, n_control) for own in cases], procedures, runs)
        ranges = zip(rates.min(axis=(0, 2)), rates.max(axis=(0, 2)), strict=True)
        cells = [f"{100 * low:.2f} to {100 * high:.2f}" for low, high in ranges]
        return [n_control or "a known curve", *cells, *[""] * (4 - len(cells))]

    header = ["controls", "the paper's test", "calibrated, no rows", "calibrated, with rows"]
    print_table([*header, "calibrated, Nelson-Aalen"], map(row, (None, 50, 200, 1000)))


def settings(runs):
    def row(survival, years, n_trial, accrual, follow_up):
        curve = F.exponential.at(rate=-math.log(survival) / years)
        scenario = oj.Scenario(control=curve, n_trial=n_trial, accrual=accrual, follow_up=follow_up)
        plan = oj.power(scenario, w="uncorrelated")
        procedures = {"default": {}, "w": {"w": plan.w}, "root": "signed_root", "r": "calibrated"}
        cells = [percent(*own) for own in tails([scenario], procedures, runs)[0]]
        setting = f"{n_trial}, {survival} at {years}, {accrual} + {follow_up}"
        return [setting, f"{plan.events:.1f}", cells[0], f"{cells[1]} (w = {plan.w})", *cells[2:]]

    header = ["patients, survival, accrual + follow-up", "events", "default", "uncorrelated w"]
    cases = [
        (0.72, 3, 45, 2.25, 3),
        (0.9, 1, 60, 2, 1),
        *((0.9, 1, n, 0, 1) for n in (100, 105, 110)),
    ]
    print_table([*header, "signed root", "calibrated"], (row(*own) for own in cases))


def seen_at(calendar, entry, time):
    followed = calendar - entry
    return np.minimum(time, followed)[followed > 0], (time <= followed)[followed > 0]


def from_print(generator):
    """Z for 40 patients against what a paper would print of 100 controls, with a median of 12."""

    def cohort(n, calendar):
        male = generator.random(n) < 0.5
        return *seen_at(
            calendar, generator.uniform(0, 12, n), generator.exponential(12 / math.log(2), n)
        ), male

    (time, event, male), (*trial, trial_male) = cohort(100, 36), cohort(40, 18)
    steps = np.sort(time[event])
    at_risk = (time >= steps[:, None]).sum(axis=1)
    survival = np.cumprod(1 - 1 / at_risk).clip(min=1e-300)
    se = np.sqrt(np.cumsum(1 / at_risk / np.maximum(at_risk - 1, 1e-9)))
    lower, upper = (survival ** np.exp(side * Z * se / np.log(survival)) for side in (-1, 1))
    low, median, high = (steps[x <= 0.5].min(initial=np.inf) for x in (lower, survival, upper))
    months, counts = np.array([6, 12, 18]), {"events": int(event.sum()), "n": 100}
    k = np.searchsorted(steps, months, "right") - 1
    by_sex = [(event[own].sum(), time[own].sum()) for own in (~male, male)]
    (a, b), rates = (1 / d for d, _ in by_sex), [d / t for d, t in by_sex]
    model = {"rate": rates[0], "ph:male": math.log(rates[1] / rates[0])}, [[a, -a], [-a, a + b]]
    summary, data = functools.partial(oj.published_summary, shape=1), {"male": trial_male}
    references = {
        "the median, taken as known": F.exponential.at(rate=math.log(2) / median),
        "the median, the events and n": summary(median=median, **counts),
        "the median and its interval": summary(median=median, interval=(low, high)),
        "the 12-month rate and its interval": summary(
            milestone=12, survival=survival[k[1]], interval=(lower[k[1]], upper[k[1]])
        ),
        "rates with limits at 6, 12 and 18 months": oj.published_curve(
            months, survival[k], lower=lower[k], upper=upper[k], steps=False
        ),
        "a regression model": oj.published(
            F.exponential, *model, cov_scale="log", covariates={"ph": "male"}, data=data
        ),
    }
    return {
        name: [
            oj.oslr_test(own, *trial, method=x, data=data if "model" in name else None).statistic
            for x in ("asymptotic", "calibrated")
        ]
        for name, own in references.items()
    }


def printed(runs):
    generator = np.random.default_rng(0)
    found = [from_print(generator) for _ in range(runs)]

    def row(name):
        z = np.array([own[name] for own in found])
        return [name, *map(percent, np.mean(z < -Z, axis=0), np.mean(z > Z, axis=0))]

    print_table(["the paper gives", "the paper's test", "calibrated"], map(row, found[0]))


def design(runs):
    curve, generator = F.exponential.at(rate=RATE), np.random.default_rng(0)
    plans = {
        name: oj.two_stage(curve, criterion=name, w=0.5, **ONE_ARM)
        for name in ("optimal", "minimax")
    }

    def row(name):
        null, effect = plans[name].simulate(runs=1_000_000).itertuples()
        found = (
            f"{null.mean_n:.1f} {plans[name].interim_time:.2f} {null.rate:.4f} {effect.rate:.4f}"
        )
        return [name, plans[name].n_trial, *found.split()]

    def pvalue_at_the_truth(ratio, plan=plans["optimal"]):
        trial = (
            generator.uniform(0, plan.accrual, plan.n_trial),
            generator.exponential(1 / RATE / ratio, plan.n_trial),
        )
        look = plan.interim(curve, *seen_at(plan.interim_time, *trial))
        if look.decision == "continue":
            look = plan.final(curve, *seen_at(plan.accrual + plan.follow_up, *trial), interim=look)
        with np.errstate(all="ignore"):
            return look._pvalue_at(math.log(ratio))

    def misses(ratio):
        p = np.array([pvalue_at_the_truth(ratio) for _ in range(runs)])
        return [ratio, *(percent(np.mean(x)) for x in (p < 0.05, p > 0.95, p < 0.5))]

    print_table(["design", "patients", "mean", "look", "level", "power"], map(row, plans))
    header = ["true ratio", "interval too low, %", "too high, %", "estimate too low, %"]
    print_table(header, map(misses, (1, 0.7, 0.459)))


if __name__ == "__main__":
    run_parts(__doc__, {grid: 100_000, settings: 400_000, printed: 10_000, design: 10_000})
