"""The balance of the cohorts' covariates, and the sampling weights that come of it."""

from typing import Any

import numpy as np

from .._data import Balance, balance
from .._io import FileCohort
from .._util import InputError, option, warnings_to
from .options import Options
from .reading import numbers

Weights = Balance | np.ndarray | None


def compare_covariates(
    options: Options, controls: FileCohort | None, trial: FileCohort
) -> Balance | None:
    """The balance that was asked for, or else that of the covariates which the test adjusts for."""
    if options.balance is not None:
        return _balance(options.balance, options, controls, trial)
    if not options.covariates or controls is None:
        return None
    try:
        # The test raises the same doubts of these covariates, and an analysis needs no such table.
        with warnings_to(lambda message: None):
            return _balance(" + ".join(options.covariates.values()), options, controls, trial)
    except InputError:
        return None


def _balance(
    formula: str, options: Options, controls: FileCohort | None, trial: FileCohort
) -> Balance:
    other: dict[str, Any]
    if options.means:
        other = {"means": options.means}
        weights = numbers(trial, options.trial_sampling_weights, "trial_sampling_weights")
    elif controls is None:
        raise InputError(
            f"This reference has no table of controls for {option('balance')}. Give each term's "
            "mean with means= (--mean)."
        )
    else:
        other = {"controls": controls.data}
        weights = numbers(controls, options.control_sampling_weights, "control_sampling_weights")
    if options.weighting and weights is not None:
        raise InputError(
            f"{option('weighting')} derives the weights. Leave out the column of weights."
        )
    return balance(
        formula,
        trial=trial.data,
        weights=options.weighting or weights,
        confirm=options.confirm,
        **other,
    )


def sampling_weights(
    balanced: Balance | None, side: str, cohort: FileCohort, column: str | None
) -> Weights:
    """Those of the "controls" or the "trial"."""
    if balanced and balanced.weighted == side:
        return balanced
    return numbers(cohort, column, f"{side.removesuffix('s')}_sampling_weights")
