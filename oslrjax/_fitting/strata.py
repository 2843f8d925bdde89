"""Strata: each has its own baseline curve, and the covariates' effects are shared.

A stratified fit is an ordinary regression in which the stratum is a factor on every free element of
the family's parameters. So a cohort's covariates are its formulas' columns, then that factor's
columns once for each element, and then any offsets.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._data import STRATUM, Cohort, Times
from .._models import BY_STRATUM, CovariateFormulas, Family, register_kind
from .._protocol import Capability
from .._runtime import Array
from .._util import InputError, Note, option
from .fitted import FittedReference


@register_kind
@dataclass(frozen=True, eq=False)
class StratifiedReference(FittedReference):
    """The reference behind a `Fit` with `strata=`.

    Attributes:
        strata: The name of the column.
        stratum_ends: The controls' last time in each stratum.
    """

    strata: str = ""
    stratum_ends: np.ndarray | None = None

    @property
    def capabilities(self) -> Capability:  # type: ignore[override]
        # A draw or a resample could leave a stratum without controls.
        return super().capabilities & ~(Capability.SAMPLE | Capability.REFIT)

    def _lack(self, missing: Capability) -> str:
        if missing & (Capability.SAMPLE | Capability.REFIT) and not self.has_background:
            return "which a fit with strata does not have."
        return super()._lack(missing)

    @property
    def adjustments(self) -> CovariateFormulas:
        return _without_strata(self.formulas)

    def describe(self) -> list[str]:
        sentence = f"Each stratum of {self.strata} had its own baseline curve."
        return [*super().describe(), sentence]

    def _factor(self) -> Any:
        return next(f for target, f in self.formulas.items() if target.endswith(BY_STRATUM))

    def columns(self, data: Any) -> np.ndarray | None:
        if data is None:
            raise InputError(
                f"This fit has strata. Pass a table with the column {self.strata!r} as data=.",
                option="data",
            )
        try:
            self._factor().matrix(data)
        except InputError as error:
            raise InputError(
                f"Each patient must be in a stratum of {self.strata!r} that has controls. {error}",
                option="strata",
            ) from None
        return super().columns(data)

    def with_data(self, trial: Cohort, data: Any) -> Cohort:
        trial = super().with_data(trial, data).with_metadata(formulas=self.formulas)
        return trial.replace(columns={**trial.columns, STRATUM: _code(self._factor().matrix(data))})

    def in_basis(self, cohort: Cohort) -> Cohort:
        # The cohort may have been read for another family, which has other parameters.
        return super().in_basis(lay_out_strata(cohort, self.formulas))

    def compare_covariates(self, trial: Cohort) -> tuple[list[Note], list[Note]]:
        return super().compare_covariates(lay_out_strata(trial, self.formulas))

    def last_times(self, patients: Cohort) -> Array | None:
        if self.stratum_ends is None or STRATUM not in patients.columns:
            return None
        return self.stratum_ends[patients.columns[STRATUM]]


def with_strata(controls: Cohort, strata: object, data: Any) -> Cohort:
    """The controls with a column of their strata's codes, and that factor among their formulas."""
    from .._formula import CovariateDesign

    if not isinstance(strata, str) or "`" in strata or data is None:
        raise InputError(
            f"{option('strata')} takes the name of one column of data. For the combinations of "
            "several, join them in a column of their own.",
            option="strata",
        )
    name = strata if strata.isidentifier() else f"`{strata}`"
    factor = CovariateDesign.learn(f"factor({name})", data)
    codes = _code(factor.matrix(data))
    if len(codes) != len(controls.event):
        raise InputError(
            f"data has {len(codes)} rows for {len(controls.event)} times. They must match.",
            option="data",
        )
    _check_varies_within(controls, codes)
    controls = controls.replace(columns={**controls.columns, STRATUM: codes})
    return controls.with_metadata(strata=(strata, factor))


