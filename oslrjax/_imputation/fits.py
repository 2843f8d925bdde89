"""`oj.pool_fits`: one reference from the fits to several completed sets of controls.

With m estimates θ and their covariances C, Rubin's (1987) rules give

    θ̄ = mean θ,    C̄ = mean C + (1 + 1/m) cov θ.

They need parameters in which the curve is about linear, and a family's own may be far from that, as
with a covariate whose origin is distant. So the rules are applied to the controls' log Λ: θ̄ is
fitted to its mean, and each set's error is carried to θ̄ by least squares. Where log Λ is linear in
θ this is the formula itself, and elsewhere it is the same for any parameters.

The result is an ordinary fit, like one that was saved, so tests, designs and looks need nothing
new. It is for gaps in the controls alone: a trial with gaps of its own needs `oj.pool`.
"""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from .._data import apply_weights
from .._fitting import (
    Fit,
    FittedReference,
    event_times,
    report_in_original_columns,
)
from .._models import find_competing_cause, in_basis, join_causes, reference_of
from .._protocol import LifeTable, VarianceComponent, assumption
from .._runtime import PyTree, in_float64
from .._util import InputError, Note
from .rubin import advise_imputations, merge_notes

# The Gauss-Newton search for θ̄ stops at a step that changes log Λ by this, in root mean square.
_TOLERANCE, _MOST_STEPS = 1e-9, 100
# By this much, likewise, the family may miss the sets' mean log Λ.
_MOST_MISFIT = 0.02


class _Pooling(NamedTuple):
    """m fits with p parameters, as seen from their pooled `theta`.

    Attributes:
        deviations: Each set's departure from it, shape (m, p).
        jacobians: The change in it for a change in each set's own parameters, shape (m, p, p).
    """

    theta: np.ndarray
    deviations: np.ndarray
    jacobians: np.ndarray

    def covariance_with(self, other: "_Pooling", within: Sequence[np.ndarray | None]) -> np.ndarray:
        """Of its `theta` and the other's, from that in each set, where None stands for 0."""
        m = len(self.deviations)
        covariance = (1 + 1 / m) * self.deviations.T @ other.deviations / (m - 1)
        for left, of_set, right in zip(self.jacobians, within, other.jacobians, strict=True):
            if of_set is not None:
                covariance += left @ of_set @ right.T / m
        return covariance


@in_float64
def pool_fits(fits: Iterable[Fit]) -> Fit:
    """Combine one model's fits to several completed sets of controls, by Rubin's rules.

    The result's covariance includes the cost of the missing values. It can be tested against,
    saved, and given to a design. Like a saved fit it has no control rows, so it offers no `cox`
    test.

    Args:
        fits: What `oj.fit` gave in each set, with one family and one formula. A transform that is
            learnt from the data, as a spline's knots are, must be given so that all have the same.

    >>> rows = {"time": range(1, 41), "event": [1, 0] * 20, "age": [None, 70, 50, 60, 55] * 8}
    >>> fits = [
    ...     oj.fit(oj.families.weibull, c.time, c.event, covariates={"ph": "age"}, data=c)
    ...     for c, _ in oj.impute("age", controls=rows, m=20, seed=1)
    ... ]
    >>> bool(oj.pool_fits(fits).se["ph:age"] > sum(fit.se["ph:age"] for fit in fits) / 20)
    True
    """
    listed = list(fits) if isinstance(fits, Iterable) else []
    _check_fits(listed)
    by_cause = [_pool_cause(causes) for causes in zip(*(fit.causes for fit in listed), strict=True)]
    if len(by_cause) == 1:
        return by_cause[0][0]
    # Two causes are fitted to the same imputed values, so their estimates move together.
    (first, of_first), (second, of_second) = by_cause
    causes = [find_competing_cause(reference_of(fit)) for fit in listed]
    within = [None if cause is None else cause.cross_covariance for cause in causes]
    return join_causes(first, second, of_first.covariance_with(of_second, within))


