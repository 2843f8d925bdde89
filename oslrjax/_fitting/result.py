"""`Fit`: a curve with the uncertainty of its estimate, as users see it."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from .._formula import respell_terms
from .._models import (
    Curve,
    Model,
    coefficient_names,
    find_competing_cause,
    natural_slopes,
    normal_quantile,
    reference_of,
)
from .._protocol import find_study_counts
from .._runtime import copy_read_only, in_float64
from .._storage import StoredCompetingRisks, StoredFit, write_fit
from .._util import (
    Confirm,
    ConvergenceError,
    InputError,
    Note,
    PathLike,
    Table,
    check_choice,
    format_cell,
)
from .fitted import FittedReference
from .profile import Profile, compute_profile
from .saving import store_fit
from .search import Reason
from .studies import Studies

if TYPE_CHECKING:
    import pandas as pd


def element_names(model: Model, coefficients: list[str]) -> list[str]:
    """A name for each element of the model's `theta`."""
    return [label for parameter in model.free for label in parameter.labels] + coefficients


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Fit(Curve):
    """A curve with the uncertainty of its estimate, from `fit`, `load` or a publication.

    `n` and `events` count the controls, by their weights; with sampling weights, `n` is the
    effective sample size. `notes` says what is unusual about the fit, or why it did not converge.
    What a publication does not give is NaN.
    """

    converged: bool = True
    _information: np.ndarray

    @property
    def loglik(self) -> float:
        """The maximum of the log-likelihood."""
        return float(self._reference.loglik)

    @property
    def n(self) -> float:
        return self._reference.n_controls

    @property
    def events(self) -> float:
        return self._reference.n_events

    @property
    def notes(self) -> tuple[Note, ...]:
        return self._reference.notes

    @property
    def names(self) -> tuple[str, ...]:
        """The estimated quantities, in the order of `cov` and `information`."""
        reference = self._reference
        return tuple(element_names(reference.model, coefficient_names(reference.formulas)))

    @property
    def reason(self) -> Reason | None:
        """Where the search ended; None for a published fit, or one from an older file."""
        code = self._reference.reason
        return None if code is None else Reason(int(code))

    @property
    def cov(self) -> np.ndarray:
        """The covariance of the estimates on the natural scale."""
        with np.errstate(all="ignore"):
            return copy_read_only(self._reported_covariance * np.outer(self._slopes, self._slopes))

    @property
    def information(self) -> np.ndarray:
        """The whole cohort's observed information on the natural scale, the inverse of `cov`."""
        with np.errstate(all="ignore"):
            is_finite = np.isfinite(self._jacobian).all()
            inverse = np.linalg.inv(self._jacobian) if is_finite else np.nan * self._jacobian
            information = inverse.T @ self._information @ inverse
            return copy_read_only(information / np.outer(self._slopes, self._slopes))

    @property
    def se(self) -> dict[str, float]:
        """Standard errors on the natural scale; NaN on a boundary or a flat direction."""
        with np.errstate(all="ignore"):
            return dict(zip(self.names, self._working_se * self._slopes, strict=True))

    @property
    def studies(self) -> Studies | None:
        """With `study=`, each study against the pooled curve; `oj.plot.studies` draws them."""
        counts = find_study_counts(self._reference)
        return Studies(self._reference.study_labels, counts) if counts else None

    @property
    def between_study_sd(self) -> float:
        """With `study=`, the estimated SD of a study's log hazard; otherwise NaN."""
        return self.studies.sd if self.studies else math.nan

    @property
    def aic(self) -> float:
        return 2 * len(self.names) - 2 * self.loglik

    @property
    def bic(self) -> float:
        return math.log(self.n) * len(self.names) - 2 * self.loglik

    def summary(self, level: float = 0.95) -> "pd.DataFrame":
        """Estimates, standard errors and intervals, which respect each parameter's domain."""
        import pandas as pd

        columns = ["parameter", "estimate", "se", "lower", "upper"]
        return pd.DataFrame(self._estimates(level), columns=columns).set_index("parameter")

    def profile(self, parameter: str, level: float = 0.95, *, confirm: Confirm = None) -> Profile:
        """The profile likelihood of one of `names`, with its interval; `oj.plot.profile` draws it.

        It is more reliable than `summary`'s interval in a small cohort, near a boundary, and for a
        change point. If it finds a higher likelihood than the fit's, it is refused unless you
        `confirm` that.
        """
        if isinstance(parameter, str) and ":" in parameter:
            (parameter,) = respell_terms({parameter: None}, self.names)
        check_choice("parameter", parameter, self.names)
        reference = reference_of(self)
        if not isinstance(reference, FittedReference):
            reference = reference.as_kind(FittedReference)
        return compute_profile(reference, self.names, parameter, level, confirm)

    def save(self, path: PathLike, *, replace: bool = False) -> None:
        """Write the fit as JSON, with no patient rows and no code. `oj.load` reads it.

        Args:
            replace: Also replace a file of another kind.
        """
        write_fit(path, store_curve(self), replace=replace)

    @property
    def _slopes(self) -> np.ndarray:
        """The derivative of each natural parameter in its working one."""
        return natural_slopes(self._reference.model.domains, self._reported_theta)

    @property
    def _jacobian(self) -> np.ndarray:
        reported = self._reference.reported
        return np.eye(len(self.names)) if reported is None else reported.jacobian

    @property
    def _reported_covariance(self) -> np.ndarray:
        return self._jacobian @ self._reference.covariance @ self._jacobian.T

    @property
    def _working_se(self) -> np.ndarray:
        """NaN for any reported parameter that depends on an irregular element of `theta`."""
        se, jacobian = np.sqrt(np.abs(self._reported_covariance.diagonal())), self._jacobian
        irregular = (
            self._reference.irregular if isinstance(self._reference, FittedReference) else ()
        )
        dependence = np.abs(jacobian[:, list(irregular)]).sum(axis=1)
        return np.where(dependence > 1e-6 * np.abs(jacobian.diagonal()), np.nan, se)

    @in_float64
    def _estimates(self, level: float = 0.95) -> list[tuple[str, float, float, float, float]]:
        spread = normal_quantile(level) * self._working_se
        rows = []
        for index, (name, se) in enumerate(self.se.items()):
            working = self._reported_theta[index] + np.array([0, -spread[index], spread[index]])
            estimate, lower, upper = self._reference.model.domains[index].natural(working)
            rows.append((name, estimate, se, lower, upper))
        return rows

    def _check_usable(self) -> None:
        if not self.converged:
            raise ConvergenceError(" ".join(self.notes))

    def _table(self) -> Table:
        lines = [
            f"{name} is fixed at {', '.join(map(format_cell, np.ravel(value)))}."
            for name, value in self.family.fixed_values.items()
        ]
        weighting = self._reference.weighting
        if math.isnan(self.loglik):
            title = f"Published {self.family.name} curve"
        elif weighting:
            title = f"{self.family.name} fit to {weighting.patients:.10g} weighted patients"
            lines.append(
                f"They are worth {self.n:.1f} patients with {self.events:.1f} events. The "
                "standard errors are robust."
            )
        else:
            title = (
                f"{self.family.name} fit to {self.n:.10g} patients with {self.events:.10g} events"
            )
        if not self.converged:
            title += ": NOT CONVERGED"
        if not math.isnan(self.loglik):
            lines.append(
                f"Log-likelihood {self.loglik:.2f}, AIC {self.aic:.2f}, BIC {self.bic:.2f}"
            )
        if self.unit:
            lines.append(f"Times are in {self.unit}.")
        if self.studies:
            lines.append(self.studies.describe())
        columns = ("parameter", "estimate", "se", "95% lower", "95% upper")
        table = Table(title, columns, self._estimates(), [*lines, *self.notes])
        return self._with_competing_rows(table)


