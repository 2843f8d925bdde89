"""Simulated studies: scenarios, the compiled engine, and grids with checkpoints."""

from . import forecast, local
from .censoring import Censoring, Steps, as_steps, horizon_of, recruitment_of
from .drawing import Arm, Draws, Shape, entry_times
from .grid import grid
from .job import Job, Runner, labelled_procedures, make_job
from .levels import place_of
from .patients import Patients, require_full_rank_of
from .performance import MEASURES
from .randomness import splitmix
from .result import Simulation
from .scenario import MAX_PATIENTS, Scenario, Setting, extrapolation, setting_of
from .simulate import run_jobs, simulate
from .study_file import files_named_in, read_study, run_study

__all__ = [
    "MAX_PATIENTS",
    "MEASURES",
    "Arm",
    "Censoring",
    "Draws",
    "Job",
    "Patients",
    "Runner",
    "Scenario",
    "Setting",
    "Shape",
    "Simulation",
    "Steps",
    "as_steps",
    "entry_times",
    "extrapolation",
    "files_named_in",
    "forecast",
    "grid",
    "horizon_of",
    "labelled_procedures",
    "local",
    "make_job",
    "place_of",
    "read_study",
    "recruitment_of",
    "require_full_rank_of",
    "run_jobs",
    "run_study",
    "setting_of",
    "simulate",
    "splitmix",
]
