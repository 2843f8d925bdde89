"""Recognising a study by what it describes and by the values that its functions give.

Values, unlike a hash of source or of a jaxpr, survive a reformatted file and a new JAX.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._inference import Custom, Spec, batch_size, is_users, weight_name
from .._models import Family, evaluate_on_grid, reference_of
from .._runtime import in_float64, to_numpy
from .drawing import scenario_key
from .job import Job, Runner, estimates_variation
from .randomness import key_for
from .scenario import Scenario, setting_of

Probes = dict[str, list[float]]
# As version 1 of the checkpoint format names them.
_OPTIONS = ("w", "correct", "t_max", "variance", "resamples", "reselect", "reference")


def description(job: Job) -> dict[str, Any]:
    """Everything about a job that can be written down, as JSON values."""

    def options(chosen: Any) -> Any:
        if not isinstance(chosen, Spec):
            return "custom"
        own = {name: getattr(chosen, name) for name in _OPTIONS}
        # Options that are newer than the checkpoint format are written only where they are used.
        for name, value in _newer_options(job, chosen).items():
            own[name] = [f"{number:.8g}" for number in np.ravel(value)]
        return own | {
            "method": getattr(chosen.method, "__name__", chosen.method.name),
            "weights": list(map(weight_name, chosen.weights)),
        }

    def family(own: Family) -> dict[str, Any]:
        fixed = {name: value.tolist() for name, value in own.fixed.items()}
        return {"name": own.name, "parameters": list(own.parameters), "fixed": fixed}

    own = job.scenario
    key = (
        scenario_key(own, job.seed)
        if isinstance(own, Scenario)
        else key_for(job.seed, own.n_control, own.n_trial)
    )
    asked = [[label, true and _listed(true)] for label, _, true in job.estimands or ()]
    return ({} if job.estimands is None else {"estimands": asked}) | {
        "seed and scenario": f"{key:016x}",
        "families": list(map(family, job.families)),
        "procedures": [[label, options(chosen)] for label, chosen in job.procedures],
    }


def _newer_options(job: Job, spec: Spec) -> dict[str, Any]:
    found = {} if spec.null_ratio == 1 else {"null_ratio": spec.null_ratio}
    if spec.between_study_sd is not None:
        found["study_effect"] = spec.between_study_sd**2, 0.0, np.inf
    elif estimates_variation(spec) and isinstance(own := job.scenario, Scenario):
        if own.n_studies:
            found["n_studies"] = own.n_studies
        elif own.n_control is None:
            effect = setting_of(dataclasses.replace(own, between_study_sd=None)).effect
            found |= {"study_effect": (*effect[:2], effect.df or np.inf)} if effect else {}
    return found


def _listed(values: Any) -> list[float]:
    return np.clip(np.nan_to_num(np.ravel(values), nan=-1.0), -1e100, 1e100).tolist()


@in_float64
def curve_probes(jobs: Sequence[Job]) -> Probes:
    probes: Probes = {}
    for number, job in enumerate(jobs, 1):
        scenario = job.scenario
        horizon = setting_of(scenario).horizon if isinstance(scenario, Scenario) else 1000.0
        times, curves = horizon * np.linspace(0, 1, 25)[1:] ** 2, {}
        if isinstance(scenario, Scenario):
            curves = {"control": scenario.control, "trial": scenario.trial}
        else:
            drawn = to_numpy(job.draws()(np.arange(16, dtype=np.uint64)))
            totals = [x.sum(axis=1) for rows in drawn for x in (rows.time, rows.event)]
            probes[f"the generator of scenario {number}"] = _listed(totals)
        for role, curve in curves.items():
            if curve is not None:
                own, patients = reference_of(curve), getattr(scenario, "data", None)
                some = patients and patients.seen_by(own)[np.arange(24) % len(patients.shares)]
                value, gradient = own.cumulative(times, some)
                variance = np.sum(gradient @ own.covariance * gradient, axis=1)
                key = f"the {role} curve of scenario {number} ({curve.family.name})"
                probes[key] = _listed([value, variance] if scenario.n_control is None else value)
        for family in job.families:
            key = f"the family {family.name} (up to time {horizon:g})"
            if not family.is_built_in and key not in probes:
                size = sum(parameter.size for parameter in family.declaration.parameters)
                vectors = np.sin(np.arange(1.0, 1 + 6 * size) ** 2).reshape(6, size)
                grid = np.concatenate([times, np.geomspace(0.01, 100, 8)])
                probes[key] = _listed(evaluate_on_grid(family.declaration, vectors, grid))
    return probes


def statistic_probes(jobs: Sequence[Job]) -> Probes:
    """A user's own functions, on the first replicates of each scenario."""
    probes: Probes = {}
    for number, job in enumerate(jobs, 1):
        custom = [
            (index, label)
            for index, (label, chosen) in enumerate(job.procedures)
            if is_users(chosen) or Custom in map(type, getattr(chosen, "weights", ()))
        ]
        if custom or job.estimands:
            runner = Runner(job, batch_size(job.patients, job.cost), False)
            first = runner.run(0, 8, True, checked=False)
            kept = first.kept
            assert kept is not None
            if job.estimands and (own := first.performance) and own.kept is not None:
                for label, values in zip(own.labels, own.kept[:, :, 0].T, strict=True):
                    if not label.endswith("hazard ratio"):
                        probes[f"the estimand {label} in scenario {number}"] = _listed(values)
            for index, label in custom:
                probes[f"the procedure {label} in scenario {number}"] = _listed(kept[:, index, 0])
    return probes


def first_difference(expected: Probes, found: Probes) -> str | None:
    for key in dict.fromkeys([*expected, *found]):
        old, new = expected.get(key, []), found.get(key, [])
        slack = 1e-5 if key.startswith("the procedure") else 1e-12
        share = 1e-5 if key.startswith("the estimand") else 1e-8
        if len(old) != len(new) or not np.allclose(new, old, rtol=share, atol=slack):
            return key
    return None
