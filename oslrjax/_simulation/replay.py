"""One run's cohorts as tables, from which a single analysis gives that run's result again.

Nothing is stored for this: a run's random numbers depend only on its index, so it is drawn anew.
"""

import dataclasses
from typing import TYPE_CHECKING

import jax
import numpy as np

from .._data import Cohort
from .._models import column_names
from .._runtime import in_float64
from .drawing import bootstrap_seed
from .job import Job

if TYPE_CHECKING:
    import pandas as pd


@in_float64
def tabulate_run(job: Job, run: int) -> "tuple[pd.DataFrame | None, pd.DataFrame]":
    """Return any controls of a run, and its trial."""
    draws, index = dataclasses.replace(job, padded=False).draws(), np.array([run], np.uint64)
    drawn = draws(index), draws.draw_entry_times(index)
    (controls, trial), (controls_recruited, trial_recruited) = jax.tree.map(
        lambda column: np.asarray(column)[0], drawn
    )
    trial_table = _tabulate_cohort(job, trial, trial_recruited)
    trial_table.attrs["seed"] = bootstrap_seed(draws.key, run)
    if controls is None:
        return None, trial_table
    control_table = _tabulate_cohort(job, controls, controls_recruited)
    if job.n_studies:
        control_table["study"] = np.arange(len(control_table)) % job.n_studies
    return control_table, trial_table


def _tabulate_cohort(job: Job, cohort: Cohort, recruited: np.ndarray | None) -> "pd.DataFrame":
    import pandas as pd

    columns = {"time": cohort.time, "event": cohort.event, **cohort.columns}
    if recruited is not None:
        columns["recruited"] = recruited
    if cohort.covariates is not None:
        for name, values in zip(column_names(job.formulas), cohort.covariates.T, strict=True):
            # A covariate may have the name of one of the columns above.
            is_taken = name in columns and not np.array_equal(columns[name], values)
            columns[f"covariate {name}" if is_taken else name] = values
    return pd.DataFrame(columns)
