"""A family at given parameters, as a reference that compiled code can take.

This is the pure part of every fitted, known or published curve. It holds NumPy arrays in a single
analysis and traced ones in a simulation, where each run's fit is one of these. `known.py` adds what
only real data need: checks, and words.
"""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from .._data import Cohort, Times, apply_variance_weights, apply_weights
from .._formula import TableLike
from .._protocol import (
    Capability,
    Contrast,
    Expectation,
    Reference,
    Scope,
    VarianceComponent,
    sum_expected_events,
)
from .._runtime import Array, Tuning, apply_in_blocks, compile_kernel, in_float64, namespace
from .._util import InputError, match_rows
from .covariates import Basis, CovariateFormulas, Reported, design_matrix, in_basis
from .departure import tabulate_fit
from .model import Model, with_gradient

_Kind = TypeVar("_Kind", bound="ParametricReference")
_TRACED_FIELDS = (
    *("theta", "constants", "covariance", "undetermined", "loglik"),
    *("variance_components", "scope", "reason"),
)
_in_blocks = in_float64(apply_in_blocks)


def register_kind(kind: type[_Kind]) -> type[_Kind]:
    """Make a kind of parametric reference a pytree. Tracing drops all but its arrays and model."""
    names = [each.name for each in dataclasses.fields(kind)]
    return jax.tree_util.register_dataclass(
        kind,
        data_fields=_TRACED_FIELDS,
        meta_fields=["model"],
        drop_fields=[name for name in names if name not in (*_TRACED_FIELDS, "model")],
    )


@compile_kernel(static=1, storable=True)
def _cumulative(
    model: Model, theta: Array, constants: Array, rows: tuple[Times, Array | None]
) -> tuple[Array, Array]:
    value, gradient = with_gradient(lambda at: model.hazards(at, constants, *rows)[0], theta, 0)
    # Λ can underflow before the controls' first time. It is then at its least, and has no slope.
    return value, jnp.where(value == 0, 0.0, gradient).T


@compile_kernel(static=1, storable=True)
def _row_scores(model: Model, theta: Array, constants: Array, cohort: Cohort) -> Array:
    return model.row_scores(theta, constants, cohort)


