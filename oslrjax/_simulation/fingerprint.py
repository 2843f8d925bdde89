"""Recognising a study again, in a checkpoint or on a cluster's worker.

A study is known by its settings, and by *probes*: values of its curves and of the user's functions.
Unlike a hash of source code or of a trace, those survive a reformatted file and a new JAX.

Checkpoints hold all of this, so the keys, the probes' names and the points at which they are taken
are part of that format (`_storage/checkpoint_folder.py`). None follows from a name in the code.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from .._inference import Spec, UserMethod, weight_name
from .._models import Family, evaluate_on_grid, reference_of
from .._runtime import Scalar, in_float64, to_numpy
from .._storage import Probes, StoredFittedFamily, StoredJob, StoredProcedure
from .drawing import hash_to_key, scenario_key
from .job import Job, calls_user_code, estimates_variation
from .local import Worker
from .placement import choose_placement, is_long_study
from .scenario import Scenario, derive_setting
from .tally import Chunk

# Where a curve is probed, as shares of the longest follow-up. A generator's is taken to be 1,000.
_PROBED_TIMES, _GENERATOR_HORIZON = np.linspace(0, 1, 25)[1:] ** 2, 1000.0
# A user's family is also probed at these times, for so many sets of parameters.
_FURTHER_TIMES, _PARAMETER_SETS = np.geomspace(0.01, 100, 8), 6
# The first runs on which a generator, and a user's test or estimand, are probed.
_GENERATOR_RUNS, _STATISTIC_RUNS = 16, 8


def describe_job(job: Job) -> StoredJob:
    """Write down everything about a job that is not a function."""
    if isinstance(job.scenario, Scenario):
        key = scenario_key(job.scenario, job.seed)
    else:
        key = hash_to_key(job.seed, job.scenario.n_control, job.scenario.n_trial)
    description: StoredJob = {
        "seed and scenario": f"{key:016x}",
        "families": [_describe_family(family) for family in job.fitted_families],
        "procedures": [
            (label, _describe_test(test, job) if isinstance(test, Spec) else "custom")
            for label, test in job.procedures
        ],
    }
    if job.estimands is not None:
        description["estimands"] = [
            (request.label, None if request.true is None else _as_finite_list(request.true))
            for request in job.estimands
        ]
    return description


def _describe_family(family: Family) -> StoredFittedFamily:
    return StoredFittedFamily(
        name=family.name, parameters=list(family.parameters), fixed=dict(family.fixed)
    )


def _describe_test(spec: Spec, job: Job) -> StoredProcedure:
    method = spec.method
    description = StoredProcedure(
        method=method.__name__ if isinstance(method, UserMethod) else method.name,
        w=spec.w,
        correct=spec.correct,
        t_max=spec.t_max,
        variance=spec.variance,
        weights=[weight_name(weight) for weight in spec.weights],
        resamples=spec.resamples,
        reselect=spec.reselect,
        reference=spec.reference,
    )
    if spec.null_ratio != 1:
        description["null_ratio"] = _as_text(spec.null_ratio)
    # A study effect is written as its variance, its bias and its degrees of freedom.
    if spec.between_study_sd is not None:
        description["study_effect"] = _as_text(spec.between_study_sd**2, 0.0, np.inf)
    elif estimates_variation(spec) and isinstance(job.scenario, Scenario):
        if job.n_studies:
            description["n_studies"] = _as_text(job.n_studies)
        elif job.scenario.n_control is None:
            # The test allows for the curve's own variation, whatever the scenario draws.
            unstated = dataclasses.replace(job.scenario, between_study_sd=None)
            if effect := derive_setting(unstated).effect:
                description["study_effect"] = _as_text(
                    effect.variance, effect.shift, effect.df or np.inf
                )
    return description


def _as_text(*numbers: Scalar) -> list[str]:
    return [f"{number:.8g}" for number in numbers]


def _as_finite_list(values: ArrayLike) -> list[float]:
    """Flatten to numbers that JSON can hold. NaN becomes −1."""
    return np.clip(np.nan_to_num(np.ravel(values), nan=-1.0), -1e100, 1e100).tolist()


@in_float64
def probe_curves(jobs: Sequence[Job]) -> Probes:
    """Probe each job's true curves or its generator, and any family that is the user's."""
    probes: Probes = {}
    for number, job in enumerate(jobs, 1):
        if isinstance(job.scenario, Scenario):
            horizon = derive_setting(job.scenario).horizon
            probes |= _probe_true_curves(job.scenario, number, horizon * _PROBED_TIMES)
        else:
            horizon = _GENERATOR_HORIZON
            probes[f"the generator of scenario {number}"] = _probe_generator(job)
        for family in job.fitted_families:
            name = f"the family {family.name} (up to time {horizon:g})"
            if not family.is_built_in and name not in probes:
                probes[name] = _probe_family(family, horizon * _PROBED_TIMES)
    return probes


def _probe_true_curves(scenario: Scenario, number: int, times: np.ndarray) -> Probes:
    """Take Λ, and its variance too if the trials are tested against the curve itself."""
    probes: Probes = {}
    curves = {f"{role} curve": curve for role, curve in scenario.curves.items()}
    for role, curve in scenario.curves.items():
        if len(curve.causes) > 1:
            curves[f"{role} curve's competing event"] = curve.causes[1]
    for role, curve in curves.items():
        reference = reference_of(curve)
        covariates = scenario.data and scenario.data.cycle_covariates(reference, len(times))
        values, gradients = reference.cumulative(times, covariates)
        if scenario.n_control is None:
            variances = np.sum(gradients @ reference.covariance * gradients, axis=1)
            values = np.concatenate([values, variances])
        name = f"the {role} of scenario {number} ({curve.family.name})"
        probes[name] = _as_finite_list(values)
    return probes


def _probe_generator(job: Job) -> list[float]:
    """Take the total time and the events of each cohort in the first runs."""
    totals = []
    for cohorts in to_numpy(job.draws()(np.arange(_GENERATOR_RUNS, dtype=np.uint64))):
        totals += [cohorts.time.sum(axis=1), cohorts.event.sum(axis=1)]
    return _as_finite_list(totals)


def _probe_family(family: Family, times: np.ndarray) -> list[float]:
    """Take Λ at arbitrary working parameters between −1 and 1."""
    size = sum(parameter.size for parameter in family.declaration.parameters)
    parameters = np.sin(np.arange(1.0, 1 + _PARAMETER_SETS * size) ** 2).reshape(-1, size)
    all_times = np.concatenate([times, _FURTHER_TIMES])
    return _as_finite_list(evaluate_on_grid(family.declaration, parameters, all_times))


def probe_statistics(jobs: Sequence[Job], runs: int) -> Probes:
    """Probe the user's own tests, weights and estimands, on the first runs of each job."""
    worker = Worker(
        jobs, runs, choose_placement("cpu", is_long=is_long_study(jobs, runs)), keep=True
    )
    probes: Probes = {}
    for index, job in enumerate(jobs):
        if not (job.estimands or any(map(calls_user_code, job.tests))):
            continue
        _, tally = worker.run(Chunk(job=index, first=0, last=_STATISTIC_RUNS))
        where = f"in scenario {index + 1}"
        if job.estimands and (performance := tally.performance):
            assert performance.kept is not None
            estimates = performance.kept[:, :, 0].T
            for label, values in zip(performance.labels, estimates, strict=True):
                if not label.endswith("hazard ratio"):
                    probes[f"the estimand {label} {where}"] = _as_finite_list(values)
        assert tally.rejections.kept is not None
        for (label, test), z in zip(job.procedures, tally.rejections.kept[:, :, 0].T, strict=True):
            if calls_user_code(test):
                probes[f"the procedure {label} {where}"] = _as_finite_list(z)
    return probes
