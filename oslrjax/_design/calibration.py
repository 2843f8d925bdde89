"""Bounds from simulated trials, for designs with too few events for Z to be normal."""

import bisect
import functools
import math
from dataclasses import dataclass

import numpy as np

from .._models import reference_of
from .._util import InputError, Note
from .boundaries import rejection, spending_bounds
from .looks import Looks, simulate_looks
from .plan import Plan
from .search import FUTILITY_BOUNDS, Candidate, Search

# Seeds that a user's own check will not have.
_SEARCH_SEED, _FINAL_SEED = 2**52 + 1, 2**52 + 2
_FINAL_BOUNDS = np.arange(-5000, 1001, 2) / 1000
# The final runs are enough to leave this many standard errors to spare on level and power.
_MARGIN = 2
_RUNS_FOR_A_LEVEL = 100_000


def _affordable_runs(plan: Plan) -> int:
    """Fewer where a run costs more, which widens the margins."""
    scenario = plan.null.simulated()
    # The cox test fits no curve, but sorts the patients at every look.
    parameters = 4 if plan.method == "cox" else reference_of(scenario.control).theta.size
    cost = (scenario.n_trial + (scenario.n_control or 0)) * np.clip(parameters**2 / 4, 1, 8)
    return 10_000 * int(np.clip(12_000 / cost, 5, 40))


def spendable_level(plan: Plan, interims: list[float], spent: np.ndarray) -> tuple[float, Note]:
    """What normal bounds may spend, in the proportions of `spent`, and keep the level `alpha`."""
    runs = min(_affordable_runs(plan), _RUNS_FOR_A_LEVEL)
    (looks,) = simulate_looks(plan.null, None, [interims], runs, _FINAL_SEED, padded=True)
    z, correlation, _ = looks.usable()

    def level_with(nominal: float) -> float:
        bounds = spending_bounds(spent * nominal / plan.alpha, correlation.mean(axis=0))
        return float((z <= bounds).any(axis=1).mean())

    nominal = plan.alpha
    while (level := level_with(nominal)) > plan.alpha:
        nominal *= min(plan.alpha / level, 0.99)
    tightened = (
        f"They were set to spend {nominal:.4f}, and then their" if nominal < plan.alpha else "Their"
    )
    text = (
        f"With so few events, the bounds were checked in {len(z):,} simulated trials. {tightened} "
        f"level was {level:.4f}."
    )
    return nominal, Note("simulated_bounds", text, runs=len(z), level=level, nominal=nominal)


