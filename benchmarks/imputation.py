"""The level and the bias of the pooled tests when covariates are missing, and the time it takes.

    python benchmarks/imputation.py [--runs 1000] [--only WORD ...] [--scale 1] [--product]

The data are simulated, and docs/validation.md has the results. Each trial is also tested without
its gaps, so the bias is that of a paired difference. To save time, the fits and tests are written
out in NumPy here. With --product they are oslrjax's own default and Cox tests instead.
"""

import argparse
import time as clock
import warnings
import zlib
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit, log_ndtr, ndtr, stdtr

import oslrjax as oj
from oslrjax._imputation.rubin import pool_estimates

CONFIRMED = ["covariate_range", "covariate_code"]


def shifted(random, in_trial):
    return random.normal(0.5 * in_trial)


def narrow(random, in_trial):
    return np.where(in_trial, random.uniform(-1, 1, len(in_trial)), random.normal(0 * in_trial))


def skewed(random, in_trial):
    return np.exp(shifted(random, in_trial) - 1)


def counts(random, in_trial):
    return 1.0 + random.negative_binomial(1, np.where(in_trial, 0.35, 0.2))


def binary(random, in_trial):
    return 1.0 * (shifted(random, in_trial) > 0.25)


def stages(random, in_trial):
    return 1.0 * np.digitize(shifted(random, in_trial), [-0.3, 0.8])


def by_outcome(after_event, after_censoring):
    return lambda rows: np.where(rows["event"], after_event, after_censoring)


MOSTLY_THE_LIVING = by_outcome(0.15, 0.45)


@dataclass(frozen=True)
class Case:
    """A trial with the covariates x and z. By default x is normal, with a linear effect."""

    name: str
    formula: str = "x"
    columns: Callable = lambda x, z: [x]
    log_hazard: Callable = lambda x, z: 0.7 * x
    draw_x: Callable = shifted
    correlation: float = 0.3
    chance_missing: Callable = MOSTLY_THE_LIVING
    gaps_in: tuple[str, ...] = ("controls", "trial")
    incomplete: tuple[str, ...] = ("x",)
    sizes: tuple[int, int] = (200, 80)
    # "entry", "dropout", "ties", "studies", "accelerated", "weights", "saved" or "benefit".
    feature: str = ""


CONTROLS = {"gaps_in": ("controls",)}
AT_RANDOM = {"chance_missing": by_outcome(0.4, 0.4)}
WITH_Z = {
    "formula": "x + z",
    "columns": lambda x, z: [x, z],
    "log_hazard": lambda x, z: 0.7 * x + 0.3 * z,
}
CURVED = {
    "formula": "x + I(x**2) + z",
    "columns": lambda x, z: [x, x**2, z],
    "log_hazard": lambda x, z: 0.3 * x**2 + 0.3 * z,
}
CASES = [
    Case("linear, gaps in dead controls", chance_missing=by_outcome(0.45, 0.15), **CONTROLS),
    Case("linear, gaps in living controls", **CONTROLS),
    Case("linear, gaps in the dead of both", chance_missing=by_outcome(0.45, 0.15)),
    Case("curved, narrow trial", draw_x=narrow, sizes=(500, 150), **CURVED, **AT_RANDOM),
    Case("curved, shifted trial", **CURVED),
    Case("linear, narrow trial", draw_x=narrow, **WITH_Z, **AT_RANDOM),
    Case(
        "interaction, both incomplete",
        formula="x * z",
        columns=lambda x, z: [x, z, x * z],
        log_hazard=lambda x, z: 0.4 * x + 0.3 * z + 0.4 * x * z,
        incomplete=("x", "z"),
    ),
    Case("skewed", draw_x=skewed, chance_missing=by_outcome(0.45, 0.15)),
    Case(
        "counts, by their log",
        formula="log(x) + z",
        columns=lambda x, z: [np.log(x), z],
        log_hazard=lambda x, z: 0.7 * np.log(x) - 0.7 + 0.3 * z,
        draw_x=counts,
    ),
    Case("binary", draw_x=binary, log_hazard=lambda x, z: 1.4 * x - 0.7),
    Case(
        "factor",
        formula="factor(x) + z",
        columns=lambda x, z: [x == 1, x == 2, z],
        log_hazard=lambda x, z: 1.2 * (x == 2) - 0.3 * (x == 1) + 0.3 * z,
        draw_x=stages,
    ),
    Case(
        "gaps that depend on a correlate",
        correlation=0.7,
        chance_missing=lambda rows: expit(1.2 * rows["z"] - 0.8),
        **WITH_Z,
    ),
    Case("auxiliary column", formula="x + z", correlation=0.9, **AT_RANDOM),
    Case("small trial, 60% missing", sizes=(100, 30), chance_missing=by_outcome(0.6, 0.6)),
    Case("delayed entry", feature="entry"),
    Case("drop-out that depends on x", feature="dropout", **AT_RANDOM),
    Case("coarse times", feature="ties"),
    Case("studies", feature="studies"),
    Case("accelerated time, log-normal", feature="accelerated"),
    Case(
        "weights only, unknown curve",
        feature="weights",
        log_hazard=lambda x, z: 0.5 * x + 0.3 * x**2,
    ),
    Case("saved fit", feature="saved", gaps_in=("trial",), **CURVED, **AT_RANDOM),
    Case("late benefit that depends on x", feature="benefit", **AT_RANDOM),
]


