"""A small pair of simulated cohorts, for `oslrjax analyze --example`. No patient is real.

The 120 controls have Weibull times with shape 1.3 and scale 16 months; the 50 trial patients have
0.65 times their hazard. Both were recruited uniformly over 24 months and followed for 12 more.
Times are rounded up to 0.01 months. `simulated` makes the two files, and a test compares them.
"""

from pathlib import Path

import numpy as np

CONTROL, TRIAL = (
    Path(__file__).with_name(f"simulated_{name}.csv") for name in ("control", "trial")
)
NOTE = "Both cohorts are simulated, with Weibull times and a true hazard ratio of 0.65."


def simulated() -> dict[Path, str]:
    """The content of each file."""
    generator, files = np.random.default_rng(1), {}
    for path, size, hazard_ratio in ((CONTROL, 120, 1.0), (TRIAL, 50, 0.65)):
        death = 16 * (-np.log(generator.random(size)) / hazard_ratio) ** (1 / 1.3)
        censoring = 12 + 24 * generator.random(size)
        months = np.ceil(100 * np.minimum(death, censoring)) / 100
        rows = (f"{t:.2f},{int(e)}\n" for t, e in zip(months, death <= censoring, strict=True))
        files[path] = "months,event\n" + "".join(rows)
    return files
