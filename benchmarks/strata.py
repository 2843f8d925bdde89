"""Type I error rates of the stratified tests, for docs/validation.md.

python benchmarks/strata.py [--runs N]

Three sites have Weibull baselines of other shapes, and share a covariate's effect. The trial
recruits mostly from the site with the highest hazard. Each run fits its own controls.
"""

import numpy as np
from common import percent, print_table, run_parts

import oslrjax as oj

SHAPES, SCALES = np.array([0.7, 1.2, 2.0]), np.array([10, 4, 6])


def draw_patients(random, n, shares):
    return {"site": random.choice(3, n, p=shares), "x": random.normal(size=n)}


def true_curve(random):
    """A fit to so many controls that it is the curve from which they were drawn."""
    patients = draw_patients(random, 20_000, (0.4, 0.3, 0.3))
    hazard = random.exponential(size=20_000) / np.exp(0.5 * patients["x"])
    death = SCALES[patients["site"]] * hazard ** (1 / SHAPES[patients["site"]])
    options = {"covariates": {"ph": "x"}, "strata": "site", "data": patients}
    return oj.fit(oj.families.weibull, death.clip(max=12), death < 12, **options)


def error_rates(runs):
    random, rows = np.random.default_rng(1), []
    curve, patients = true_curve(random), draw_patients(random, 2000, (0.1, 0.6, 0.3))
    for n_control, n_trial in ((100, 50), (400, 100)):
        scenario = oj.Scenario(
            control=curve,
            data=patients,
            n_control=n_control,
            n_trial=n_trial,
            accrual=6,
            follow_up=6,
        )
        study = oj.simulate(
            scenario, runs=runs, procedures=["default", "cox"], keep_statistics=True
        )
        for method in ("default", "cox"):
            z = study.statistics()[method].dropna()
            rates = percent(np.mean(z < -1.959964), np.mean(z > 1.959964))
            rows.append([f"{n_control} + {n_trial}", method, rates, percent(1 - len(z) / runs)])
    print_table(["patients", "test", "benefit, harm", "% refused or failed"], rows)


if __name__ == "__main__":
    run_parts(__doc__, {error_rates: 5000})
