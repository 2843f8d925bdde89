"""The tables of a simulated study, as the command line prints and writes them."""

import collections
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from .._plotting import describe_settings, find_varying, list_settings
from .._simulation import MEASURES, Simulation
from .._util import Table

if TYPE_CHECKING:
    import pandas as pd


class Hypothesis(NamedTuple):
    """An alternative and the level at which rejections of it are counted."""

    alternative: str
    alpha: float


def stack_rates(simulation: Simulation, hypotheses: Sequence[Hypothesis]) -> "pd.DataFrame":
    """Return one row for each scenario, hypothesis and procedure."""
    import pandas as pd

    parts = []
    for alternative, alpha in hypotheses:
        rates = simulation.rates(alpha, alternative)
        position = list(rates).index("rate")
        rates.insert(position, "alternative", alternative)
        rates.insert(position + 1, "alpha", alpha)
        parts.append(rates.assign(runs=simulation.runs))
    return pd.concat(parts).sort_values("scenario", kind="stable").reset_index(drop=True)


def tabulate_rates(simulation: Simulation, hypotheses: Sequence[Hypothesis]) -> Table:
    """Set the hypotheses side by side, with only the settings that differ between scenarios."""
    scenarios = list_settings(simulation.jobs)
    for settings in scenarios:
        del settings["allocation_ratio"]  # The two sizes say it.
    varying = find_varying(scenarios)

    rows = []
    for index, settings in enumerate(scenarios):
        tables = [simulation.rate_columns(index, alpha, side) for side, alpha in hypotheses]
        for line, procedure in enumerate(tables[0]["procedure"]):
            row = [*(settings[name] for name in varying), procedure]
            for table in tables:
                row += [f"{table['rate'][line]:.4f}", f"{table['mc_se'][line]:.4f}"]
            row += [tables[0][name][line] for name in simulation.count_columns]
            rows.append(row)

    header = [*varying, "procedure"]
    for alternative, alpha in hypotheses:
        header += [f"{alternative}, {alpha:g}", "mc_se"]
    common = {name: value for name, value in scenarios[0].items() if name not in varying}
    described = describe_settings(common)
    return Table(
        f"Rejection rates in {simulation.runs:,} simulated runs for each scenario",
        [*header, *simulation.count_columns],
        rows,
        [f"In every scenario: {', '.join(described)}."] if described else [],
    )


def count_failures(simulation: Simulation) -> list[dict[str, Any]]:
    """Return how many `runs` gave no p-value, for each `scenario`, `procedure` and `reason`."""
    keys = ("scenario", "procedure", "reason")
    failures = simulation.failures()
    counts = collections.Counter(zip(*(failures[key] for key in keys), strict=True))
    return [dict(zip(keys, values, strict=True), runs=runs) for values, runs in counts.items()]


def tabulate_failures(counts: Sequence[dict[str, Any]]) -> Table:
    """Sum those counts over the scenarios."""
    totals: collections.Counter[tuple[str, str]] = collections.Counter()
    for count in counts:
        totals[count["procedure"], count["reason"]] += count["runs"]
    rows = [(procedure, reason, runs) for (procedure, reason), runs in totals.items()]
    return Table("Runs that gave no p-value", ("procedure", "reason", "runs"), rows)


def tabulate_performance(simulation: Simulation, measures: "pd.DataFrame") -> Table:
    """Show `measures`, which is the simulation's `performance()`."""
    varying = [name for name in find_varying(list_settings(simulation.jobs)) if name in measures]
    leading = [*varying, "estimand", "true"]
    rows = []
    for record in measures.to_dict("records"):
        cells = [_format_measure(record[name], record[f"{name}_mc_se"]) for name in MEASURES]
        rows.append([*(record[name] for name in leading), *cells, record["failed"]])
    notes = ["Monte Carlo errors are in brackets. Coverage is that of 95% intervals."]
    return Table("Performance of the estimates", [*leading, *MEASURES, "failed"], rows, notes)


def _format_measure(value: float, mc_se: float) -> str:
    value_text = "-" if math.isnan(value) else f"{value:.3g}"
    error_text = "-" if math.isnan(mc_se) else f"{mc_se:.1g}"
    return f"{value_text} ({error_text})"
