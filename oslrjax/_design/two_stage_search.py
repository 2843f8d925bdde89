"""The search for a two-stage design, over sizes, times of the look and bounds for futility.

The criteria are Simon's (1989). The search covers looks at 15% to 95% of the accrual time in steps
of 5%, and futility bounds from −1.5 to 1.28 in steps of 0.02. Sizes run from 0.9 to about 2 times
that of a single stage, by a coarse scan and a local search.

With few events Z is too far from normal, and the search is repeated on simulated trials, with looks
in steps of 10%. The final bounds come from 400,000 further trials, or from as few as 50,000 if each
is costly, and leave two standard errors to spare on the type I error rate and the power. That takes
about ten seconds for a small trial, and minutes for a published curve of many steps. The result is
the same each time.
"""

import bisect
import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._runtime import Scalar
from .._simulation import MAX_PATIENTS
from .._util import InputError, Note, option
from .boundaries import final_bound, two_stage_rejection
from .distribution import JointDistribution
from .plan import Plan
from .quadrature import share_enrolled
from .request import Recruitment
from .simulated_trials import (
    CALIBRATION_SEED,
    SEARCH_SEED,
    SimulatedLooks,
    count_affordable_runs,
    simulate_looks,
)

# With fewer events at the look, or controls that are worth fewer, Z is far from normal.
NORMAL_EVENTS = 10
# With fewer still, a look shows nothing.
_FEWEST_EVENTS = 0.5
_INTERIM_SHARES = np.arange(3, 20) / 20
# Without an effect, these stop from 93% down to 10% of trials.
_FUTILITY_BOUNDS = np.arange(-150, 130, 2) / 100
# The final bounds among which a simulation chooses.
_FINAL_BOUNDS = np.arange(-5000, 1001, 2) / 1000
_SPARE_STANDARD_ERRORS = 2
# Simulated mean sizes have Monte Carlo error, so a patient more at most must save this many.
_COST_OF_A_PATIENT = 0.1


class NoDesign(InputError):
    """The search found nothing with the target power."""


class Candidate(NamedTuple):
    """A design: stop if Z₁ ≤ `efficacy` or Z₁ ≥ `futility`, or else reject if Z₂ ≤ `final`.

    Attributes:
        nominal_alpha: What those bounds would spend if Z were normal.
        expected_n, correlation, early_stop: Without an effect.
        simulation_note: If the figures come from simulated trials.
    """

    plan: Plan
    interim: float
    efficacy: float
    futility: float
    final: float
    nominal_alpha: float
    correlation: float
    power: float
    expected_n: float
    early_stop: float
    early_stop_with_effect: float
    simulation_note: Note | None = None


