"""What float32 costs `oj.core`, and how often a change point's profile interval covers it.

python benchmarks/core.py
"""

import runpy
import warnings

import jax
import numpy as np
from common import ROOT, print_table

import oslrjax as oj

COHORTS = 500


def single_precision():
    """Simulated Weibull cohorts of 200 + 50 patients, with times in days."""
    time = 400 * np.random.default_rng(0).weibull(1.3, (COHORTS, 250))
    time, event, rows = np.minimum(time, 900), time < 900, []
    for family in (oj.families.weibull, oj.families.gompertz, oj.families.spline(2)):

        def z(time, event, family=family):
            estimate = oj.core.fit(family, time[:200], event[:200])
            return oj.core.oslr_test(family, estimate, time[200:], event[200:]).statistic

        found = []
        for double in (True, False):
            with jax.enable_x64(double):
                found.append(np.asarray(jax.vmap(z)(time.copy(), event)))
        error = np.nanmax(np.abs(found[0] - found[1]), initial=0)
        rows.append([family.name, *(np.isnan(own).sum() for own in found), f"{error:.0e}"])
    print_table(["family", "failed in float64", "in float32", "largest error in Z"], rows)


def change_point_coverage(runs=200):
    """The hazard changes from 0.2 at time 5, and 100 patients are followed to time 20."""
    family, rows = runpy.run_path(str(ROOT / "families" / "change_point.py"))["change_point"], []
    for late in (0.04, 0.1):
        covered = 0
        for seed in range(runs):
            time = family.at(early=0.2, late=late, cut=5).sample(100, seed=seed)
            profile = oj.fit(family, np.minimum(time, 20), time < 20).profile("cut")
            covered += profile.low <= 5 <= profile.high
        rows.append([late, f"{covered} of {runs}"])
    print_table(["later hazard", "95% intervals that cover"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", oj.OslrWarning)
    single_precision()
    change_point_coverage()
