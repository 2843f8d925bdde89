"""What a report calls the endpoint, the cohorts and the unit of time."""

from dataclasses import dataclass

from .._inference import Analysis
from .._io import FileCohort
from .._util import DAYS_IN, InputError


def rounded_time(time: float) -> float:
    """To four digits. The end of a period may be one patient's time, and needs no more."""
    return float(f"{time:.4g}")


@dataclass(frozen=True)
class Words:
    title: str
    endpoint: str | None
    control: str
    trial: str
    unit: str | None

    @classmethod
    def of(
        cls,
        analysis: Analysis,
        control: FileCohort | None,
        trial: FileCohort | None,
        given: dict[str, str | None],
    ) -> "Words":
        """Those `given`, or else those of the data."""
        cohorts = [own for own in (trial, control) if own]
        units = {analysis.unit} if analysis.unit else {own.unit for own in cohorts} - {None}
        if "unit" in analysis.record.applied and given.get("unit") in DAYS_IN.keys() - units:
            raise InputError(
                f"The times were converted to {analysis.unit}, not {given['unit']}. Leave out "
                "unit=."
            )
        endpoints = [own._endpoint for own in cohorts if own._endpoint]
        agreed = len({own.key for own in endpoints}) == 1
        endpoint = given.get("endpoint") or (endpoints[0].name if agreed else None)
        arm = given.get("trial_label") or (trial and trial._arm)
        subject = f"{arm or 'A single-arm trial'} against historical controls"
        title = f"{subject}: {endpoint}" if endpoint else subject
        return cls(
            given.get("title") or title,
            endpoint,
            given.get("control_label") or (control and control._arm) or "Controls",
            arm or "Trial",
            given.get("unit") or (units.pop() if len(units) == 1 else None),
        )

    def at(self, time: float) -> str:
        unit = self.unit and self.unit.removesuffix("s" if time == 1 else "")
        return f"{time:g} {unit}" if unit else f"time {time:g}"

    def period(self, start: float, end: float) -> str:
        start, end = rounded_time(start), rounded_time(end)
        return (
            f"from {start:g} to {self.at(end)}" if self.unit else f"from time {start:g} to {end:g}"
        )

    def in_unit(self, quantity: str) -> str:
        return f"{quantity} ({self.unit})" if self.unit else quantity
