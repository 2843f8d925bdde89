"""`oj.pool_fits`: one reference from the fits to several completed sets of controls.

On the working scale, with m estimates θ and their covariances C, Rubin's (1987) rules give

    θ̄ = mean θ,    C̄ = mean C + (1 + 1/m) cov θ.

That is an ordinary fit, like one that was saved, so tests, designs and looks need nothing new. It
is for gaps in the controls alone: a trial with gaps of its own needs `oj.pool`.
"""

import dataclasses
from collections.abc import Iterable, Sequence

import jax
import numpy as np

from .._fitting import (
    Fit,
    FittedReference,
    event_times,
    fit_in_basis,
    report_in_original_columns,
)
from .._models import CompetingCause, find_competing_cause, join_causes, reference_of
from .._protocol import LifeTable, VarianceComponent, assumption
from .._runtime import PyTree, in_float64
from .._util import InputError, Note, warn
from .rubin import advise_imputations, merge_notes, pool_estimates

# In standard errors of the controls' count of events: how far the mean parameters may be from
# expecting the events that the sets' own parameters do.
_MOST_DISTORTION = 1.0


@in_float64
def pool_fits(fits: Iterable[Fit]) -> Fit:
    """Combine one model's fits to several completed sets of controls, by Rubin's rules.

    The result's covariance includes the cost of the missing values. It can be tested against,
    saved, and given to a design. Like a saved fit it has no control rows, so it offers no `cox`
    test.

    Args:
        fits: What `oj.fit` gave in each set, with one family and one formula. A transform that is
            learnt from the data, as a spline's knots are, must be given so that all have the same.

    >>> rows = {"time": range(1, 41), "event": [1, 0] * 20, "age": [None, 70, 50, 60] * 10}
    >>> fits = [
    ...     oj.fit(oj.families.weibull, c.time, c.event, covariates={"ph": "age"}, data=c)
    ...     for c, _ in oj.impute("age", controls=rows, m=20, seed=1)
    ... ]
    >>> bool(oj.pool_fits(fits).se["ph:age"] > np.mean([fit.se["ph:age"] for fit in fits]))
    True
    """
    listed = list(fits) if isinstance(fits, Iterable) else []
    _check_fits(listed)
    by_cause = list(zip(*(fit.causes for fit in listed), strict=True))
    references = [_share_basis(causes) for causes in by_cause]
    pooled = [
        _pool_cause(causes[0], each) for causes, each in zip(by_cause, references, strict=True)
    ]
    fit = pooled[0]
    if len(pooled) > 1:
        fit = join_causes(fit, pooled[1], _pool_cross_covariance(listed, references))
    for note in fit.notes:
        if note.kind == "few_imputations":
            warn(note)
    return fit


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


def _share_basis(fits: Sequence[object]) -> list[FittedReference]:
    """The fits' references, with parameters that mean the same in all."""
    references = [_get_reference(fit, number) for number, fit in enumerate(fits, 1)]
    first, shared = references[0], []
    for number, reference in enumerate(references, 1):
        _check_alike(first, reference, number)
        if not _are_equal(reference.basis, first.basis):
            # Each fit rescales badly conditioned covariates by its own set's values.
            assert reference.requested is not None and reference.original_controls is not None
            refit = fit_in_basis(reference.requested, reference.original_controls, first.basis)
            reference = _get_reference(refit, number)
        shared.append(reference)
    return shared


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


def _covariance_between(
    first: Sequence[FittedReference], second: Sequence[FittedReference]
) -> np.ndarray:
    """(1 + 1/m) times the covariance from set to set of two fits' parameters."""
    m = len(first)
    left, right = (np.array([fit.theta for fit in fits]) for fits in (first, second))
    return (1 + 1 / m) * (left - left.mean(axis=0)).T @ (right - right.mean(axis=0)) / (m - 1)


