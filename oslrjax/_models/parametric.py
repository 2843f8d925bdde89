"""A reference curve as one plain value, shared by fitting, tests, simulation, design and plots."""

import dataclasses
import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from .._data import Cohort, Times, for_variance, overlap, weighted
from .._protocol import Scope, Source, Uncertain
from .._runtime import Array, Tuning, apply_in_blocks, compile_kernel, in_float64, namespace
from .._util import InputError, Note, rows_of
from .model import OFFSET, Model, with_gradient

if TYPE_CHECKING:
    from .._formula import Design

_in_blocks = in_float64(apply_in_blocks)
# How the name of a curve from `published_curve` begins.
PRINTED = "printed_curve"


class Basis(NamedTuple):
    """The kernels see the design's columns times `matrix`, plus `offset`.

    A formula's own offsets come after those columns, and stay as they are.
    """

    matrix: np.ndarray
    offset: np.ndarray

    def of(self, columns: np.ndarray) -> np.ndarray:
        return self._changed(columns, columns[..., : len(self.offset)] @ self.matrix + self.offset)

    def undone(self, columns: np.ndarray) -> np.ndarray:
        own = columns[..., : len(self.offset)] - self.offset
        return self._changed(columns, own @ np.linalg.inv(self.matrix))

    def _changed(self, columns: np.ndarray, own: np.ndarray) -> np.ndarray:
        rest = columns[..., len(self.offset) :]
        return namespace(own).concatenate([own, rest], axis=-1) if rest.shape[-1] else own


def in_basis(rows: Cohort, basis: Basis | None) -> Cohort:
    """Rows that have the design's own columns, as the kernels of a fit in this basis need them."""
    if basis is None or rows.covariates is None:
        return rows
    return rows.replace(covariates=basis.of(rows.covariates))


class Expectation(NamedTuple):
    """The events that a reference expects of a cohort."""

    events: Array
    # The variance of the cohort's events less these.
    variance: Array
    gradient: Array
    half_squares: Array  # Σ Λ² / 2
    each: Array | None = None


class Reported(NamedTuple):
    """The working parameters for the design's own columns, and their derivatives in `theta`."""

    theta: np.ndarray
    jacobian: np.ndarray


class Sampling(NamedTuple):
    """Of a fit with sampling weights."""

    patients: float
    # A sentence, if `oj.balance` made them.
    derivation: str | None = None
    # A saved fit has none.
    inverse_information: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class Origin:
    """Where an estimate came from, which no variance depends on. A known curve has the defaults."""

    # A fresh fit has the controls' rows; a saved one has only the sandwich that came from them.
    rows: Cohort | None = None
    sandwich: np.ndarray | None = None
    n: float = math.nan
    events: float = math.nan
    background: bool = False
    designs: Mapping[str, "Design"] = field(default_factory=dict)
    # Only for badly conditioned covariates.
    basis: Basis | None = None
    reported: Reported | None = None
    # Elements of theta that are on a boundary, a flat direction or a jump of the likelihood.
    irregular: tuple[int, ...] = ()
    # False if the likelihood has kinks, so that its second derivatives mislead.
    smooth: bool = True
    # How far each entry of a published covariance may be off by rounding.
    rounding: np.ndarray | None = None
    start: np.ndarray | None = None
    # The family before its knots were placed, which a resample places anew.
    requested: Any = None
    # The lowest and the highest of each of the design's columns among the controls.
    ranges: np.ndarray | None = None
    weighting: Sampling | None = None
    # The labels of the controls' studies.
    studies: tuple[str, ...] = ()

    @property
    def plain_rows(self) -> Cohort | None:
        """`rows` with the design's own columns, which any family's fit can take."""
        if self.rows is None or self.rows.covariates is None or self.basis is None:
            return self.rows
        return self.rows.replace(covariates=self.basis.undone(self.rows.covariates))


