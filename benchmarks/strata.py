"""Type I error rates of the stratified tests, for docs/validation.md.

python benchmarks/strata.py [--runs N]

Three sites have Weibull baselines of other shapes, and share a covariate's effect. The trial
recruits mostly from the site with the highest hazard. Each run is a single analysis.
"""

import numpy as np
from common import percent, print_table, run_parts

import oslrjax as oj

SHAPES, SCALES = np.array([0.7, 1.2, 2.0]), np.array([10, 4, 6])
METHODS = ("default", "cox")


def draw(random, n, shares):
    site, x = random.choice(3, n, p=shares), random.normal(size=n)
    hazard = random.exponential(size=n) / np.exp(0.5 * x)
    death, end = SCALES[site] * hazard ** (1 / SHAPES[site]), random.uniform(6, 12, n)
    return np.minimum(death, end), death < end, {"site": site, "x": x}


def analyse(random, n_control, n_trial):
    """Each method's Z, or NaN where it is refused."""
    time, event, data = draw(random, n_control, (0.4, 0.3, 0.3))
    options = {"covariates": {"ph": "x"}, "strata": "site", "data": data}
    fit = oj.fit(oj.families.weibull, time, event, **options)
    time, event, data = draw(random, n_trial, (0.1, 0.6, 0.3))
    statistics = []
    for method in METHODS:
        try:
            statistics.append(oj.oslr_test(fit, time, event, data=data, method=method).statistic)
        except oj.InputError:
            statistics.append(np.nan)
    return statistics


def error_rates(runs):
    random, rows = np.random.default_rng(1), []
    for sizes in ((100, 50), (400, 100)):
        statistics = np.array([analyse(random, *sizes) for _ in range(runs)])
        for method, z in zip(METHODS, statistics.T, strict=True):
            rates = percent(np.mean(z < -1.959964), np.mean(z > 1.959964))
            rows.append(["{} + {}".format(*sizes), method, rates, percent(np.isnan(z).mean())])
    print_table(["patients", "test", "benefit, harm", "% refused"], rows)


if __name__ == "__main__":
    run_parts(__doc__, {error_rates: 4000})
