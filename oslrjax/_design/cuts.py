"""Whether two looks are cuts of one trial, against one reference."""

from collections import Counter

import numpy as np

from .._base.errors import InputError
from .._family.model import Rows
from .._inference.analysis import Analysis

# Data are corrected between looks. More changes than this are another trial.
_CORRECTED = 0.25
_REMEDY = (
    "Pass every patient of the one trial, those of the earlier look included, with their whole "
    "follow-up in the same unit."
)


def check_continuation(early: Analysis, late: Analysis) -> list[str]:
    """Raise unless `late` continues `early`; a warning if it does but for a few patients."""
    first, last = early.reference, late.reference
    pairs = [(getattr(first, x), getattr(last, x)) for x in ("theta", "constants", "covariance")]
    effects = [np.array(own.outcome.effect[2] or 0.0) for own in (early, late)]
    same = first.name == last.name and all(
        np.shape(a) == np.shape(b) and np.allclose(a, b, rtol=1e-6, atol=1e-12)
        for a, b in [*pairs, effects]
    )
    if not same:
        raise InputError("Both looks need one reference. Pass the fit used at the earlier look.")
    before, after = (own.outcome.counts.expected[0] for own in (early, late))
    if len(late.trial.event) < (n := len(early.trial.event)) or after < before * (1 - 1e-9):
        raise InputError(
            f"These data have fewer patients or less follow-up than the earlier look's. {_REMEDY}"
        )
    events, lost, followed = int(early.trial.event.sum()), *_unmatched(early.trial, late.trial)
    others = max(lost + followed, _unmatched_covariates(early.trial, late.trial))
    found = f"{others:,} of the earlier look's {n:,} patients"
    found += f", with {lost:,} of its {events:,} events," * bool(lost)
    found += " cannot be found in these data with the same event or with longer follow-up"
    if lost > max(2, _CORRECTED * events) or others > max(2, _CORRECTED * n):
        raise InputError(f"The looks are not cuts of one trial: {found}. {_REMEDY}")
    return [
        f"{found}. The looks must be cuts of one trial: if these are corrections, the earlier "
        "decision stands as it was made."
    ] * bool(others)


def _unmatched(early: Rows, late: Rows) -> tuple[int, int]:
    """The earlier events that have no like event, and censored patients with no row as long."""
    # Files round their times, and not always alike.
    slack = 1e-3 * late.time.actual.max()
    events, free, lost = sorted(late.time.actual[late.event]), [], 0
    for time in np.sort(early.time.actual[early.event])[::-1]:
        while events and events[-1] > time + slack:
            free.append(events.pop())
        if events and events[-1] >= time - slack:
            events.pop()
        else:
            lost += 1
    left = np.sort(np.concatenate([events, free, late.time.actual[~late.event]]))
    censored = np.sort(early.time.actual[~early.event])
    longer = len(left) - np.searchsorted(left, censored - 2 * slack)
    return lost, int(np.max(np.arange(len(censored), 0, -1) - longer, initial=0))


def _unmatched_covariates(early: Rows, late: Rows) -> int:
    if early.covariates is None or late.covariates is None:
        return 0
    first, last = (Counter(map(tuple, np.round(x, 6))) for x in (early.covariates, late.covariates))
    return (first - last).total()
