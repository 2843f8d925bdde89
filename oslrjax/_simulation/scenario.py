"""What is simulated or planned: two cohorts, their true curves and how they are observed."""

import dataclasses
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._data import check_unit
from .._inference import check_study_sd
from .._models import Curve, ParametricReference, reference_of, with_unit
from .._protocol import (
    AssumedVariation,
    Capability,
    Contrast,
    Reference,
    StudyEffect,
    find_study_counts,
)
from .._references import PublishedCurve
from .._util import Displayed, InputError, Note, Table, cell, check_count
from .censoring import Censoring, Steps, as_steps, horizon_of, recruitment_of
from .patients import Patients, checked_patients, own_controls

MAX_PATIENTS = 1_000_000

_CENSORING_FIELDS = tuple(field.name for field in dataclasses.fields(Censoring))


@dataclass(frozen=True, repr=False, kw_only=True)
class Scenario(Displayed):
    """A single-arm trial and its historical controls.

    Args:
        control: The controls' true curve: `family.at(...)` or a fit.
        n_control: Controls drawn anew in each run. With None, none are drawn, and every trial is
            compared with `control` itself, including its covariance if it is a fit.
        n_trial: Patients in the trial.
        hazard_ratio: Of the trial to `control`. Pairs (from time, ratio) give a delayed effect,
            [(0, 1), (0.5, 0.6)], or a waning one, [(0, 0.5), (1, 0.8), (2, 1)].
        trial: The trial's own curve, in place of a hazard ratio.
        accrual, follow_up, accrual_pattern, dropout, max_follow_up: As in `Censoring`.
        control_censoring: How the controls were observed, if not as the trial is.
        between_study_sd: Each trial's hazard is multiplied by exp(this · normal). By default it is
            the estimate of a `control` that was fitted with `study=`, and else 0.
        n_studies: The controls come in equal parts from this many studies, which vary likewise.
            The corrected tests then estimate that variation in each run.
        data: If `control` has covariates, a table from whose rows the trial's patients are drawn.
        control_data: The same for the controls. By default they are drawn from those of the fit,
            or for a saved fit from `data`.
        unit: The unit of every time here, such as "months". By default it is that of `control`.
    """

    control: Curve
    n_control: int | None = None
    n_trial: int
    hazard_ratio: Any = 1.0
    trial: Curve | None = None
    accrual: float
    follow_up: float
    accrual_pattern: Any = None
    dropout: float = 0.0
    max_follow_up: float | None = None
    control_censoring: Censoring | None = None
    between_study_sd: float | None = None
    n_studies: int | None = None
    data: Any = None
    control_data: Any = None
    unit: str | None = None

    def __post_init__(self) -> None:
        _check_curve("control", self.control)
        steps = as_steps("hazard_ratio", self.hazard_ratio)
        checked = dataclasses.asdict(_trial_censoring(self)) | {
            "n_trial": check_count("n_trial", self.n_trial, 1, MAX_PATIENTS),
            "hazard_ratio": steps[0][1] if len(steps) == 1 else steps,
        }
        if self.n_control is not None:
            checked["n_control"] = check_count("n_control", self.n_control, 1, MAX_PATIENTS)
        curve = reference_of(self.control)
        checked["data"] = checked_patients("data", curve, self.data)
        if self.control_data is not None:
            checked["control_data"] = checked_patients("control_data", curve, self.control_data)
        if self.between_study_sd is not None:
            checked["between_study_sd"] = check_study_sd(self.between_study_sd)
        if self.n_control is None and not (self.n_studies is self.control_data is None):
            raise InputError(
                "n_studies and control_data describe simulated controls. Give n_control."
            )
        if self.n_studies is not None:
            most = min(self.n_control or 0, 1000)
            checked["n_studies"] = check_count("n_studies", self.n_studies, 2, most)
        if self.trial is not None:
            _check_curve("trial", self.trial)
            if curve.formulas or reference_of(self.trial).formulas:
                raise InputError(
                    "With covariates, describe the trial by a hazard_ratio, not a curve."
                )
            if checked["hazard_ratio"] != 1:
                raise InputError("Give the trial its own curve or a hazard_ratio, not both.")
        if self.control_censoring is not None and (
            not isinstance(self.control_censoring, Censoring) or self.n_control is None
        ):
            raise InputError("control_censoring must be an oj.Censoring, and needs n_control.")
        units = {check_unit(self.unit), *(x.unit for x in (self.control, self.trial) if x)} - {None}
        if len(units) > 1:
            raise InputError(
                f"The scenario and its curves are in {' and '.join(sorted(map(str, units)))}. "
                "Give all of them in one unit of time."
            )
        checked["unit"] = unit = next(iter(units), None)
        checked["control"] = with_unit(self.control, unit)
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        for own in filter(None, (self.control, self.trial)):
            reference_of(own).check_within(setting_of(self).horizon, "max_follow_up")

    def _columns(self) -> dict[str, Any]:
        """The scenario as one row of a tidy table, without the options that it leaves unused."""
        columns = _curve_columns("control", self.control)
        columns |= {"n_control": self.n_control, "n_trial": self.n_trial}
        if self.trial is None:
            columns["hazard_ratio"] = _plain(self.hazard_ratio)
        else:
            columns |= _curve_columns("trial", self.trial)
        for prefix, censoring in (
            ("", _trial_censoring(self)),
            ("control_", self.control_censoring),
        ):
            for name in _CENSORING_FIELDS if censoring else ():
                if getattr(censoring, name) or name in ("accrual", "follow_up"):
                    columns[prefix + name] = _plain(getattr(censoring, name))
        if (setting := setting_of(self)).effect or self.between_study_sd is not None:
            columns["between_study_sd"] = setting.study_sd
        more = {name: getattr(self, name) for name in ("n_studies", "data", "control_data", "unit")}
        return columns | {k: repr(x) if "data" in k else x for k, x in more.items() if x}

    def _table(self) -> Table:
        far, slightly = extrapolation(self)
        return Table("Scenario", (), list(self._columns().items()), [*far, *slightly])


