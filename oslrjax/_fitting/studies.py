"""The studies behind a fit with `study=`: their labels, their variation, and their table."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from .._data import Cohort
from .._formula import read_covariate
from .._models import CurveReference
from .._protocol import StudyCounts
from .._util import Displayed, InputError, Note, Table, caveat, check_number, format_cell, option

if TYPE_CHECKING:
    import pandas as pd

_Kind = TypeVar("_Kind", bound=CurveReference)
STUDY = "study"
_FEW_STUDIES = 5


class StudyRow(NamedTuple):
    """One study's events against the pooled curve."""

    study: str
    observed: float
    expected: float
    ratio: float
    se_log_ratio: float


@dataclass(frozen=True, repr=False, eq=False)
class Studies(Displayed):
    """The studies behind a fit with `study=`, each against the pooled curve."""

    labels: tuple[str, ...]
    _counts: StudyCounts

    @property
    def sd(self) -> float:
        """The REML estimate of the SD of a study's log hazard."""
        return float(self._counts.estimate.sd)

    def confidence_interval(self, confidence_level: float = 0.95) -> tuple[float, float]:
        """The interval of `sd`, by the Q-profile method (Viechtbauer 2007)."""
        tail = (1 - check_number("confidence_level", confidence_level, 0, 1)) / 2
        return self._solve_for_sd(tail), self._solve_for_sd(1 - tail)

    def _solve_for_sd(self, upper_tail: float) -> float:
        """The SD at which Cochran's Q has this upper tail of its χ² distribution."""
        from scipy.optimize import brentq
        from scipy.special import chdtri

        def excess(sd: float) -> float:
            regression = self._counts.regress(self._counts.estimate._replace(sd=np.array(sd)))
            return regression.q - chdtri(len(self.labels) - 1 - regression.df_spent, upper_tail)

        return brentq(excess, 0, 1e3, maxiter=500) if excess(0) > 0 else 0.0

    def summary(self) -> "pd.DataFrame":
        """Each study's observed and expected events, their ratio, and the error of its log."""
        import pandas as pd

        return pd.DataFrame(self.rows(), columns=list(StudyRow._fields))

    def rows(self) -> list[StudyRow]:
        """The rows of `summary`, without pandas."""
        counts = self._counts
        ratios, se = np.exp(counts.log_ratios), counts.variance**0.5
        columns = zip(self.labels, counts.observed, counts.expected, ratios, se, strict=True)
        return [StudyRow(*row) for row in columns]

    def describe(self) -> str:
        """A sentence on the SD and its interval."""
        low, high = self.confidence_interval()
        return (
            f"Between the {len(self.labels)} studies, the SD of the log hazard is {self.sd:.3f} "
            f"(95% interval {low:.3f} to {high:.3f})."
        )

    def _table(self) -> Table:
        header = ("study", "observed", "expected", "ratio", "se of its log")
        return Table("Variation between studies", header, self.rows(), [self.describe()])


def with_study_column(controls: Cohort, study: ArrayLike) -> Cohort:
    """The controls with each one's study as a further column of codes."""
    count = len(controls.event)
    if np.ndim(study) != 1 or np.shape(study)[0] != count:
        raise InputError(f"study needs one label for each of the {count:,} patients.", option=STUDY)
    values, codes = np.unique(read_covariate({STUDY: study}, STUDY, count)[0], return_inverse=True)
    if len(values) < 2 or controls.upper is not None or controls.background is not None:
        raise InputError(
            f"{option(STUDY)} needs at least two studies, exact event times and no background "
            f"hazard. Leave it out, and give the test an assumed {option('between_study_sd')}.",
            option=STUDY,
        )
    labels = tuple(value if isinstance(value, str) else f"{value:.15g}" for value in values)
    controls = controls.replace(columns={**controls.columns, STUDY: codes})
    return controls.with_metadata(labels={**controls.metadata.labels, STUDY: labels})


def estimate_variation(fit: _Kind, controls: Cohort) -> tuple[_Kind, list[Note]]:
    """The fit with the variation between its controls' studies as a component, and any notes."""
    from scipy.sparse import eye_array

    labels = controls.metadata.labels[STUDY]
    members = eye_array(len(labels), format="csr")[controls.columns[STUDY]]
    counts = StudyCounts.count(controls, fit.exposure(controls)[0], members, fit.model.coefficients)
    for label, expected in zip(labels, counts.expected, strict=True):
        if not expected > 0:
            raise InputError(f"Study {label!r} has no time at risk. Remove its rows.", option=STUDY)
    df = float(counts.effect().df or 0.0)
    if df < 0.5:
        raise InputError(
            f"The covariates are constant within studies, or nearly so, and take up all the "
            f"differences between the {len(labels)}, so their variation cannot be estimated. Leave "
            f"such a covariate out, or leave out {option(STUDY)} and give the test a "
            f"{option('between_study_sd')}.",
            option=STUDY,
        )
    notes = _diagnose_studies(labels, counts, df_spent=round(len(labels) - 1 - df))
    return fit.with_components(counts).replace(study_labels=labels), notes


def _diagnose_studies(labels: tuple[str, ...], counts: StudyCounts, df_spent: int) -> list[Note]:
    notes = []
    eventless = [label for label, count in zip(labels, counts.observed, strict=True) if count == 0]
    if eventless:
        names = format_cell(", ".join(eventless))
        text = (
            f"{len(eventless)} of the studies had no event ({names:.60}), and "
            "each is shown with half of one."
        )
        notes.append(caveat("study_without_events", text, studies=len(eventless)))
    if len(labels) - df_spent < _FEW_STUDIES:
        less = f", less {df_spent} for covariates that hardly vary within them," if df_spent else ""
        text = (
            f"{len(labels)} studies{less} say little about the variation between studies, so a "
            f"test will be very conservative. An assumed {option('between_study_sd')} may serve "
            "better."
        )
        notes.append(caveat("few_studies", text, studies=len(labels)))
    return notes
