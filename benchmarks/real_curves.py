"""Levels of the default and the cox test, above all where no simple family is right.

python benchmarks/real_curves.py [cox|weibull|right_family|additions|medians] [--runs N]

The first three parts and the last read the real cohorts in ../shared. Levels are one-sided, in
percent, for benefit and for harm, where 2.5 is right.
"""

import functools
import itertools

import numpy as np
import pandas as pd
from common import ROOT, percent, print_table, run_parts

import oslrjax as oj
from oslrjax._data.cohort import Cohort, Times
from oslrjax._data.weights import effective_size, estimate_weights
from oslrjax._inference.options import build_spec
from oslrjax._inference.outcome import analyse
from oslrjax._protocol.estimated_weights import EstimatedWeights
from oslrjax._references.nelson_aalen_curve import NelsonAalen

F = oj.families
# Years of accrual and of further follow-up, for a long and for a short study.
TRUTHS = {
    "breast/control": ((8, 7), (2, 1)),
    "breast/trial": ((4, 3), (1.5, 1)),
    "colon/control": ((3, 5), (1, 1)),
    "lung": ((1.5, 1), (0.5, 0.25)),
    "pbc": ((9, 3), (3, 1)),
    "veteran": ((1, 1), (0.25, 0.1)),
}
SIZES = [(50, 50), (300, 100), (1000, 100)]
FOLLOW_UP = ["shorter", "equal", "1.4 times as long", "3 to 6 times as long"]


@functools.cache
def real_curve(name, family=None):
    files = [name] if "/" in name else [f"{name}/control", f"{name}/trial"]
    rows = pd.concat(pd.read_csv(ROOT.parent / "shared" / "data" / f"{x}.csv") for x in files)
    fit = oj.fit(family or F.spline(4), rows["time"].to_numpy() / 365.25, rows["event"].to_numpy())
    return fit.family.at(**fit.params)


def cells(family=None):
    """Each truth, follow-up and pair of sizes, with both cohorts drawn from one curve."""
    for (name, (long, short)), (n_control, n_trial) in itertools.product(TRUTHS.items(), SIZES):
        pairs = (long, short), (long, long), (0.7 * np.array(long), long), (short, long)
        for controls, trial in pairs:
            yield oj.Scenario(
                control=real_curve(name, family),
                n_control=n_control,
                n_trial=n_trial,
                accrual=trial[0],
                follow_up=trial[1],
                control_censoring=oj.Censoring(accrual=controls[0], follow_up=controls[1]),
            )


def levels(scenarios, procedures, runs, family=F.weibull):
    result = oj.simulate(list(scenarios), family, runs=runs, seed=1, procedures=procedures)
    table = result.rates(alternative="less").rename(columns={"rate": "benefit"})
    table["harm"] = result.rates(alternative="greater")["rate"]
    table["refused"] = table.get("refused", 0) / runs
    return table.assign(row=np.take(FOLLOW_UP, (table["scenario"] - 1) % 4))


def span(rates):
    return f"{percent(rates.min())} to {percent(rates.max())}"


def print_by_follow_up(table):
    groups = table.groupby(["procedure", "row"], sort=False)
    rows = [[*key, *(span(x[k]) for k in ("benefit", "harm", "refused"))] for key, x in groups]
    print_table(["test", "the trial's follow-up", "benefit", "harm", "refused"], sorted(rows))


def cox(runs):
    print_by_follow_up(levels(cells(), ["cox"], runs))


def weibull(runs):
    print_by_follow_up(levels(cells(), ["default", "corrected_wu"], runs))


def right_family(runs):
    """The same cells with a Weibull as the truth, and then ever fewer control events."""
    print_by_follow_up(levels(cells(F.weibull), ["default"], runs))
    settings = list(itertools.product([5, 10, 20, 40], [(50, 50), (50, 400), (300, 100)]))
    scenarios = [
        oj.Scenario(
            control=F.weibull.at(shape=1, scale=-2 / np.log1p(-events / n_control)),
            n_control=n_control,
            n_trial=n_trial,
            accrual=2,
            follow_up=1,
        )
        for events, (n_control, n_trial) in settings
    ]
    table = levels(scenarios, ["default", "cox", "corrected_wu"], 5 * runs)
    rows = [
        [events, f"{sizes[0]} + {sizes[1]}", *map(percent, x["benefit"], x["harm"])]
        for (events, sizes), (_, x) in zip(settings, table.groupby("scenario"), strict=True)
    ]
    print_table(["control events", "patients", "default", "cox", "the paper's"], rows)


def cohort(random, n, *, mean=0.0, rate=0.5, covariates=0, entry=0.0, step=None):
    """The log hazard rises by 0.7 with the first of some normal covariates, seen or not."""
    x = random.normal(size=(n, max(covariates, 1)))
    x[:, 0] += mean
    death = random.exponential(size=n) / rate / np.exp(0.7 * x[:, 0])
    start, end = entry * random.random(n), entry + random.uniform(1, 3, n)
    time, seen = np.minimum(death, end), death > start
    time = time if step is None else np.ceil(time / step) * step
    rows = Cohort(
        Times.of(time[seen]),
        (death <= end)[seen],
        entry_times=Times.of(start[seen]) if entry else None,
        covariates=x[seen] if covariates else None,
    )
    return rows, x[seen, :1]


