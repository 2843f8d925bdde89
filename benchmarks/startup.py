"""`oslrjax analyze` as a whole process, beside a lifelines script that makes the same Weibull fit.

python benchmarks/startup.py [FAMILY ...] [--cpu] [--repeats N]

Each figure is the median of the repeats. With --cpu it is CPU time, for a machine that is busy.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from common import print_table
from single_fit import cohort

LIFELINES = """
import sys, pandas, lifelines
table = pandas.read_csv(sys.argv[1])
print(lifelines.WeibullFitter().fit(table["time"], table["event"]).summary)
"""


def cpu_time_of_children():
    times = os.times()
    return times.children_user + times.children_system


def main(folder):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*", default=["weibull", "gengamma", "auto"])
    parser.add_argument("--cpu", action="store_true")
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    clock = cpu_time_of_children if options.cpu else time.perf_counter

    files = [folder / "control.csv", folder / "trial.csv"]
    for path, columns in zip(files, (cohort(400), cohort(100, seed=1)), strict=True):
        table = np.column_stack(columns)
        np.savetxt(path, table, fmt="%.8g", delimiter=",", header="time,event", comments="")

    # Both programs start from bytecode, as they do once installed. A clone may have none.
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    os.environ["PYTHONPYCACHEPREFIX"] = str(folder / "bytecode")

    def time_python(*arguments, cache="off"):
        environment, start = os.environ | {"OSLRJAX_CACHE": cache}, clock()
        command = [sys.executable, *arguments]
        subprocess.run(command, env=environment, check=True, capture_output=True)
        return clock() - start

    def time_once(family):
        """The peer runs between the two of oslrjax, as a shared machine changes its pace."""
        command = ("-m", "oslrjax", "analyze", *files, "--family", family)
        cache = tempfile.mkdtemp(dir=folder)
        cold = time_python(*command, cache=cache)
        return cold, time_python("-c", LIFELINES, files[0]), time_python(*command, cache=cache)

    def make_row(family):
        cold, peer, warm = np.median([time_once(family) for _ in range(options.repeats)], axis=0)
        figures = peer, cold, cold / peer, warm, warm / peer
        return [family, *(f"{figure:.1f}" for figure in figures)]

    time_once(options.families[0])  # This writes the bytecode, and is not counted.
    header = ["`--family`", "lifelines s", "empty cache s", "ratio", "warm cache s", "ratio"]
    print_table(header, map(make_row, options.families))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        main(Path(name))
