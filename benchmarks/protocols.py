"""The type I error rate and the power of designs, as promised and as simulated.

It covers looks at counts of events, a protocol's own spending, survival at a milestone, a user's
test, and competing risks. The controls are drawn and fitted anew in each run.

    python benchmarks/protocols.py [RUNS] [WORD]

WORD keeps the cases whose name has it.
"""

import sys
import warnings

import oslrjax as oj


@oj.method
def early(time, event, curve):
    """The Peto-Prentice weight."""
    survival = curve.survival(time)
    return event * survival - (1 - survival)


CURVE = oj.families.weibull.at(shape=1.2, scale=2)
COMPETING = oj.competing_risks(CURVE, oj.families.exponential.at(rate=0.3))
PLANNED = {"hazard_ratio": 0.6, "accrual": 2, "follow_up": 1.5, "alpha": 0.025, "n_control": 300}
KNOWN = {"n_control": None}
SURVIVAL = {"method": "survival", "t_max": 2}
ONE_ANALYSIS = {
    "survival": (CURVE, SURVIVAL),
    "survival, known curve": (CURVE, SURVIVAL | KNOWN),
    "survival, 60 controls": (CURVE, SURVIVAL | {"n_control": 60, "hazard_ratio": 0.4}),
    "own test": (CURVE, {"method": early}),
    "own test, waning effect": (CURVE, {"method": early, "hazard_ratio": [(0, 0.4), (1, 1)]}),
    "own test, SD of 0.1": (CURVE, {"method": early, "between_study_sd": 0.1}),
    "competing, cause-specific": (COMPETING, {}),
    "competing, cox": (COMPETING, {"method": "cox"}),
    "competing, gray": (COMPETING, {"method": "gray"}),
    "competing, gray, 100 controls": (
        COMPETING,
        {"method": "gray", "n_control": 100, "hazard_ratio": 0.4},
    ),
}
WITH_LOOKS = {
    "events": (CURVE, {"events": True}),
    "events, known curve": (CURVE, {"events": True} | KNOWN),
    "events, cox": (CURVE, {"events": True, "method": "cox"}),
    "own spending": (CURVE, {"spending": [0.005, 0.01, 0.025]}),
    "futility only": (CURVE, {"spending": "none", "futility": True}),
    "own test, looks": (CURVE, {"method": early}),
    "own test, events": (CURVE, {"method": early, "events": True}),
    "competing, looks": (COMPETING, {}),
}


def main(runs: int, word: str) -> None:
    warnings.simplefilter("ignore", oj.OslrWarning)
    print(f"{'case':32}patients  promised  power  type I error (%), in {runs:,} runs")
    for name, (curve, options) in (ONE_ANALYSIS | WITH_LOOKS).items():
        if word not in name:
            continue
        if name in ONE_ANALYSIS:
            design = oj.sample_size(curve, alternative="less", **PLANNED | options)
            power, error_rate = design.simulate(runs=runs).loc[0, ["power", "level"]]
        else:
            design = oj.sequential(curve, **PLANNED | options)
            error_rate, power = design.simulate(runs=runs)["rate"]
        figures = f"{100 * design.power:8.1f}{100 * power:7.1f}{100 * error_rate:7.2f}"
        print(f"{name:32}{design.n_trial:8}  {figures}", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 20_000, sys.argv[2] if sys.argv[2:] else "")
