"""A known curve as a reference: a family at given parameters, checked before real data meet it.

Fitted and published curves extend it with their error and their source, as `Fit` extends `Curve`.
"""

import math
import re
from dataclasses import dataclass
from typing import Self

import numpy as np

from .._data import Cohort, check_overlap
from .._formula import TableLike
from .._protocol import (
    UNPUBLISHED,
    Capability,
    Weighting,
    describe_assumptions,
)
from .._util import InputError, Note, caveat, option
from .competing import find_competing_cause
from .covariates import column_names
from .model import ACCELERATED_TIME, PROPORTIONAL_HAZARDS
from .parametric import ParametricReference, register_kind
from .soundness import find_curve_defect, guard_reference

_FAMILY_WORDS = {
    r"spline_(hazard|odds|normal)_(\d+)": r"\2-knot \1 spline",
    r"piecewise_exponential_(\d+)": r"piecewise exponential, \1 cuts",
    r"printed_curve_\d+": "published curve",
    "weibull(_ph)?": "Weibull",
    "gompertz": "Gompertz",
    "log(normal|logistic)": r"log-\1",
    "gengamma": "generalised gamma",
    "genf": "generalised F",
    "nonmixture_cure": "non-mixture cure",
}
_TARGET_WORDS = {
    PROPORTIONAL_HAZARDS: "as proportional hazards",
    ACCELERATED_TIME: "as accelerated time",
}


def format_family_name(name: str) -> str:
    """A family's name as a paper would print it."""
    for pattern, words in _FAMILY_WORDS.items():
        name = re.sub(rf"\b{pattern}\b", words, name)
    return name.replace("_", " ").replace("(", " (")


@register_kind
@dataclass(frozen=True, eq=False)
class CurveReference(ParametricReference):
    """The reference behind a `Curve`. What is not known of its controls is NaN or None.

    Attributes:
        n_controls, n_events: The controls and their events, counted by their weights.
        covariate_ranges: The lowest and the highest of each column among them, shape (2, k).
        study_labels: The names of their studies.
    """

    n_controls: float = math.nan
    n_events: float = math.nan
    weighting: Weighting | None = None
    covariate_ranges: np.ndarray | None = None
    study_labels: tuple[str, ...] = ()
    has_background: bool = False
    notes: tuple[Note, ...] = ()

    @property
    def capabilities(self) -> Capability:  # type: ignore[override]
        if self.has_background:
            # The family describes only the excess hazard, and the rest has no curve.
            return Capability.EXTRAPOLATE
        if find_competing_cause(self) is not None:
            return ParametricReference.capabilities | Capability.COMPETING
        return ParametricReference.capabilities

    @property
    def title(self) -> str:
        return f"the {format_family_name(self.name)} curve"

    def _lack(self, missing: Capability) -> str:
        if not missing & (Capability.CONTROL_ROWS | Capability.REFIT | Capability.SANDWICH):
            return super()._lack(missing)
        if Capability.SANDWICH in missing:
            return "and a published or known curve has no sandwich."
        return "which a saved, published or known curve does not have."

    def describe(self) -> list[str]:
        sentences = [self._describe_curve(), *describe_assumptions(self.notes)]
        if self.adjustments:
            terms = "; ".join(
                f"{formula.formula} {_TARGET_WORDS.get(target, f'on {target}')}"
                for target, formula in self.adjustments.items()
            )
            sentences.append(
                f"Each trial patient was compared with the curve for their covariates ({terms}). "
                f"This adjustment is {UNPUBLISHED}."
            )
        if self.has_background:
            sentences.append("The curve describes the excess over a known background hazard.")
        return sentences

    def _describe_curve(self) -> str:
        source = "taken as known" if self.is_known else self._source
        return f"The reference was a curve of the {format_family_name(self.name)} family, {source}."

    @property
    def _source(self) -> str:
        """Where the parameters came from, as the end of a sentence."""
        return "with given parameters"

    def with_data(self, trial: Cohort, data: TableLike | None) -> Cohort:
        columns = self.columns(data)
        if columns is None or data is None:
            return trial
        if len(columns) != len(trial.event):
            raise InputError(
                f"data has {len(columns)} rows for {len(trial.event)} patients. They must match.",
                option="data",
            )
        doubts = [
            doubt for formula in self.formulas.values() for doubt in formula.find_doubts(data)
        ]
        return trial.replace(covariates=columns).with_metadata(doubts=tuple(doubts))

    def verify(self, trial: Cohort) -> tuple[Self, list[Note]]:
        return guard_reference(self, trial.time, trial.covariates)

    def compare_covariates(self, trial: Cohort) -> tuple[list[Note], list[Note]]:
        return self.compare_columns(trial.covariates)

    def compare_columns(self, columns: np.ndarray | None) -> tuple[list[Note], list[Note]]:
        """`compare_covariates` for patients who have only the formulas' columns so far."""
        if self.covariate_ranges is None or columns is None:
            return [], []
        patients = self.weighting.patients if self.weighting else self.n_controls
        return check_overlap(column_names(self.formulas), self.covariate_ranges, patients, columns)

    def diagnose(self, trial: Cohort, offered: Cohort | None = None) -> list[Note]:
        extrapolation = self.scope.diagnose_extrapolation(trial, self.expectation)
        return extrapolation + self._diagnose_shape(trial)

    def _diagnose_shape(self, trial: Cohort) -> list[Note]:
        defect = find_curve_defect(self, trial.time, trial.covariates)
        if not defect:
            return []
        text = (
            f"Within the trial's follow-up the reference's cumulative hazard {defect}, so it is no "
            "survival curve there. Use another family or other parameters, or set an earlier "
            f"{option('t_max')}."
        )
        return [caveat("not_a_curve", text)]
