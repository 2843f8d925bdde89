"""The comparison of two cohorts that have been read: weight, fit and test.

With missing covariates all three steps are repeated in each completed set, and the tests pooled.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._catalogue import exponential
from .._data import Balance, Cohort, Times, balance, conversion_factor
from .._imputation import Pooled
from .._inference import OslrResult, Spec, compare_trial, get_analysis, read_trial
from .._io import FileCohort
from .._models import Family
from .._protocol import Capability
from .._references import ReferenceLike, as_reference, nelson_aalen, population
from .._report import collect_warnings, has_competing_events
from .._util import InputError, Note, option, suppress_warnings, warn
from .controls import NOTHING_IMPUTED, fit_cohort, impute_covariates, join_formulas
from .options import Options
from .reading import read_labels, read_numbers

if TYPE_CHECKING:
    import pandas as pd

# Where an event at time 0 must be fitted, it is moved to this share of the earliest other time.
_SHARE_FOR_TIME_ZERO = 1e-3

_Weights = Balance | np.ndarray | None


class CohortComparison(NamedTuple):
    """The test, and what it was made from. After imputation, that is from the first set.

    Attributes:
        substitution: Why the reference is not a fit of the families, if none could be fitted.
        notes: What is to be said of the trial's data besides the notes from reading it.
    """

    test: OslrResult | Pooled
    reference: ReferenceLike
    balance: Balance | None
    substitution: Note | None
    notes: tuple[Note, ...] = ()


class _Prepared(NamedTuple):
    """All that a test takes. `trial` has its weights and the reference's covariates."""

    reference: ReferenceLike
    trial: Cohort
    balance: Balance | None
    substitution: Note | None

    def with_test(self, test: OslrResult | Pooled) -> CohortComparison:
        return CohortComparison(
            test=test,
            reference=self.reference,
            balance=self.balance,
            substitution=self.substitution,
        )


def run_comparison(
    spec: Spec, options: Options, controls: FileCohort | None, trial: FileCohort
) -> CohortComparison:
    """Test the trial against the options' reference, or else against one made of the controls."""
    if options.imputed_sides:
        return _compare_imputed(spec, options, controls, trial)
    return _compare_complete(spec, options, controls, trial)


def _compare_complete(
    spec: Spec, options: Options, controls: FileCohort | None, trial: FileCohort
) -> CohortComparison:
    prepared = _prepare_comparison(spec, options, controls, trial)
    return prepared.with_test(_run_test(spec, prepared))


def _prepare_comparison(
    spec: Spec, options: Options, controls: FileCohort | None, trial: FileCohort
) -> _Prepared:
    """Weight the cohorts, make the reference, and give the trial the columns that it reads."""
    balanced = _compare_covariates(options, controls, trial)
    reference, substitution = options.reference, None
    if controls is not None:
        weights = _choose_weights(balanced, "controls", controls, options)
        if spec.method.uses_controls:
            reference, trial, substitution = _fit_for_cox(options, controls, trial, weights)
        else:
            reference = _fit_controls(options, controls, weights)
    elif reference is None:
        assert options.population is not None
        reference = population(trial.read_numbers(options.population, "population"))
    background = options.background_cumulative_hazard
    checked_trial = read_trial(
        reference,
        trial.time,
        trial.event,
        competing=_choose_competing(reference, trial),
        entry=trial.entry,
        data=trial.data if as_reference(reference).takes_data else None,
        sampling_weights=_choose_weights(balanced, "trial", trial, options),
        background=read_numbers(trial, background, "background_cumulative_hazard"),
    )
    return _Prepared(
        reference=reference, trial=checked_trial, balance=balanced, substitution=substitution
    )


def _choose_competing(reference: ReferenceLike, trial: FileCohort) -> np.ndarray | None:
    """Return the trial's competing events, unless neither it nor the reference has any."""
    if not as_reference(reference).can(Capability.COMPETING):
        return trial.competing if has_competing_events(trial) else None
    if trial.competing is None:
        raise InputError(
            "The reference has a competing event, and the trial was read without one.",
            remedy=f"Say which of its values that is with {option('competing_value')}.",
            option="competing_value",
        )
    return trial.competing


def _run_test(spec: Spec, prepared: _Prepared) -> OslrResult:
    result = compare_trial(spec, prepared.reference, prepared.trial)
    if spec.method.uses_controls:
        # The fit was silent. Those of its warnings that are about the controls' rows still apply.
        issued = get_analysis(result).record.caveats
        for warning in collect_warnings(result):
            if warning not in issued:
                warn(warning)
    return result


def _compare_covariates(
    options: Options, controls: FileCohort | None, trial: FileCohort
) -> Balance | None:
    """Return the balance that was asked for, or else that of the covariates in the model."""
    if options.balance is not None:
        return _compute_balance(options.balance, options, controls, trial)
    if not options.covariates or controls is None:
        return None
    try:
        # The test raises the same doubts about these covariates, and can do without the table.
        with suppress_warnings():
            formula = join_formulas(options.covariates.values())
            return _compute_balance(formula, options, controls, trial)
    except InputError:
        return None


def _compute_balance(
    formula: str, options: Options, controls: FileCohort | None, trial: FileCohort
) -> Balance:
    """Set the trial against the controls' published means, or else against their rows."""
    if options.means:
        control_data, weights = None, _read_weights("trial", trial, options)
    elif controls is not None:
        control_data, weights = controls.data, _read_weights("controls", controls, options)
    else:
        raise InputError(
            f"This reference has no table of controls for {option('balance')}. Give each term's "
            f"mean with {option('means')}.",
            option="balance",
        )
    if options.weighting and weights is not None:
        raise InputError(
            f"{option('weighting')} derives the weights. Leave out the column of weights.",
            option="weighting",
        )
    return balance(
        formula,
        controls=control_data,
        means=options.means or None,
        trial=trial.data,
        weights=options.weighting or weights,
        confirm=options.confirm,
    )


