"""The search of a two-stage design over sizes, interim times and futility bounds."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._runtime import Scalar
from .._simulation import MAX_PATIENTS
from .._util import InputError, Note
from .boundaries import final_bound, rejection
from .distribution import Distribution
from .joint import events_by, joint_law, null_correlation
from .plan import Plan
from .quadrature import enrolled_by
from .request import Recruitment

# Without an effect, these stop from 93% down to 10% of trials.
FUTILITY_BOUNDS = np.arange(-150, 130, 2) / 100
_INTERIM_SHARES = np.arange(3, 20) / 20
# With fewer events Z is far from normal, and with a part of one a look shows nothing.
NORMAL_EVENTS, _LEAST_EVENTS = 10, 0.5
_LARGEST = 2.0


class Rules(NamedTuple):
    """Stop if Z₁ ≤ `efficacy` or Z₁ ≥ `futility`; else reject if Z₂ ≤ the final bound."""

    alpha: Any  # what the bounds would spend if Z were normal
    efficacy: float
    futility: Any
    binding: bool
    # The final bound, if it does not follow the correlation.
    fixed: Any = None

    @property
    def relied_on(self) -> Any:
        """The futility bound as far as the level goes."""
        return self.futility if self.binding else math.inf

    def stops(self, first: np.ndarray) -> np.ndarray:
        return (first <= self.efficacy) | (first >= self.futility)

    def final(self, correlation: Scalar) -> Any:
        if self.fixed is not None:
            return self.fixed
        return final_bound(self.alpha, self.efficacy, self.relied_on, correlation)


class Candidate(NamedTuple):
    expected_n: float
    plan: Plan
    interim: float
    rules: Rules
    correlation: float
    power: float
    stopping: float
    stopping_with_effect: float
    note: Note | None = None


class NoDesign(InputError):
    pass


@dataclass(frozen=True)
class Search:
    """`rules.futility` is what is sought. So is `interim`, unless it is given."""

    plan: Plan
    target: float
    recruitment: Recruitment
    rules: Rules
    interim: float | None

    def _at(self, plan: Plan, interim: float) -> Candidate | None:
        """The strictest futility bound that keeps the power."""
        from scipy.special import ndtr

        own, correlation = plan.scenario, null_correlation(plan, [interim])[0, 1]
        bounds = FUTILITY_BOUNDS[ndtr(FUTILITY_BOUNDS) > 1.5 * self.rules.alpha]
        rules, null = self.rules._replace(futility=bounds), joint_law(plan.null, [interim]).looks

        def rate(first: Distribution, last: Distribution, rho: float, futility: Any) -> Any:
            scores = first.score(rules.efficacy), first.score(futility)
            return rejection(*scores, last.score(rules.final(correlation)), rho)

        # With few events Z is skewed. Where that would raise the level, the bounds spend less.
        spent = ndtr(rules.efficacy), ndtr(null[0].score(rules.efficacy))
        if spent[1] >= rules.alpha:
            return None
        level = rate(null[0], null[1], correlation, rules.relied_on)
        share = (rules.alpha - spent[1]) / (level - spent[1])
        nominal = np.minimum(spent[0] + share * (rules.alpha - spent[0]), rules.alpha)
        rules = rules._replace(alpha=np.broadcast_to(nominal, bounds.shape))
        (first, last), with_effect = joint_law(plan, [interim])
        powers = rate(first, last, with_effect[0, 1], bounds)
        if not (powers >= self.target).any():
            return None
        best = np.argmax(powers >= self.target)
        rules = rules._replace(alpha=rules.alpha[best], futility=bounds[best])
        stopping, stopping_with_effect = (
            ndtr(-z.score(rules.futility)) + ndtr(z.score(rules.efficacy)) for z in (null[0], first)
        )
        spared = stopping * (1 - enrolled_by(plan.setting.trial, interim))
        return Candidate(
            own.n_trial * (1 - spared),
            plan,
            interim,
            rules,
            correlation,
            powers[best],
            stopping,
            stopping_with_effect,
        )

    def looks_for(self, plan: Plan, stride: int = 1) -> list[float]:
        own = plan.scenario
        times = [self.interim] if self.interim else _INTERIM_SHARES[::stride] * own.accrual
        before_the_end = (time for time in times if time < own.accrual + own.follow_up)
        return [time for time in before_the_end if events_by(plan, time) >= _LEAST_EVENTS]

    def of_size(self, n: int) -> Candidate | None:
        plan = self.plan.changed(**self.recruitment.of(n))
        found = (self._at(plan, time) for time in self.looks_for(plan))
        return min(filter(None, found), key=self.cost, default=None)

    def cost(self, candidate: Candidate) -> float:
        return candidate.expected_n

    def run(self, criterion: str) -> Candidate:
        """`plan` has the size of the single-stage design."""
        single = self.plan.scenario.n_trial
        found: dict[int, Candidate | None] = {}

        def cost(n: int) -> float:
            if n not in found:
                found[n] = self.of_size(n)
            return self.cost(own) if (own := found[n]) else math.inf

        # A binding futility bound can make up for a few patients.
        steps = np.geomspace(0.9 * single, _LARGEST * single + 10, 21)
        sizes = np.unique(steps.clip(1, MAX_PATIENTS).astype(int)).tolist()
        start = next((k for k, n in enumerate(sizes) if cost(n) < math.inf), None)
        if start is None:
            raise NoDesign(
                f"No two-stage design of up to {sizes[-1]:,} patients has a power of "
                f"{self.target:g} and any events to expect at an interim look before the end. Set "
                "interim= to a later time, lower efficacy_alpha, or use one stage."
            )
        low, best = sizes[max(start - 1, 0)], sizes[start]
        while best - low > 1:
            middle = (low + best) // 2
            low, best = (low, middle) if cost(middle) < math.inf else (middle, best)
        if criterion == "optimal":
            smallest = best
            for n in sizes[start:]:
                best = min(best, n, key=cost)
                if cost(n) > 1.03 * cost(best):
                    break
            step = max(round(0.02 * best), 1)
            while step:
                best = min(best, max(best - step, smallest), min(best + step, sizes[-1]), key=cost)
                step = step // 2 if step != 3 else 2
        chosen = found[best]
        assert chosen is not None
        return chosen