def simulate(case, scale, random):
    """The trial's rows and then the controls', complete."""
    controls, trial = (round(scale * size) for size in case.sizes)
    # Three times as many, as some do not live to enter.
    in_trial = np.repeat([True, False], [3 * trial, 3 * controls])
    n, study = len(in_trial), np.arange(len(in_trial)) % 4
    x = case.draw_x(random, in_trial)
    if case.feature == "studies":
        x += np.where(in_trial, 0, 0.6 * (study - 1.5))
    z = case.correlation * (x - x.mean()) / x.std()
    z += np.sqrt(1 - case.correlation**2) * random.normal(size=n)
    death = random.exponential(2 * np.exp(-case.log_hazard(x, z)))
    end, entry = random.uniform(1, 3, n), np.zeros(n)
    match case.feature:
        case "accelerated":
            death = np.exp(0.5 - 0.7 * x + 0.8 * random.normal(size=n))
        case "entry":
            entry = np.where(in_trial, 0, random.uniform(0, 1, n))
        case "dropout":
            end = np.minimum(3, random.exponential(3 * np.exp(-0.7 * x)))
        case "ties":
            death, end = np.ceil(death), np.ceil(end)
        case "benefit":
            later = 0.5 + (death - 0.5) * np.exp(0.5 + 0.4 * x)
            death = np.where(in_trial & (death > 0.5), later, death)
    rows = {"time": np.minimum(death, end), "event": death <= end, "entry": entry}
    rows |= {"x": x, "z": z, "study": study, "in_trial": in_trial}
    entered = [np.flatnonzero((death > entry) & side) for side in (in_trial, ~in_trial)]
    kept = np.append(entered[0][:trial], entered[1][:controls])
    return {name: values[kept] for name, values in rows.items()}


def maximise(derivatives, start):
    """The estimate and the information, by Newton's method with short steps."""
    for _ in range(100):
        score, information = derivatives(start)
        step = np.linalg.solve(information, score)
        start = start + step / max(1, abs(step).max())
        if abs(step).max() < 1e-4:
            return start, information
    raise RuntimeError("A fit did not converge.")


def cox_test(rows, columns):
    """The trial's log hazard ratio and its variance, by Wald's test."""
    x = np.column_stack([rows["in_trial"], columns]).astype(float)
    times, events = rows["time"][rows["event"], None], x[rows["event"]]
    at_risk = 1.0 * ((rows["entry"] < times) & (times <= rows["time"]))

    def derivatives(beta):
        risks = np.exp(x @ beta)
        totals = at_risk @ risks
        means, expected = (
            at_risk @ (risks[:, None] * x) / totals[:, None],
            risks * (1 / totals @ at_risk),
        )
        return (events - means).sum(axis=0), x.T * expected @ x - means.T @ means

    beta, information = maximise(derivatives, np.zeros(x.shape[1]))
    return beta[0], np.linalg.inv(information)[0, 0]


def exponential_reference(rows, x):
    """The trial's expected events, and the variance of that."""
    trial, exposure = rows["in_trial"], rows["time"] - rows["entry"]

    def derivatives(theta):
        expected = np.where(trial, 0, exposure * np.exp(x @ theta))
        return (rows["event"] * ~trial - expected) @ x, x.T * expected @ x

    theta, information = maximise(derivatives, np.append(-0.7, np.zeros(x.shape[1] - 1)))
    expected = np.where(trial, exposure * np.exp(x @ theta), 0)
    return expected.sum(), expected @ x @ np.linalg.solve(information, expected @ x)