def with_weights(rows, weights):
    weights = weights * effective_size(weights) / weights.sum()
    return rows.replace(weight=weights, sampling=weights)


def pair(n_control, n_trial, shift=0.0, weights=None, late=0.0, **options):
    """A function from a generator of random numbers to the Z of the cox test."""
    spec = build_spec(method="cox")

    def statistic(random):
        controls, x0 = cohort(random, n_control, entry=late, **options)
        trial, x1 = cohort(random, n_trial, mean=shift, **options)
        errors = ()
        if weights == "known":
            controls = with_weights(controls, np.exp(shift * x0[:, 0]))
        elif weights == "in the trial":
            trial = with_weights(trial, np.exp(-shift * x1[:, 0]))
        elif weights == "estimated":
            odds, estimation = estimate_weights(("x",), x0, x1, logistic=True)
            controls, errors = with_weights(controls, odds), (EstimatedWeights(0, 0, estimation),)
        return analyse(spec, NelsonAalen(controls, errors=errors), trial, controls).test().z

    return statistic


def additions(runs):
    """The cox test with each thing that it takes besides plain rows."""
    single = {
        "tied times, about 12 distinct": pair(150, 60, step=0.25),
        "one covariate, 0.5 SD apart": pair(200, 80, 0.5, covariates=1),
        "seven covariates, one 1 SD apart": pair(100, 40, 1.0, covariates=7, rate=0.3),
        "five covariates, 7 trial events": pair(300, 25, 0.5, covariates=5, rate=0.1),
        "controls with delayed entry": pair(200, 60, late=1.5),
        "known weights": pair(200, 80, 0.6, "known"),
        "known weights, worth 50 controls": pair(100, 60, -0.8, "known"),
        "the same, with about 25 control events": pair(100, 60, 0.8, "known", rate=0.15),
        "weights in the trial": pair(200, 80, 0.6, "in the trial"),
        "propensity weights": pair(200, 80, 0.6, "estimated"),
    }
    rows = []
    with np.errstate(all="ignore"):
        for name, statistic in single.items():
            random = np.random.default_rng(1)
            z = np.array([statistic(random) for _ in range(runs)])
            rows.append([name, percent(np.mean(z < -1.96), np.mean(z > 1.96))])
    usual = {"control": F.weibull.at(shape=1.2, scale=3), "accrual": 2, "follow_up": 1}
    simulated = {
        "a margin of 1.5": ({"n_control": 200, "hazard_ratio": 1.5}, {"null_ratio": 1.5}),
        "ten studies, SD 0.3": ({"n_control": 800, "n_studies": 10, "between_study_sd": 0.3}, {}),
        "an assumed SD of 0.2": (
            {"n_control": 200, "between_study_sd": 0.2},
            {"between_study_sd": 0.2},
        ),
    }
    for name, (scenario, options) in simulated.items():
        scenarios = [oj.Scenario(n_trial=80, **usual, **scenario)]
        table = levels(scenarios, {"cox": {"method": "cox", **options}}, 2 * runs)
        rows.append([name, percent(table["benefit"][0], table["harm"][0])])
    print_table(["with", "level"], rows)


def medians(runs):
    """A median and its interval from uncensored controls, against a trial on the same curve."""
    random, rows = np.random.default_rng(1), []
    for name, (n_control, n_trial) in itertools.product(list(TRUTHS)[::2], [(100, 40), (300, 100)]):
        curve = real_curve(name)
        shares = np.linspace(0, 0.8, 2001)[1:]
        quantiles, median = curve.quantile(shares), curve.quantile(0.5)
        reach = round(0.98 * n_control**0.5)
        ranks, z = n_control // 2 + np.array([-reach - 1, -1, reach - 1]), []
        for _ in range(runs):
            low, middle, high = np.interp(
                np.sort(random.random(n_control))[ranks], shares, quantiles
            )
            death = np.interp(random.random(n_trial), shares, quantiles, right=np.inf)
            end = median * random.uniform(0.8, 3, n_trial)
            trial = np.minimum(death, end), death <= end
            reference = oj.published_summary(median=middle, interval=(low, high))
            try:
                result = oj.oslr_test(reference, *trial)
                z.append([result.statistic, oj.oslr_test(reference, *trial, w=0.5).statistic])
            except oj.InputError:
                z.append([0, 0])
        each = (percent(np.mean(x < -1.96), np.mean(x > 1.96)) for x in np.transpose(z))
        rows.append([name, f"{n_control} + {n_trial}", *each])
    print_table(["truth", "patients", "at the median", "as an exponential"], rows)


if __name__ == "__main__":
    parts = {cox: 20_000, weibull: 4_000, right_family: 10_000, additions: 10_000, medians: 2_000}
    run_parts(__doc__, parts)
