"""What every design says about itself: its setting, the meaning of its power, and its caveats."""

from typing import Any

import numpy as np

from .._base.display import cell
from .._base.errors import warn
from .._family.curve import reference_of
from .._family.soundness import inaccuracy
from .._sample.balance import overlap_with
from .._simulation.censoring import horizon_of
from .._simulation.scenario import extrapolation
from .plan import Plan
from .quadrature import outcomes

_FEW_EVENTS, _TOO_FEW_EVENTS = 50, 10

_MEANINGS = {
    "known": "The reference is taken as known. If it is an estimate, pass the fit or n_control.",
    "averaged": "Power is averaged over the historical cohorts that this curve could produce.",
    "conditional": (
        "Power is conditional on the fit in hand, and assumes that its curve is exactly right."
    ),
}


def scenario_rows(plan: Plan) -> list[tuple[str, Any]]:
    columns = plan.scenario._columns()
    if plan.reference is not None:
        columns["n_control"] = plan.reference.n
    shown = [
        (name, value)
        for name, value in columns.items()
        if cell(value) != "-" and not _is_parameter(plan, name)
    ]
    shown += [("null_ratio", plan.null_ratio)] * (plan.null_ratio != 1)
    method = plan.asked.method.name
    test = f"w = {plan.w:.3g}" if method == "asymptotic" else method.replace("_", " ")
    return [*shown, ("test", f"{test}, alpha = {plan.alpha:g} ({plan.alternative})")]


def _is_parameter(plan: Plan, column: str) -> bool:
    curve = plan.scenario.control
    return column in {f"control_{name}" for name in (*curve.params, *curve.family.fixed)}


def caveats(plan: Plan, simulated: bool = False) -> list[str]:
    """Notes for a result. The serious ones are also issued as warnings."""
    own, final, reference = plan.scenario, plan.final, plan.reference
    notes = [_MEANINGS[plan.basis]]
    grid, curve = plan.grid, reference_of(own.control)
    typical = None if grid.kinds is None else np.tile(grid.shares @ grid.kinds, (len(grid.time), 1))
    serious = inaccuracy(curve, grid.time, typical)
    if plan.chooses_w:
        notes.append(
            f"Analyse the trial with w = {plan.w:g}. Under this censoring it leaves the variance "
            "estimate uncorrelated with O − E (Danzer, Faldum & Schmidt 2023)."
        )
    if (study := plan.setting.effect) and study.df is not None:
        notes.append(
            f"The between-study SD is estimated from {len(curve.origin.studies)} studies and taken "
            "to be right. The test allows for its being an estimate, so its level is then below "
            "alpha."
        )
    if (
        own.data is not None
        and (controls := plan.setting.control_patients)
        and reference is not None
    ):
        if controls is own.data:
            notes.append("The controls' covariates are taken to be like the trial's.")
        serious += overlap_with(curve.origin, own.data.columns)[0]
    if own.n_control is not None and own.control_censoring is None:
        notes.append("The controls are taken to be recruited and followed as the trial is.")
    counts = {"The trial expects": own.n_trial * final.observed}
    if final.relative_variance > 0:
        counts["For this trial the controls are worth"] = 1 / final.relative_variance
    for subject, count in counts.items():
        if count < _FEW_EVENTS and not simulated:
            (serious if count < _TOO_FEW_EVENTS else notes).append(
                f"{subject} only {count:.1f} events, so the approximation is rough. "
                "Check the design by simulation."
            )
    if reference is not None:
        last, seen = horizon_of(reference.censoring), outcomes(plan.grid)
        reached = (
            plan.null_ratio * curve.for_each_kind(grid.time[-1:].clip(max=last), grid.kinds)[0]
        )
        later = (seen.cumulative.reshape(-1, reached.size) - reached).clip(min=0)
        beyond = seen.probability @ later.ravel() / final.expected
        if beyond > 0.05:
            (serious if beyond > 0.2 else notes).append(
                f"{beyond:.0%} of the expected events lie beyond the controls' last time, "
                f"{cell(last)}, and rest on the family's shape. Consider max_follow_up."
            )
    if not any("beyond the controls" in text for text in notes + serious):
        # The true curves, too, may be followed beyond their data.
        far, slightly = extrapolation(own)
        serious, notes = serious + far, notes + slightly
    for message in serious:
        warn(message)
    return [*notes, *serious, *getattr(own.control, "notes", ())]
