"""A design and its looks as versioned JSON. Later looks need only this, and no search."""

import dataclasses
import math
from typing import Any

import numpy as np

from .._inference import Counts, Outcome, Spec
from .._models import Curve, Family, ParametricReference, reference_of
from .._protocol import Contrast, StudyEffect, Uncertainty
from .._references import restored, save, stored_curve
from .._runtime import in_float64
from .._simulation import Censoring, PatientMix, Scenario
from .._storage import checksum
from .._util import Note, PathLike
from .._version import __version__
from .covariate_groups import group_patients, restore_patients
from .cox_look import CoxFuture, CoxProfile
from .cox_plan import ControlsInHand, CoxPlan, StandIn
from .cuts import Cut
from .forecast import Future
from .piecewise import PiecewiseHazard
from .plan import Plan
from .request import design_spec

# Version 3 added sequential designs and looks. Version 4 has the test's name, notes with their
# kinds, the cox test, and the distribution of any covariates in place of their table.
FORMAT, VERSION = "oslrjax-saved-design", 4
_CURVES, _TABLES = ("control", "trial"), ("data", "control_data")


def _plain(value: Any) -> Any:
    if isinstance(value, Curve):
        return stored_curve(value)
    if isinstance(value, Note):
        stored = {"kind": value.kind, "text": str(value), "is_warning": value.is_warning}
        return stored | {"fields": _plain(dict(value.fields))}
    if isinstance(value, Censoring):
        return dataclasses.asdict(value)
    if isinstance(value, dict):
        return {name: _plain(own) for name, own in value.items()}
    value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    # What is missing or infinite is a bound that cannot be reached, or that does not apply.
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _fields(value: Any, *without: str) -> dict[str, Any]:
    names = (field.name for field in dataclasses.fields(value) if field.name[0] != "_")
    return {name: _plain(getattr(value, name)) for name in names if name not in without}


def _numbers(fields: dict[str, Any]) -> dict[str, Any]:
    """With what `_plain` made null, or a list, as it was."""

    def number(name: str, value: Any) -> Any:
        if isinstance(value, list):
            return tuple(number(name, own) for own in value)
        missing = -math.inf if name.startswith("efficacy_bound") else math.nan
        return missing if value is None and name != "futility" else value

    restored_fields = {name: number(name, value) for name, value in fields.items()}
    return restored_fields | {"notes": tuple(map(_restore_note, fields["notes"]))}


def _restore_note(stored: str | dict[str, Any]) -> Note:
    if isinstance(stored, str):
        return Note("stored", stored)
    return Note(stored["kind"], stored["text"], is_warning=stored["is_warning"], **stored["fields"])


@in_float64
def save_design(design: Any, looks: list[dict[str, Any]], path: PathLike, *, replace: bool) -> None:
    plan = design._plan
    tables = {name: _grouped(getattr(plan.scenario, name), plan) for name in _TABLES}
    content = {
        "design": _fields(design, "scenario"),
        # The control curve holds the unit.
        "scenario": _fields(plan.scenario, "unit", *_TABLES) | tables,
        "confirmed": sorted(plan.asked.confirm),
        "period": _plain(plan.counted_period),
        "controls": _stored_controls(plan) if isinstance(plan, CoxPlan) else None,
        "looks": looks,
    }
    header = {"format": FORMAT, "version": VERSION, "written_by": f"oslrjax {__version__}"}
    save(header | content | {"sha256": checksum(content)}, path, replace=replace)


def restore_period(stored: list[Any] | None) -> tuple[float, float] | None:
    return None if stored is None else (stored[0], math.inf if stored[1] is None else stored[1])


def _grouped(patients: PatientMix | None, plan: Plan) -> dict[str, Any] | None:
    return None if patients is None else group_patients(patients, plan.curve, plan.period[1] / 2)


def _stored_controls(plan: CoxPlan) -> dict[str, Any] | None:
    if plan.in_hand is None:
        return None
    curve, stand_in = plan.curve, plan.stand_in
    return _plain(
        {
            "n": curve.n_controls,
            "events": curve.n_events,
            "totals": plan.in_hand.totals,
            "hazard": plan.in_hand.hazard._asdict(),
            "stand_in": stand_in._asdict() | {"patients": _grouped(stand_in.patients, plan)},
        }
    )