@dataclass(frozen=True)
class SimulatedSearch(Search):
    """Sizes and looks are compared on a few runs, and the best gets its bounds from many others."""

    @functools.cached_property
    def runs(self) -> int:
        return _affordable_runs(self.plan)

    def of_size(self, n: int) -> Candidate | None:
        plan = self.plan.changed(**self.recruitment.of(n))
        return self._best(plan, self.looks_for(plan, 2), self.runs // 10, _SEARCH_SEED)

    def cost(self, candidate: Candidate) -> float:
        # Between sizes whose means differ by less than their Monte Carlo error, the smaller wins.
        return candidate.expected_n + 0.1 * candidate.plan.scenario.n_trial

    def run(self, criterion: str) -> Candidate:
        found = super().run(criterion)
        n = found.plan.scenario.n_trial
        for more in np.unique(np.ceil(n * np.linspace(0, 0.3, 31))).astype(int).tolist():
            plan = self.plan.changed(**self.recruitment.of(n + more))
            if confirmed := self._best(plan, [found.interim], self.runs, _FINAL_SEED):
                return confirmed
        raise InputError("Simulation confirms no two-stage design. Use one stage.")

    def single_stage(self) -> int:
        """The patients that one analysis needs if its bound is simulated too."""

        def enough(n: int) -> bool:
            plan = self.plan.changed(**self.recruitment.of(n))
            looks = self._simulated(plan, [0.0], self.runs // 4, _FINAL_SEED)
            level, power = (_rejected(own.usable(), -math.inf)[-1] for (own,) in looks)
            return power[np.sum(level <= self.rules.alpha) - 1] >= self.target

        sizes = range(n := math.ceil(0.8 * self.plan.scenario.n_trial), 2 * n + 10)
        return n + bisect.bisect_left(sizes, True, key=enough)

    def _simulated(self, plan: Plan, times: list[float], runs: int, seed: int) -> list[list[Looks]]:
        """Without the effect and with it."""
        schedules = [[time] for time in times]
        return [
            simulate_looks(truth, None, schedules, runs, seed, padded=True)
            for truth in (plan.null, plan)
        ]

    def _best(self, plan: Plan, times: list[float], runs: int, seed: int) -> Candidate | None:
        if not times:
            return None
        null, effect = self._simulated(plan, times, runs, seed)
        found = map(self._bounded, [plan] * len(times), times, null, effect)
        return min(filter(None, found), key=self.cost, default=None)

    def _bounded(self, plan: Plan, interim: float, null: Looks, effect: Looks) -> Candidate | None:
        """The strictest futility bound that keeps the power."""
        from scipy.special import ndtr

        null, effect, rules = null.usable(), effect.usable(), self.rules
        if math.isfinite(rules.efficacy):
            ranked = np.sort(null.z[:, 0])
            bound = ranked[int(ndtr(rules.efficacy) * len(ranked))]
            bound = math.ceil(1000 * bound - 1) / 1000
            rules = rules._replace(
                efficacy=min(bound, rules.efficacy) if plan.has_safeguards else bound
            )
        level, power = (_rejected(own, rules.efficacy) for own in (null, effect))
        allowed, needed = (
            x + side * _MARGIN * math.sqrt(x * (1 - x) / self.runs)
            for x, side in ((rules.alpha, -1), (self.target, 1))
        )
        relied_on = level[:-1] if rules.binding else level[[-1] * len(FUTILITY_BOUNDS)]
        final = np.sum(relied_on <= allowed, axis=1) - 1
        possible = ndtr(FUTILITY_BOUNDS) > 1.5 * rules.alpha
        correlation = float(np.mean(null.correlation[:, 0, 1]))
        if plan.has_safeguards:
            # A bound that is laxer than the normal one keeps the level only if all goes to plan.
            normal = rules._replace(futility=FUTILITY_BOUNDS[possible]).final(correlation)
            laxest = np.searchsorted(_FINAL_BOUNDS, normal, side="right") - 1
            final[possible] = np.minimum(final[possible], laxest)
        powers = power[np.arange(len(final)), final]
        fine = (powers >= needed) & (final >= 0) & possible
        if not fine.any():
            return None
        best = fine.argmax()
        rules = rules._replace(futility=FUTILITY_BOUNDS[best], fixed=_FINAL_BOUNDS[final[best]])
        nominal = rejection(rules.efficacy, rules.relied_on, rules.fixed, correlation)
        stops = [rules.stops(own.z[:, 0]) for own in (null, effect)]
        text = (
            f"With so few events Z is not normal, so the bounds, the power and the mean size come "
            f"from {len(null.z):,} simulated trials. In those, the level is "
            f"{level[best, final[best]]:.4f}."
        )
        return Candidate(
            np.where(stops[0], null.enrolled[:, 0], plan.scenario.n_trial).mean(),
            plan,
            interim,
            rules._replace(alpha=nominal),
            correlation,
            powers[best],
            stops[0].mean(),
            stops[1].mean(),
            Note("simulated_bounds", text, runs=len(null.z), level=float(level[best, final[best]])),
        )


def _rejected(looks: Looks, efficacy: float) -> np.ndarray:
    """The rate for each futility bound, and lastly for none, by each final bound."""
    early = looks.z[:, 0] <= efficacy
    counts = np.zeros((len(FUTILITY_BOUNDS) + 1, len(_FINAL_BOUNDS) + 1))
    rows = np.searchsorted(FUTILITY_BOUNDS, looks.z[~early, 0], side="right")
    np.add.at(counts, (rows, np.searchsorted(_FINAL_BOUNDS, looks.z[~early, 1])), 1)
    return (early.sum() + counts.cumsum(axis=0).cumsum(axis=1)[:, :-1]) / len(early)
