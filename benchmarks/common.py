"""What the benchmarks share: tables, timing, and running R."""

import argparse
import itertools
import shutil
import statistics
import subprocess
import sys
import time
import warnings
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def print_table(header, rows):
    """As Markdown, ready for the docs."""
    for row in itertools.chain([header, ["---"] * len(header)], rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print()


def percent(*rates):
    return ", ".join(f"{100 * x:.1f}" for x in rates)


def run_parts(description, parts):
    """Run the functions that the command line names, or all, each with its number of runs."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*")
    parser.add_argument("--runs", type=int)
    options = parser.parse_args()
    warnings.filterwarnings("ignore", category=UserWarning)
    for part, runs in parts.items():
        if part.__name__ in (options.parts or [part.__name__]):
            part(options.runs or runs)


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