def log_normal_reference(rows, x):
    """In Olsen's parameters, in which the likelihood is concave."""
    trial, event = rows["in_trial"], rows["event"]
    x = np.column_stack([np.log(rows["time"]), x])

    def hazard(u):
        return np.exp(-(u**2) / 2 - log_ndtr(-u)) / np.sqrt(2 * np.pi)

    def derivatives(theta):
        u, deaths = x @ theta, np.sum(event & ~trial)
        score = -(np.where(event, u, hazard(u)) * ~trial) @ x
        information = x.T * (np.where(event, 1, hazard(u) * (hazard(u) - u)) * ~trial) @ x
        score[0] += deaths / theta[0]
        information[0, 0] += deaths / theta[0] ** 2
        return score, information

    theta, information = maximise(derivatives, np.append(1.0, np.zeros(x.shape[1] - 1)))
    gradient = hazard(x[trial] @ theta) @ x[trial]
    return -log_ndtr(-x[trial] @ theta).sum(), gradient @ np.linalg.solve(information, gradient)


def weighted_test(rows, x):
    """The crude rates' log ratio, with the controls weighted to the trial's means."""
    trial, event, time = rows["in_trial"], rows["event"], rows["time"]
    x = x[:, 1:] - x[trial, 1:].mean(axis=0)

    def derivatives(tilt):
        weights = np.exp(x @ tilt) * ~trial
        return -weights @ x, x.T * weights @ x

    weights = np.exp(x @ maximise(derivatives, np.zeros(x.shape[1]))[0]) * ~trial
    weights /= weights.sum()
    log_rates, influences = [], []
    for share in (trial / trial.sum(), weights):
        log_rates.append(np.log(share @ event / (share @ time)))
        influences.append(event / (share @ event) - time / (share @ time))
    slopes = np.linalg.solve(x.T * weights @ x, x.T * weights @ influences[1])
    each = trial / trial.sum() * (influences[0] - x @ slopes) - weights * (
        influences[1] - x @ slopes
    )
    return log_rates[0] - log_rates[1], each @ each


def test_in_numpy(case, rows):
    """For the signed root and for Cox's test, the log hazard ratio and its variance."""
    columns = np.column_stack(case.columns(rows["x"], rows["z"]))
    # A short step is then short for a patient with an extreme value too.
    columns = columns / np.abs(columns).max(axis=0)
    x = np.column_stack([np.ones(len(columns)), columns])
    if case.feature == "weights":
        return [weighted_test(rows, x), (np.nan, np.nan)]
    reference = log_normal_reference if case.feature == "accelerated" else exponential_reference
    (e, variance), o = reference(rows, x), rows["event"][rows["in_trial"]].sum()
    m = e**2 / variance
    deviance = 2 * (o * np.log(o / e) - (o + m) * np.log((o + m) / (e + m)))
    signed_root = np.log(o / e), np.log(o / e) ** 2 / deviance if deviance > 1e-9 else 1 / o + 1 / m
    is_quick = len(x) < 2000 and case.feature not in ("saved", "accelerated")
    return [signed_root, cox_test(rows, columns) if is_quick else (np.nan, np.nan)]


def test_in_oslrjax(case, controls, trial):
    covariates = {"ph": "x" if case.name == "auxiliary column" else case.formula}
    entry = controls.entry if case.feature == "entry" else None
    family = oj.families.exponential
    fit = oj.fit(
        family,
        controls.time,
        controls.event,
        entry=entry,
        covariates=covariates,
        data=controls,
        confirm=CONFIRMED,
    )
    options = {"data": trial, "alternative": "less", "confirm": CONFIRMED}
    return oj.oslr_test(fit, trial.time, trial.event, **options)


