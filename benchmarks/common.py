"""What the benchmarks share: tables, timing, and running R."""

import itertools
import shutil
import statistics
import subprocess
import sys
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def print_table(header, rows):
    """As Markdown, ready for the docs."""
    for row in itertools.chain([header, ["---"] * len(header)], rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print()


def median_seconds(function, repeats):
    def once():
        start = time.perf_counter()
        function()
        return time.perf_counter() - start

    return statistics.median(once() for _ in range(repeats))


def rscript():
    return shutil.which("Rscript") or sys.exit("This benchmark needs R with its survival package.")


def run_r(code):
    """The numbers that some R code prints."""
    command = [rscript(), "-e", "suppressMessages(library(survival))", "-e", code]
    output = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    return [float(word) for word in output.split()]
