"""What a report calls the endpoint, the cohorts and the unit of time."""

from dataclasses import dataclass
from typing import NamedTuple

from .._data import DAYS_IN
from .._inference import Analysis
from .._io import FileCohort
from .._util import InputError


class GivenLabels(NamedTuple):
    """The words that the user chose. None leaves one to the data."""

    title: str | None = None
    endpoint: str | None = None
    control_label: str | None = None
    trial_label: str | None = None
    unit: str | None = None


@dataclass(frozen=True)
class Labels:
    """The words of one report. The endpoint and the unit are None if nothing states them."""

    title: str
    endpoint: str | None
    controls: str
    trial: str
    unit: str | None

    def format_time(self, time: float) -> str:
        """Write "24 months", or "time 24" if there is no unit."""
        if not self.unit:
            return f"time {time:g}"
        return f"{time:g} {self.unit.removesuffix('s') if time == 1 else self.unit}"

    def format_period(self, start: float, end: float) -> str:
        start, end = round_time(start), round_time(end)
        if self.unit:
            return f"from {start:g} to {self.format_time(end)}"
        return f"from time {start:g} to {end:g}"

    def add_unit(self, quantity: str) -> str:
        return f"{quantity} ({self.unit})" if self.unit else quantity


def round_time(time: float) -> float:
    """Keep four digits. The end of a period may be one patient's time, and needs no more."""
    return float(f"{time:.4g}")


def choose_labels(
    chosen: GivenLabels, analysis: Analysis, controls: FileCohort | None, trial: FileCohort | None
) -> Labels:
    """Take the user's words, and for the rest those of the files."""
    cohorts = [cohort for cohort in (trial, controls) if cohort is not None]
    endpoint = chosen.endpoint or _find_common_endpoint(cohorts)
    trial_label = chosen.trial_label or (trial.arm if trial is not None else None)
    control_label = chosen.control_label or (controls.arm if controls is not None else None)
    title = f"{trial_label or 'A single-arm trial'} against historical controls"
    if endpoint:
        title += f": {endpoint}"
    return Labels(
        title=chosen.title or title,
        endpoint=endpoint,
        controls=control_label or "Controls",
        trial=trial_label or "Trial",
        unit=_choose_unit(chosen.unit, analysis, cohorts),
    )


def _find_common_endpoint(cohorts: list[FileCohort]) -> str | None:
    endpoints = [cohort.endpoint for cohort in cohorts if cohort.endpoint]
    return endpoints[0].name if len({endpoint.key for endpoint in endpoints}) == 1 else None


def _choose_unit(chosen: str | None, analysis: Analysis, cohorts: list[FileCohort]) -> str | None:
    if chosen:
        was_converted = "unit" in analysis.record.applied
        if was_converted and chosen in DAYS_IN and chosen != analysis.unit:
            raise InputError(
                f"The times were converted to {analysis.unit}, not {chosen}. Leave out unit=.",
                option="unit",
            )
        return chosen
    if analysis.unit:
        return analysis.unit
    stated = {cohort.unit for cohort in cohorts if cohort.unit}
    return stated.pop() if len(stated) == 1 else None
