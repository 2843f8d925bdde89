"""`oslrjax analyze` as a whole process, beside a lifelines script that makes the same Weibull fit.

python benchmarks/startup.py
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from common import median_seconds, print_table
from single_fit import cohort

LIFELINES = """
import sys, pandas, lifelines
table = pandas.read_csv(sys.argv[1])
print(lifelines.WeibullFitter().fit(table["time"], table["event"]).summary)
"""


def main(folder):
    files = [folder / "control.csv", folder / "trial.csv"]
    for path, data in zip(files, (cohort(400), cohort(100, seed=1)), strict=True):
        table = np.column_stack(data)
        np.savetxt(path, table, fmt="%.8g", delimiter=",", header="time,event", comments="")

    def run(*arguments, cache=None):
        home = cache or tempfile.mkdtemp(dir=folder)
        environment = os.environ | {"XDG_CACHE_HOME": str(home)}
        subprocess.run(
            [sys.executable, *arguments], env=environment, check=True, capture_output=True
        )

    peer = median_seconds(lambda: run("-c", LIFELINES, files[0]), 7)
    rows = [["lifelines script", f"{peer:.2f}", "1.0", "", ""]]
    for family in ("weibull", "lognormal", "gengamma", "auto"):
        command = ("-m", "oslrjax", "analyze", *files, "--family", family)
        cache = tempfile.mkdtemp(dir=folder)
        run(*command, cache=cache)
        cold = median_seconds(lambda command=command: run(*command), 3)
        warm = median_seconds(lambda command=command, cache=cache: run(*command, cache=cache), 5)
        cells = [f"{cold:.2f}", f"{cold / peer:.1f}", f"{warm:.2f}", f"{warm / peer:.1f}"]
        rows.append([f"--family {family}", *cells])
    print_table(["", "empty cache s", "ratio", "warm cache s", "ratio"], rows)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        main(Path(name))
