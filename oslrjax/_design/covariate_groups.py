"""The distribution of a table of covariates, in a form that holds no patient's row.

Patients are ranked by their risk and put in a few groups, which is known as
microaggregation. What is kept is the mean of each group, and one covariance within all of them.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._models import ParametricReference
from .._simulation import PatientMix

_MOST_GROUPS, _SMALLEST_GROUP = 12, 10


@dataclass(frozen=True, eq=False, repr=False)
class GroupedPatients(PatientMix):
    """Artificial patients who have the means and the covariance of the stored `groups`."""

    groups: dict[str, Any]


def group_patients(patients: PatientMix, curve: ParametricReference, time: float) -> dict[str, Any]:
    """The stored form of `patients`, whose risk is the curve's cumulative hazard at `time`."""
    if isinstance(patients, GroupedPatients):
        return patients.groups
    risk = curve.cumulative_on_grid(np.array([time]), patients.covariates_for(curve))[0][0]
    order = np.argsort(risk, kind="stable")
    columns, shares = patients.columns[order], patients.shares[order]
    # Under unequal weights, a group of ten could be one heavy patient and little else.
    effective = min(patients.count, _effective_count(shares, patients.count))
    count = int(np.clip(effective // _SMALLEST_GROUP, 1, _MOST_GROUPS))
    # Each row's part in each of `count` equal slices of the ranked patients.
    reached, edges = np.append(0.0, np.cumsum(shares)), np.linspace(0, 1, count + 1)
    parts = np.diff(np.clip(reached, edges[:-1, None], edges[1:, None]), axis=1)
    means = parts @ columns * count
    covariance = np.zeros((columns.shape[1], columns.shape[1]))
    # With so few patients, their rows could be solved for from the covariance.
    if patients.count >= _SMALLEST_GROUP:
        for part, mean in zip(parts, means, strict=True):
            covariance += (columns - mean).T * part @ (columns - mean)
    return {"count": patients.count, "means": means.tolist(), "covariance": covariance.tolist()}


def _effective_count(shares: np.ndarray, count: int) -> float:
    """Kish's effective size, if no row repeats. One that does hides its patients already."""
    return 1 / (shares @ shares) + 1e-6 if len(shares) == count else count


def restore_patients(stored: dict[str, Any], curve: ParametricReference) -> PatientMix:
    designs = curve.formulas
    if "columns" in stored:
        # Versions 1 to 3 hold the table itself.
        columns, shares = np.array(stored["columns"]), np.array(stored["shares"])
        return PatientMix(designs, columns, shares, stored["count"])
    means, covariance = np.array(stored["means"]), np.array(stored["covariance"])
    # Two points on each principal axis have this covariance.
    variances, axes = np.linalg.eigh(covariance)
    steps = (axes * np.sqrt(len(variances) * variances.clip(min=0))).T
    columns = (means[:, None] + np.vstack([steps, -steps])).reshape(-1, len(variances))
    shares = np.full(len(columns), 1 / len(columns))
    return GroupedPatients(designs, columns, shares, stored["count"], stored)
