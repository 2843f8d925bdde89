"""A fitted reference curve."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from .._models import (
    Curve,
    Family,
    Model,
    Reference,
    coefficient_names,
    natural_slopes,
    normal_quantile,
    reference_of,
)
from .._runtime import copy_read_only, in_float64
from .._util import Confirm, ConvergenceError, InputError, Note, PathLike, Table, cell, check_choice
from .policy import Reason
from .profile import Profile, profile
from .saving import as_stored, save
from .studies import Studies, counts_of

if TYPE_CHECKING:
    import pandas as pd


def assumption(statement: str) -> Note:
    """The note on something that a reference takes for granted, and no data can check."""
    return Note("assumption", f"Assumed: {statement}", statement=statement)


def element_names(model: Model, coefficients: list[str]) -> list[str]:
    return [label for parameter in model.free for label in parameter.labels] + coefficients


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Fit(Curve):
    """A curve with the uncertainty of its estimate, from `fit`, `load` or a publication.

    `n` and `events` count the controls, by their weights; with sampling weights, `n` is the
    effective sample size. `notes` says what is unusual about the fit, or why it did not converge.
    What a publication does not give is NaN.
    """

    loglik: float
    converged: bool
    n: float
    events: float
    notes: tuple[Note, ...] = ()
    _information: np.ndarray

    @property
    def names(self) -> tuple[str, ...]:
        """The estimated quantities, in the order of `cov` and `information`."""
        own = self._reference
        return tuple(element_names(own.model, coefficient_names(own.origin.designs)))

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
            known = np.isfinite(self._jacobian).all()
            back = np.linalg.inv(self._jacobian) if known else np.nan * self._jacobian
            information = back.T @ self._information @ back
            return copy_read_only(information / np.outer(self._slopes, self._slopes))

    @property
    def se(self) -> dict[str, float]:
        """Standard errors on the natural scale; NaN on a boundary or a flat direction."""
        with np.errstate(all="ignore"):
            return dict(zip(self.names, self._working_se * self._slopes, strict=True))

    @property
    def studies(self) -> Studies | None:
        """With `study=`, each study against the pooled curve; `oj.plot.studies` draws them."""
        counts = counts_of(self._reference)
        return Studies(self._reference.origin.studies, counts) if counts else None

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
            from .._formula import respelt

            (parameter,) = respelt({parameter: None}, self.names)
        check_choice("parameter", parameter, self.names)
        return profile(reference_of(self), self.names, parameter, level, confirm)

    def save(self, path: PathLike, *, replace: bool = False) -> None:
        """Write the fit as JSON, with no patient rows and no code. `oj.load` reads it.

        Args:
            replace: Also replace a file of another kind.
        """
        save(as_stored(self, self._information, self.notes), path, replace=replace)

    @property
    def _slopes(self) -> np.ndarray:
        return natural_slopes(self._reference.model.domains, self._reported_theta)

    @property
    def _jacobian(self) -> np.ndarray:
        reported = self._reference.origin.reported
        return np.eye(len(self.names)) if reported is None else reported.jacobian

    @property
    def _reported_covariance(self) -> np.ndarray:
        return self._jacobian @ self._reference.covariance @ self._jacobian.T

    @property
    def _working_se(self) -> np.ndarray:
        se, change = np.sqrt(np.abs(self._reported_covariance.diagonal())), self._jacobian
        moved = np.abs(change[:, list(self._reference.origin.irregular)]).sum(axis=1)
        return np.where(moved > 1e-6 * np.abs(change.diagonal()), np.nan, se)

    @in_float64
    def _estimates(self, level: float = 0.95) -> list[tuple[Any, ...]]:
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
        if self._reference.is_printed:
            times = self._reference.scope.last * np.arange(1, 6) / 5
            rows = self.predict("survival", times).drop(columns="se").to_numpy().tolist()
            header = ("time", "survival", "95% lower", "95% upper")
            return Table("Published curve", header, rows, self.notes)
        title = f"Published {self.family.name} curve"
        lines = [
            f"{name} is fixed at {', '.join(map(cell, np.ravel(value)))}."
            for name, value in self.family._fixed.items()
        ]
        if not math.isnan(self.loglik):
            title = (
                f"{self.family.name} fit to {self.n:.10g} patients with {self.events:.10g} events"
            )
            if weighting := self._reference.origin.weighting:
                title = f"{self.family.name} fit to {weighting.patients:.10g} weighted patients"
                lines.append(
                    f"They are worth {self.n:.1f} patients with {self.events:.1f} events. The "
                    "standard errors are robust."
                )
            title += "" if self.converged else ": NOT CONVERGED"
            lines.append(
                f"Log-likelihood {self.loglik:.2f}, AIC {self.aic:.2f}, BIC {self.bic:.2f}"
            )
        lines += [f"Times are in {self.unit}."] * bool(self.unit)
        lines += [self.studies._sentence] if self.studies else []
        columns = ("parameter", "estimate", "se", "95% lower", "95% upper")
        return Table(title, columns, self._estimates(), [*lines, *self.notes])


def make_fit(
    family: Family,
    reference: Reference,
    information: np.ndarray,
    notes: Iterable[Note],
    converged: bool = True,
) -> Fit:
    return Fit(
        family=family,
        loglik=float(reference.loglik),
        converged=converged,
        n=reference.origin.n,
        events=reference.origin.events,
        notes=tuple(notes),
        _reference=reference,
        _information=information,
    )


def stored_curve(curve: Curve) -> dict[str, Any]:
    """What `save` writes of a fit. A known curve is stored as one with no error."""
    if isinstance(curve, Fit):
        return as_stored(curve, curve._information, curve.notes)
    own = reference_of(curve)
    return stored_curve(make_fit(curve.family, own.replace(loglik=np.nan), own.covariance, []))


def check_covariance(matrix: np.ndarray) -> np.ndarray:
    """The matrix's pseudo-inverse, if it is a covariance."""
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
