"""Variation between studies: each one's hazard is the reference's times exp(SD · normal)."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._base.checks import check_number
from .._base.display import Displayed, Table, cell
from .._base.errors import InputError
from .._family.model import Rows, for_variance, weighted
from .._family.reference import Reference
from .._formula.columns import read_column
from .._runtime.arrays import Array, Scalar, namespace, special_functions

if TYPE_CHECKING:
    import pandas as pd

_FEW_STUDIES = 5
_COLUMNS = ("study", "observed", "expected", "ratio", "se_log_ratio")


class StudyEffect(NamedTuple):
    """How a new study's log hazard lies about the reference, beyond the error that V2 counts."""

    variance: Any
    shift: Any = 0.0
    # Finite if the variance is an estimate.
    df: float = math.inf

    def applied(self, z: Scalar, precision: Scalar) -> Any:
        """From a Z whose log ratio has this sampling precision, to the normal score with it."""
        t = z / (1 + self.variance * precision) ** 0.5
        if self.df == math.inf:
            return t
        xp, special = namespace(t), special_functions(t)
        tail = special.betainc(self.df / 2, 0.5, self.df / (self.df + t**2)) / 2
        return -xp.sign(t) * special.ndtri(xp.maximum(tail, 1e-300))

    def before_scoring(self, score: Any) -> Any:
        """The value of t that has this normal score."""
        from scipy.special import ndtr, stdtrit

        if self.df == math.inf:
            return score
        t = -np.sign(score) * stdtrit(self.df, ndtr(-np.abs(score)))
        return np.where(np.isinf(score), score, t)[()]


class StudyCounts(NamedTuple):
    """By study: O, E under the pooled curve, and the variance of log(O / E)."""

    observed: Array
    expected: Array
    variance: Array

    @classmethod
    def of(cls, curve: Reference, rows: Rows, members: Array) -> "StudyCounts":
        """`members` has a column for each study, which is 1 in its rows."""
        cumulative, xp = curve.exposure(rows)[0], namespace(rows.event)
        observed, expected = (weighted(1.0 * x, rows) @ members for x in (rows.event, cumulative))
        variance = for_variance(1.0 * rows.event, rows) @ members / observed**2
        return cls(observed, expected, xp.where(observed > 0, variance, 2.0))

    @property
    def log_ratios(self) -> Array:
        xp = namespace(self.observed)
        return xp.log(xp.where(self.observed > 0, self.observed, 0.5) / self.expected)

    def pooled(self, sd: Any) -> tuple[Array, Array, Array]:
        """At each SD: the mean log ratio, its variance, and the generalised Q statistic."""
        weights = 1 / (self.variance + namespace(sd).asarray(sd)[..., None] ** 2)
        mean = weights @ self.log_ratios / weights.sum(axis=-1)
        q = (weights * (self.log_ratios - mean[..., None]) ** 2).sum(axis=-1)
        return mean, 1 / weights.sum(axis=-1), q

    def sd(self) -> Array:
        """The REML estimate, on ever finer grids, which need no loop of unknown length."""
        xp = namespace(self.observed)
        best = reach = xp.ptp(self.log_ratios)
        for _ in range(6):
            grid = xp.maximum(best + reach * np.linspace(-1, 1, 33), 0.0)
            _, of_mean, q = self.pooled(grid)
            deviance = xp.log(self.variance + grid[:, None] ** 2).sum(axis=1) - xp.log(of_mean) + q
            best, reach = grid[deviance.argmin()], reach / 16
        return best

    def effect(self) -> StudyEffect:
        sd = self.sd()
        mean, of_mean, _ = self.pooled(sd)
        # V2 already has the error that the mean would have if the studies did not vary.
        return StudyEffect(sd**2 + of_mean - self.pooled(0 * sd)[1], mean, len(self.observed) - 1)


@dataclass(frozen=True, repr=False, eq=False)
class Studies(Displayed):
    """The studies behind a fit with `study=`, each against the pooled curve."""

    labels: tuple[str, ...]
    _counts: StudyCounts

    @property
    def sd(self) -> float:
        """The REML estimate of the SD of a study's log hazard."""
        return float(self._counts.sd())

    def confidence_interval(self, confidence_level: float = 0.95) -> tuple[float, float]:
        """Of `sd`, by the Q-profile method (Viechtbauer 2007)."""
        from scipy.optimize import brentq
        from scipy.special import chdtri

        tail = (1 - check_number("confidence_level", confidence_level, 0, 1)) / 2

        def limit(share: float) -> float:
            def excess(sd: float) -> float:
                return self._counts.pooled(sd)[2] - chdtri(len(self.labels) - 1, share)

            return brentq(excess, 0, 1e12, maxiter=500) if excess(0) > 0 else 0.0

        return limit(tail), limit(1 - tail)

    def summary(self) -> "pd.DataFrame":
        """Each study's observed and expected events, their ratio, and the error of its log."""
        import pandas as pd

        return pd.DataFrame(self._rows(), columns=list(_COLUMNS))

    def _rows(self) -> list[tuple[Any, ...]]:
        observed, expected, variance = self._counts
        ratios = np.exp(self._counts.log_ratios)
        return list(zip(self.labels, observed, expected, ratios, variance**0.5, strict=True))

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


def studies_of(
    curve: Reference, rows: Rows, labels: tuple[str, ...], places: np.ndarray
) -> tuple[Studies, list[str]]:
    """The studies, and any notes."""
    from scipy.sparse import eye_array

    counts = StudyCounts.of(curve, rows, eye_array(len(labels), format="csr")[places])
    if empty := [x for x, own in zip(labels, counts.expected, strict=True) if not own > 0]:
        raise InputError(f"Study {empty[0]!r} has no time at risk. Remove its rows.")
    notes = []
    if none := [x for x, own in zip(labels, counts.observed, strict=True) if own == 0]:
        notes.append(
            f"{len(none)} of the studies had no event ({cell(', '.join(none)):.60}), and each is "
            "given half of one for the variation between studies. Consider merging small studies."
        )
    if len(labels) < _FEW_STUDIES:
        notes.append(
            f"{len(labels)} studies say little about the variation between studies, so a test will "
            "be very conservative. An assumed between_study_sd= may serve better."
        )
    return Studies(labels, counts), notes
