"""What is shown of a design and of a trial's looks: their tables and their JSON."""

import dataclasses
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

from .._design import Design, Look, MonitoredDesign, SequentialDesign, TwoStageDesign
from .._fitting import Fit, Selection
from .._io import FileCohort
from .._models import Curve
from .._util import Note, Table, format_number, tabulate_result
from .conclusion import write_conclusion
from .findings import Findings, check_reference, collect_warnings
from .json_output import (
    Json,
    encode_cohort,
    encode_reference,
    encode_secondary_tests,
    pick_attributes,
)
from .tables import (
    drop_warned_notes,
    tabulate_reading,
    tabulate_reference,
    tabulate_secondary_tests,
)

if TYPE_CHECKING:
    import pandas as pd


class PlannedTrial(NamedTuple):
    """A design with what it was made from, and its check in so many simulated `runs`, if any."""

    design: Design | MonitoredDesign
    reference: Curve | Selection
    controls: FileCohort | None
    runs: int | None
    simulated_check: "pd.DataFrame | None"

    @property
    def kind(self) -> str:
        """The name of its JSON's format."""
        if isinstance(self.design, TwoStageDesign):
            return "two-stage-design"
        return "sequential-design" if isinstance(self.design, SequentialDesign) else "design"

    @property
    def uses_curve(self) -> bool:
        """The cox test uses no family, unless controls are drawn from it."""
        return self.design.method != "cox" or self.design.scenario.n_control is not None

    @property
    def warnings(self) -> tuple[Note, ...]:
        return collect_warnings(self.controls, self.reference, self.design)


class MonitoredTrial(NamedTuple):
    """The last look that was run, and the trial's `cohorts` at each of this call's looks."""

    look: Look
    cohorts: Mapping[str, FileCohort]
    findings: Findings


def _pick_public_fields(result: Design | MonitoredDesign | Look) -> Json:
    names = [field.name for field in dataclasses.fields(result) if not field.name.startswith("_")]
    return pick_attributes(result, *names)


def tabulate_design(planned: PlannedTrial) -> list[Table]:
    design, tables = planned.design, []
    if planned.controls is not None:
        tables.append(tabulate_reading({"controls": planned.controls}))
    # A look shows the paper's test beside any other.
    if planned.uses_curve or isinstance(design, MonitoredDesign):
        tables += tabulate_reference(check_reference(planned.reference))
    tables += [tabulate_result(design), *tabulate_check(planned)]
    return drop_warned_notes(tables, planned.warnings)


def tabulate_check(planned: PlannedTrial) -> list[Table]:
    if (check := planned.simulated_check) is None:
        return []
    rows = [list(row.values()) for row in check.to_dict("records")]
    return [Table(f"Check in {planned.runs:,} simulated runs", list(check), rows)]


def encode_design(planned: PlannedTrial) -> Json:
    check = planned.simulated_check
    encoded = {
        **_pick_public_fields(planned.design),
        "scenario": planned.design.scenario.describe(),
        "runs": planned.runs,
        "simulation": None if check is None else check.to_dict("records"),
        "control": encode_cohort(planned.controls),
    }
    if isinstance(planned.reference, Fit | Selection):
        encoded |= encode_reference(check_reference(planned.reference))
    return {**encoded, "warnings": planned.warnings}


def tabulate_history(look: Look) -> Table:
    """Return a row for each look up to this one."""

    def format_score(value: float) -> str | None:
        return f"{value:.3f}" if math.isfinite(value) else None

    def format_limits(past: Look) -> str | None:
        if not math.isfinite(past.efficacy_bound):
            return None
        low, high = past.repeated_confidence_interval()
        return f"{format_number(low)} to {format_number(high) if high < math.inf else 'infinity'}"

    header = ["look", "patients", "events", "information", "Z", "efficacy", "futility", "decision"]
    header.append(f"repeated {100 - 200 * look.design.alpha:g}% interval")
    rows = [
        [
            past.number,
            past.n,
            past.observed,
            format_score(past.information),
            format_score(past.statistic),
            format_score(past.efficacy_bound),
            format_score(past.futility_bound),
            past.decision,
            format_limits(past),
        ]
        for past in look.history
    ]
    return Table("The looks so far, with their bounds", header, rows)


def tabulate_looks(trial: MonitoredTrial, conditional_powers: Mapping[float, float]) -> list[Table]:
    """`conditional_powers` has the powers at further hazard ratios."""
    look, findings = trial.look, trial.findings
    tables = [tabulate_reading({"controls": findings.controls, **trial.cohorts})]
    if look.previous is not None:
        tables.append(tabulate_history(look))
    tables += [tabulate_result(look), *tabulate_secondary_tests(findings)]
    if conditional_powers:
        rows = [(ratio, f"{power:.3f}") for ratio, power in conditional_powers.items()]
        tables.append(Table("Conditional power", ("hazard ratio", "power"), rows))
    return drop_warned_notes(tables, findings.warnings)


def encode_looks(trial: MonitoredTrial, conditional_powers: Mapping[float, float]) -> Json:
    look, findings = trial.look, trial.findings
    earlier = [_encode_look(past) for past in look.history[:-1]]
    return {
        **_encode_look(look),
        "interim": earlier[-1] if earlier else None,
        "earlier": earlier,
        "conditional_power": [
            {"hazard_ratio": ratio, "power": power} for ratio, power in conditional_powers.items()
        ],
        "conditional_power_assumes": look.conditional_power_assumes,
        "applied": findings.analysis.record.applied,
        "unit": findings.analysis.unit,
        "conclusion": write_conclusion(findings),
        "trial": encode_cohort(findings.trial),
        "method": look.design.method,
        "control": encode_cohort(findings.controls),
        **encode_secondary_tests(findings),
        "warnings": findings.warnings,
    }


def _encode_look(look: Look) -> Json:
    level = 1 - 2 * look.design.alpha
    return {
        **_pick_public_fields(look),
        **pick_attributes(look, "pvalue", "hazard_ratio"),
        "interval": {"level": level, **look.confidence_interval()._asdict()},
        "repeated_interval": {"level": level, **look.repeated_confidence_interval()._asdict()},
    }


def quote_look_call(look: Look, column_arguments: list[str]) -> str:
    """Write how a look was made in Python."""
    arguments, previous = ["reference, time, event", *column_arguments], look.previous
    if not isinstance(look.design, SequentialDesign):
        if previous is not None:
            arguments.append("interim=interim")
        return f"design.{look.stage}({', '.join(arguments)})"
    if previous is not None:
        arguments.append("after=after")
    if look.number > (1 if previous is None else previous.number + 1):
        arguments.append(f"number={look.number}")
    return f"design.look({', '.join(arguments)})"
