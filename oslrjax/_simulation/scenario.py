"""What is simulated or planned: two cohorts, their true curves and how they are observed.

A `Scenario` holds what the user wrote, once it is checked. `derive_setting` fills in its defaults
for the code that draws from it or computes its power.
"""

import dataclasses
from collections.abc import Sequence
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
from .._util import Displayed, InputError, Note, Table, check_count, format_cell
from .recruitment import (
    Censoring,
    PatientMix,
    StepFunction,
    StepsArgument,
    check_steps,
    find_control_mix,
    longest_follow_up,
    read_patient_mix,
    recruitment_curve,
)

MAX_PATIENTS = 1_000_000
_MAX_STUDIES = 1000
# A scenario has these arguments of `Censoring` too, for its trial.
_CENSORING_ARGUMENTS = ("accrual", "follow_up", "accrual_pattern", "dropout", "max_follow_up")


@dataclass(frozen=True, repr=False, kw_only=True)
class Scenario(Displayed):
    """A single-arm trial and its historical controls.

    Args:
        control: The controls' true curve: `family.at(...)` or a fit. With a competing event, as
            from `oj.competing_risks`, both causes are drawn.
        n_control: Controls drawn anew in each run. With None, none are drawn, and every trial is
            compared with `control` itself, including its covariance if it is a fit.
        n_trial: Patients in the trial.
        hazard_ratio: Of the trial to `control`. Pairs (from time, ratio) give a delayed effect,
            [(0, 1), (0.5, 0.6)], or a waning one, [(0, 0.5), (1, 0.8), (2, 1)]. It leaves the
            hazard of a competing event as it is.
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
    hazard_ratio: StepsArgument = 1.0
    trial: Curve | None = None
    accrual: float
    follow_up: float
    accrual_pattern: Sequence[Sequence[float]] | None = None
    dropout: float = 0.0
    max_follow_up: float | None = None
    control_censoring: Censoring | None = None
    between_study_sd: float | None = None
    n_studies: int | None = None
    # Any kind of table on the way in, and a `PatientMix` or None once it has been read.
    data: Any = None
    control_data: Any = None
    unit: str | None = None

    def __post_init__(self) -> None:
        _check_true_curve("control", self.control)
        ratios = check_steps("hazard_ratio", self.hazard_ratio)
        self._store(hazard_ratio=ratios[0][1] if len(ratios) == 1 else ratios)
        self._store(**dataclasses.asdict(_trial_censoring(self)))
        self._store(n_trial=check_count("n_trial", self.n_trial, 1, MAX_PATIENTS))
        self._store(data=read_patient_mix("data", reference_of(self.control), self.data))
        if self.between_study_sd is not None:
            self._store(between_study_sd=check_study_sd(self.between_study_sd))
        self._check_controls()
        self._check_trial_curve()
        self._check_unit()
        horizon = derive_setting(self).horizon
        for curve in self.curves.values():
            for cause in curve.causes:
                reference_of(cause).check_within(horizon, "max_follow_up")

    def _store(self, **checked: object) -> None:
        """Replace arguments by their checked forms, while the frozen scenario is being made."""
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    def _check_controls(self) -> None:
        if self.control_censoring is not None and (
            not isinstance(self.control_censoring, Censoring) or self.n_control is None
        ):
            raise InputError(
                "control_censoring must be an oj.Censoring, and needs n_control.",
                option="control_censoring",
            )
        if self.n_control is None:
            if self.n_studies is not None or self.control_data is not None:
                raise InputError(
                    "n_studies and control_data describe simulated controls. Give n_control.",
                    option="n_control",
                )
            return
        n_control = check_count("n_control", self.n_control, 1, MAX_PATIENTS)
        self._store(n_control=n_control)
        if self.n_studies is not None:
            most = min(n_control, _MAX_STUDIES)
            self._store(n_studies=check_count("n_studies", self.n_studies, 2, most))
        if self.control_data is not None:
            curve = reference_of(self.control)
            self._store(control_data=read_patient_mix("control_data", curve, self.control_data))

    def _check_trial_curve(self) -> None:
        if self.trial is None:
            return
        _check_true_curve("trial", self.trial)
        if any(reference_of(curve).formulas for curve in self.curves.values()):
            raise InputError(
                "With covariates, describe the trial by a hazard_ratio, not a curve.",
                option="trial",
            )
        if len(self.trial.causes) < len(self.control.causes):
            raise InputError(
                "The controls have a competing event, so give the trial's curve one too, with "
                "oj.competing_risks.",
                option="trial",
            )
        if self.hazard_ratio != 1:
            raise InputError(
                "Give the trial its own curve or a hazard_ratio, not both.", option="trial"
            )

    def _check_unit(self) -> None:
        stated = [check_unit(self.unit), *(curve.unit for curve in self.curves.values())]
        units = sorted({unit for unit in stated if unit is not None})
        if len(units) > 1:
            raise InputError(
                f"The scenario and its curves are in {' and '.join(units)}. "
                "Give all of them in one unit of time.",
                option="unit",
            )
        unit = units[0] if units else None
        self._store(unit=unit, control=with_unit(self.control, unit))

    @property
    def curves(self) -> dict[str, Curve]:
        """The true curves that it has, by the names of their arguments."""
        curves = {"control": self.control, "trial": self.trial}
        return {name: curve for name, curve in curves.items() if curve is not None}

    @property
    def has_competing_event(self) -> bool:
        """Whether the trial's patients can have one. The controls can only if they can."""
        return any(len(curve.causes) > 1 for curve in self.curves.values())

    def describe(self) -> dict[str, object]:
        """The scenario as one row of a table, without the options that it leaves unused."""
        row = _describe_curve("control", self.control)
        row |= {"n_control": self.n_control, "n_trial": self.n_trial}
        if self.trial is None:
            row["hazard_ratio"] = _format_cell(self.hazard_ratio)
        else:
            row |= _describe_curve("trial", self.trial)
        setting = derive_setting(self)
        row |= _describe_censoring("", setting.trial)
        if self.control_censoring:
            row |= _describe_censoring("control_", self.control_censoring)
        if setting.effect or self.between_study_sd is not None:
            row["between_study_sd"] = setting.study_sd
        optional = {
            "n_studies": self.n_studies,
            "data": self.data and repr(self.data),
            "control_data": self.control_data and repr(self.control_data),
            "unit": self.unit,
        }
        return row | {name: value for name, value in optional.items() if value}

    def _table(self) -> Table:
        warnings, notes = diagnose_extrapolation(self)
        return Table("Scenario", (), list(self.describe().items()), [*warnings, *notes])