@register_kind
@dataclass(frozen=True, eq=False)
class ParametricReference(Reference):
    """A model with p working parameters, and their error.

    Attributes:
        theta: The free parameters on the working scale, and then the coefficients, shape (p,).
        constants: The fixed parameters.
        covariance: That of `theta`, shape (p, p). It is 0 for a known curve.
        undetermined: Its rows are the directions in `theta` that the data leave open.
        loglik: NaN for a fit that failed, and for a published one.
        reason: The code for where the search ended, if that is known.
        basis, reported: For badly conditioned covariates, the columns to which `theta` refers,
            and the parameters that are shown in its place.
    """

    model: Model
    theta: Array
    constants: Array
    covariance: Array
    undetermined: Array
    loglik: Array
    variance_components: tuple[VarianceComponent, ...] = ()
    scope: Scope = Scope()
    reason: Array | None = None
    formulas: CovariateFormulas = field(default_factory=dict)
    basis: Basis | None = None
    reported: Reported | None = None

    key = "fit"
    correction_source = "Danzer & Schmidt"
    capabilities = (
        Capability.CURVE | Capability.EXTRAPOLATE | Capability.DIFFERENTIATE | Capability.SAMPLE
    )

    @classmethod
    def known(cls, model: Model, theta: Array, constants: Array) -> Self:
        """The curve with these parameters and no error."""
        zeros = np.zeros((theta.size, theta.size))
        return cls(
            model, theta, constants, covariance=zeros, undetermined=zeros, loglik=np.zeros(())
        )

    def replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)

    def as_kind(self, kind: type[_Kind], **changes: Any) -> _Kind:
        """The same curve as another kind of reference, with the fields that both have."""
        names = {each.name for each in dataclasses.fields(kind)} & vars(self).keys()
        return kind(**{name: getattr(self, name) for name in names} | changes)

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.model.declaration.name

    @property
    def takes_data(self) -> bool:  # type: ignore[override]
        return bool(self.formulas)

    @property
    def is_known(self) -> bool:  # type: ignore[override]
        return not (self.covariance.any() or self.undetermined.any())

    @property
    def tuning(self) -> Tuning:
        return self.model.tuning

    @property
    def on_host(self) -> bool:
        """False within compiled code."""
        return isinstance(self.theta, np.ndarray)

    def _apply_by_row(self, kernel: Callable[..., Any], rows: Any) -> Any:
        """On the host, a kernel takes blocks of one size, so that it compiles once."""
        parameters = (self.model, self.theta, self.constants)
        if self.on_host:
            return _in_blocks(functools.partial(kernel, *parameters), rows)
        return kernel.function(*parameters, rows)  # type: ignore[attr-defined]

    def cumulative(
        self, time: Array | Times, covariates: Array | None = None
    ) -> tuple[Array, Array]:
        """Λ and its gradient for n times and their rows of covariates: shapes (n,) and (n, p)."""
        if isinstance(time, Times) and self.on_host:
            time = time.actual
        times = time if isinstance(time, Times) else Times.of(time)
        return self._apply_by_row(_cumulative, (times, covariates))

    def cumulative_on_grid(self, time: Array, covariates: Array | None) -> tuple[Array, Array]:
        """`cumulative` at each of t times for each of k rows: shapes (t, k) and (t, k, p)."""
        count = 1 if covariates is None else len(covariates)
        tiled = None if covariates is None else np.tile(covariates, (len(time), 1))
        value, gradient = self.cumulative(np.repeat(time, count), tiled)
        return value.reshape(-1, count), gradient.reshape(len(time), count, self.theta.size)

    def exposure(self, cohort: Cohort) -> tuple[Array, Array]:
        """Each patient's Λ over their time at risk, and its gradient."""
        if self.model.uses_running_sum and not self.on_host:
            return with_gradient(
                lambda theta: self.model.exposure(theta, self.constants, cohort), self.theta
            )
        value, gradient = self.cumulative(cohort.times, cohort.covariates)
        if cohort.entry_times is None:
            return value, gradient
        at_entry, gradient_at_entry = self.cumulative(cohort.entry_times, cohort.covariates)
        return value - at_entry, gradient - gradient_at_entry

    def cumulative_hazard(self, patients: Cohort) -> Array:
        return self.cumulative(patients.times, patients.covariates)[0]

    def gradient(self, patients: Cohort, weights: Array) -> Array:
        return weights @ self.cumulative(patients.times, patients.covariates)[1]

    def expectation(self, trial: Cohort) -> Expectation:
        """As the protocol derives it, but with one evaluation for Λ and its gradient."""
        each, gradient = self.exposure(trial)
        if trial.background is not None:
            each = each + trial.background
        return sum_expected_events(trial, each, apply_weights(gradient, trial).sum(axis=0))

    def delta_variance(self, gradients: Array) -> Array:
        return _multiply(_multiply(gradients, self.covariance), gradients.T)

    def determined_variance(self, gradients: Array, size: Array | float) -> Array:
        """`delta_variance`, or NaN if values of this `size` rest on an undetermined direction."""
        xp = namespace(gradients, self.covariance)
        drift = xp.abs(_multiply(gradients, self.undetermined.T)).sum(axis=1)
        is_determined = xp.all(drift <= 1e-4 * xp.abs(size) + 1e-9)
        return xp.where(is_determined, self.delta_variance(gradients), xp.nan)

    def _sampling_variance(self, contrast: Contrast) -> Array:
        assert contrast.gradient is not None
        size = abs(contrast.expected) + abs(contrast.by_exposure.diagonal()) ** 0.5
        return self.determined_variance(contrast.gradient, size)

    def scores(self, cohort: Cohort) -> Array:
        """The gradient of each patient's log-likelihood, shape (n, p)."""
        return self._apply_by_row(_row_scores, cohort.replace(sampling=None, columns={}))

    def sandwich(self, controls: Cohort | None = None) -> Array | None:
        """White's (1982) covariance, which holds even if the family is wrong."""
        if controls is None:
            return None
        influence = self.scores(controls) @ self.covariance
        return apply_variance_weights(influence, controls).T @ influence

    def with_sandwich(self, controls: Cohort | None = None) -> Self:
        return self.replace(covariance=self.sandwich(controls))

    def _tabulate(self, controls: Cohort, scope: Scope) -> Scope:
        table = tabulate_fit(self.cumulative, controls, scope.first, scope.last)
        return scope.replace(life_table=table)

    def in_basis(self, cohort: Cohort) -> Cohort:
        return in_basis(cohort, self.basis)

    def covariates(self, data: TableLike | None) -> np.ndarray | None:
        """The rows that `cumulative` takes for the patients in `data`."""
        columns = self.columns(data)
        if self.basis is None or columns is None:
            return columns
        return self.basis.transform(columns)

    def columns(self, data: TableLike | None) -> np.ndarray | None:
        """The formulas' own columns for the patients in `data`."""
        if data is None and self.formulas:
            texts = " and ".join(repr(formula.formula) for formula in self.formulas.values())
            raise InputError(
                f"This fit has covariates ({texts}). Pass their values as data=.", option="data"
            )
        if data is not None and not self.formulas:
            raise InputError(
                "data= was given, but this curve has no covariates, so nothing would be adjusted. "
                "Fit with covariates=, or leave data= out.",
                option="data",
            )
        with match_rows(data):
            return design_matrix(self.formulas, data)


def _multiply(left: Array, right: Array) -> Array:
    # For matrices this small, XLA fuses a sum and would call a library for `@`.
    return (left[:, :, None] * right[None, :, :]).sum(axis=1)
