"""The distribution of Z under the null hypothesis, by refitting resampled studies.

Event times come from one curve for both cohorts: the fit, or the Kaplan-Meier curve of both
together. Each cohort keeps its own censoring, which a historical cohort never shares with a trial.
"""

import functools
from collections.abc import Callable

import numpy as np

from .._arrays import Array, in_float64
from .._errors import InputError
from .._family.model import Rows, Times
from .._family.sampler import check_drawable, event_times, make_sampler
from .._fitting.batch import BatchFitter, fit_or_none
from .._fitting.result import Fit
from .._fitting.selection import Selection, best_of
from .._kaplan_meier import KaplanMeier
from .._threads import thread_map
from .batch import Analyser, batch_size
from .procedure import Procedure

_SLOTS = 8192

Draw = Callable[[np.ndarray], np.ndarray]


def bootstrap_pvalues(statistic: float, resampled: np.ndarray) -> np.ndarray:
    """For "less", "greater" and "two-sided", counting the study itself as a resample."""
    counts = np.array([np.sum(resampled <= statistic), np.sum(resampled >= statistic)])
    tails = (1 + counts) / (1 + len(resampled))
    return np.append(tails, min(1.0, 2 * tails.min()))


def _from_kaplan_meier(time: np.ndarray, event: np.ndarray) -> Draw:
    curve = KaplanMeier(time, event)
    times, reached = np.append(curve.time, np.inf), 1 - curve.survival
    # A binary search mispredicts its branches, so it is kept for the slots that contain a step.
    guide = np.searchsorted(reached, np.arange(_SLOTS + 1) / _SLOTS, side="right")
    direct = np.where(guide[:-1] == guide[1:], times[guide[:-1]], np.nan)

    def draw(uniform: np.ndarray) -> np.ndarray:
        drawn = direct[(uniform * _SLOTS).astype(np.intp)]
        on_step = np.isnan(drawn)
        drawn[on_step] = times[np.searchsorted(reached, uniform[on_step], side="right")]
        return drawn

    return draw


def _censoring(rows: Rows) -> Draw:
    time = rows.time.actual
    # An event at t was not at risk of being censored at t.
    shifted: Array = np.where(rows.event, np.nextafter(time, 0), time)
    # If the last patient had an event, follow-up went on at least as long as anyone's was seen to.
    return _from_kaplan_meier(shifted, ~rows.event)


def resampled_statistics(
    chosen: Procedure, reference: Fit | Selection, trial: Rows, seed: int, parallel: bool = True
) -> np.ndarray:
    """The sorted Z of the resamples that did not fail, of which there must be at least half."""
    fit = best_of(reference)
    control, resamples = fit._rows, chosen.resamples
    assert control is not None and resamples is not None and fit._requested is not None
    time = np.concatenate([control.time.actual, trial.time.actual])
    horizon = time.max()
    if chosen.method == "bootstrap":
        event_time = _from_kaplan_meier(time, np.concatenate([control.event, trial.event]))
    else:
        check_drawable(fit, horizon)
        sampler = make_sampler(fit, horizon)

        def event_time(uniform: np.ndarray) -> np.ndarray:
            return event_times(fit._model, sampler, -np.log1p(-uniform))

    size = min(batch_size(len(time)), 256)
    cohorts = [(_censoring(rows), len(rows.event)) for rows in (control, trial)]

    def draw(batch: int) -> list[Rows]:
        generator, drawn = np.random.default_rng([seed, batch]), []
        for censoring_time, n in cohorts:
            event = event_time(generator.random((size, n)))
            censoring = np.minimum(censoring_time(generator.random((size, n))), horizon)
            drawn.append(Rows(Times.of(np.minimum(event, censoring)), event <= censoring))
        return drawn

    pilots = [(fit._requested, fit)]
    criterion = "aic"
    if chosen.reselect:
        assert isinstance(reference, Selection)
        done = {other._requested: other for other in reference.fits}
        pilots = [(f, done.get(f) or fit_or_none(f, control)) for f in reference._candidates]
        criterion = reference.criterion
    audit = functools.cache(lambda: draw(0)[0])
    fitters = tuple(BatchFitter.from_pilot(family, pilot, audit) for family, pilot in pilots)
    analyse = Analyser((chosen.resampled,), fitters, criterion)

    @in_float64
    def run(batch: int) -> np.ndarray:
        controls, trials = draw(batch)
        return analyse(controls, trials, min(size, resamples - batch * size))[0][0].statistic

    # The first batch compiles, which two threads would do twice.
    rest = range(1, -(-resamples // size))
    drawn = np.concatenate([run(0), *(thread_map(run, rest) if parallel else map(run, rest))])
    usable = np.sort(drawn[np.isfinite(drawn)])
    if len(usable) < resamples / 2:
        raise InputError(
            f"{resamples - len(usable):,} of {resamples:,} resamples failed, too many for a "
            "p-value. Use a simpler family."
        )
    return usable
