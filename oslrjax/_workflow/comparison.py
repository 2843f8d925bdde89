"""One comparison of complete cohorts: weight, fit and test."""

import dataclasses
from typing import NamedTuple

import numpy as np

from .._catalogue import exponential, standard
from .._data import Balance, Times, conversion_factor
from .._inference import OslrResult, Spec, compare_trial, get_analysis, read_trial
from .._io import FileCohort
from .._references import NelsonAalen, as_reference, nelson_aalen, population
from .._report import warnings_of
from .._util import InputError, Note, check_choice, option, warn, warnings_to
from .comparability import Weights, compare_covariates, sampling_weights
from .fitting import fit_cohort
from .options import Options, refuse
from .reading import Reference, labels, numbers

# The share of the earliest other time that stands for a time of 0.
_MOMENT = 1e-3


class Compared(NamedTuple):
    result: OslrResult
    reference: Reference
    balance: Balance | None
    # Why the reference is not a fit of the families, if none could be fitted.
    substitute: Note | None = None


def compare(
    spec: Spec,
    options: Options,
    reference: Reference | None,
    controls: FileCohort | None,
    trial: FileCohort,
) -> Compared:
    """Test the trial against a ready `reference`, or else against one made from the controls."""
    balance, substitute = compare_covariates(options, controls, trial), None
    if controls is not None:
        _check_choice_of_families(spec, options)
        weights = sampling_weights(balance, "controls", controls, options.control_sampling_weights)
        if not spec.method.uses_controls:
            reference = _fit_controls(options, controls, weights)
        else:
            # Cox's test keeps only those of the fit's warnings that are about the rows.
            with warnings_to(lambda message: None):
                try:
                    reference = _fit_controls(options, controls, weights)
                except InputError:
                    if options.covariates or options.study:
                        controls, trial = _after_time_zero(controls, trial)
                    reference, substitute = _without_family(options, controls, weights)
    elif reference is None:
        assert options.population is not None
        reference = population(np.asarray(numbers(trial, options.population, "population")))
    sample = read_trial(
        reference,
        trial.time,
        trial.event,
        entry=trial.entry,
        data=trial.data if as_reference(reference).takes_data else None,
        sampling_weights=sampling_weights(balance, "trial", trial, options.trial_sampling_weights),
        background=numbers(
            trial, options.background_cumulative_hazard, "background_cumulative_hazard"
        ),
    )
    result = compare_trial(spec, reference, sample)
    if controls is not None and spec.method.uses_controls:
        for note in warnings_of(result):
            if note not in get_analysis(result).record.caveats:
                warn(note)
    return Compared(result, reference, balance, substitute)


def _check_choice_of_families(spec: Spec, options: Options) -> None:
    if options.criterion is not None:
        check_choice(option("criterion"), str(options.criterion).lower(), ("aic", "bic"))
    if options.families and len(options.families) == 1:
        refuse("needs several families. Give more, or leave it out", reselect=spec.reselect)
        refuse("ranks several families. Give more, or leave it out", criterion=options.criterion)


def _fit_controls(options: Options, controls: FileCohort, weights: Weights) -> Reference:
    if options.nelson_aalen:
        return _nelson_aalen(controls, weights)
    return fit_cohort(
        options.families or list(standard),
        controls,
        options.covariates,
        options.criterion,
        sampling_weights=weights,
        study=labels(controls, options.study, "study"),
        confirm=options.confirm,
    )


def _nelson_aalen(controls: FileCohort, weights: Weights) -> NelsonAalen:
    return nelson_aalen(
        controls.time, controls.event, entry=controls.entry, sampling_weights=weights
    )


def _without_family(
    options: Options, controls: FileCohort, weights: Weights
) -> tuple[Reference, Note]:
    """The simplest reference that holds the rows for Cox's test. It refuses faults in the data."""
    reference: Reference
    if options.covariates or options.study:
        terms = " + ".join(text.strip().removeprefix("~") for text in options.covariates.values())
        simplest = dataclasses.replace(
            options,
            families=[exponential],
            criterion=None,
            covariates={"ph": terms} if terms else {},
        )
        reference, curve = _fit_controls(simplest, controls, weights), "an exponential curve"
    else:
        reference, curve = _nelson_aalen(controls, weights), "their Nelson-Aalen curve"
    text = (
        f"The families could not be fitted to these controls, so {curve} stands in. To see why, "
        "name a family and no method."
    )
    return reference, Note("no_family", text)


def _after_time_zero(controls: FileCohort, trial: FileCohort) -> tuple[FileCohort, FileCohort]:
    """A curve gives an event at time 0 no chance, but Cox's test needs only the times' order."""
    if not (controls.event & (controls.time == 0)).any():
        return controls, trial
    factor = conversion_factor(trial.unit, controls.unit)
    times = np.concatenate([controls.time, factor * trial.time])
    moment = _MOMENT * float(times[times > 0].min(initial=1.0))
    return (
        controls.replace(times=Times.of(np.maximum(controls.time, moment))),
        trial.replace(times=Times.of(np.maximum(trial.time, moment / factor))),
    )
