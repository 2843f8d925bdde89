"""The paper's whole simulation study, with its table and plots.

python benchmarks/paper.py OUTPUT_FOLDER [PUBLISHED_RATES.csv]

It runs on a GPU if JAX finds one. The same command resumes after an interruption. The published
rates, if given, have the columns shape, n_control, n_trial, procedure, side and rate.
"""

import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
from common import print_table
from matplotlib.figure import Figure
from replicate import peak_megabytes

import oslrjax as oj

SIDES = {"one_sided_less": (0.025, "less"), "two_sided": (0.05, "two-sided")}
PUBLISHED_RUNS = 100_000
KEYS = ["shape", "n_control", "n_trial", "procedure", "side"]


def tidy(study):
    sides = [study.rates(*level).assign(side=side) for side, level in SIDES.items()]
    table = pd.concat(sides).rename(columns={"control_shape": "shape"})
    return table[["fitted", "hazard_ratio", *KEYS, "rate", "mc_se", "failed"]]


def summarise(table):
    def extent(rates, ratio, side):
        rows = rates[(rates["hazard_ratio"] == ratio) & (rates["side"] == side)]
        return f"{rows['rate'].min():.4f} to {rows['rate'].max():.4f}"

    columns = [(1, "one_sided_less"), (1, "two_sided"), (0.8, "one_sided_less")]
    rows = [
        [name, *(extent(rates, *column) for column in columns)]
        for name, rates in table[table["fitted"] == "weibull"].groupby("procedure", sort=False)
    ]
    print_table(["procedure", "level, one-sided", "level, two-sided", "power, one-sided"], rows)
    pairs = table.pivot(index=["hazard_ratio", *KEYS], columns="fitted", values="rate").dropna()
    gap = (pairs["exponential"] - pairs["weibull"]).abs().max()
    print(
        f"Failed runs: {table['failed'].sum()}. Exponential against Weibull fits: up to {gap:.4f}."
    )


def compare(table, published):
    null = table[(table["fitted"] == "weibull") & (table["hazard_ratio"] == 1)]
    both = null.merge(published, on=KEYS, suffixes=("", "_published"))
    printed = both["rate_published"]
    variance = both["mc_se"] ** 2 + printed * (1 - printed) / PUBLISHED_RUNS
    both["z"] = (both["rate"] - printed) / np.sqrt(variance)
    # The 14 rates of a scenario share its runs, so only scenarios are independent.
    means = both.groupby(KEYS[:3])["z"].mean()
    print(
        f"{len(both)} published rates. In standard errors of the difference: largest "
        f"{both['z'].abs().max():.2f}, spread {both['z'].std():.2f}, mean {means.mean():+.3f} "
        f"(standard error {means.sem():.3f})."
    )
    return len(both) == len(published) and both["z"].abs().max() < 4.5


def draw(study, folder):
    figure = Figure(figsize=(13, 4.4), layout="constrained")
    where = {"control_shape": 1, "n_trial": 100, "fitted": "weibull"}
    panels = [("two_sided", 1), ("one_sided_less", 1), ("one_sided_less", 0.8)]
    for ax, (side, ratio) in zip(figure.subplots(1, 3), panels, strict=True):
        alpha, alternative = SIDES[side]
        chosen = where | {"hazard_ratio": ratio}
        oj.plot.rates(
            study, alpha=alpha, alternative=alternative, x="allocation_ratio", where=chosen, ax=ax
        )
    titles = ("Two-sided level", "One-sided level", "Power at a hazard ratio of 0.8")
    for ax, title in zip(figure.axes, titles, strict=True):
        ax.set_title(title)
        ax.get_legend().remove()
    figure.legend(
        *figure.axes[0].get_legend_handles_labels(), loc="outside right upper", frameon=False
    )
    figure.savefig(folder / "paper-shape-1.png", dpi=100)
    for side, (alpha, alternative) in SIDES.items():
        panels = oj.plot.rate_panels(study, alpha=alpha, alternative=alternative)
        panels.savefig(folder / f"paper-{side.replace('_', '-')}.png", dpi=70)


def main():
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    folder = Path(sys.argv[1])
    folder.mkdir(parents=True, exist_ok=True)
    start, cpu = time.perf_counter(), time.process_time()
    path = Path(__file__).with_suffix(".toml")
    study = oj.run_study(path, checkpoint=folder / "paper.checkpoint", progress=True)
    wall, cpu = time.perf_counter() - start, time.process_time() - cpu
    print(f"{wall:.0f} s of wall time, {cpu:.0f} s of CPU time, {peak_megabytes():.0f} MB at most.")
    table = tidy(study)
    table.to_csv(folder / "paper-rates.csv", index=False, float_format="%.5g")
    summarise(table)
    draw(study, folder)
    if len(sys.argv) > 2 and not compare(table, pd.read_csv(sys.argv[2])):
        sys.exit("The rates do not agree with the published ones.")


if __name__ == "__main__":
    main()
