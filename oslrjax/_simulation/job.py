"""A job: one scenario, with what is fitted and tested in each of its runs.

This module reads `simulate`'s `family` and `procedures`, fills in their defaults and refuses what
cannot be done. A job is only a description, so it can be sent to a cluster; `runner.py` runs it.
"""

import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from .._catalogue import MULTIPLE, make_proportional_family
from .._fitting import FittedReference, check_candidates, check_targets, list_strata_targets
from .._inference import (
    PAPER,
    Custom,
    Method,
    Replicate,
    Spec,
    Test,
    adapt_to_reference,
    build_procedure,
    is_user_defined,
    memory_cost,
)
from .._models import BY_STRATUM, CovariateFormulas, Curve, Family, reference_of
from .._protocol import Capability, VarianceComponent
from .._references import PublishedCurve
from .._runtime import Array
from .._util import InputError, check_count, option
from .drawing import ScenarioDraws, padded_size
from .estimands import EstimandRequest
from .generator import CohortGenerator, GeneratorDraws, GeneratorFunction, check_generator
from .scenario import Scenario

# A name, a dict of `oslr_test`'s options, a user's method, or a function of a replicate.
ProcedureArgument: TypeAlias = str | Mapping[str, Any] | Method | Callable[[Replicate], Array]
ProceduresArgument: TypeAlias = (
    ProcedureArgument | Iterable[ProcedureArgument] | Mapping[str, ProcedureArgument] | None
)
# Each test with its label.
Procedures: TypeAlias = tuple[tuple[str, Test], ...]

# Simulating about this many patients takes as long as compiling for one more pair of sizes.
_PATIENTS_PER_COMPILATION = 2e7
# The `Job.cost` of a test that integrates the cumulative incidence and its gradient.
_INCIDENCE_COST = 4


@dataclass(frozen=True)
class Job:
    """One scenario and its analysis.

    Attributes:
        families: What is fitted to the controls. Among several, each run chooses by AIC. There are
            none if no controls are drawn.
        padded: Whether cohorts are drawn into arrays of a few standard sizes, which share code.
        errors: What the tests assume of every reference, as those of a design do.
        quiet: Whether the caller has already warned of the scenario's extrapolation.
        estimands: Unless this is None, the procedures' hazard ratios are measured too.
        competing_family: What is fitted to the controls' competing events, if a test needs that.
    """

    scenario: Scenario | CohortGenerator
    families: tuple[Family, ...]
    procedures: Procedures
    seed: int
    padded: bool = False
    errors: tuple[VarianceComponent, ...] = ()
    quiet: bool = False
    estimands: tuple[EstimandRequest, ...] | None = None
    competing_family: Family | None = None

    @property
    def fitted_families(self) -> tuple[Family, ...]:
        """The candidates for the event, and then any family for the competing event."""
        return (*self.families, self.competing_family) if self.competing_family else self.families

    @property
    def labels(self) -> list[str]:
        return [label for label, _ in self.procedures]

    @property
    def tests(self) -> list[Test]:
        return [test for _, test in self.procedures]

    @property
    def patients(self) -> int:
        """The rows of one run's two cohorts, with any padding."""
        sizes = self.scenario.n_trial, self.scenario.n_control or 0
        return sum(map(padded_size, sizes)) if self.padded else sum(sizes)

    @property
    def cost(self) -> int:
        """The memory for each patient, relative to that of the paper's tests on a Weibull fit."""
        parameters = max((len(family.model.domains) for family in self.families), default=1)
        parameters += sum(len(formula.names) for formula in self.formulas.values())
        cost = memory_cost(parameters, self.tests, bool(self.formulas))
        return max(cost, _INCIDENCE_COST) if any(map(needs_competing_curve, self.tests)) else cost

    @property
    def n_studies(self) -> int | None:
        return self.scenario.n_studies if isinstance(self.scenario, Scenario) else None

    @property
    def formulas(self) -> CovariateFormulas:
        """The covariates of the true curve, which each run's fit has too."""
        if isinstance(self.scenario, Scenario) and self.scenario.data:
            return self.scenario.data.formulas
        return {}

    @property
    def resamples(self) -> bool:
        """Whether each run has a bootstrap."""
        return any(isinstance(test, Spec) and test.resamples for test in self.tests)

    @property
    def has_user_code(self) -> bool:
        """Whether a run calls a user's generator, test, weight or estimand."""
        is_generated = isinstance(self.scenario, CohortGenerator)
        return is_generated or bool(self.estimands) or any(map(calls_user_code, self.tests))

    @property
    def family_label(self) -> str:
        """What is fitted, for a table's column."""
        names = [_label_family(family) for family in self.families]
        if len(names) > 1:
            return f"aic({', '.join(names)})"
        return names[0] if names else "none"

    def is_short(self, runs: int) -> bool:
        """Whether so many runs take less time than compiling for this job's own sizes."""
        return runs * self.patients * self.cost < _PATIENTS_PER_COMPILATION

    def with_padding(self) -> "Job":
        """Pad the cohorts, unless a user's function or a bootstrap needs them as they are."""
        has_only_specs = all(isinstance(test, Spec) for test in self.tests)
        can_pad = has_only_specs and not self.resamples and isinstance(self.scenario, Scenario)
        return dataclasses.replace(self, padded=can_pad)

    def with_options(self, choose_changes: Callable[[Spec], Mapping[str, Any]]) -> "Job":
        """Change the options of every test that has any, as the function says for that test."""
        procedures = []
        for label, test in self.procedures:
            changed = test.replace(**choose_changes(test)) if isinstance(test, Spec) else test
            procedures.append((label, changed))
        return dataclasses.replace(self, procedures=tuple(procedures))

    def draws(self) -> ScenarioDraws | GeneratorDraws:
        """The source of the job's cohorts."""
        if isinstance(self.scenario, CohortGenerator):
            return GeneratorDraws(self.scenario, self.seed)
        return ScenarioDraws(self.scenario, self.seed, self.padded)


