"""Strata: each has its own baseline curve, and the covariates' effects are shared.

A stratified fit is an ordinary regression in which the stratum is a factor on every free element of
the family's parameters. So a cohort's covariates are its formulas' columns, then that factor's
columns once for each element, and then any offsets.
"""

from dataclasses import dataclass

import numpy as np

from .._data import STRATUM, Cohort, Times
from .._formula import MAX_COLUMNS, CovariateDesign, TableLike, too_many_columns
from .._models import BY_STRATUM, CovariateFormulas, Family, Model, register_kind
from .._runtime import Array, namespace
from .._util import InputError, Note, option
from .fitted import FittedReference


@register_kind
@dataclass(frozen=True, eq=False)
class StratifiedReference(FittedReference):
    """The reference behind a `Fit` with `strata=`.

    Attributes:
        strata: The name of the column.
    """

    strata: str = ""

    @property
    def adjustments(self) -> CovariateFormulas:
        return _without_strata(self.formulas)

    def describe(self) -> list[str]:
        sentence = f"Each stratum of {self.strata} had its own baseline curve."
        return [*super().describe(), sentence]

    def _factor(self) -> CovariateDesign:
        targets = [target for target in self.formulas if target.endswith(BY_STRATUM)]
        return self.formulas[targets[0]]

    def columns(self, data: TableLike | None) -> np.ndarray | None:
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

    def with_data(self, trial: Cohort, data: TableLike | None) -> Cohort:
        trial = super().with_data(trial, data).with_metadata(formulas=self.formulas)
        assert data is not None
        return trial.replace(columns={**trial.columns, STRATUM: _code(self._factor().matrix(data))})

    def in_basis(self, cohort: Cohort) -> Cohort:
        # The cohort may have been read for another family, which has other parameters.
        return super().in_basis(lay_out_strata(cohort, self.formulas))

    def compare_covariates(self, trial: Cohort) -> tuple[list[Note], list[Note]]:
        return super().compare_covariates(lay_out_strata(trial, self.formulas))


def with_strata(controls: Cohort, strata: object, data: TableLike | None) -> Cohort:
    """The controls with a column of their strata's codes, and that factor among their formulas."""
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


def list_strata_targets(family: Family) -> list[str]:
    """What the strata act on in this family, which is every free element of its parameters."""
    return [label + BY_STRATUM for parameter in family.model.free for label in parameter.labels]


def stratify(controls: Cohort, family: Family) -> Cohort:
    """The controls with the formulas and the columns that give this family a baseline for each."""
    if controls.metadata.strata is None:
        return controls
    factor = controls.metadata.strata[1]
    formulas = {**controls.metadata.formulas, **dict.fromkeys(list_strata_targets(family), factor)}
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
    return fit.as_kind(StratifiedReference, strata=name, scope=fit.scope.replace(stratum_ends=ends))


def _code(indicators: np.ndarray) -> np.ndarray:
    """Each patient's stratum as 0, 1, ..., from a factor's treatment contrasts."""
    return (indicators @ np.arange(1, indicators.shape[1] + 1)).astype(int)


def _without_strata(formulas: CovariateFormulas) -> CovariateFormulas:
    return {target: f for target, f in formulas.items() if not target.endswith(BY_STRATUM)}


def separate_strata(controls: Cohort, trial: Cohort, model: Model | None) -> tuple[Cohort, Cohort]:
    """Two cohorts whose plain partial likelihood is the stratified one of these. It is pure.

    That likelihood reads only the order of the times. So they become ranks, and each stratum enters
    after the last has left. The columns that the `model` has for the strata go from the covariates.
    """
    if STRATUM not in controls.columns:
        return controls, trial
    xp = namespace(controls.time, trial.time)
    entries = [0 * each.time if each.entry is None else each.entry for each in (controls, trial)]
    in_order = xp.sort(xp.concatenate([controls.time, trial.time, *entries]))

    def move(cohort: Cohort, entry: Array) -> Cohort:
        origin = cohort.columns[STRATUM] * (len(in_order) + 1.0)
        # An entry of 0 is at risk for an event at time 0 itself.
        entry_rank = xp.where(entry > 0, 1 + xp.searchsorted(in_order, entry), 0)
        return cohort.replace(
            times=Times.of(origin + 1 + xp.searchsorted(in_order, cohort.time)),
            entry_times=Times.of(origin + entry_rank),
            covariates=_drop_strata_columns(cohort.covariates, model),
        )

    return move(controls, entries[0]), move(trial, entries[1])


def _drop_strata_columns(covariates: Array | None, model: Model | None) -> Array | None:
    if covariates is None or model is None:
        return covariates
    targets = [target for target, count in model.effects for _ in range(count)]
    of_strata = [index for index, target in enumerate(targets) if target.endswith(BY_STRATUM)]
    kept = np.delete(np.arange(model.columns), of_strata)
    return covariates[:, kept] if len(kept) else None