@compile_kernel(static=1, storable=True)
def _cumulative(model: Model, theta: Array, constants: Array, rows: Any) -> tuple[Array, Array]:
    value, gradient = with_gradient(lambda at: model.hazards(at, constants, *rows)[0], theta, 0)
    return value, gradient.T


@compile_kernel(static=1, storable=True)
def _row_scores(model: Model, theta: Array, constants: Array, rows: Cohort) -> Array:
    return model.row_scores(theta, constants, rows)


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=[
        "theta",
        "constants",
        "covariance",
        "undetermined",
        "loglik",
        "errors",
        "scope",
        "reason",
    ],
    meta_fields=["model"],
    drop_fields=["origin"],
)
@dataclass(frozen=True, eq=False)
class Reference(Uncertain):
    """NumPy arrays in a single analysis, and traced ones, with no `origin`, in compiled code."""

    model: Model
    theta: Array
    constants: Array
    # On the working scale; zero for a known curve.
    covariance: Array
    # Its rows are the directions in `theta` that the data leave open.
    undetermined: Array
    # NaN for a fit that failed.
    loglik: Array
    origin: Origin = Origin()
    errors: tuple[Source, ...] = ()
    scope: Scope = Scope()
    # The code for where the search ended, if that is known.
    reason: Array | None = None

    @classmethod
    def known(cls, model: Model, theta: Array, constants: Array) -> "Reference":
        nothing = np.zeros((theta.size, theta.size))
        return cls(model, theta, constants, nothing, nothing, np.zeros(()))

    def described(self, **changes: Any) -> "Reference":
        """With these changes to its `origin`."""
        return self.replace(origin=dataclasses.replace(self.origin, **changes))

    @property
    def name(self) -> str:
        return self.model.declaration.name

    @property
    def tuning(self) -> Tuning:
        return self.model.tuning

    @property
    def on_host(self) -> bool:
        return isinstance(self.theta, np.ndarray)

    @property
    def is_printed(self) -> bool:
        """Such a curve ends at its last time, and new controls would estimate only `theta[0]`."""
        return self.name.startswith(PRINTED) and self.model.declaration.ours

    def check_within(self, time: float, option: str) -> None:
        if self.is_printed and time > (last := self.scope.last):
            raise InputError(
                f"Times up to {time:.6g} are needed, but the published curve or its limits end at "
                f"{last:.6g}. Check that both use one unit of time, and set {option}{last:.10g}."
            )

    @property
    def is_known(self) -> bool:
        return not (self.covariance.any() or self.undetermined.any())

    def _by_row(self, kernel: Any, rows: Any) -> Any:
        fixed = (self.model, self.theta, self.constants)
        if self.on_host:
            return _in_blocks(functools.partial(kernel, *fixed), rows)
        return kernel.function(*fixed, rows)

    def cumulative(
        self, time: Array | Times, covariates: Array | None = None
    ) -> tuple[Array, Array]:
        """Λ and its gradient in `theta` for a vector of times, row by row and unchecked."""
        if self.on_host and isinstance(time, Times):
            time = time.actual
        return self._by_row(
            _cumulative, (time if isinstance(time, Times) else Times.of(time), covariates)
        )

    def for_each_kind(self, time: Array, kinds: Array | None) -> tuple[Array, Array]:
        """`cumulative` with an axis for the rows of covariates after that of the times."""
        count = 1 if kinds is None else len(kinds)
        tiled = None if kinds is None else np.tile(kinds, (len(time), 1))
        value, gradient = self.cumulative(np.repeat(time, count), tiled)
        return value.reshape(-1, count), gradient.reshape(len(time), count, self.theta.size)

    def exposure(self, rows: Cohort) -> tuple[Array, Array]:
        """Each row's Λ over its time at risk, and the gradient of that."""
        if self.model.uses_running_sum and not self.on_host:
            return with_gradient(lambda x: self.model.exposure(x, self.constants, rows), self.theta)
        value, gradient = self.cumulative(rows.times, rows.covariates)
        if rows.entry_times is None:
            return value, gradient
        before, gradient_before = self.cumulative(rows.entry_times, rows.covariates)
        return value - before, gradient - gradient_before

    def expectation(self, rows: Cohort) -> Expectation:
        each, gradient = self.exposure(rows)
        if rows.background is not None:
            each = each + rows.background
        sums = weighted(each, rows).sum(), for_variance(each, rows).sum()
        squares = for_variance(each**2, rows).sum() / 2
        return Expectation(*sums, weighted(gradient, rows).sum(axis=0), squares, each)

    def scores(self, rows: Cohort) -> Array:
        return self._by_row(_row_scores, rows.replace(sampling=None))

    def sandwich(self, rows: Cohort | None = None) -> Array | None:
        """White's covariance, which holds even if the family is wrong."""
        if self.origin.weighting:
            # That of a fit with sampling weights is the sandwich already.
            return self.covariance
        if (rows := rows or self.origin.rows) is None:
            return self.origin.sandwich
        influence = self.scores(rows) @ self.covariance
        return for_variance(influence, rows).T @ influence

    def with_sandwich(self, rows: Cohort | None = None) -> "Reference":
        return self.replace(covariance=self.sandwich(rows))

    def variance_of(self, gradient: Array, size: Array | float) -> Array:
        """It is NaN if they move in a direction that the controls leave undetermined."""
        xp = namespace(gradient, self.covariance)
        drift = xp.abs(_product(gradient, self.undetermined.T)).sum(axis=1)
        variance = _product(_product(gradient, self.covariance), gradient.T)
        return xp.where(xp.all(drift <= 1e-4 * xp.abs(size) + 1e-9), variance, xp.nan)

    def covariates(self, data: Any) -> np.ndarray | None:
        """The rows that the kernels need for these patients."""
        columns, basis = self.columns(data), self.origin.basis
        return columns if basis is None or columns is None else basis.of(columns)

    def columns(self, data: Any) -> np.ndarray | None:
        """The design's own columns for these patients."""
        designs = self.origin.designs
        if data is None and designs:
            formulas = " and ".join(repr(design.formula) for design in designs.values())
            raise InputError(f"This fit has covariates ({formulas}). Pass their values as data=.")
        if data is not None and not designs:
            raise InputError(
                "data= was given, but this curve has no covariates, so nothing would be adjusted. "
                "Fit with covariates=, or leave data= out."
            )
        with rows_of(data):
            return design_matrix(designs, data)


