"""A fitted curve as a reference, fresh from its controls or read from a saved fit."""

import functools
from dataclasses import dataclass
from typing import Self

import numpy as np

from .._data import Cohort
from .._models import CurveReference, Family, register_kind
from .._protocol import Capability
from .._runtime import Array


@register_kind
@dataclass(frozen=True, eq=False)
class FittedReference(CurveReference):
    """The reference behind a `Fit` to patients' rows.

    Attributes:
        controls: Those rows, with their covariates in the fit's basis. A saved fit has none.
        saved_sandwich: What a saved fit keeps of them for `variance="sandwich"`.
        irregular: The elements of `theta` that are on a boundary, on a flat direction or at a jump
            of the likelihood.
        smooth: False if the likelihood bends or jumps at the estimate, so that its second
            derivatives mislead.
        start: Where the optimisation that reached the estimate began.
        requested: The family before its knots were placed, which a resample places anew.
    """

    controls: Cohort | None = None
    saved_sandwich: np.ndarray | None = None
    irregular: tuple[int, ...] = ()
    smooth: bool = True
    start: np.ndarray | None = None
    requested: Family | None = None

    @property
    def capabilities(self) -> Capability:  # type: ignore[override]
        capabilities = super().capabilities
        if self.controls is not None or self.saved_sandwich is not None:
            capabilities |= Capability.SANDWICH
        if self.controls is not None and not self.has_background:
            capabilities |= Capability.CONTROL_ROWS | Capability.REFIT
        return capabilities

    @property
    def _source(self) -> str:
        if self.controls is None:
            return "taken with its covariance from a saved or pooled fit"
        return "fitted to the controls by maximum likelihood"

    @property
    def is_regular(self) -> bool:
        """Whether the log-likelihood is locally quadratic about the estimate."""
        return self.smooth and not self.irregular

    @property
    def original_controls(self) -> Cohort | None:
        """`controls` with the formulas' own columns, which a fit of any family can take."""
        if self.controls is None or self.controls.covariates is None or self.basis is None:
            return self.controls
        return self.controls.replace(covariates=self.basis.untransform(self.controls.covariates))

    def sandwich(self, controls: Cohort | None = None) -> Array | None:
        if self.weighting:
            # The covariance of a fit with sampling weights is the sandwich already.
            return self.covariance
        controls = controls or self.controls
        return self.saved_sandwich if controls is None else super().sandwich(controls)

    def with_life_table(self, controls: Cohort | None) -> Self:
        if controls is not None and controls is self.controls:
            return self._with_life_table_of_controls
        return super().with_life_table(controls)

    @functools.cached_property
    def _with_life_table_of_controls(self) -> Self:
        """Kept, since every default test and every save needs it."""
        return super().with_life_table(self.controls)