def _check_fits(fits: Sequence[object]) -> None:
    if len(fits) < 2 or not all(isinstance(fit, Fit) for fit in fits):
        raise InputError(
            "oj.pool_fits needs a list of results of oj.fit, one for each of at least two sets. "
            "After oj.select, choose one family, and fit that to every set."
        )


def _get_reference(fit: object, number: int) -> FittedReference:
    reference = reference_of(fit)
    if not isinstance(reference, FittedReference) or reference.controls is None:
        raise InputError(f"Fit {number} has no control rows. Pool fresh fits from oj.fit.")
    if not reference.is_regular:
        raise InputError(
            f"Fit {number} is on a boundary or a flat direction, or its likelihood is not smooth, "
            "so its parameters have no meaningful mean. Use a simpler family, or pool the sets' "
            "tests with oj.pool."
        )
    return reference


def _are_equal(first: PyTree, second: PyTree) -> bool:
    if jax.tree.structure(first) != jax.tree.structure(second):
        return False
    return jax.tree.all(jax.tree.map(np.array_equal, first, second))


def _check_alike(first: FittedReference, reference: FittedReference, number: int) -> None:
    assert first.controls is not None and reference.controls is not None
    follow_ups = [(each.time, each.event) for each in (first.controls, reference.controls)]
    if not _are_equal(*follow_ups) or first.unit != reference.unit:
        difference = "other controls. Only their covariates may differ from set to set."
    elif first.model != reference.model or not _are_equal(first.constants, reference.constants):
        difference = "another model, or other knots. Give one family, and fix any knots."
    elif dict(first.formulas) != dict(reference.formulas):
        difference = (
            "another formula, or one that learnt other knots, levels or scales from its data. Give "
            "those in the formula, as in I((age - 60) / 10) or bs(age, knots=[50, 65], "
            "lower_bound=18, upper_bound=90)."
        )
    elif _list_errors(first) != _list_errors(reference):
        difference = "other studies or another kind of weights."
    else:
        return
    raise InputError(f"Fit {number} cannot be pooled with the first: it has {difference}")


def _list_errors(reference: FittedReference) -> list[object]:
    components = [component.key for component in reference.variance_components]
    return [*components, reference.study_labels, reference.weighting is None]


def _average(trees: Sequence[PyTree]) -> PyTree:
    return jax.tree.map(lambda *values: np.mean(values, axis=0), *trees)


def _pool_cause(fits: Sequence[object]) -> tuple[Fit, _Pooling]:
    """The pooled fit has the basis of the median set, and is checked against the controls by it."""
    references = [_get_reference(fit, number) for number, fit in enumerate(fits, 1)]
    for number, reference in enumerate(references, 1):
        _check_alike(references[0], reference, number)
    median, life_table = _find_median_set(references)
    base, template = references[median], fits[median]
    assert isinstance(template, Fit) and base.controls is not None
    pooling = _pool_parameters(references, base)
    covariance = pooling.covariance_with(pooling, [each.covariance for each in references])
    if life_table is not None and life_table.departure is not None:
        explained = pooling.jacobians[median] @ life_table.departure.explained
        life_table = life_table._replace(
            departure=life_table.departure._replace(explained=explained)
        )
    pooled = base.replace(
        theta=pooling.theta,
        covariance=covariance,
        saved_sandwich=pooling.covariance_with(pooling, [each.sandwich() for each in references]),
        loglik=_average([each.loglik for each in references]),
        n_controls=float(_average([each.n_controls for each in references])),
        n_events=float(_average([each.n_events for each in references])),
        variance_components=_pool_components(references),
        scope=base.scope.replace(life_table=life_table),
        covariate_ranges=_join_ranges(references),
        weighting=base.weighting and base.weighting._replace(inverse_information=None),
        notes=_write_notes(references, pooling, covariance),
        controls=None,
        start=None,
    )
    if base.basis is not None and base.controls.covariates is not None:
        times, covariates = event_times(base.controls), base.controls.covariates
        pooled = pooled.replace(reported=report_in_original_columns(pooled, times, covariates))
    fit = dataclasses.replace(template, _reference=pooled, _information=np.linalg.inv(covariance))
    return fit, pooling