def _check_true_curve(name: str, curve: object) -> None:
    if isinstance(curve, Reference):
        curve.require(Capability.SAMPLE, "A scenario", "Fit a family, such as a spline.")
    if not isinstance(curve, Curve):
        raise InputError(
            f"{name} must be a curve, such as oj.families.weibull.at(shape=1, scale=2), or a fit. "
            "A Nelson-Aalen reference is no curve to draw from, so fit a spline to its controls.",
            option=name,
        )
    if reference_of(curve).has_background:
        raise InputError(
            f"{name} has a population or background hazard, which a scenario does not describe. "
            "Use a fit without one, or family.at(...) for a typical patient.",
            option=name,
        )
    for cause in curve.causes:
        reference_of(cause).require(Capability.SAMPLE, "A scenario")


def _trial_censoring(scenario: Scenario) -> Censoring:
    return Censoring(**{name: getattr(scenario, name) for name in _CENSORING_ARGUMENTS})


def _describe_curve(role: str, curve: Curve) -> dict[str, object]:
    if len(curve.causes) > 1:
        cause, competing = curve.causes
        return _describe_curve(role, cause) | _describe_curve(f"{role}_competing", competing)
    # The parameters of a published curve would mean nothing to a reader.
    if isinstance(reference_of(curve), PublishedCurve):
        return {role: "published curve"}
    row: dict[str, object] = {role: curve.family.name}
    for name, value in (curve.params | curve.family.fixed).items():
        row[f"{role}_{name}"] = _format_cell(value)
    return row


def _describe_censoring(prefix: str, censoring: Censoring) -> dict[str, object]:
    row = {}
    for name in _CENSORING_ARGUMENTS:
        value = getattr(censoring, name)
        if value or name in ("accrual", "follow_up"):
            row[prefix + name] = _format_cell(value)
    return row


def _format_cell(value: StepsArgument | np.ndarray) -> object:
    """Write steps and vectors as text, so that they fit in one cell. A number stays as it is."""
    if isinstance(value, tuple):
        return ", ".join(f"{level:g} from {start:g}" for start, level in value)
    if np.ndim(value):
        return ", ".join(format_cell(number) for number in np.ravel(value))
    return value


