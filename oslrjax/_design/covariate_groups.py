"""The distribution of a table of covariates, in a form that holds no patient's row.

Patients are ranked by their risk and put in a few groups, which is known as microaggregation. A
saved design keeps the mean of each group, and one covariance within all of them.
"""

from dataclasses import dataclass

import numpy as np

from .._models import ParametricReference
from .._simulation import PatientMix
from .._storage import StoredCovariateGroups, StoredCovariateRows

_MOST_GROUPS, _SMALLEST_GROUP = 12, 10


@dataclass(frozen=True, eq=False, repr=False)
class _GroupedPatients(PatientMix):
    """Artificial patients who have the means and the covariance of the stored `groups`."""

    groups: StoredCovariateGroups


def group_patients(
    patients: PatientMix, curve: ParametricReference, time: float
) -> StoredCovariateGroups:
    """The stored form of `patients`, whose risk is the curve's cumulative hazard at `time`."""
    if isinstance(patients, _GroupedPatients):
        return patients.groups
    (risk,), _ = curve.cumulative_on_grid(np.array([time]), patients.covariates_for(curve))
    order = np.argsort(risk, kind="stable")
    columns, shares = patients.columns[order], patients.shares[order]

    # Under unequal weights, a group of ten could be one heavy patient and little else, so Kish's
    # effective size counts. A row that repeats hides its patients already.
    effective_size: float = patients.count
    if len(shares) == patients.count:
        effective_size = min(effective_size, 1 / (shares @ shares) + 1e-6)
    n_groups = int(np.clip(effective_size // _SMALLEST_GROUP, 1, _MOST_GROUPS))
    # Each row's part in each of the equal slices of the ranked patients.
    reached, edges = np.append(0.0, np.cumsum(shares)), np.linspace(0, 1, n_groups + 1)
    parts = np.diff(np.clip(reached, edges[:-1, None], edges[1:, None]), axis=1)
    means = parts @ columns * n_groups

    covariance = np.zeros((columns.shape[1], columns.shape[1]))
    # With fewer patients, their rows could be solved for from the covariance.
    if patients.count >= _SMALLEST_GROUP:
        for part, mean in zip(parts, means, strict=True):
            covariance += (columns - mean).T * part @ (columns - mean)
    return StoredCovariateGroups(count=patients.count, means=means, covariance=covariance)


def restore_patients(
    stored: StoredCovariateGroups | StoredCovariateRows, curve: ParametricReference
) -> PatientMix:
    if "columns" in stored:
        return PatientMix(curve.formulas, stored["columns"], stored["shares"], stored["count"])
    # Two points on each principal axis have the stored covariance.
    variances, axes = np.linalg.eigh(stored["covariance"])
    steps = (axes * np.sqrt(len(variances) * variances.clip(min=0))).T
    columns = (stored["means"][:, None] + np.vstack([steps, -steps])).reshape(-1, len(variances))
    shares = np.full(len(columns), 1 / len(columns))
    return _GroupedPatients(curve.formulas, columns, shares, stored["count"], groups=stored)
