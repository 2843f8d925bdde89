"""A group sequential design: several looks, whose bounds spend alpha."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._formula import TableLike
from .._inference import Analysis
from .._protocol import UNPUBLISHED
from .._runtime import in_float64
from .._storage import StoredSequential
from .._util import (
    Confirm,
    InputError,
    Note,
    Table,
    as_column,
    by_interface,
    caveat,
    check_count,
    check_flag,
    check_number,
    option,
    option_name,
    warn,
)
from .boundaries import NO_EARLY_SPENDING, Boundaries, Spending, check_spending, describe_spending
from .look import Look
from .monitoring import LookReference, MonitoredDesign, TrialData, format_by_look
from .plan import Plan
from .plan_notes import describe_setting, diagnose_plan, label_power
from .remaining_trial import ConditionalPowerInputs, count_trial_events
from .request import AccrualRate, DesignMethod, DesignSource, Recruitment, check_effect, make_plan
from .sequential_search import (
    SpendingRule,
    TimedPlan,
    calibrate,
    characterise,
    diagnose_error_rate,
    follow_until_events,
    needs_calibration,
    recruit_for_events,
    solve_size,
    time_by_event_shares,
    time_by_events,
    time_by_information,
)
from .solving import solve_patients

_MAX_LOOKS, _DEFAULT_LOOKS = 10, 3
# A look is far from its plan if its information is off by this factor, and by this part of all.
_FAR_FACTOR, _FAR_PART = 1.25, 0.1


@in_float64
def sequential(
    control: DesignSource,
    /,
    *,
    looks: int | Sequence[float] = _DEFAULT_LOOKS,
    events: bool | Sequence[int] | None = None,
    spending: str | float | Sequence[float] = "obrien_fleming",
    futility: str | float | Sequence[float] | bool | None = None,
    power: float = 0.8,
    alpha: float = 0.025,
    method: DesignMethod | None = None,
    w: float | str | None = None,
    conditional: bool = False,
    accrual_rate: AccrualRate | None = None,
    null_ratio: float = 1.0,
    confirm: Confirm = None,
    **described: Any,
) -> "SequentialDesign":
    """A trial that may stop at any of several looks. The other arguments are those of `oj.power`.

    Args:
        looks: Up to ten fractions of the information, ending in 1; or how many equal ones.
        events: Hold the looks at counts of events, and not at dates. With True, `looks` are
            fractions of the final count, which is solved for. Or list the counts, with `n_trial`
            to find the follow-up, or with `follow_up` to find the patients.
        spending: Of `alpha`: "obrien_fleming", "pocock", the γ of Hwang, Shih and DeCani, or a list
            of what is spent by each look. With "none", the trial stops early only for futility.
        futility: Likewise of 1 − `power`, for bounds that do not bind. True is the function of
            `spending`, or "obrien_fleming" if that is a list or "none".
        alpha: The one-sided level, for a lower hazard in the trial.

    The keyword `n_trial` gives the power of that size, in place of the size for `power`.

    >>> curve = oj.families.exponential.at(rate=0.7)
    >>> plan = oj.sequential(curve, hazard_ratio=0.7, accrual_rate=40, follow_up=1, looks=3)
    >>> [round(bound, 3) for bound in plan.efficacy_bounds]
    [-3.71, -2.511, -1.993]
    """
    counts = _check_event_counts(events, looks)
    fractions = _check_fractions(looks)
    has_size = "n_trial" in described
    unknown = {} if has_size else {"n_trial": 1.0}
    if counts and has_size:
        if "follow_up" in described:
            raise InputError(
                f"The last of the {option_name('events')} ends the trial, so it decides "
                f"{option_name('follow_up')} or {option_name('n_trial')}. Leave out one of them."
            )
        unknown = {"follow_up": 1.0}
    plan, recruitment = make_plan(
        control,
        described,
        unknown=unknown,
        accrual_rate=accrual_rate,
        alpha=check_number("alpha", alpha, 0, 0.3),
        alternative="less",
        method=method,
        w=w,
        conditional=conditional,
        null_ratio=null_ratio,
        confirm=confirm,
        has_looks=True,
    )
    target = check_number("power", power, plan.alpha, 1)
    rule = _check_rule(spending, futility, plan.alpha, target, n_looks=len(counts or fractions))

    place_looks: Callable[[Plan], TimedPlan]
    if counts:
        check_effect(plan, is_timing_known=False)
        if has_size:
            plan = follow_until_events(plan, counts[-1])
        else:
            plan = recruit_for_events(plan, counts[-1], recruitment)
        has_size, place_looks = True, functools.partial(time_by_events, counts=counts)
    elif events:
        place_looks = functools.partial(time_by_event_shares, shares=fractions)
    else:
        place_looks = functools.partial(time_by_information, fractions=fractions)
    check_effect(plan, is_timing_known=has_size or accrual_rate is None)
    if has_size:
        plan.require_events()
    n_single_stage = _size_single_stage(plan, target, recruitment, is_required=not has_size)

    def find_plan(rule: SpendingRule) -> TimedPlan:
        if has_size:
            return place_looks(plan)
        resize = functools.partial(recruitment.resize, plan)
        return solve_size(resize, place_looks, rule, int(n_single_stage))

    timed, notes = find_plan(rule), []
    if plan.has_safeguards and needs_calibration(timed, rule):
        rule, note = calibrate(timed, rule)
        notes.append(note)
        if rule.nominal_alpha < plan.alpha:
            timed = find_plan(rule)
    return _summarise(timed, rule, n_single_stage, notes)


def _check_fractions(looks: int | Sequence[float]) -> np.ndarray:
    name = option_name("looks")
    if np.ndim(np.array(looks, object)) == 0:
        count = check_count(f"{name}, unless it is a list of fractions,", looks, 1, _MAX_LOOKS)
        return np.arange(1, count + 1) / count
    fractions = as_column("looks", looks)
    rises = (np.diff(fractions, prepend=0) >= 0.01 - 1e-9).all()
    if not (0 < len(fractions) <= _MAX_LOOKS and rises and abs(fractions[-1] - 1) < 1e-9):
        raise InputError(
            f"{name} must be up to {_MAX_LOOKS} fractions of the information that rise by at least "
            f"0.01 and end in 1, such as [0.4, 0.7, 1]; not {looks!r:.80}. Counts of events go in "
            f"{option('events')}."
        )
    return np.append(fractions[:-1], 1.0)


def _check_event_counts(
    events: bool | Sequence[int] | None, looks: int | Sequence[float]
) -> tuple[int, ...]:
    """The counts that the user listed, if any."""
    if events is None or isinstance(events, bool | np.bool_):
        return ()
    name = option_name("events")
    counts = as_column("events", np.atleast_1d(events))
    is_whole = np.isfinite(counts).all() and (counts == np.round(counts)).all()
    if not (0 < len(counts) <= _MAX_LOOKS and is_whole and (np.diff(counts, prepend=0) > 0).all()):
        raise InputError(
            f"{name} must be up to {_MAX_LOOKS} whole numbers that rise, one for each look and the "
            f"last for the final analysis, such as [40, 70, 100]; not {events!r:.80}."
        )
    if not (isinstance(looks, Real) and looks in (_DEFAULT_LOOKS, len(counts))):
        raise InputError(f"{name} lists the looks already. Leave out {option('looks')}.")
    return tuple(check_count("events", count, 1, 10**6) for count in counts)


def _check_rule(
    spending: object, futility: object, alpha: float, target: float, n_looks: int
) -> SpendingRule:
    efficacy = check_spending("spending", spending, alpha, n_looks)
    if futility is None or futility is False:
        futility = NO_EARLY_SPENDING
    elif futility is True:
        is_function = not isinstance(efficacy, tuple) and efficacy != NO_EARLY_SPENDING
        futility = efficacy if is_function else "obrien_fleming"
    rule = SpendingRule(
        efficacy=efficacy,
        futility=check_spending("futility", futility, 1 - target, n_looks),
        target=target,
        nominal_alpha=alpha,
    )
    if n_looks > 1 and rule.efficacy == rule.futility == NO_EARLY_SPENDING:
        raise InputError(
            f"With {option('spending', NO_EARLY_SPENDING)} the trial can stop early only for "
            f"futility. Give {option('futility')}, or plan one analysis."
        )
    return rule


def _size_single_stage(
    plan: Plan, target: float, recruitment: Recruitment, *, is_required: bool
) -> float:
    """The patients that one analysis needs. If none are enough, it is NaN or a refusal."""
    try:
        return solve_patients(plan, target, recruitment).scenario.n_trial
    except InputError:
        if is_required:
            raise
        return math.nan


def _summarise(
    timed: TimedPlan, rule: SpendingRule, n_single_stage: float, notes: list[Note]
) -> "SequentialDesign":
    from scipy.special import ndtri

    plan, scenario = timed.plan, timed.plan.scenario
    boundaries, drift = rule.set_bounds(timed)
    null = characterise(plan.null, timed.times, timed.null_distribution(), boundaries)
    effect = characterise(plan, timed.times_with_effect, timed.with_effect, boundaries)
    power = np.sum(effect.efficacy_stops)
    notes = notes + diagnose_plan(plan, timed.times[:-1])
    if not plan.has_safeguards:
        for note in diagnose_error_rate(timed, rule, boundaries):
            notes.append(note)
            warn(note)
    return SequentialDesign(
        n_trial=scenario.n_trial,
        accrual=scenario.accrual,
        follow_up=scenario.follow_up,
        spending=rule.efficacy,
        futility=None if rule.futility == NO_EARLY_SPENDING else rule.futility,
        fractions=tuple(timed.fractions.tolist()),
        information=np.float64(plan.null.information(timed.times[-1])),
        event_counts=timed.event_counts,
        times=timed.times,
        times_with_effect=timed.times_with_effect,
        patients=null.patients,
        patients_with_effect=effect.patients,
        events=null.events,
        events_with_effect=effect.events,
        alpha_spent=boundaries.alpha_spent,
        efficacy_bounds=boundaries.efficacy,
        futility_bounds=tuple(z if math.isfinite(z) else math.nan for z in boundaries.futility),
        efficacy_stops=null.efficacy_stops,
        futility_stops=null.futility_stops,
        efficacy_stops_with_effect=effect.efficacy_stops,
        futility_stops_with_effect=effect.futility_stops,
        alpha=plan.alpha,
        nominal_alpha=rule.nominal_alpha,
        method=plan.method,
        w=plan.w,
        null_ratio=plan.null_ratio,
        power=power,
        basis=plan.basis,
        expected_n=null.expected_n,
        expected_n_with_effect=effect.expected_n,
        expected_duration=null.expected_duration,
        expected_duration_with_effect=effect.expected_duration,
        inflation=(drift / (ndtri(rule.target) - ndtri(plan.alpha))) ** 2,
        n_single_stage=n_single_stage,
        ceiling=np.maximum(plan.ceiling(), power),
        scenario=plan.simulation_scenario(),
        notes=tuple(notes),
        _plan=plan,
    )


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class SequentialDesign(MonitoredDesign):
    """A one-sided trial with several looks, from `oj.sequential`. Negative Z favours the trial.

    Each tuple has one value for each look. A figure is for no effect, unless its name says so.

    Attributes:
        fractions: Of the final `information`, which is one over the variance of the estimated log
            hazard ratio.
        event_counts: The events at which the looks take place; None if they do so at `times`.
        times, times_with_effect: Calendar times from the start of accrual. With `event_counts`,
            they are when those are expected.
        patients, patients_with_effect, events, events_with_effect: Expected by then.
        alpha_spent: Cumulative.
        nominal_alpha: What the bounds would spend if Z were normal. It is below `alpha` where a
            simulation showed that the type I error rate needs that.
        efficacy_bounds: As planned. `look` recomputes each from the correlation in the data.
        futility_bounds: NaN where there is none. They do not bind.
        efficacy_stops, futility_stops: The chances of stopping there.
        power, expected_n, expected_duration: If stops for futility are obeyed.
        inflation: The information over that of one analysis with this power, if Z were normal.
        n_single_stage, ceiling: With one analysis: the size, and the highest power of any size.
        basis, scenario: As in `oj.Design`.
    """

    spending: Spending
    futility: Spending | None
    fractions: tuple[float, ...]
    information: float
    event_counts: tuple[int, ...] | None
    times: tuple[float, ...]
    times_with_effect: tuple[float, ...]
    patients: tuple[float, ...]
    patients_with_effect: tuple[float, ...]
    events: tuple[float, ...]
    events_with_effect: tuple[float, ...]
    alpha_spent: tuple[float, ...]
    efficacy_bounds: tuple[float, ...]
    futility_bounds: tuple[float, ...]
    efficacy_stops: tuple[float, ...]
    futility_stops: tuple[float, ...]
    efficacy_stops_with_effect: tuple[float, ...]
    futility_stops_with_effect: tuple[float, ...]
    expected_n_with_effect: float
    expected_duration: float
    expected_duration_with_effect: float
    inflation: float
    ceiling: float

    @functools.cached_property
    def boundaries(self) -> Boundaries:
        nominal_share = self.nominal_alpha / self.alpha
        return Boundaries(
            times=self.times_with_effect,
            alpha_spent=self.alpha_spent,
            nominal_spent=tuple(spent * nominal_share for spent in self.alpha_spent),
            efficacy=self.efficacy_bounds,
            futility=tuple(math.inf if math.isnan(z) else z for z in self.futility_bounds),
            information=tuple(self.information * fraction for fraction in self.fractions),
            event_counts=self.event_counts,
        )

    def look(
        self,
        reference: LookReference,
        time: ArrayLike,
        event: ArrayLike,
        *,
        after: Look | None = None,
        number: int | None = None,
        final: bool = False,
        competing: ArrayLike | None = None,
        data: TableLike | None = None,
        unit: str | None = None,
        remaining: float | None = None,
        to_enter: int | None = None,
        followed: ArrayLike | None = None,
        confirm: Confirm = None,
    ) -> Look:
        """Analyse every patient enrolled so far, with their follow-up at this cut of the data.

        The look spends what was planned for it, even if it is early or late, and warns if it is far
        from its plan. A trial may go on after a stop for futility that was overruled.

        Args:
            reference: The design's. The cox test needs the controls' rows, so pass a fresh fit to
                them, or their Nelson-Aalen reference.
            after: The look before; by default the last in `history`, if there is any.
            number: Which planned look this is, if some were skipped. It then also spends what they
                left. By default it is the next.
            final: Make this the last look, which spends all that is left.
            competing, data, unit, confirm: As in `oj.oslr_test`.
            remaining: For conditional power, the time until the final analysis. By default it is
                the planned end less the longest time in the data, or less the look's planned time
                if the first patients may have left. A design with `event_counts` waits for its
                last.
            to_enter: Likewise, the patients yet to enter. By default it is the planned size less
                those enrolled, unless accrual should have ended.
            followed: Likewise, whether each patient is still followed. By default they are those
                without an event, less the planned drop-out.
        """
        previous, n_planned = self._find_previous("after", after), len(self.times)
        following = previous.number + 1 if previous else 1
        if check_flag("final", final):
            if number not in (None, n_planned):
                raise InputError(
                    f"The final look is number {n_planned}. Leave out {option('number')}."
                )
            number = n_planned
        elif number is None:
            number = following
        number = check_count("The look's number", number, following, n_planned)
        trial = TrialData(
            time=time, event=event, competing=competing, data=data, unit=unit, confirm=confirm
        )
        inputs = ConditionalPowerInputs(remaining=remaining, to_enter=to_enter, followed=followed)
        return self._run_look(reference, trial, inputs, number=number, previous=previous)

    def _diagnose_timing(self, look: Look, analysis: Analysis) -> list[Note]:
        index = look.number - 1
        if self.event_counts is None:
            reached, planned = float(look.information), self.fractions[index]
            # Patients who live longer add information.
            with_effect = self._plan.information(self.times[index]) / self.information
            low, high = sorted((planned, with_effect))
            finding = f"has {reached:.0%} of the planned information, for {planned:.0%} planned"
        else:
            events, count = count_trial_events(analysis), self.event_counts[index]
            reached = events / self.event_counts[-1]
            low = high = planned = count / self.event_counts[-1]
            finding = f"has {events:,} events, for {count:,} planned"
        text = f"This look {finding}. It spends what was planned"
        if reached < min(low / _FAR_FACTOR, low - _FAR_PART):
            text += (
                ", so the trial has less power. The type I error rate is controlled if the results "
                "played no part in its timing."
            )
            return [caveat("early_look", text, information=reached, planned=planned)]
        if reached > max(high * _FAR_FACTOR, high + _FAR_PART):
            text += "."
            if look.stage == "interim":
                how = by_interface(python="with after=", shell="that --output saved")
                text += (
                    f" If earlier looks took place, continue from the last {how}. If they were "
                    f"skipped, give this one's {option('number')}."
                )
            return [caveat("late_look", text, information=reached, planned=planned)]
        return []

    def _store(self) -> StoredSequential:
        return StoredSequential(
            **self._store_common(),
            spending=self.spending,
            futility=self.futility,
            fractions=self.fractions,
            information=self.information,
            event_counts=self.event_counts,
            times=self.times,
            times_with_effect=self.times_with_effect,
            patients=self.patients,
            patients_with_effect=self.patients_with_effect,
            events=self.events,
            events_with_effect=self.events_with_effect,
            alpha_spent=self.alpha_spent,
            efficacy_bounds=self.efficacy_bounds,
            futility_bounds=self.futility_bounds,
            efficacy_stops=self.efficacy_stops,
            futility_stops=self.futility_stops,
            efficacy_stops_with_effect=self.efficacy_stops_with_effect,
            futility_stops_with_effect=self.futility_stops_with_effect,
            expected_n_with_effect=self.expected_n_with_effect,
            expected_duration=self.expected_duration,
            expected_duration_with_effect=self.expected_duration_with_effect,
            inflation=self.inflation,
            ceiling=self.ceiling,
        )

    def describe(self) -> str:
        fractions = ", ".join(f"{fraction:.3g}" for fraction in self.fractions)
        timing = f"{fractions} of the information"
        if self.event_counts is not None:
            timing = f"{', '.join(map(str, self.event_counts))} events, or {timing}"
        sentences = [f"The design has looks at {timing}."]
        if self.spending == NO_EARLY_SPENDING:
            sentences.append("It cannot stop early for efficacy.")
        else:
            sentences += [
                f"It spends alpha {_describe_rule(self.spending)}.",
                "Each bound is set under the correlation that the data show between the looks, "
                f"which share one reference; this extension is {UNPUBLISHED}.",
            ]
        if self.futility is not None:
            sentences.append(
                "Bounds for futility, which do not bind, spend the type II error "
                f"{_describe_rule(self.futility)}."
            )
        return " ".join(sentences)

    def _describe_spending(self) -> list[tuple[str, object]]:
        rows = [*describe_setting(self._plan), ("spending", describe_spending(self.spending))]
        if self.futility is not None:
            rows.append(("futility", f"{describe_spending(self.futility)}, not binding"))
        return rows

    def _describe_looks(self) -> list[list[str]]:
        rows = [format_by_look("share of the information", self.fractions, ".3g")]
        if self.event_counts is None:
            rows += [
                format_by_look("time", self.times, ".4g"),
                format_by_look("patients", self.patients, ".1f"),
                format_by_look("events, no effect", self.events, ".1f"),
                format_by_look("events, with the effect", self.events_with_effect, ".1f"),
            ]
        else:
            rows += [
                format_by_look("events", self.event_counts, "d"),
                format_by_look("time, no effect", self.times, ".4g"),
                format_by_look("time, with the effect", self.times_with_effect, ".4g"),
                format_by_look("patients, no effect", self.patients, ".1f"),
                format_by_look("patients, with the effect", self.patients_with_effect, ".1f"),
            ]
        rows += [
            format_by_look("alpha spent", self.alpha_spent, ".5f"),
            format_by_look("efficacy if Z is at most", self.efficacy_bounds, ".3f"),
            format_by_look("  chance, no effect", self.efficacy_stops, ".4f"),
            format_by_look("  chance, with the effect", self.efficacy_stops_with_effect, ".4f"),
        ]
        if self.futility is not None:
            rows += [
                format_by_look("futility if Z is at least", self.futility_bounds, ".3f"),
                format_by_look("  chance, no effect", self.futility_stops, ".4f"),
                format_by_look("  chance, with the effect", self.futility_stops_with_effect, ".4f"),
            ]
        return rows

    def _describe_performance(self) -> list[tuple[str, object]]:
        both = "{:.4g} with no effect, {:.4g} with the effect".format
        return [
            ("power", f"{self.power:.4f} {label_power(self.basis)}"),
            ("mean patients", both(self.expected_n, self.expected_n_with_effect)),
            ("mean duration", both(self.expected_duration, self.expected_duration_with_effect)),
            ("patients in a single stage", self.n_single_stage),
            ("highest power of any size", f"{self.ceiling:.4f}"),
        ]

    def tables(self) -> list[Table]:
        overview = self._describe_spending() + self._describe_performance()
        header = ["", *(f"look {k}" for k in range(1, len(self.times) + 1))]
        return [
            Table("Sequential design", (), overview, self.notes),
            Table("The planned looks", header, self._describe_looks()),
        ]

    def _table(self) -> Table:
        """For a terminal, where padding makes the columns of the looks within one list."""
        numbers = format_by_look("look", np.arange(1, len(self.times) + 1), "d")
        by_look = [
            (label, " ".join(text.ljust(7) for text in cells))
            for label, *cells in (numbers, *self._describe_looks())
        ]
        rows = [*self._describe_spending(), *by_look, *self._describe_performance()]
        return Table("Sequential design", (), rows, self.notes)


def _describe_rule(spending: Spending) -> str:
    if isinstance(spending, tuple):
        return f"as its protocol sets out ({describe_spending(spending)})"
    return f"by the {describe_spending(spending)} function of the planned information"