def one_run(case, options, random):
    """By test: the log ratio and one-sided p-value without gaps, of complete cases, and pooled."""
    whole = simulate(case, options.scale, random)
    trial = whole["in_trial"]
    chance = case.chance_missing(whole) * np.where(
        trial, "trial" in case.gaps_in, "controls" in case.gaps_in
    )
    rows = whole | {
        name: np.where(random.random(len(trial)) < chance, np.nan, whole[name])
        for name in case.incomplete
    }
    frame = pd.DataFrame(rows)
    sets = oj.impute(
        case.formula,
        controls=None if case.feature == "saved" else frame[~trial],
        trial=frame[trial],
        entry="entry",
        study="study" if case.feature == "studies" else None,
        m=options.m,
        confirm=CONFIRMED,
        seed=int(random.integers(2**31)),
    )
    if options.product:
        plain = test_in_oslrjax(case, *(pd.DataFrame(whole)[side] for side in (~trial, trial)))
        pooled = sets.pool(lambda controls, trial: test_in_oslrjax(case, controls, trial))
        results = [plain, pooled.complete_case, pooled]
        return [
            [(np.log(x.hazard_ratio), x.pvalue) if x else (np.nan, np.nan) for x in each]
            for each in (results, [x and x.cox for x in results])
        ]
    is_complete = ~np.isnan(rows["x"] + rows["z"])
    complete_cases = {name: values[is_complete] for name, values in rows.items()}
    # The values that the sets' frames would hold, without the time that building those takes.
    completed = [
        rows | {name: np.append(rows[name][at], rows[name][len(at) :]) for name, at in x.items()}
        for x in sets._donors
    ]
    by_test = np.swapaxes(
        [test_in_numpy(case, x) for x in (whole, complete_cases, *completed)], 0, 1
    )
    results = []
    for tests in by_test:
        rules = pool_estimates(*tests[2:].T)
        plain = [(q, ndtr(q / np.sqrt(variance))) for q, variance in tests[:2]]
        results.append([*plain, (rules.mean, stdtr(rules.df, rules.mean / rules.se))])
    return results


def try_run(case, options, number):
    """None if the imputation is refused or a fit fails."""
    random = np.random.default_rng([options.seed, zlib.crc32(case.name.encode()), number])
    try:
        with warnings.catch_warnings(action="ignore"):
            return one_run(case, options, random)
    except (oj.InputError, RuntimeError, np.linalg.LinAlgError):
        return None


def summarise(name, runs):
    cells = [name, f"{len(runs)}"]
    for log_ratios, pvalues in np.transpose(runs, (1, 3, 2, 0)):
        was_tested = np.isfinite(log_ratios[2])
        bias, pvalues = (log_ratios[2] - log_ratios[0])[was_tested], pvalues[:, was_tested]
        if not was_tested.any():
            continue
        levels = [
            f"{100 * np.mean(p < 0.025):.1f}, {100 * np.mean(p > 0.975):.1f}" for p in pvalues
        ]
        cells += [*levels, f"{bias.mean():+.3f} ± {bias.std() / np.sqrt(len(bias)):.3f}"]
    return " | ".join(cells)


def seconds():
    """For 20 sets of 1,500 rows, in which each of seven covariates lacks a fifth of its values."""
    random = np.random.default_rng(0)
    x = random.normal(size=(1500, 7)) + random.normal(size=(1500, 1))
    frame = pd.DataFrame(x, columns=list("abcdefg"))
    frame = frame.assign(d=np.exp(x[:, 3]), e=1.0 * (x[:, 4] > 0))
    frame = frame.assign(f=pd.qcut(x[:, 5], 3), g=pd.qcut(x[:, 6], 4))
    frame = frame.mask(random.random(x.shape) < 0.2).assign(
        time=random.exponential(np.exp(-x[:, 0] / 2)), event=random.random(1500) < 0.7
    )
    start, formula = clock.process_time(), "a + b + c + log(d) + e + f + g"
    list(oj.impute(formula, controls=frame[:1250], trial=frame[1250:], seed=1))
    return clock.process_time() - start


def parser():
    flags = argparse.ArgumentParser(description=__doc__)
    flags.add_argument("--runs", type=int, default=1000)
    flags.add_argument("--only", nargs="*", default=[""], help="words in the cases' names")
    flags.add_argument("--m", type=int, default=5, help="the number of imputations")
    flags.add_argument("--scale", type=float, default=1, help="a factor on the cohorts' sizes")
    flags.add_argument("--seed", type=int, default=0)
    flags.add_argument("--product", action="store_true")
    return flags


if __name__ == "__main__":
    options = parser().parse_args()
    print(f"20 imputations of 1,500 rows with seven covariates: {seconds():.1f} s of CPU time")
    print(
        "The levels for benefit and harm without gaps, with rows dropped and pooled, and the bias"
    )
    print("of the pooled log ratio; first for the one-sample test, and then for Cox's.")
    under_null = []
    for case in CASES:
        if not any(word in case.name for word in options.only):
            continue
        if options.product and case.feature in ("accelerated", "weights", "saved"):
            continue
        runs = list(filter(None, (try_run(case, options, run) for run in range(options.runs))))
        under_null += runs if case.feature != "benefit" else []
        print(summarise(case.name, runs), flush=True)
    if under_null:
        print(summarise("all with no effect", under_null))