def _label_family(family: Family) -> str:
    # The fixed values of a multiple of a published curve are that whole curve.
    if family.name == MULTIPLE:
        return family.name
    fixed = [f"{name}={np.round(value, 6)}" for name, value in family.fixed.items()]
    return " ".join([family.name, *fixed])


def calls_user_code(test: Test) -> bool:
    """Whether a test is the user's own, or has a weight that is."""
    if isinstance(test, Spec) and any(isinstance(weight, Custom) for weight in test.weights):
        return True
    return is_user_defined(test)


def needs_competing_curve(test: Test) -> bool:
    """Whether a test is of the cumulative incidence. The others censor competing events."""
    return isinstance(test, Spec) and Capability.COMPETING in test.method.requires


def estimates_variation(spec: Spec) -> bool:
    """Whether a test allows for whatever variation between studies its fit has."""
    return spec.between_study_sd is None and spec.correct and spec.reference == "fit"


def parse_procedures(procedures: ProceduresArgument, methods: Iterable[Method] = ()) -> Procedures:
    """Check what `simulate` takes as `procedures`. None gives none, for `make_job`'s default.

    A study file can only name a user's test, so those `methods` are passed beside it.
    """
    if procedures is None:
        return ()
    labelled: list[tuple[Any, Any]]
    if isinstance(procedures, Mapping):
        labelled = list(procedures.items())
    else:
        is_list = isinstance(procedures, Iterable) and not isinstance(procedures, str)
        listed = list(procedures) if is_list else [procedures]  # type: ignore[arg-type]
        labelled = [(_default_label(procedure), procedure) for procedure in listed]
    labels = [label for label, _ in labelled]
    are_names = all(isinstance(label, str) for label in labels)
    if not labels or not are_names or len(set(labels)) < len(labels):
        raise InputError(
            "procedures must be a list of distinct names or functions, or a dict from your own "
            "labels to names, functions or dicts of oslr_test's options.",
            option="procedures",
        )
    by_name = {_default_label(method): method for method in methods}
    return tuple((label, _parse_test(procedure, by_name)) for label, procedure in labelled)


