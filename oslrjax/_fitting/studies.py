"""The studies behind a fit with `study=`."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from .._data import Cohort
from .._formula import read_column
from .._models import Reference
from .._protocol import StudyCounts
from .._util import Displayed, InputError, Note, Table, caveat, cell, check_number

if TYPE_CHECKING:
    import pandas as pd

_FEW_STUDIES = 5
COLUMNS = ("study", "observed", "expected", "ratio", "se_log_ratio")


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
        """Of `sd`, by the Q-profile method (Viechtbauer 2007)."""
        from scipy.optimize import brentq
        from scipy.special import chdtri

        tail = (1 - check_number("confidence_level", confidence_level, 0, 1)) / 2

        counts = self._counts

        def limit(share: float) -> float:
            def excess(sd: float) -> float:
                found = counts.regressed(*counts.estimate._replace(sd=np.array(sd)))
                return found.q - chdtri(len(self.labels) - 1 - found.spent, share)

            return brentq(excess, 0, 1e3, maxiter=500) if excess(0) > 0 else 0.0

        return limit(tail), limit(1 - tail)

    def summary(self) -> "pd.DataFrame":
        """Each study's observed and expected events, their ratio, and the error of its log."""
        import pandas as pd

        return pd.DataFrame(self._rows(), columns=list(COLUMNS))

    def _rows(self) -> list[tuple[Any, ...]]:
        own = self._counts
        columns = own.observed, own.expected, np.exp(own.log_ratios), own.variance**0.5
        return list(zip(self.labels, *columns, strict=True))

    @property
    def _sentence(self) -> str:
        low, high = self.confidence_interval()
        return (
            f"Between the {len(self.labels)} studies, the SD of the log hazard is {self.sd:.3f} "
            f"(95% interval {low:.3f} to {high:.3f})."
        )

    def _table(self) -> Table:
        header = ("study", "observed", "expected", "ratio", "se of its log")
        return Table("Variation between studies", header, self._rows(), [self._sentence])


def study_members(study: Any, rows: int) -> tuple[tuple[str, ...], np.ndarray]:
    """The studies' labels, and each row's place among them."""
    if np.ndim(study) != 1 or len(study) != rows:
        raise InputError(f"study needs one label for each of the {rows:,} patients.")
    labels, places = np.unique(read_column({"study": study}, "study", rows)[0], return_inverse=True)
    return tuple(x if isinstance(x, str) else f"{x:.15g}" for x in labels), places


def counts_of(curve: Reference) -> StudyCounts | None:
    return next((own for own in curve.errors if isinstance(own, StudyCounts)), None)


def with_studies(
    curve: Reference, rows: Cohort, labels: tuple[str, ...], places: np.ndarray
) -> tuple[Reference, list[Note]]:
    """The curve with the variation between its studies, and any notes."""
    from scipy.sparse import eye_array

    counts = StudyCounts.of(curve, rows, eye_array(len(labels), format="csr")[places])
    if empty := [x for x, own in zip(labels, counts.expected, strict=True) if not own > 0]:
        raise InputError(f"Study {empty[0]!r} has no time at risk. Remove its rows.")
    notes, left = [], counts.effect().df
    spent = round(len(labels) - 1 - left)
    if left < 0.5:
        raise InputError(
            f"The covariates are constant within studies, or nearly so, and take up all the "
            f"differences between the {len(labels)}, so their variation cannot be estimated. Leave "
            "such a covariate out, or leave out study= and give the test a between_study_sd=."
        )
    if none := [x for x, own in zip(labels, counts.observed, strict=True) if own == 0]:
        notes.append(
            caveat(
                "study_without_events",
                f"{len(none)} of the studies had no event ({cell(', '.join(none)):.60}), and each "
                "is shown with half of one.",
                studies=len(none),
            )
        )
    if len(labels) - spent < _FEW_STUDIES:
        less = f", less {spent} for covariates that hardly vary within them," * bool(spent)
        notes.append(
            caveat(
                "few_studies",
                f"{len(labels)} studies{less} say little about the variation between studies, so a "
                "test will be very conservative. An assumed between_study_sd= may serve better.",
                studies=len(labels),
            )
        )
    return curve.with_errors(counts).described(studies=labels), notes
