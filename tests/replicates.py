"""The small scenario that simulation tests share, so that it is compiled once."""

import dataclasses

import jax
import numpy as np

import oslrjax as oj
from oslrjax._inference.options import build_spec
from oslrjax._simulation.job import make_job
from oslrjax._simulation.runner import Runner

CURVE = oj.families.weibull.at(shape=1.0, scale=1 / np.log(2))
SCENARIO = oj.Scenario(control=CURVE, n_control=50, n_trial=25, accrual=2, follow_up=3)


def scenario(**changes):
    return dataclasses.replace(SCENARIO, **changes)


def drawn(study, runs, seed=0):
    """The (time, event) arrays of the controls and the trials in a scenario's first runs."""
    procedures = (("true", build_spec(reference="true")),)
    with jax.enable_x64(True):
        cohorts = Runner(make_job(study, None, procedures, seed), runs, False).draw(0, runs)
    return [rows and (np.asarray(rows.times.value), np.asarray(rows.event)) for rows in cohorts]