def _pool_parameters(references: list[FittedReference], base: FittedReference) -> _Pooling:
    """By least squares on log Λ of the `base` set's controls, weighted by their expected events."""
    controls = base.original_controls
    assert controls is not None and base.controls is not None
    times = event_times(controls)
    expected = apply_weights(base.cumulative(times, base.controls.covariates)[0], controls)
    counts = expected > 1e-12 * expected.sum()
    weights = np.sqrt(expected[counts] / expected.sum())

    def evaluate(reference: FittedReference) -> tuple[np.ndarray, np.ndarray]:
        """log Λ and its gradient, each times the weights."""
        value, gradient = reference.cumulative(
            times, in_basis(controls, reference.basis).covariates
        )
        value, gradient = value[counts], gradient[counts]
        return weights * np.log(value), (weights / value)[:, None] * gradient

    def project(gradient: np.ndarray, changes: np.ndarray) -> np.ndarray:
        """The changes in the parameters that best give these in log Λ."""
        scale = np.linalg.norm(gradient, axis=0) + 1e-300
        return np.linalg.pinv(gradient / scale) / scale[:, None] @ changes

    values, gradients = map(np.array, zip(*map(evaluate, references), strict=True))
    mean, theta = values.mean(axis=0), base.theta
    for _ in range(_MOST_STEPS):
        value, gradient = evaluate(base.replace(theta=theta))
        if not np.isfinite(gradient).all() or not np.isfinite(value - mean).all():
            break
        step = project(gradient, mean - value)
        if np.linalg.norm(gradient @ step) > _TOLERANCE:
            theta = theta + step
        elif np.linalg.norm(mean - value) < _MOST_MISFIT:
            deviations = project(gradient, (values - mean).T).T
            return _Pooling(theta, deviations=deviations, jacobians=project(gradient, gradients))
    raise InputError(
        "The sets' curves differ so much that the family has none like their mean. Use a simpler "
        "family, or pool the sets' tests with oj.pool."
    )


def _pool_components(references: list[FittedReference]) -> tuple[VarianceComponent, ...]:
    """The mean of what a saved fit keeps of each, such as the studies' expected events."""
    by_set = [
        [component.without_patients() for component in reference.variance_components]
        for reference in references
    ]
    return tuple(_average(by_set))


def _find_median_set(references: list[FittedReference]) -> tuple[int, LifeTable | None]:
    """The set whose controls depart from the model by the median amount, and its life table.

    The default test then checks the model as `Imputations.pool` does, by the median set.
    """

    def chi_squared(table: LifeTable | None) -> float:
        if table is None or table.departure is None:
            return 0.0
        coefficients, covariance = table.departure.coefficients, table.departure.covariance
        return float(coefficients @ np.linalg.pinv(covariance, hermitian=True) @ coefficients)

    tables = [each.with_life_table(each.controls).scope.life_table for each in references]
    median = int(np.argsort([chi_squared(table) for table in tables])[len(tables) // 2])
    return median, tables[median]


def _join_ranges(references: list[FittedReference]) -> np.ndarray | None:
    if references[0].covariate_ranges is None:
        return None
    ranges = np.array([reference.covariate_ranges for reference in references])
    return np.array([ranges[:, 0].min(axis=0), ranges[:, 1].max(axis=0)])


def _write_notes(
    references: list[FittedReference], pooling: _Pooling, covariance: np.ndarray
) -> tuple[Note, ...]:
    m = len(references)
    between = pooling.covariance_with(pooling, [None] * m)
    # Its mean over all directions of the parameters.
    missing_information = np.trace(np.linalg.solve(covariance, between)) / len(covariance)
    statement = assumption(
        "the controls' covariates were missing at random. The curve's parameters and their "
        f"covariance were pooled over {m} imputations of them, by Rubin's rules."
    )
    of_sets = merge_notes([reference.notes for reference in references])
    return (statement, *of_sets, *advise_imputations(missing_information, m))