def _restore_controls(stored: dict[str, Any], fit: ParametricReference) -> ControlsInHand:
    hazard = PiecewiseHazard(**{k: np.array(x, float) for k, x in stored["hazard"].items()})
    stand_in = stored["stand_in"]
    patients = stand_in["patients"] and restore_patients(stand_in["patients"], fit)
    return ControlsInHand(
        hazard=hazard,
        curve=hazard.as_curve(fit, stored["n"], stored["events"]),
        totals=np.array(stored["totals"]),
        rows=None,
        stand_in=StandIn(stand_in["n"], Censoring(**stand_in["censoring"]), patients),
    )


def look_as_stored(look: Any) -> dict[str, Any]:
    """Sums and counts, with no patient's own time, event or covariates."""
    own = look._conduct
    if isinstance(own.outcome, CoxProfile):
        parts = {"profile": own.outcome._asdict()}
    else:
        contrast, counts = own.outcome.contrast, own.outcome.counts
        parts = {
            "sums": contrast._replace(residuals=None, mix=None)._asdict(),
            "reference_variance": counts.reference,
            "between_studies": counts.effect,
        }
    parts |= {
        "period": own.period,
        "correlations": own.correlation,
        "cut": own.cut.as_stored(),
        "future": own.future and own.future._asdict(),
    }
    return {"look": _fields(look)} | _plain(parts)


def look_parts(
    stored: dict[str, Any], spec: Spec
) -> tuple[dict[str, Any], tuple[Outcome | CoxProfile, Cut, Future | CoxFuture | None]]:
    """The fields of a `Look`, and the parts of its `Conduct` that are its own."""

    def arrays(fields: dict[str, Any]) -> dict[str, Any]:
        return {k: np.array(x, float) if isinstance(x, list) else x for k, x in fields.items()}

    fields, cut, future = _numbers(stored["look"]), Cut.restored(stored["cut"]), stored["future"]
    if "profile" in stored:
        profile = CoxProfile(**arrays(stored["profile"]))
        return fields, (profile, cut, future and CoxFuture(**arrays(future)))
    contrast, effect = Contrast(**arrays(stored["sums"])), stored["between_studies"]
    error = Uncertainty(np.array(stored["reference_variance"]), effect and StudyEffect(*effect))
    # The tests of a design read nothing but counts.
    outcome = Outcome(spec, None, contrast, Counts.of(contrast, error))  # type: ignore[arg-type]
    return fields, (outcome, cut, future and Future(**arrays(future)))


def design_fields(stored: dict[str, Any], family: Family | None) -> dict[str, Any]:
    """The arguments of the design's class."""
    fields, described = _numbers(stored["design"]), dict(stored["scenario"])
    parts = stored.keys() & {"design", "scenario", "confirmed", "period", "controls", "looks"}
    if stored["sha256"] != checksum({name: stored[name] for name in parts}):
        raise ValueError("it has been edited")
    for name in filter(described.get, _CURVES):
        custom = not described[name]["family"]["built_in"]
        described[name] = restored(described[name], family if custom else None)
    fit = reference_of(described["control"])
    for name in filter(described.get, _TABLES):
        described[name] = restore_patients(described[name], fit)
    if described["control_censoring"]:
        described["control_censoring"] = Censoring(**described["control_censoring"])
    # Before version 4, two stages had only the paper's test, and looks spent all of the level.
    fields = {"method": "asymptotic", "nominal_alpha": fields["alpha"]} | fields
    w = fields["w"] if fields["method"] == "asymptotic" else None
    tested = fields["alpha"], "less", fields["null_ratio"], stored.get("confirmed")
    spec, scenario = design_spec(fields["method"], w, *tested), Scenario(**described)
    period, conditional = restore_period(stored.get("period")), fields["basis"] == "conditional"
    plan = Plan(scenario, spec, conditional=conditional, fixed_period=period)
    if fields["method"] == "cox":
        in_hand = stored["controls"] and _restore_controls(stored["controls"], fit)
        plan = CoxPlan(scenario, spec, fixed_period=period, in_hand=in_hand)
    return fields | {"scenario": plan.simulated(), "_plan": plan}