@dataclass(frozen=True, kw_only=True)
class Search:
    """The search under the approximate distribution of Z.

    Attributes:
        single_stage: The plan with one analysis that has the `target` power.
        efficacy: The bound for efficacy at the look.
        interim: The time of the look, unless it is sought.
    """

    single_stage: Plan
    target: float
    recruitment: Recruitment
    efficacy: float
    binding: bool
    interim: float | None

    @property
    def _is_allowed(self) -> np.ndarray:
        """Which futility bounds let enough trials go on to spend alpha at the end."""
        from scipy.special import ndtr

        return ndtr(_FUTILITY_BOUNDS) > 1.5 * self.single_stage.alpha

    def _relied_on(self, futility: Scalar) -> Scalar:
        return futility if self.binding else math.inf

    def run(self, criterion: str) -> Candidate:
        best_of_size = functools.cache(self._best_of_size)

        def cost(n: int) -> float:
            candidate = best_of_size(n)
            return self._cost(candidate) if candidate else math.inf

        # A binding futility bound can make up for a few patients.
        n_single = self.single_stage.scenario.n_trial
        scan = np.geomspace(0.9 * n_single, 2 * n_single + 10, 21).clip(1, MAX_PATIENTS)
        sizes = np.unique(scan.astype(int)).tolist()
        first = next((k for k, n in enumerate(sizes) if cost(n) < math.inf), None)
        if first is None:
            raise NoDesign(
                f"No two-stage design of up to {sizes[-1]:,} patients has a power of "
                f"{self.target:g} and any events to expect at an interim look before the end. Set "
                f"{option('interim')} to a later time, lower {option('efficacy_alpha')}, or use "
                "one stage."
            )
        too_small, smallest = sizes[max(first - 1, 0)], sizes[first]
        while smallest - too_small > 1:
            middle = (too_small + smallest) // 2
            if cost(middle) < math.inf:
                smallest = middle
            else:
                too_small = middle

        best = smallest
        if criterion == "optimal":
            for n in sizes[first:]:
                best = min(best, n, key=cost)
                if cost(n) > 1.03 * cost(best):
                    break
            step = max(round(0.02 * best), 1)
            while step:
                best = min(best, max(best - step, smallest), min(best + step, sizes[-1]), key=cost)
                step = 2 if step == 3 else step // 2
        chosen = best_of_size(best)
        assert chosen is not None
        return chosen

    def _cost(self, candidate: Candidate) -> float:
        return candidate.expected_n

    def _list_interims(self, plan: Plan, stride: int = 1) -> list[float]:
        shares = _INTERIM_SHARES[::stride]
        times = [self.interim] if self.interim else shares * plan.scenario.accrual
        return [t for t in times if t < plan.end and plan.null_events_by(t) >= _FEWEST_EVENTS]

    def _best_of_size(self, n: int) -> Candidate | None:
        plan = self.recruitment.resize(self.single_stage, n)
        candidates = (self._set_bounds(plan, time) for time in self._list_interims(plan))
        return min(filter(None, candidates), key=self._cost, default=None)

    def _set_bounds(self, plan: Plan, interim: float) -> Candidate | None:
        """The design with the strictest futility bound that keeps the power."""
        from scipy.special import ndtr

        alpha, efficacy, times = plan.alpha, self.efficacy, [interim, plan.end]
        futility = _FUTILITY_BOUNDS[self._is_allowed]
        relied_on = self._relied_on(futility)
        correlation = plan.null.monitoring_correlation(times)[0, 1]

        def rejection_rate(joint: JointDistribution, stop: Scalar, final: Scalar) -> np.ndarray:
            first, last = joint.looks
            scores = first.score(efficacy), first.score(stop), last.score(final)
            return two_stage_rejection(*scores, joint.correlation[0, 1])

        # With few events Z is skewed. Where that would raise the type I error rate, the second
        # stage spends less in proportion.
        null = JointDistribution(
            plan.null.joint_distribution(times).looks, np.full((2, 2), correlation)
        )
        nominal_early, true_early = ndtr(efficacy), ndtr(null.looks[0].score(efficacy))
        if true_early >= alpha:
            return None
        normal_final = final_bound(alpha, efficacy, relied_on, correlation)
        share = (alpha - true_early) / (rejection_rate(null, relied_on, normal_final) - true_early)
        nominal = np.minimum(nominal_early + share * (alpha - nominal_early), alpha)
        nominal = np.broadcast_to(nominal, futility.shape)

        final = final_bound(nominal, efficacy, relied_on, correlation)
        with_effect = plan.joint_distribution(times)
        powers = rejection_rate(with_effect, futility, final)
        if not (powers >= self.target).any():
            return None
        best = np.argmax(powers >= self.target)
        early_stop, early_stop_with_effect = (
            ndtr(-z.score(futility[best])) + ndtr(z.score(efficacy))
            for z in (null.looks[0], with_effect.looks[0])
        )
        spared = early_stop * (1 - share_enrolled(plan.setting.trial, interim))
        return Candidate(
            plan=plan,
            interim=interim,
            efficacy=efficacy,
            futility=futility[best],
            final=final[best],
            nominal_alpha=nominal[best],
            correlation=correlation,
            power=powers[best],
            expected_n=plan.scenario.n_trial * (1 - spared),
            early_stop=early_stop,
            early_stop_with_effect=early_stop_with_effect,
        )