def _default_label(procedure: object) -> Any:
    """A function's name, or a method's. A text is its own label."""
    fallback = procedure.name if isinstance(procedure, Method) else procedure
    return getattr(procedure, "__name__", fallback)


def _parse_test(procedure: ProcedureArgument, user_methods: Mapping[str, Method]) -> Test:
    if isinstance(procedure, str):
        return build_procedure(user_methods.get(procedure, procedure))
    if isinstance(procedure, Mapping) and isinstance(name := procedure.get("method"), str):
        return build_procedure({**procedure, "method": user_methods.get(name, name)})
    if callable(procedure) and not isinstance(procedure, Method):
        return Custom(procedure)
    return build_procedure(procedure)


def make_job(
    scenario: Scenario | GeneratorFunction,
    family: Family | Sequence[Family] | None,
    procedures: Procedures,
    seed: int,
    estimands: tuple[EstimandRequest, ...] | None = None,
) -> Job:
    """Check that these go together. By default it fits the true family, with the paper's tests."""
    source = _check_source(scenario)
    families = _choose_families(source, family)
    if estimands and not families:
        raise InputError(
            "An estimand is estimated from simulated controls. Give the scenario n_control, or "
            "pass estimands={} for the hazard ratios alone.",
            option="estimands",
        )
    if estimands and isinstance(source, Scenario) and source.has_competing_event:
        raise InputError(
            "With a competing event, an estimand would describe patients who cannot have that "
            "event. Pass estimands={} for the cause-specific hazard ratios alone.",
            option="estimands",
        )
    job = Job(
        scenario=source,
        families=families,
        procedures=procedures or _default_procedures(source),
        seed=check_count("seed", seed, 0),
        estimands=estimands,
    )
    if isinstance(source, Scenario) and not families:
        job = job.with_options(lambda spec: {"method": _adapt_to_true_curve(spec, source)})
    for label, test in job.procedures:
        if isinstance(test, Spec):
            _check_procedure(label, test, job)
            _check_competing_risks(label, test, job)
    for candidate in families:
        _check_formulas(candidate, job.formulas)
    if isinstance(source, Scenario) and families and any(map(needs_competing_curve, job.tests)):
        # As in `oj.fit`, one family that is given serves both causes.
        competing = _find_true_family(source.control.causes[1]) if family is None else families[0]
        job = dataclasses.replace(job, competing_family=competing)
    return job


def _check_formulas(family: Family, formulas: CovariateFormulas) -> None:
    """Refuse a family that cannot be fitted with the true curve's covariates and strata."""
    of_strata = [target for target in formulas if target.endswith(BY_STRATUM)]
    check_targets(family, {target: formulas[target] for target in formulas.keys() - of_strata})
    if of_strata and of_strata != list_strata_targets(family):
        raise InputError(
            f"With strata, the family that is fitted needs the true curve's parameters, and "
            f"{family.name} has others. Leave {option('family')} out.",
            option="family",
        )


def _check_source(scenario: Scenario | GeneratorFunction) -> Scenario | CohortGenerator:
    if isinstance(scenario, Scenario):
        return scenario
    if not callable(scenario) or isinstance(scenario, Family):
        raise InputError(
            f"Expected an oj.Scenario or a generator, not {type(scenario).__name__}.",
            option="scenario",
        )
    return check_generator(scenario)


def _choose_families(
    source: Scenario | CohortGenerator, family: Family | Sequence[Family] | None
) -> tuple[Family, ...]:
    if source.n_control is None:
        if family is not None:
            raise InputError(
                f"{option('family')} is fitted to simulated controls, and this scenario has none. "
                f"Give it n_control, or leave {option('family')} out.",
                option="family",
            )
        return ()
    if family is None:
        if not isinstance(source, Scenario):
            raise InputError(
                "A generator has no true family to fit by default. Give family=.", option="family"
            )
        family = _find_true_family(source.control)
    candidates = check_candidates(family if isinstance(family, list | tuple) else [family])  # type: ignore[list-item]
    for candidate in candidates:
        if not candidate.parameters:
            raise InputError(
                f"Every parameter of {candidate.name} is fixed: nothing can be fitted.",
                option="family",
            )
    return candidates


