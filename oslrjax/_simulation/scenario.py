"""What is simulated or planned: two cohorts, their true curves and how they are observed."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base.checks import check_count, check_number
from .._base.display import Displayed, Table, cell
from .._base.errors import InputError
from .._family.curve import Curve, reference_of
from .._fitting.studies import StudyEffect
from .._inference.options import check_study_sd
from .patients import Patients, checked_patients, own_controls

MAX_PATIENTS = 1_000_000

# (from this time on, this value), starting at time 0.
Steps = tuple[tuple[float, float], ...]


def as_steps(name: str, value: Any, pauses: bool = False) -> Steps:
    """A constant, or pairs of a starting time and a value that is positive, or 0 in `pauses`."""
    if not isinstance(value, list | tuple) and np.ndim(value) == 0:
        return ((0.0, check_number(name, value)),)
    try:
        pairs = [(start, level) for start, level in value]
    except (TypeError, ValueError):
        pairs = []
    steps = tuple(
        (
            check_number(f"A time in {name}", start, inclusive=True),
            check_number(name, level, inclusive=pauses),
        )
        for start, level in pairs
    )
    starts = [start for start, _ in steps]
    if not 0 < len(steps) <= 100 or starts[0] != 0 or sorted(set(starts)) != starts:
        raise InputError(
            f"{name} must be a number, or up to 100 pairs (from time, value) in increasing order "
            f"of time and starting at 0, such as [(0, 1.0), (0.5, 0.6)]; not {value!r:.80}."
        )
    if not any(level for _, level in steps):
        raise InputError(f"{name} is 0 throughout, so nobody is recruited. Raise one of its rates.")
    return steps


@dataclass(frozen=True, kw_only=True)
class Censoring:
    """How one cohort is recruited and followed.

    Args:
        accrual: Length of the recruitment period.
        follow_up: Time from the end of recruitment to the analysis.
        accrual_pattern: Pairs (from time, relative rate of recruitment); uniform by default.
            A rate of 0 is a pause.
        dropout: Constant hazard of being lost; −log(0.9) loses 10% in each unit of time.
        max_follow_up: No patient is followed for longer than this.
    """

    accrual: float
    follow_up: float
    accrual_pattern: Any = None
    dropout: float = 0.0
    max_follow_up: float | None = None

    def __post_init__(self) -> None:
        checked: dict[str, Any] = {
            name: check_number(name, getattr(self, name), inclusive=True)
            for name in ("accrual", "follow_up", "dropout")
        }
        if self.accrual + self.follow_up == 0:
            raise InputError("accrual and follow_up are both 0, so nobody is observed. Raise one.")
        if self.max_follow_up is not None:
            checked["max_follow_up"] = check_number("max_follow_up", self.max_follow_up)
        if self.accrual_pattern is not None:
            steps = as_steps("accrual_pattern", self.accrual_pattern, pauses=True)
            checked["accrual_pattern"] = steps
            if steps[-1][0] >= self.accrual:
                raise InputError(
                    f"accrual_pattern changes at {steps[-1][0]:g}, but recruitment ends at "
                    f"{self.accrual:g}. Remove that step or lengthen accrual."
                )
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    @property
    def _horizon(self) -> float:
        """The longest time that anyone can be followed."""
        opening = next(start for start, rate in self.accrual_pattern or [(0.0, 1.0)] if rate)
        return min(self.accrual + self.follow_up - opening, self.max_follow_up or np.inf)

    @property
    def _recruitment(self) -> tuple[np.ndarray, np.ndarray]:
        """Calendar times and the share recruited by then, which is linear between them."""
        starts, rates = np.array(self.accrual_pattern or [(0.0, 1.0)]).T
        times = np.append(starts, self.accrual)
        recruited = np.cumsum(rates * np.diff(times)) if self.accrual else np.ones(1)
        return times, np.append(0.0, recruited / recruited[-1])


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

    def __post_init__(self) -> None:
        _check_curve("control", self.control)
        steps = as_steps("hazard_ratio", self.hazard_ratio)
        checked = dataclasses.asdict(self._trial_censoring) | {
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
            if curve.origin.designs or reference_of(self.trial).origin.designs:
                raise InputError(
                    "With covariates, describe the trial by a hazard_ratio, not a curve."
                )
            if checked["hazard_ratio"] != 1:
                raise InputError("Give the trial its own curve or a hazard_ratio, not both.")
        if self.control_censoring is not None and (
            not isinstance(self.control_censoring, Censoring) or self.n_control is None
        ):
            raise InputError("control_censoring must be an oj.Censoring, and needs n_control.")
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        for own in filter(None, (self.control, self.trial)):
            reference_of(own).check_within(self._horizon, "max_follow_up=")

    @property
    def _trial_censoring(self) -> Censoring:
        return Censoring(**{name: getattr(self, name) for name in _CENSORING_FIELDS})

    @property
    def _control_censoring(self) -> Censoring:
        return self.control_censoring or self._trial_censoring

    @property
    def _horizon(self) -> float:
        return max(self._control_censoring._horizon, self._trial_censoring._horizon)

    @property
    def _ratio_steps(self) -> Steps:
        return as_steps("hazard_ratio", self.hazard_ratio)

    @property
    def _study_effect(self) -> StudyEffect | None:
        """What is drawn for a study, with the degrees of freedom of an estimate."""
        studies = reference_of(self.control).origin.studies
        if self.between_study_sd is not None or studies is None:
            return StudyEffect(self.between_study_sd**2) if self.between_study_sd else None
        if self.n_studies:
            return StudyEffect(studies.sd**2)
        variance, _, df = studies._counts.effect()
        return StudyEffect(float(variance), 0.0, df)

    @property
    def _control_patients(self) -> Patients | None:
        return self.control_data or own_controls(reference_of(self.control)) or self.data

    def _columns(self) -> dict[str, Any]:
        """The scenario as one row of a tidy table, without the options that it leaves unused."""
        columns = _curve_columns("control", self.control)
        columns |= {"n_control": self.n_control, "n_trial": self.n_trial}
        if self.trial is None:
            columns["hazard_ratio"] = _plain(self.hazard_ratio)
        else:
            columns |= _curve_columns("trial", self.trial)
        for prefix, censoring in (
            ("", self._trial_censoring),
            ("control_", self.control_censoring),
        ):
            for name in _CENSORING_FIELDS if censoring else ():
                if getattr(censoring, name) or name in ("accrual", "follow_up"):
                    columns[prefix + name] = _plain(getattr(censoring, name))
        if self._study_effect or self.between_study_sd is not None:
            columns["between_study_sd"] = (self._study_effect or (0.0,))[0] ** 0.5
        more = {"n_studies": self.n_studies, "data": self.data, "control_data": self.control_data}
        return columns | {k: repr(x) if "data" in k else x for k, x in more.items() if x}

    def _table(self) -> Table:
        return Table("Scenario", (), list(self._columns().items()))


def _check_curve(name: str, curve: Any) -> None:
    if not isinstance(curve, Curve):
        raise InputError(
            f"{name} must be a curve, such as oj.families.weibull.at(shape=1, scale=2), or a fit."
        )
    if reference_of(curve).origin.background:
        raise InputError(
            f"{name} has a background hazard, which a scenario does not describe. Use a fit "
            "without one, or family.at(...) for a typical patient."
        )


def _plain(value: Any) -> Any:
    """Steps and vectors as text, so that they fit in one cell."""
    if isinstance(value, tuple):
        return ", ".join(f"{level:g} from {start:g}" for start, level in value)
    return ", ".join(map(cell, np.ravel(value))) if np.ndim(value) else value


def _curve_columns(prefix: str, curve: Curve) -> dict[str, Any]:
    if reference_of(curve).is_printed:
        return {prefix: "published curve"}
    values = curve.params | curve.family.fixed
    return {prefix: curve.family.name} | {f"{prefix}_{k}": _plain(v) for k, v in values.items()}