def _pool_cause(template: object, references: list[FittedReference]) -> Fit:
    """`template` is the first set's fit, which has the family with its knots."""
    assert isinstance(template, Fit)
    first, between = references[0], _covariance_between(references, references)
    covariance = _average([each.covariance for each in references]) + between
    weighting = first.weighting and first.weighting._replace(inverse_information=None)
    pooled = first.replace(
        theta=_average([each.theta for each in references]),
        covariance=covariance,
        saved_sandwich=_average([each.sandwich() for each in references]) + between,
        loglik=_average([each.loglik for each in references]),
        n_controls=float(_average([each.n_controls for each in references])),
        n_events=float(_average([each.n_events for each in references])),
        variance_components=_pool_components(references),
        scope=first.scope.replace(life_table=_choose_life_table(references)),
        covariate_ranges=_join_ranges(references),
        weighting=weighting,
        notes=_write_notes(references),
        controls=None,
        start=None,
    )
    _check_mean_is_typical(pooled, references)
    if first.basis is not None:
        assert first.controls is not None and first.controls.covariates is not None
        times, covariates = event_times(first.controls), first.controls.covariates
        pooled = pooled.replace(reported=report_in_original_columns(pooled, times, covariates))
    return dataclasses.replace(template, _reference=pooled, _information=np.linalg.inv(covariance))


def _pool_components(references: list[FittedReference]) -> tuple[VarianceComponent, ...]:
    """The mean of what a saved fit keeps of each, such as the studies' expected events."""
    by_set = [
        [component.without_patients() for component in reference.variance_components]
        for reference in references
    ]
    return tuple(_average(by_set))


def _pool_cross_covariance(fits: list[Fit], references: list[list[FittedReference]]) -> np.ndarray:
    """Two causes are fitted to the same imputed values, so their estimates move together."""
    covariance = _covariance_between(references[0], references[1])
    causes = [find_competing_cause(reference_of(fit)) for fit in fits]
    within = [
        cause.cross_covariance
        for cause in causes
        if isinstance(cause, CompetingCause) and cause.cross_covariance is not None
    ]
    if within and any(each[0].basis is not None for each in references):
        raise InputError(
            "With sampling weights and a competing event, fits can be pooled only if their "
            "covariates need no rescaling. Centre them in the formula, as in I(year - 2010)."
        )
    return covariance + _average(within) if within else covariance


def _choose_life_table(references: list[FittedReference]) -> LifeTable | None:
    """That of the set whose controls depart from the model by the median amount.

    The default test then checks the model as `Imputations.pool` does, by the median set.
    """

    def chi_squared(table: LifeTable | None) -> float:
        if table is None or table.departure is None:
            return 0.0
        coefficients, covariance = table.departure.coefficients, table.departure.covariance
        return float(coefficients @ np.linalg.pinv(covariance, hermitian=True) @ coefficients)

    tables = [each.with_life_table(each.controls).scope.life_table for each in references]
    return sorted(tables, key=chi_squared)[len(tables) // 2]


def _join_ranges(references: list[FittedReference]) -> np.ndarray | None:
    if references[0].covariate_ranges is None:
        return None
    ranges = np.array([reference.covariate_ranges for reference in references])
    return np.array([ranges[:, 0].min(axis=0), ranges[:, 1].max(axis=0)])


def _write_notes(references: list[FittedReference]) -> tuple[Note, ...]:
    m, thetas = len(references), np.array([each.theta for each in references])
    variances = np.array([each.covariance.diagonal() for each in references])
    missing_information = max(
        pool_estimates(estimates, within).missing_information
        for estimates, within in zip(thetas.T, variances.T, strict=True)
    )
    pooling = assumption(
        "the controls' covariates were missing at random. The curve's parameters and their "
        f"covariance were pooled over {m} imputations of them, by Rubin's rules."
    )
    of_sets = merge_notes([reference.notes for reference in references])
    return (pooling, *of_sets, *advise_imputations(missing_information, m))


def _check_mean_is_typical(pooled: FittedReference, references: list[FittedReference]) -> None:
    """Parameters from different maxima, as when a mixture's labels swap, have no useful mean."""
    differences = []
    for reference in references:
        assert reference.controls is not None
        controls = reference.controls.replace(background=None)
        events = reference.expectation(controls).events
        differences.append((pooled.expectation(controls).events - events) / np.sqrt(events))
    if not abs(np.mean(differences)) < _MOST_DISTORTION:
        raise InputError(
            "The sets' parameters differ so much that their mean describes none of the sets. Use a "
            "simpler family, or pool the sets' tests with oj.pool."
        )