def _product(left: Array, right: Array) -> Array:
    # For matrices this small, XLA fuses a sum and would call a library for `@`.
    return (left[:, :, None] * right[None, :, :]).sum(axis=1)


def design_matrix(designs: Mapping[str, "Design"], data: Any) -> np.ndarray | None:
    parts = [np.hsplit(own.matrix(data), [len(own.names)]) for own in designs.values()]
    return np.hstack([x for side in zip(*parts, strict=True) for x in side]) if designs else None


def effects_of(designs: Mapping[str, "Design"]) -> tuple[tuple[str, int], ...]:
    offsets = ((OFFSET + target, 0) for target, design in designs.items() if design.has_offset)
    return (*((target, len(design.names)) for target, design in designs.items()), *offsets)


def column_names(designs: Mapping[str, "Design"]) -> tuple[str, ...]:
    """Of `design_matrix`."""
    offsets = (target for target, _ in effects_of(designs) if target.startswith(OFFSET))
    return (*(name for design in designs.values() for name in design.names), *offsets)


def coefficient_names(designs: Mapping[str, "Design"]) -> list[str]:
    return [f"{target}:{name}" for target, design in designs.items() for name in design.names]


def overlap_with(origin: Origin, trial: np.ndarray | None) -> tuple[list[Note], list[Note]]:
    if origin.ranges is None or trial is None:
        return [], []
    names = column_names(origin.designs)
    controls = origin.weighting.patients if origin.weighting else origin.n
    return overlap(names, origin.ranges, controls, trial)