def _find_true_family(curve: Curve) -> Family:
    """The family of a true curve, as it would be fitted to new controls."""
    truth = reference_of(curve)
    if isinstance(truth, PublishedCurve):
        return make_proportional_family(curve.family)
    if isinstance(truth, FittedReference) and truth.requested:
        # Before its knots were placed, so that each run places its own.
        return truth.requested
    return curve.family


def _default_procedures(source: Scenario | CohortGenerator) -> Procedures:
    """Those of the paper's seven tests that are possible."""
    names = list(PAPER)
    if source.n_control is None:
        names.remove("two_sample")
    if not isinstance(source, Scenario):
        names = [name for name in names if not name.startswith("true_reference")]
    return parse_procedures(names)


def _adapt_to_true_curve(spec: Spec, scenario: Scenario) -> Method:
    """The method with which a real trial would be tested against the scenario's own curve."""
    if spec.reference == "fit":
        spec = adapt_to_reference(spec, reference_of(scenario.control))
    return spec.method.without_refitting()


def _check_procedure(label: str, spec: Spec, job: Job) -> None:
    """Refuse a test that needs something which the job's runs do not have."""

    def refuse(message: str) -> InputError:
        return InputError(message, option="procedures")

    if not isinstance(job.scenario, Scenario):
        if spec.reference == "true":
            raise refuse(f"{label} needs the true curve, which a generator does not give.")
    elif not job.families:
        uses_drawn_rows = spec.reference in ("controls", "nelson_aalen")
        if uses_drawn_rows or spec.method.refits or spec.variance == "sandwich":
            raise refuse(f"{label} needs simulated controls. Give the scenario n_control.")
        if spec.method.uses_controls and not _has_exact_controls(job.scenario):
            raise refuse(
                f"{label} needs a row with an exact time for each control. Give the scenario "
                "n_control, or a fresh fit to such rows as its control."
            )
    if spec.method.uses_milestone and job.families:
        raise refuse(f"{label} is for a published figure. Leave out the scenario's n_control.")
    if spec.reselect and len(job.families) < 2:
        raise refuse(f"{label} repeats a selection. Give family= a list of candidates.")
    if job.n_studies and spec.resamples and estimates_variation(spec):
        raise refuse("A simulated bootstrap does not estimate a between_study_sd. Give it one.")


def _check_competing_risks(label: str, spec: Spec, job: Job) -> None:
    """Refuse a test that does not go with the scenario's competing event, or with its lack."""
    scenario, problem = job.scenario, None
    if not needs_competing_curve(spec):
        compares_survival = spec.method.uses_milestone or spec.method.needs_t_max
        if compares_survival and isinstance(scenario, Scenario) and scenario.has_competing_event:
            problem = (
                "compares Kaplan-Meier curves, which are no shares of patients if an event "
                "competes. Use the method 'incidence'."
            )
    elif not isinstance(scenario, Scenario) or len(scenario.control.causes) == 1:
        problem = (
            "needs a competing event. Give the scenario a control from oj.competing_risks, or a "
            "fit with competing=."
        )
    elif job.formulas:
        problem = "cannot be simulated with covariates. Use a cause-specific test."
    elif len(job.families) > 1:
        problem = "cannot be simulated with a choice between families. Give one family."
    if problem:
        raise InputError(f"{label} {problem}", option="procedures")


def _has_exact_controls(scenario: Scenario) -> bool:
    """Whether the true curve has its controls: a row for each, with no interval censoring."""
    controls = reference_of(scenario.control).controls
    if controls is None or controls.upper is not None:
        return False
    has_frequencies = controls.weight is not None and controls.sampling is None
    return not has_frequencies
