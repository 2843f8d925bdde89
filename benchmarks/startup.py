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

    def seconds(*arguments, cache=""):
        command, environment = [sys.executable, *arguments], os.environ | {"XDG_CACHE_HOME": cache}
        return median_seconds(
            lambda: subprocess.run(command, env=environment, check=True, capture_output=True), 1
        )

    def once(family):
        """The peer runs between ours, as a shared machine changes its pace."""
        command = ("-m", "oslrjax", "analyze", *files, "--family", family)
        cache = tempfile.mkdtemp(dir=folder)
        cold = seconds(*command, cache=cache)
        return cold, seconds("-c", LIFELINES, files[0]), seconds(*command, cache=cache)

    def cells(family):
        cold, peer, warm = np.median([once(family) for _ in range(3)], axis=0)
        return [family, *(f"{x:.1f}" for x in (peer, cold, cold / peer, warm, warm / peer))]

    header = ["`--family`", "lifelines s", "empty cache s", "ratio", "warm cache s", "ratio"]
    print_table(header, map(cells, ("weibull", "gengamma", "auto")))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        main(Path(name))
