"""A published Kaplan-Meier curve with its confidence limits as a reference.

Its family interpolates the printed points, and its parameters are the independent errors of bands
of time. Nothing is known of it after its last point. `oj.published_curve` reads the points.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from .._data import Cohort
from .._fitting import Fit
from .._models import Curve, register_kind
from .._protocol import Capability, round_for_message
from .._util import InputError, Note, Table, option
from .published_model import PublishedReference, describe_controls, make_published_fit


@register_kind
@dataclass(frozen=True, eq=False)
class PublishedCurve(PublishedReference):
    """New controls would estimate only its level, `theta[0]`, as its shape has no model."""

    @property
    def capabilities(self) -> Capability:  # type: ignore[override]
        return super().capabilities & ~Capability.EXTRAPOLATE

    @property
    def title(self) -> str:
        return "the published curve"

    def _describe_curve(self) -> str:
        return "The reference was a published curve, with the error that its limits imply."

    def check_within(self, time: float, name: str) -> None:
        if time > self.scope.last:
            raise InputError(
                f"Times up to {time:.6g} are needed, but the published curve or its limits end at "
                f"{self.scope.last:.6g}. Check that both use one unit of time, and set "
                f"{option(name, round_for_message(self.scope.last, 10))}.",
                option=name,
            )

    def diagnose(self, trial: Cohort, offered: Cohort | None = None) -> list[Note]:
        """Its points were checked as they were read, so follow-up that is left out is no test."""
        return super().diagnose(trial)


class PublishedCurveFit(Fit):
    """It prints as points of its curve, since its parameters mean nothing to a reader."""

    def _table(self) -> Table:
        times = self._reference.scope.last * np.arange(1, 6) / 5
        rows = self.predict("survival", times).drop(columns="se").to_numpy().tolist()
        header = ("time", "survival", "95% lower", "95% upper")
        return Table("Published curve", header, rows, self.notes)


def make_published_curve(
    curve: Curve, covariance: np.ndarray, *, end: float, unit: str | None, notes: Iterable[Note]
) -> Fit:
    """From the curve through the printed points, and the covariance of its bands' errors."""
    reference = describe_controls(curve, max_time=end, unit=unit).as_kind(PublishedCurve)
    return make_published_fit(curve.family, reference, covariance, notes, kind=PublishedCurveFit)
