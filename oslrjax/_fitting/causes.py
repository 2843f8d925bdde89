"""Fitting competing risks: an ordinary fit for each cause, with the other one censored.

The likelihood of two cause-specific hazards is the product of those two (Prentice et al. 1978).
"""

import dataclasses

from .._data import COMPETING, Cohort, apply_variance_weights, check_event_after_zero
from .._models import join_causes
from .._util import InputError, option
from .result import Fit
from .studies import STUDY


def swap_causes(controls: Cohort) -> Cohort:
    """The controls with their competing events as the events."""
    competing = controls.competing
    assert competing is not None
    if not competing.any():
        raise InputError(
            "No control had the competing event, so it has no curve. Leave out "
            f"{option('competing')} for the controls; a trial can still have such events.",
            option="competing",
        )
    check_event_after_zero("time", controls.time, competing)
    columns = {name: column for name, column in controls.columns.items() if name != STUDY}
    swapped = controls.replace(event=competing, columns=columns | {COMPETING: controls.event})
    # The first cause's fit has the notes on the data, and the allowance for estimated weights.
    return swapped.with_metadata(notes=(), estimation=None)


def join_fits(cause: Fit, competing: Fit) -> Fit:
    """One fit of both causes, with the notes of each. It has converged if both have."""
    first, second = cause._reference, competing._reference
    converged, cross_covariance = cause.converged and competing.converged, None
    if converged and first.weighting and second.weighting and first.controls and second.controls:
        # Weighted scores of the two causes are correlated, since they are the same patients'.
        of_first = first.scores(first.controls) @ first.weighting.inverse_information
        of_second = second.scores(second.controls) @ second.weighting.inverse_information
        cross_covariance = apply_variance_weights(of_first, first.controls).T @ of_second
    notes = [note.reworded(f"For the competing event: {note}") for note in competing.notes]
    reference = first.replace(notes=(*first.notes, *notes))
    cause = dataclasses.replace(cause, converged=converged, _reference=reference)
    return join_causes(cause, competing, cross_covariance)
