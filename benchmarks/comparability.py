"""Level and power of the remedies for study effects and for confounding, on simulated cohorts.

python benchmarks/comparability.py [studies] [confounding] [--runs N]
"""

import numpy as np
from common import percent, print_table, run_parts
from scipy.stats import norm

import oslrjax as oj

F, FOLLOWED = oj.families, {"accrual": 2, "follow_up": 3}
CURVE = F.weibull.at(shape=1, scale=4)


def cells(scenario, procedures, runs):
    """For each procedure, both tails' level and the power at a ratio of 0.5."""
    null, effect = (
        oj.simulate(oj.Scenario(**scenario, hazard_ratio=x), runs=runs, procedures=procedures)
        for x in (1, 0.5)
    )
    rates = (null.rates(), null.rates(alternative="greater"), effect.rates())
    each = zip(*(own["rate"] for own in rates), strict=True)
    return [f"{percent(less, greater)} ({100 * power:.0f})" for less, greater, power in each]


def studies(runs):
    def known(n_trial, n_control, sd):
        sizes = {"n_trial": n_trial, "n_control": n_control, "between_study_sd": sd}
        procedures = {"ignored": {}} | {
            method: {"method": method, "between_study_sd": sd}
            for method in ("asymptotic", "signed_root", "calibrated")
        }
        return [
            f"{n_trial} + {n_control}",
            sd,
            *cells({"control": CURVE, **sizes, **FOLLOWED}, procedures, runs),
        ]

    def estimated(count, sd):
        sizes = {"n_trial": 64, "n_control": 80 * count, "n_studies": count, "between_study_sd": sd}
        procedures = {"ignored": {"between_study_sd": 0}, "default": {}, "root": "signed_root"}
        return [count, sd, *cells({"control": CURVE, **sizes, **FOLLOWED}, procedures, runs)]

    header = [
        "trial + controls",
        "SD",
        "SD ignored",
        "the paper's test",
        "signed root",
        "calibrated",
    ]
    sizes = [(40, 160), (64, 320), (160, 640)]
    print_table(header, (known(*own, sd) for own in sizes for sd in (0.15, 0.4)))
    header = ["studies", "SD", "SD ignored", "the paper's test", "signed root"]
    print_table(header, (estimated(k, sd) for k in (5, 10, 20) for sd in (0, 0.15, 0.4)))


def cohort(generator, n, shift, ratio):
    """The trial is `shift` SDs younger, and has 40% high risk for the controls' 50%."""
    age, risk = generator.normal(-shift, 1, n), 1.0 * (generator.random(n) < 0.5 - 0.2 * shift)
    time = generator.exponential(4 / ratio * np.exp(-0.6 * age - 0.5 * risk))
    limit = generator.uniform(3, 5, n)
    return (np.minimum(time, limit), time <= limit), {"age": age, "risk": risk}


def analyses(generator, ratio):
    (controls, theirs), (trial, own) = (
        cohort(generator, 400, 0, 1),
        cohort(generator, 100, 0.5, ratio),
    )
    formula, family = "age + risk", F.weibull
    terms = {"covariates": {"ph": formula}, "data": theirs}
    plain, adjusted = oj.fit(family, *controls), oj.fit(family, *controls, **terms)
    odds = oj.balance(formula, trial=own, controls=theirs, weights="propensity")
    means = {name: column.mean() for name, column in theirs.items()}
    matched = oj.balance(formula, trial=own, means=means, weights="matching")

    def z(fit, **options):
        return oj.oslr_test(fit, *trial, **{"method": "asymptotic"} | options).statistic

    def weighted(weights, **options):
        return oj.fit(family, *controls, sampling_weights=weights, **options)

    return {
        "no adjustment": z(plain),
        "covariates in the fit": z(adjusted, data=own),
        "covariates, restricted mean to 3": z(adjusted, data=own, method="rmst", t_max=3),
        "propensity weights, as estimated": z(weighted(odds)),
        "propensity weights, as fixed": z(weighted(odds.weights)),
        "propensity weights and covariates": z(weighted(odds, **terms), data=own),
        "trial matched to the controls' means": z(plain, sampling_weights=matched),
    }


def confounding(runs):
    generator, bound = np.random.default_rng(0), norm.ppf(0.025)
    null, effect = (
        [analyses(generator, ratio) for _ in range(n)] for ratio, n in ((1, runs), (0.6, runs // 4))
    )

    def row(name):
        z, with_effect = (np.array([own[name] for own in found]) for found in (null, effect))
        return [
            name,
            percent(np.mean(z < bound), np.mean(z > -bound)),
            f"{100 * np.mean(with_effect < bound):.0f}",
        ]

    print_table(["remedy", "level, %", "power, %"], map(row, null[0]))


if __name__ == "__main__":
    run_parts(__doc__, {studies: 50_000, confounding: 4000})
