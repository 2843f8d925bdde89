"""A fitted reference curve."""

import functools
import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from .._arrays import Array, frozen, in_float64
from .._atomic import PathLike
from .._display import Table, cell
from .._errors import ConvergenceError
from .._family.curve import Curve, normal_quantile
from .._family.family import Family
from .._family.model import Model, Rows, weighted
from .._family.parameters import natural_slope, to_natural
from .problem import row_scores

if TYPE_CHECKING:
    import pandas as pd


def sandwich(covariance: Array, scores: Array, rows: Rows) -> Array:
    """White's covariance, which holds even if the family is wrong."""
    influence = scores @ covariance
    return weighted(influence, rows).T @ influence


def element_names(model: Model, coefficients: list[str]) -> list[str]:
    return [label for parameter in model.free for label in parameter.labels] + coefficients


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Fit(Curve):
    """A curve with the uncertainty of its estimate, from `fit`, `load` or `published`.

    `n` and `events` count the controls, by their weights. `notes` says what is unusual about the
    fit, or why it did not converge. What a publication does not give is NaN.
    """

    loglik: float
    converged: bool
    n: float
    events: float
    notes: tuple[str, ...] = ()
    _information: np.ndarray
    _last_time: float
    _first_entry: float = 0.0
    # Elements of `_theta` that are on a boundary, a flat direction or a jump of the likelihood.
    _irregular: tuple[int, ...] = ()
    # False if the likelihood has kinks, so that its second derivatives mislead.
    _smooth: bool = True
    # How far each entry of a published `_covariance` may be off by rounding.
    _rounding: np.ndarray | None = None
    _background: bool = False
    # A fresh fit has the rows; a saved one has only the sandwich that came from them.
    _rows: Rows | None = None
    _stored_sandwich: np.ndarray | None = None
    _start: np.ndarray | None = None
    # The family before its knots were placed, which a resample places anew.
    _requested: Family | None = None

    @property
    def names(self) -> tuple[str, ...]:
        """The estimated quantities, in the order of `cov` and `information`."""
        return tuple(element_names(self._model, self._coefficient_names))

    @property
    def cov(self) -> np.ndarray:
        """The covariance of the estimates on the natural scale."""
        with np.errstate(all="ignore"):
            return frozen(self._reported_covariance * np.outer(self._slopes, self._slopes))

    @property
    def information(self) -> np.ndarray:
        """The whole cohort's observed information on the natural scale: the inverse of `cov`."""
        with np.errstate(all="ignore"):
            information = self._information
            if self._reported is not None:
                known = np.isfinite(self._reported.jacobian).all()
                back = np.linalg.inv(self._reported.jacobian) if known else np.nan * information
                information = back.T @ information @ back
            return frozen(information / np.outer(self._slopes, self._slopes))

    @property
    def se(self) -> dict[str, float]:
        """Standard errors on the natural scale; NaN on a boundary or a flat direction."""
        with np.errstate(all="ignore"):
            return dict(zip(self.names, self._working_se * self._slopes, strict=True))

    @property
    def aic(self) -> float:
        return 2 * self._theta.size - 2 * self.loglik

    @property
    def bic(self) -> float:
        return math.log(self.n) * self._theta.size - 2 * self.loglik

    def summary(self, level: float = 0.95) -> "pd.DataFrame":
        """Estimates, standard errors and intervals, which respect each parameter's domain."""
        import pandas as pd

        columns = ["parameter", "estimate", "se", "lower", "upper"]
        return pd.DataFrame(self._estimates(level), columns=columns).set_index("parameter")

    def save(self, path: PathLike) -> None:
        """Write the fit as JSON, with no patient rows and no code. `oj.load` reads it."""
        from .storage import save

        save(self, path)

    @property
    def _slopes(self) -> np.ndarray:
        return np.array(list(map(natural_slope, self._model.kinds, self._reported_theta)))

    @property
    def _reported_covariance(self) -> np.ndarray:
        if self._reported is None:
            return self._covariance
        return self._reported.jacobian @ self._covariance @ self._reported.jacobian.T

    @property
    def _working_se(self) -> np.ndarray:
        se = np.sqrt(np.abs(self._reported_covariance.diagonal()))
        change = np.eye(len(se)) if self._reported is None else self._reported.jacobian
        moved = np.abs(change[:, list(self._irregular)]).sum(axis=1)
        return np.where(moved > 1e-6 * np.abs(change.diagonal()), np.nan, se)

    @in_float64
    def _estimates(self, level: float = 0.95) -> list[tuple[Any, ...]]:
        spread = normal_quantile(level) * self._working_se
        rows = []
        for index, (name, se) in enumerate(self.se.items()):
            working = self._reported_theta[index] + np.array([0, -spread[index], spread[index]])
            estimate, lower, upper = to_natural(self._model.kinds[index], working)
            rows.append((name, estimate, se, lower, upper))
        return rows

    @in_float64
    def _scores(self) -> np.ndarray:
        assert self._rows is not None
        return row_scores(self._model, self._theta, self._constants, self._rows)

    @functools.cached_property
    def _sandwich(self) -> np.ndarray | None:
        if self._rows is None:
            return self._stored_sandwich
        return sandwich(self._covariance, self._scores(), self._rows)

    def _check_usable(self) -> None:
        if not self.converged:
            raise ConvergenceError(" ".join(self.notes))

    def _table(self) -> Table:
        title = f"Published {self.family.name} curve"
        lines = [
            f"{name} is fixed at {', '.join(map(cell, np.ravel(value)))}."
            for name, value in self.family._fixed.items()
        ]
        if not math.isnan(self.loglik):
            title = (
                f"{self.family.name} fit to {self.n:.10g} patients with {self.events:.10g} events"
            )
            title += "" if self.converged else ": NOT CONVERGED"
            lines.append(
                f"Log-likelihood {self.loglik:.3f}, AIC {self.aic:.2f}, BIC {self.bic:.2f}"
            )
        header = ("parameter", "estimate", "se", "95% lower", "95% upper")
        return Table(title, header, self._estimates(), [*lines, *self.notes])
