"""Simulated studies: from a scenario to a table of rejection rates.

`scenario` and `recruitment` describe what is true, and `job` adds what is fitted and tested.
`drawing` or a user's `generator` makes a batch of cohorts, and `runner` analyses it into a `tally`
of `rejections`, `failures` and the `performance` of `estimands`. The `engine` shares the runs among
threads (`local`) or a `cluster`, keeps them in a `checkpoint`, and returns the `result`.
"""

from . import local, progress
from .drawing import Arm, ArmShape, ScenarioDraws, draw_entry_times, splitmix
from .engine import run_jobs, simulate
from .grids import grid, list_files_in_study, read_study, run_study
from .job import Job, make_job, parse_procedures
from .performance import MEASURES
from .recruitment import (
    Censoring,
    PatientMix,
    StepFunction,
    check_covariate_rank,
    check_steps,
    longest_follow_up,
    recruitment_curve,
)
from .rejections import find_level
from .result import Simulation
from .runner import Runner
from .scenario import MAX_PATIENTS, Scenario, Setting, derive_setting, diagnose_extrapolation