def _read_weights(role: str, cohort: FileCohort, options: Options) -> np.ndarray | None:
    name = "trial_sampling_weights" if role == "trial" else "control_sampling_weights"
    return read_numbers(cohort, getattr(options, name), name)


def _choose_weights(
    balanced: Balance | None, role: str, cohort: FileCohort, options: Options
) -> _Weights:
    """Return the sampling weights of the "controls" or the "trial", if they have any."""
    if balanced is not None and balanced.weighted == role:
        return balanced
    return _read_weights(role, cohort, options)


def _fit_controls(options: Options, controls: FileCohort, weights: _Weights) -> ReferenceLike:
    if options.nelson_aalen:
        return _estimate_nelson_aalen(controls, weights)
    covariates = dict(options.covariates)
    return _fit_families(
        options.families, options.criterion, covariates, options, controls, weights
    )


def _fit_families(
    families: list[Family] | None,
    criterion: str | None,
    covariates: dict[str, str],
    options: Options,
    controls: FileCohort,
    weights: _Weights,
) -> ReferenceLike:
    return fit_cohort(
        controls,
        families=families,
        criterion=criterion,
        covariates=covariates,
        strata=options.strata,
        sampling_weights=weights,
        study=read_labels(controls, options.study, "study"),
        confirm=options.confirm,
    )


def _estimate_nelson_aalen(controls: FileCohort, weights: _Weights) -> ReferenceLike:
    return nelson_aalen(
        controls.time, controls.event, entry=controls.entry, sampling_weights=weights
    )


def _fit_for_cox(
    options: Options, controls: FileCohort, trial: FileCohort, weights: _Weights
) -> tuple[ReferenceLike, FileCohort, Note | None]:
    """Return the reference of Cox's test, the trial to go with it, and any note on a substitute.

    That test reads only the reference's control rows, and the curve is for the paper's test beside
    it. So the fit's warnings are not the analysis's, and if no family can be fitted, the simplest
    reference that holds the rows stands in. That one still refuses faults in the data.
    """
    with suppress_warnings():
        try:
            return _fit_controls(options, controls, weights), trial, None
        except InputError:
            needs_model = options.covariates or options.strata or options.study
            if needs_model or has_competing_events(controls):
                controls, trial = _move_off_time_zero(controls, trial)
                terms = join_formulas(options.covariates.values())
                covariates = {"ph": terms} if terms else {}
                reference = _fit_families(
                    [exponential], None, covariates, options, controls, weights
                )
                curve = "an exponential curve"
            else:
                reference = _estimate_nelson_aalen(controls, weights)
                curve = "their Nelson-Aalen curve"
    text = (
        f"The families could not be fitted to these controls, so {curve} stands in. To see why, "
        "name a family and no method."
    )
    return reference, trial, Note("no_family", text)


def _move_off_time_zero(controls: FileCohort, trial: FileCohort) -> tuple[FileCohort, FileCohort]:
    """A curve gives an event at time 0 no chance, but Cox's test needs only the times' order."""
    has_outcome = controls.event
    if controls.competing is not None:
        has_outcome = has_outcome | controls.competing
    if not (has_outcome & (controls.time == 0)).any():
        return controls, trial
    to_control_unit = conversion_factor(trial.unit, controls.unit)
    control_times, trial_times = np.asarray(controls.time), np.asarray(trial.time)
    all_times = np.concatenate([control_times, to_control_unit * trial_times])
    earliest = _SHARE_FOR_TIME_ZERO * float(all_times[all_times > 0].min(initial=1.0))
    return (
        controls.replace(times=Times.of(np.maximum(control_times, earliest))),
        trial.replace(times=Times.of(np.maximum(trial_times, earliest / to_control_unit))),
    )


def _compare_imputed(
    spec: Spec, options: Options, controls: FileCohort | None, trial: FileCohort
) -> CohortComparison:
    """Impute the covariates, compare the cohorts in each completed set, and pool the tests."""
    sets = impute_covariates(
        options.formulas,
        controls=controls,
        trial=trial,
        strata=options.strata,
        study=options.study,
        imputations=options.imputations,
        seed=spec.seed,
        confirm=options.confirm,
    )

    has_gaps = False
    for side, role in (("control", "controls"), ("trial", "trial")):
        incomplete = [name for name, counts in sets.missing.items() if counts.get(role)]
        if incomplete and side not in options.imputed_sides:
            raise InputError(
                f"{incomplete[0]!r} is missing in the {side} file too. Give "
                f"{option(f'{side}_missing', 'impute')}.",
                option=f"{side}_missing",
            )
        has_gaps = has_gaps or bool(incomplete)
    if not has_gaps:
        return _compare_complete(spec, options, controls, trial)._replace(notes=(NOTHING_IMPUTED,))

    prepared_sets: list[_Prepared] = []

    def test_set(control_data: "pd.DataFrame", trial_data: "pd.DataFrame") -> OslrResult:
        completed = None if controls is None else controls.with_data(control_data)
        prepared = _prepare_comparison(spec, options, completed, trial.with_data(trial_data))
        # Kept before the test, which may refuse this set's model although the pool does not.
        prepared_sets.append(prepared)
        return _run_test(spec, prepared)

    pooled = sets.pool(test_set)
    return prepared_sets[0].with_test(pooled)
