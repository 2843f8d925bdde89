"""The type I error rates of the tests with a competing event, with both causes fitted in each run.

python benchmarks/competing_risks.py [--runs N]

Both causes are Weibull. Accrual takes 2 and follow-up 3 more, and the milestone is at 3. By then
the incidence is 40% for the event and 32% for the competing event.
"""

import argparse
import warnings

from common import percent, print_table

import oslrjax as oj

SIZES = [(100, 50), (400, 100)]
PROCEDURES = {
    "cause-specific, default": "default",
    "cause-specific, `cox`": "cox",
    "cause-specific, `asymptotic`": "corrected_wu",
    "`gray`": "gray",
    "`gray`, w = 0.5": {"method": "gray", "w": 0.5},
    "`gray`, uncorrected": {"method": "gray", "correct": False},
    "`incidence`": {"method": "incidence", "t_max": 3},
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=40_000)
    runs = parser.parse_args().runs
    warnings.simplefilter("ignore", oj.OslrWarning)
    weibull = oj.families.weibull
    causes = oj.competing_risks(weibull.at(shape=1.3, scale=3.7), weibull.at(shape=0.9, scale=6))
    columns = []
    for n_control, n_trial in SIZES:
        scenario = oj.Scenario(
            control=causes, n_control=n_control, n_trial=n_trial, accrual=2, follow_up=3
        )
        study = oj.simulate(scenario, runs=runs, seed=1, procedures=PROCEDURES)
        less, greater = (study.rates(0.025, side) for side in ("less", "greater"))
        columns.append(map(percent, less["rate"], greater["rate"]))
        columns.append(less["failed"])
    header = ["test"]
    for n_control, n_trial in SIZES:
        header += [f"{n_control} + {n_trial}: benefit, harm (%)", "failed"]
    print_table(header, zip(PROCEDURES, *columns, strict=True))


if __name__ == "__main__":
    main()
