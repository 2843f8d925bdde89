"""Finding a design with one interim look."""

import contextlib
import math
from statistics import NormalDist
from typing import Any

import numpy as np

from .._fitting import Selection
from .._models import Curve
from .._references import NelsonAalen
from .._runtime import in_float64
from .._simulation import Scenario
from .._util import Confirm, InputError, Note, check_choice, check_flag, check_number
from .joint import end_of, events_by, information_by
from .quadrature import enrolled_by
from .request import check_effect, check_target, make_plan
from .search import NORMAL_EVENTS, Candidate, NoDesign, Rules, Search
from .solving import solve_patients
from .staged import TwoStageDesign
from .wording import plan_notes


@in_float64
def two_stage(
    control: Scenario | Curve | Selection | NelsonAalen,
    /,
    *,
    power: float = 0.8,
    alpha: float = 0.025,
    criterion: str = "optimal",
    efficacy_alpha: float = 0.0,
    binding: bool = True,
    interim: float | None = None,
    method: str | None = None,
    w: float | str | None = None,
    conditional: bool = False,
    accrual_rate: Any = None,
    null_ratio: float = 1.0,
    confirm: Confirm = None,
    **described: Any,
) -> TwoStageDesign:
    """A trial that may stop at one interim look. The other arguments are those of `oj.power`.

    Args:
        alpha: The one-sided level, for a lower hazard in the trial.
        criterion: "optimal" has the fewest patients on average if there is no effect. "minimax"
            has the fewest at most, and then the fewest on average.
        efficacy_alpha: The part of `alpha` spent on stopping early for efficacy.
        binding: Whether the final bound relies on the futility stop being obeyed.
        interim: The calendar time of the look. By default the best time during accrual.

    With fewer than 10 events to expect at the look, the bounds come from simulated trials, which
    takes some seconds.

    >>> curve = oj.families.exponential.at(rate=0.7)
    >>> design = oj.two_stage(curve, hazard_ratio=0.7, accrual_rate=40, follow_up=1)
    >>> design.n_trial > design.n_single_stage > design.expected_n
    np.True_
    """
    check_choice("criterion", criterion, ("optimal", "minimax"))
    plan, recruitment = make_plan(
        control,
        described,
        {"n_trial": 1},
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
    scenario = plan.scenario
    target = check_target("power", power, plan.alpha)
    spent = check_number("efficacy_alpha", efficacy_alpha, inclusive=True)
    if spent >= plan.alpha:
        raise InputError(f"efficacy_alpha is a part of alpha, so it must be under {plan.alpha:g}.")
    if interim is not None:
        interim = check_number("interim", interim)
    if accrual_rate is None and (interim or 0) >= scenario.accrual + scenario.follow_up:
        raise InputError("interim must come before the final analysis, at accrual + follow_up.")
    if interim is None and scenario.accrual == 0:
        raise InputError("With no accrual period, a stop spares no patients. Give interim=.")
    efficacy = NormalDist().inv_cdf(spent) if spent else -math.inf
    rules = Rules(plan.alpha, efficacy, math.nan, check_flag("binding", binding))

    check_effect(plan, timing_known=accrual_rate is None)
    single = solve_patients(plan, target, recruitment)
    found, n_single = _found(Search(single, target, recruitment, rules, interim), criterion)
    own = found.plan.scenario
    notes = [
        *filter(None, [found.note]),
        *plan_notes(found.plan, [found.interim], bool(found.note)),
    ]
    if found.expected_n >= n_single:
        text = "Even with no effect, a single stage needs fewer patients on average."
        notes.append(Note("single_stage_is_smaller", text, n_single_stage=n_single))
    return TwoStageDesign(
        criterion=criterion,
        n_trial=own.n_trial,
        accrual=own.accrual,
        follow_up=own.follow_up,
        interim_time=np.float64(found.interim),
        n_interim=own.n_trial * enrolled_by(found.plan.setting.trial, found.interim),
        interim_events=events_by(found.plan, found.interim),
        futility_bound=found.rules.futility,
        efficacy_bound=np.float64(found.rules.efficacy),
        efficacy_alpha=spent,
        bounds_simulated=bool(found.note),
        final_bound=np.float64(found.rules.final(found.correlation)),
        binding=rules.binding,
        correlation=found.correlation,
        alpha=plan.alpha,
        nominal_alpha=found.rules.alpha,
        method=plan.method,
        w=found.plan.w,
        information=tuple(
            information_by(found.plan, x) for x in (found.interim, end_of(found.plan))
        ),
        null_ratio=plan.null_ratio,
        power=found.power,
        basis=plan.basis,
        expected_n=found.expected_n,
        early_stop=found.stopping,
        early_stop_with_effect=found.stopping_with_effect,
        n_single_stage=n_single,
        scenario=found.plan.simulated(),
        notes=tuple(notes),
        _plan=found.plan,
    )


def _found(search: Search, criterion: str) -> tuple[Candidate, int]:
    """With the size of a single stage. Both are simulated if the design has too few events."""
    from .calibration import SimulatedSearch

    with contextlib.suppress(NoDesign):
        found = search.run(criterion)
        vague = found.plan.control_events < NORMAL_EVENTS
        if events_by(found.plan, found.interim) >= NORMAL_EVENTS and not vague:
            return found, search.plan.scenario.n_trial
    simulated = SimulatedSearch(**vars(search))
    return simulated.run(criterion), simulated.single_stage()
