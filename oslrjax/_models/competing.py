"""Competing risks: the cumulative incidence of one cause, from a curve for each of two.

With the cause-specific cumulative hazards Λ₁ and Λ₂ (Prentice et al. 1978), the incidence is

    F(t) = ∫₀ᵗ exp(−Λ₁ − Λ₂) dΛ₁.

The first cause's reference carries the second as a variance component, so whatever concerns only
the first cause's hazard needs to know nothing of it. Everything here is pure.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._data import Cohort, apply_weights
from .._protocol import Contrast, Reference, Uncertainty, VarianceComponent, case_mix
from .._runtime import Array, Scalar, namespace
from .parametric import ParametricReference

# The ends of the cells of an integral over (0, 1]. They shrink towards 0, where a hazard can be
# infinite, and so also suit a time far beyond that in which the curves fall.
_CELLS = np.concatenate([[0.0], np.geomspace(1e-12, 1 / 16, 97)[:-1], np.linspace(1 / 16, 1, 31)])
_PATIENTS_AT_ONCE = 512


@dataclass(frozen=True, eq=False)
class CompetingCause(VarianceComponent):
    """The curve of the competing event, with q parameters beside the first cause's p.

    Attributes:
        cross_covariance: That of the two causes' parameters, shape (p, q). It is None unless there
            are sampling weights, since the likelihood otherwise factorises.
    """

    key = "competing"
    curve: ParametricReference
    cross_covariance: Array | None = None

    def revise(self, uncertainty: Uncertainty, contrast: Contrast) -> Uncertainty:
        gradient = contrast.competing_gradient
        if gradient is None or contrast.gradient is None:
            return uncertainty
        variance = uncertainty.variance + self.curve.determined_variance(
            gradient, contrast.expected
        )
        if self.cross_covariance is not None:
            cross = contrast.gradient @ self.cross_covariance @ gradient.T
            variance = variance + cross + cross.T
        return uncertainty._replace(variance=variance)

    def describe(self, contrast: Contrast) -> list[str]:
        if contrast.competing_gradient is None:
            return []
        return [
            f"The competing event had {self.curve.title} of its own, whose error was allowed for."
        ]


def find_competing_cause(reference: Reference) -> CompetingCause | None:
    for component in reference.variance_components:
        if isinstance(component, CompetingCause):
            return component
    return None


class Incidence(NamedTuple):
    """Values of F, of any shape, with their derivatives.

    Attributes:
        gradient, competing_gradient: In each cause's parameters, along a further axis.
        slope: In the log of a factor on the first cause's hazard.
    """

    value: Array
    gradient: Array
    competing_gradient: Array
    slope: Array

    def as_contrast(self, mix: Array | None = None) -> Contrast:
        """For a vector of values."""
        contrast = Contrast.of_reference(self.value, self.gradient, self.slope, mix)
        return contrast._replace(competing_gradient=self.competing_gradient)


def integrate_incidence(
    reference: ParametricReference,
    edges: Array,
    covariates: tuple[Array | None, Array | None] = (None, None),
    log_ratio: Scalar = 0.0,
) -> Incidence:
    """F at each of the rising times in each row of `edges`, for those free of events at the first.

    Within a cell the causes' shares of the hazard are taken as constant. That is exact if the two
    are proportional, and Richardson's extrapolation cancels the h² error otherwise.

    Args:
        edges: Shape (m, times).
        covariates: For each cause, m rows as its curve takes them.
        log_ratio: The log of a factor on the first cause's hazard.
    """
    competing = find_competing_cause(reference)
    assert competing is not None
    xp = namespace(reference.theta, edges)
    middles = (edges[:, 1:] + edges[:, :-1]) / 2
    halved = xp.stack([edges[:, :-1], middles], axis=-1).reshape(len(edges), -1)
    times = xp.concatenate([halved, edges[:, -1:]], axis=1)
    first, first_gradient = _accumulate(reference, times, covariates[0])
    second, second_gradient = _accumulate(competing.curve, times, covariates[1])
    first, first_gradient = xp.exp(log_ratio) * first, xp.exp(log_ratio) * first_gradient

    # The derivatives of each Λ in the log ratio and then in both causes' parameters.
    d_first = xp.concatenate([first, first_gradient, 0 * second_gradient], axis=-1)
    d_second = xp.concatenate([0 * first, 0 * first_gradient, second_gradient], axis=-1)
    fine, coarse = (
        _integrate_cells(
            first[:, ::step], second[:, ::step], d_first[:, ::step], d_second[:, ::step]
        )
        for step in (1, 2)
    )
    by_cell = (4 * (fine[:, ::2] + fine[:, 1::2]) - coarse) / 3
    total = xp.cumsum(xp.concatenate([0 * by_cell[:, :1], by_cell], axis=1), axis=1)
    after_first = 2 + reference.theta.size
    return Incidence(
        value=xp.clip(total[..., 0], 0.0, 1.0),
        slope=total[..., 1],
        gradient=total[..., 2:after_first],
        competing_gradient=total[..., after_first:],
    )


def _accumulate(
    curve: ParametricReference, times: Array, covariates: Array | None
) -> tuple[Array, Array]:
    """Λ since each row's first time and its gradient: shapes (m, times, 1) and (m, times, p)."""
    xp = namespace(curve.theta, times)
    repeated = None if covariates is None else xp.repeat(covariates, times.shape[1], axis=0)
    value, gradient = curve.cumulative(times.ravel(), repeated)
    value, gradient = value.reshape(*times.shape, 1), gradient.reshape(*times.shape, -1)
    return value - value[:, :1], gradient - gradient[:, :1]