def _trial_censoring(scenario: Scenario) -> Censoring:
    return Censoring(**{name: getattr(scenario, name) for name in _CENSORING_FIELDS})


class Setting(NamedTuple):
    """What a scenario implies, with its defaults filled in."""

    trial: Censoring
    controls: Censoring
    ratios: Steps
    control_patients: Patients | None
    # The trial's mean covariates, in the basis of the control curve.
    mix: np.ndarray | None
    # What is drawn for a study, with the degrees of freedom of an estimate.
    effect: StudyEffect | None

    @property
    def horizon(self) -> float:
        return max(horizon_of(self.trial), horizon_of(self.controls))

    @property
    def study_sd(self) -> float:
        return self.effect.variance**0.5 if self.effect else 0.0

    @property
    def errors(self) -> tuple[AssumedVariation, ...]:
        """What a test that is planned for this scenario assumes of any reference."""
        return (AssumedVariation(self.effect.variance, self.effect.df),) if self.effect else ()


def setting_of(own: Scenario) -> Setting:
    curve, trial = reference_of(own.control), _trial_censoring(own)
    mix = None if own.data is None else own.data.shares @ own.data.seen_by(curve)
    patients = own.control_data or own_controls(curve) or own.data
    ratios, effect = as_steps("hazard_ratio", own.hazard_ratio), _study_effect(own, curve, mix)
    return Setting(trial, own.control_censoring or trial, ratios, patients, mix, effect)


def _study_effect(
    own: Scenario, curve: ParametricReference, mix: np.ndarray | None
) -> StudyEffect | None:
    if own.between_study_sd is not None or not curve.variance_components:
        return StudyEffect(own.between_study_sd**2) if own.between_study_sd else None
    if own.n_studies and (studies := find_study_counts(curve)):
        return StudyEffect(float(studies.estimate.sd) ** 2)
    nothing = Contrast.of_reference(np.zeros(1), np.zeros((1, curve.theta.size)), np.zeros(1), mix)
    return curve.for_new_trials(mix).uncertainty(nothing).effect


def extrapolation(own: Scenario) -> tuple[list[Note], list[Note]]:
    """A warning or a note if the trial is followed beyond the data behind either curve."""
    setting, found = setting_of(own), ([], [])  # type: ignore[var-annotated]
    censoring, longest = setting.trial, horizon_of(setting.trial)
    entries = np.interp((np.arange(16) + 0.5) / 16, *recruitment_of(censoring)[::-1])
    ends = np.minimum(censoring.accrual + censoring.follow_up - entries, longest)
    for curve in map(reference_of, filter(None, (own.control, own.trial))):
        if longest > (last := curve.scope.last):
            times = np.unique(np.concatenate([longest * np.linspace(0, 1, 129) ** 2, ends, [last]]))
            kind = None if setting.mix is None else setting.mix[None]
            falls = -np.diff(np.exp(-curve.cumulative_on_grid(times, kind)[0][:, 0]))
            falls *= (ends >= times[1:, None]).mean(axis=1) * np.exp(-censoring.dropout * times[1:])
            share = falls[times[1:] > last].sum() / (falls.sum() + 1e-300)
            for note in curve.scope.diagnose_late_share(longest, share, "max_follow_up"):
                found[0 if note.is_warning else 1].append(note)
    return found


def _check_curve(name: str, curve: Any) -> None:
    if isinstance(curve, Reference):
        curve.require(Capability.SAMPLE, "A scenario", "Fit a family, such as a spline.")
    if not isinstance(curve, Curve):
        raise InputError(
            f"{name} must be a curve, such as oj.families.weibull.at(shape=1, scale=2), or a fit. "
            "A Nelson-Aalen reference is no curve to draw from, so fit a spline to its controls."
        )
    if reference_of(curve).has_background:
        raise InputError(
            f"{name} has a population or background hazard, which a scenario does not describe. "
            "Use a fit without one, or family.at(...) for a typical patient."
        )


def _plain(value: Any) -> Any:
    """Steps and vectors as text, so that they fit in one cell."""
    if isinstance(value, tuple):
        return ", ".join(f"{level:g} from {start:g}" for start, level in value)
    return ", ".join(map(cell, np.ravel(value))) if np.ndim(value) else value


def _curve_columns(prefix: str, curve: Curve) -> dict[str, Any]:
    if isinstance(reference_of(curve), PublishedCurve):
        return {prefix: "published curve"}
    values = curve.params | curve.family.fixed
    return {prefix: curve.family.name} | {f"{prefix}_{k}": _plain(v) for k, v in values.items()}