@dataclass(frozen=True, kw_only=True)
class SimulatedSearch(Search):
    """Sizes and looks are compared on a few runs, and the best gets its bounds from many others."""

    @functools.cached_property
    def _runs(self) -> int:
        return count_affordable_runs(self.single_stage)

    def run(self, criterion: str) -> Candidate:
        chosen = super().run(criterion)
        n = chosen.plan.scenario.n_trial
        # The best of many noisy candidates was lucky, so it may need up to 30% more patients.
        for more in np.unique(np.ceil(n * np.linspace(0, 0.3, 31))).astype(int).tolist():
            plan = self.recruitment.resize(self.single_stage, n + more)
            if confirmed := self._best_look(plan, [chosen.interim], self._runs, CALIBRATION_SEED):
                return confirmed
        raise InputError("Simulation confirms no two-stage design. Use one stage.")

    def count_single_stage(self) -> int:
        """The patients that one analysis needs if its bound is simulated too."""

        def is_enough(n: int) -> bool:
            plan = self.recruitment.resize(self.single_stage, n)
            # A look at time 0 stops nothing, and uses the code that the search compiled.
            null, effect = _simulate_both(plan, [0.0], self._runs // 4, CALIBRATION_SEED)
            error_rates = _count_rejections(null.drop_failures(), efficacy=-math.inf)[-1]
            powers = _count_rejections(effect.drop_failures(), efficacy=-math.inf)[-1]
            return powers[np.sum(error_rates <= plan.alpha) - 1] >= self.target

        least = math.ceil(0.8 * self.single_stage.scenario.n_trial)
        return least + bisect.bisect_left(range(least, 2 * least + 10), True, key=is_enough)

    def _cost(self, candidate: Candidate) -> float:
        return candidate.expected_n + _COST_OF_A_PATIENT * candidate.plan.scenario.n_trial

    def _best_of_size(self, n: int) -> Candidate | None:
        plan = self.recruitment.resize(self.single_stage, n)
        interims = self._list_interims(plan, stride=2)
        return self._best_look(plan, interims, self._runs // 10, SEARCH_SEED)

    def _best_look(
        self, plan: Plan, interims: list[float], runs: int, seed: int
    ) -> Candidate | None:
        if not interims:
            return None
        null, effect = _simulate_both(plan, interims, runs, seed)
        candidates = (
            self._set_simulated_bounds(plan, time, null.with_interim(k), effect.with_interim(k))
            for k, time in enumerate(interims)
        )
        return min(filter(None, candidates), key=self._cost, default=None)

    def _set_simulated_bounds(
        self, plan: Plan, interim: float, null: SimulatedLooks, effect: SimulatedLooks
    ) -> Candidate | None:
        """The design with the strictest futility bound that keeps the power.

        For a test with safeguards, simulation can only make a bound stricter than the normal one.
        A laxer one would control the type I error rate only if all went to plan.
        """
        from scipy.special import ndtr

        null, effect, efficacy = null.drop_failures(), effect.drop_failures(), self.efficacy
        if math.isfinite(efficacy):
            quantile = np.sort(null.z[:, 0])[int(ndtr(efficacy) * len(null.z))]
            just_below = math.ceil(1000 * quantile - 1) / 1000
            efficacy = min(just_below, efficacy) if plan.has_safeguards else just_below

        def margin(rate: float) -> float:
            return _SPARE_STANDARD_ERRORS * math.sqrt(rate * (1 - rate) / self._runs)

        # For each futility bound, the laxest final bound that keeps the type I error rate.
        error_rates, is_allowed = _count_rejections(null, efficacy), self._is_allowed
        relied_on = error_rates[:-1] if self.binding else error_rates[-1:]
        laxest = np.sum(relied_on <= plan.alpha - margin(plan.alpha), axis=1) - 1
        final = np.broadcast_to(laxest, _FUTILITY_BOUNDS.shape).copy()
        correlation = float(np.mean(null.correlation[:, 0, 1]))
        if plan.has_safeguards:
            stops = self._relied_on(_FUTILITY_BOUNDS[is_allowed])
            normal = final_bound(plan.alpha, efficacy, stops, correlation)
            as_normal = np.searchsorted(_FINAL_BOUNDS, normal, side="right") - 1
            final[is_allowed] = np.minimum(final[is_allowed], as_normal)

        powers = _count_rejections(effect, efficacy)[np.arange(len(final)), final]
        is_good = is_allowed & (final >= 0) & (powers >= self.target + margin(self.target))
        if not is_good.any():
            return None
        best = is_good.argmax()
        futility, last = _FUTILITY_BOUNDS[best], _FINAL_BOUNDS[final[best]]
        stopped, stopped_with_effect = (
            (first <= efficacy) | (first >= futility) for first in (null.z[:, 0], effect.z[:, 0])
        )
        error_rate, runs = float(error_rates[best, final[best]]), len(null.z)
        text = (
            "With so few events Z is not normal, so the bounds, the power and the mean size come "
            f"from {runs:,} simulated trials. In those, the type I error rate is {error_rate:.4f}."
        )
        nominal = two_stage_rejection(efficacy, self._relied_on(futility), last, correlation)
        return Candidate(
            plan=plan,
            interim=interim,
            efficacy=efficacy,
            futility=futility,
            final=last,
            nominal_alpha=float(nominal),
            correlation=correlation,
            power=powers[best],
            expected_n=np.where(stopped, null.enrolled[:, 0], plan.scenario.n_trial).mean(),
            early_stop=stopped.mean(),
            early_stop_with_effect=stopped_with_effect.mean(),
            simulation_note=Note("simulated_bounds", text, runs=runs, level=error_rate),
        )


def _simulate_both(
    plan: Plan, interims: list[float], runs: int, seed: int
) -> tuple[SimulatedLooks, SimulatedLooks]:
    """Trials without the effect and with it, each analysed at all these times and at the end."""
    if len(interims) > 1:
        # Every list is as long as the longest, so that one compiled program serves them all.
        interims = interims + interims[-1:] * (len(_INTERIM_SHARES[::2]) - len(interims))
    times, w = [*interims, plan.end], plan.correlation_w
    null, effect = (
        simulate_looks(truth, times, w=w, runs=runs, seed=seed, one_of_many=True)
        for truth in (plan.null, plan)
    )
    return null, effect


def _count_rejections(looks: SimulatedLooks, efficacy: float) -> np.ndarray:
    """The rate of efficacy for each futility bound, and lastly for none, by each final bound."""
    going_on = looks.z[looks.z[:, 0] > efficacy]
    shape = len(_FUTILITY_BOUNDS) + 1, len(_FINAL_BOUNDS) + 1
    # A run succeeds under every pair of bounds from its own cell on.
    rows = np.searchsorted(_FUTILITY_BOUNDS, going_on[:, 0], side="right")
    columns = np.searchsorted(_FINAL_BOUNDS, going_on[:, 1])
    counts = np.bincount(rows * shape[1] + columns, minlength=math.prod(shape)).reshape(shape)
    counts[0, 0] += len(looks.z) - len(going_on)
    for row in range(1, len(counts)):
        counts[row] += counts[row - 1]
    return np.cumsum(counts, axis=1, out=counts)[:, :-1] / len(looks.z)