class Setting(NamedTuple):
    """What a scenario implies, with its defaults filled in.

    Attributes:
        trial, controls: How each cohort is recruited and followed.
        ratios: The trial's hazard ratio over time.
        control_patients: The covariates of the controls, if the curve has any.
        mix: The trial's mean covariates, in the basis of the control curve.
        effect: The variance of a study's log hazard, with the degrees of freedom of its estimate.
    """

    trial: Censoring
    controls: Censoring
    ratios: StepFunction
    control_patients: PatientMix | None
    mix: np.ndarray | None
    effect: StudyEffect | None

    @property
    def horizon(self) -> float:
        """The longest follow-up in either cohort."""
        return max(longest_follow_up(self.trial), longest_follow_up(self.controls))

    @property
    def study_sd(self) -> float:
        return float(self.effect.variance) ** 0.5 if self.effect else 0.0

    @property
    def errors(self) -> tuple[AssumedVariation, ...]:
        """What a test that is planned for this scenario assumes of any reference."""
        return (AssumedVariation(self.effect.variance, self.effect.df),) if self.effect else ()


def derive_setting(scenario: Scenario) -> Setting:
    """Fill in what a scenario leaves to its defaults."""
    curve, trial = reference_of(scenario.control), _trial_censoring(scenario)
    patients, mix, control_patients = scenario.data, None, None
    if patients is not None:
        mix = patients.shares @ patients.covariates_for(curve)
        further = tuple(patients.further_columns)
        control_patients = scenario.control_data or find_control_mix(curve, further) or patients
    return Setting(
        trial=trial,
        controls=scenario.control_censoring or trial,
        ratios=check_steps("hazard_ratio", scenario.hazard_ratio),
        control_patients=control_patients,
        mix=mix,
        effect=_find_study_effect(scenario, curve, mix),
    )


def _find_study_effect(
    scenario: Scenario, curve: ParametricReference, mix: np.ndarray | None
) -> StudyEffect | None:
    """The variation between studies that the scenario states, or else that its curve has."""
    if scenario.between_study_sd is not None or not curve.variance_components:
        return StudyEffect(scenario.between_study_sd**2) if scenario.between_study_sd else None
    if scenario.n_studies and (studies := find_study_counts(curve)):
        # The studies are drawn anew, so their true variation is simply the estimate.
        return StudyEffect(float(studies.estimate.sd) ** 2)
    # The effect is the same in every contrast, so an empty one serves to ask for it.
    empty = Contrast.of_reference(np.zeros(1), np.zeros((1, curve.theta.size)), np.zeros(1), mix)
    return curve.for_new_trials(mix).uncertainty(empty).effect


def diagnose_extrapolation(scenario: Scenario) -> tuple[list[Note], list[Note]]:
    """Return the warnings, and the milder notes, on follow-up beyond the data behind a curve."""
    setting = derive_setting(scenario)
    longest = longest_follow_up(setting.trial)
    notes: list[Note] = []
    for curve in map(reference_of, scenario.curves.values()):
        if longest > curve.scope.last:
            share = _late_share_of_events(curve, setting)
            notes += curve.scope.diagnose_late_share(longest, share, "max_follow_up")
    warnings = [note for note in notes if note.is_warning]
    return warnings, [note for note in notes if not note.is_warning]


def _late_share_of_events(curve: ParametricReference, setting: Setting) -> float:
    """The share of the trial's expected events that come after the curve's last observed time.

    It is computed on a grid of times, for the mean covariates and 16 evenly spread times of entry.
    A competing event is left out, which can only overstate the share.
    """
    censoring, last = setting.trial, curve.scope.last
    longest = longest_follow_up(censoring)
    calendar, recruited = recruitment_curve(censoring)
    entries = np.interp((np.arange(16) + 0.5) / 16, recruited, calendar)
    follow_ups = np.minimum(censoring.accrual + censoring.follow_up - entries, longest)
    times = np.unique(np.concatenate([longest * np.linspace(0, 1, 129) ** 2, follow_ups, [last]]))

    covariates = None if setting.mix is None else setting.mix[None]
    survival = np.exp(-curve.cumulative_on_grid(times, covariates)[0][:, 0])
    ends = times[1:]
    still_followed = (follow_ups >= ends[:, None]).mean(axis=1) * np.exp(-censoring.dropout * ends)
    events = -np.diff(survival) * still_followed
    return events[ends > last].sum() / (events.sum() + 1e-300)
