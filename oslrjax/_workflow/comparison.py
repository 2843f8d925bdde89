"""One comparison of complete cohorts: weight, fit and test."""

from typing import NamedTuple

from .._base.errors import InputError
from .._files.cohort import Cohort
from .._files.messages import option
from .._inference.method import Spec
from .._inference.oslr import tested, trial_sample
from .._inference.result import OslrResult
from .._reference.nelson_aalen import any_reference, nelson_aalen
from .._reference.population import population
from .._sample.balance import Balance
from ..families import standard
from .comparability import compare_covariates, sampling_weights
from .fitting import fit_cohort
from .options import Options
from .reading import Reference, labels, numbers


class Compared(NamedTuple):
    result: OslrResult
    reference: Reference
    balance: Balance | None


def compare(
    spec: Spec,
    options: Options,
    reference: Reference | None,
    controls: Cohort | None,
    trial: Cohort,
) -> Compared:
    """Test the trial against a ready `reference`, or else against one made from the controls."""
    balance = compare_covariates(options, controls, trial)
    if controls is not None:
        reference = _fit_controls(spec, options, controls, balance)
    elif reference is None:
        reference = population(numbers(trial, options.population, "population"))  # type: ignore[arg-type]
    sample = trial_sample(
        reference,
        trial.time,
        trial.event,
        entry=trial.entry,
        data=trial.data if any_reference(reference).origin.designs else None,
        sampling_weights=sampling_weights(balance, "trial", trial, options.trial_sampling_weights),
        background=numbers(
            trial, options.background_cumulative_hazard, "background_cumulative_hazard"
        ),
    )
    return Compared(tested(spec, reference, sample), reference, balance)


def _fit_controls(
    spec: Spec, options: Options, controls: Cohort, balance: Balance | None
) -> Reference:
    weights = sampling_weights(balance, "controls", controls, options.control_sampling_weights)
    if options.nelson_aalen:
        return nelson_aalen(
            controls.time, controls.event, entry=controls.entry, sampling_weights=weights
        )
    families = options.families or list(standard)
    if spec.reselect and len(families) == 1:
        raise InputError(
            f"{option('reselect')} needs several families. Give more, or leave it out."
        )
    return fit_cohort(
        families,
        controls,
        options.covariates,
        options.criterion,
        sampling_weights=weights,
        study=labels(controls, options.study, "study"),
        confirm=options.confirm,
    )