def store_curve(curve: Curve) -> StoredFit:
    """What `save` writes of a fit. A known curve is stored as a published one with no error."""
    if competing := find_competing_cause(reference_of(curve)):
        stored, stored_competing = map(store_curve, curve.causes)
        risks = StoredCompetingRisks(cross_covariance=competing.cross_covariance)
        stored["comparability"]["competing_risks"] = risks
        stored["competing_fit"] = stored_competing
        return stored
    if isinstance(curve, Fit):
        return store_fit(curve, curve._information)
    known = reference_of(curve).replace(loglik=np.nan)
    return store_curve(Fit(family=curve.family, _reference=known, _information=known.covariance))


def check_covariance(matrix: np.ndarray) -> np.ndarray:
    """Refuse a matrix that is no covariance, and return the pseudo-inverse of one that is."""
    if not np.isfinite(matrix).all() or (matrix.diagonal() < 0).any():
        raise InputError("cov must be finite, with variances of 0 or more on its diagonal.")
    se = np.sqrt(matrix.diagonal())
    scale = np.outer(np.where(se > 0, se, 1.0), np.where(se > 0, se, 1.0))
    correlation = matrix / scale
    if np.abs(correlation - correlation.T).max(initial=0.0) > 1e-6:
        raise InputError("cov is not symmetric. Check the entries on both sides of its diagonal.")
    if np.linalg.eigvalsh(correlation).min(initial=0.0) < -1e-8:
        raise InputError(
            "cov is not positive semi-definite, so it is no covariance. Check its entries, and "
            "use more digits if they were rounded."
        )
    return np.linalg.pinv(correlation, hermitian=True) / scale