def _integrate_cells(first: Array, second: Array, d_first: Array, d_second: Array) -> Array:
    """Each cell's part of F, followed by its derivatives along the last axis."""
    xp = namespace(first, second)
    survival = xp.exp(-first - second)
    d_survival = -survival * (d_first + d_second)
    fall, d_fall = -xp.diff(survival, axis=1), -xp.diff(d_survival, axis=1)
    rise, other_rise = xp.diff(first, axis=1), xp.diff(second, axis=1)
    total = xp.where(rise + other_rise > 0, rise + other_rise, 1.0)
    share = rise / total
    d_share = ((1 - share) * xp.diff(d_first, axis=1) - share * xp.diff(d_second, axis=1)) / total
    parts = xp.concatenate([fall * share, d_fall * share + fall * d_share], axis=-1)
    # Where nobody is left, a Λ may have overflowed.
    return xp.where(survival[:, :-1] < 1e-30, 0.0, parts)


def incidence_by_time(
    reference: ParametricReference,
    times: Array,
    covariates: tuple[Array | None, Array | None] = (None, None),
    log_ratio: Scalar = 0.0,
    start: Scalar = 0.0,
) -> Incidence:
    """F at these times for each of m rows of covariates, or else for one; shape (m, times)."""
    xp = namespace(reference.theta, times)
    times = xp.maximum(times, start)
    edges = xp.sort(xp.concatenate([start + (times.max() - start) * _CELLS, times]))
    rows = 1 if covariates[0] is None else len(covariates[0])
    whole = integrate_incidence(reference, xp.tile(edges, (rows, 1)), covariates, log_ratio)
    places = xp.searchsorted(edges, times)
    return Incidence(*(part[:, places] for part in whole))


def incidence_by_patient(
    reference: ParametricReference,
    times: np.ndarray,
    covariates: tuple[np.ndarray | None, np.ndarray | None],
    start: np.ndarray,
) -> Incidence:
    """F for n patients, each from their own start to their own time; shape (n,)."""
    xp, parts = namespace(reference.theta, times), []
    for first in range(0, len(times), _PATIENTS_AT_ONCE):
        rows = slice(first, first + _PATIENTS_AT_ONCE)
        edges = start[rows, None] + xp.maximum(times - start, 0.0)[rows, None] * _CELLS
        whole = integrate_incidence(reference, edges, _choose_rows(covariates, rows))
        parts.append([part[:, -1] for part in whole])
    return Incidence(*map(xp.concatenate, zip(*parts, strict=True)))


def mean_incidence(
    reference: ParametricReference,
    patients: Cohort,
    times: Array,
    log_ratio: Scalar = 0.0,
    start: Scalar = 0.0,
) -> Contrast:
    """What the reference expects of these patients' Aalen-Johansen curve at these times."""
    if patients.covariates is None:
        one = incidence_by_time(reference, times, log_ratio=log_ratio, start=start)
        return Incidence(*(part[0] for part in one)).as_contrast()
    xp, count = namespace(reference.theta, times), len(patients.event)
    shares = apply_weights(xp.ones(count), patients)
    covariates = patients.covariates, covariates_of_competing(reference, patients)
    sums = []
    for first in range(0, count, _PATIENTS_AT_ONCE):
        rows = slice(first, first + _PATIENTS_AT_ONCE)
        each = incidence_by_time(reference, times, _choose_rows(covariates, rows), log_ratio, start)
        sums.append([xp.tensordot(shares[rows] / shares.sum(), part, axes=1) for part in each])
    totals = (xp.asarray(sum(parts)) for parts in zip(*sums, strict=True))
    return Incidence(*totals).as_contrast(case_mix(patients))


def covariates_of_competing(reference: ParametricReference, patients: Cohort) -> Array | None:
    """The patients' rows for the second cause's curve, which may have a basis of its own."""
    competing = find_competing_cause(reference)
    assert competing is not None
    if reference.basis is not None and patients.covariates is not None:
        patients = patients.replace(covariates=reference.basis.untransform(patients.covariates))
    return competing.curve.in_basis(patients).covariates


def _choose_rows(
    covariates: tuple[Array | None, Array | None], rows: slice
) -> tuple[Array | None, Array | None]:
    first, second = covariates
    return None if first is None else first[rows], None if second is None else second[rows]