def _check_varies_within(controls: Cohort, codes: np.ndarray) -> None:
    """A covariate that the strata determine has no effect apart from their baselines."""
    names = [name for formula in controls.metadata.formulas.values() for name in formula.names]
    if controls.covariates is None:
        return
    first_of_stratum = np.unique(codes, return_index=True)[1][codes]
    is_constant = (controls.covariates == controls.covariates[first_of_stratum]).all(axis=0)
    for name, constant in zip(names, is_constant, strict=False):
        if constant:
            raise InputError(
                f"The covariate {name!r} does not vary within any stratum, so the strata's own "
                "baselines already allow for it. Leave it out.",
                option="strata",
            )


def stratify(controls: Cohort, family: Family) -> Cohort:
    """The controls with the formulas and the columns that give this family a baseline for each."""
    if controls.metadata.strata is None:
        return controls
    from .._formula import MAX_COLUMNS, too_many_columns

    factor = controls.metadata.strata[1]
    labels = [label for parameter in family.model.free for label in parameter.labels]
    formulas = {**controls.metadata.formulas, **{label + BY_STRATUM: factor for label in labels}}
    if (count := sum(len(formula.names) for formula in formulas.values())) > MAX_COLUMNS:
        raise too_many_columns(f"the strata and the covariates of {family.name} need {count:,}")
    return lay_out_strata(controls, formulas)


def lay_out_strata(cohort: Cohort, formulas: CovariateFormulas) -> Cohort:
    """The cohort with the strata's columns of these formulas, in place of any that it has."""
    present = cohort.metadata.formulas
    if list(present) == list(formulas):
        return cohort
    count = len(cohort.event)
    covariates = np.zeros((count, 0)) if cohort.covariates is None else cohort.covariates
    shared = sum(len(formula.names) for formula in _without_strata(present).values())
    estimated = sum(len(formula.names) for formula in present.values())
    indicators = [
        1.0 * (cohort.columns[STRATUM][:, None] == np.arange(1, len(formula.names) + 1))
        for target, formula in formulas.items()
        if target.endswith(BY_STRATUM)
    ]
    covariates = np.hstack([covariates[:, :shared], *indicators, covariates[:, estimated:]])
    cohort = cohort.replace(covariates=covariates if covariates.size else None)
    return cohort.with_metadata(formulas=formulas)


def as_stratified(fit: FittedReference, controls: Cohort) -> FittedReference:
    """The fit to these controls as a `StratifiedReference`, if they have strata."""
    if controls.metadata.strata is None:
        return fit
    name, factor = controls.metadata.strata
    ends = np.zeros(len(factor.names) + 1)
    np.maximum.at(ends, controls.columns[STRATUM], controls.time)
    if controls.upper is not None:
        ends[:] = fit.scope.last
    return fit.as_kind(StratifiedReference, strata=name, stratum_ends=ends)


def _code(indicators: np.ndarray) -> np.ndarray:
    """Each patient's stratum as 0, 1, ..., from a factor's treatment contrasts."""
    return (indicators @ np.arange(1, indicators.shape[1] + 1)).astype(int)


def _without_strata(formulas: CovariateFormulas) -> CovariateFormulas:
    return {target: f for target, f in formulas.items() if not target.endswith(BY_STRATUM)}


def separate_strata(controls: Cohort, trial: Cohort) -> tuple[Cohort, Cohort]:
    """Two cohorts whose plain partial likelihood is the stratified one of these.

    That likelihood reads only the order of the times. So they become ranks, and each stratum enters
    after the last has left. The strata's own columns go from the covariates.
    """
    if controls.metadata.strata is None:
        return controls, trial
    cohorts = controls, trial
    entries = [0 * cohort.time if cohort.entry is None else cohort.entry for cohort in cohorts]
    distinct = np.unique(np.concatenate([controls.time, trial.time, *entries]))

    def move(cohort: Cohort, entry: np.ndarray) -> Cohort:
        origin = cohort.columns[STRATUM] * (len(distinct) + 1.0)
        # An entry of 0 is at risk for an event at time 0 itself.
        entry_rank = np.where(entry > 0, 1 + np.searchsorted(distinct, entry), 0)
        return lay_out_strata(cohort, _without_strata(cohort.metadata.formulas)).replace(
            times=Times.of(origin + 1 + np.searchsorted(distinct, cohort.time)),
            entry_times=Times.of(origin + entry_rank),
        )

    return move(controls, entries[0]), move(trial, entries[1])
