"""A cohort of patients: the one value that fitting, testing and simulating all take.

It is a JAX pytree with a row for each patient, so choosing rows, padding and `vmap` treat all its
columns alike, and a step needs to know only the columns that it uses.
"""

import dataclasses
import functools
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from .._formula import CovariateDesign, Doubt
from .._runtime import Array, Scalar, namespace
from .._util import Displayed, InputError, Note, Table, check_number
from .units import TimeMetadata
from .weights import WeightEstimation

# The further columns that the package itself gives a meaning.
COMPETING, STRATUM = "competing", "stratum"


class Times(NamedTuple):
    """Times with their logarithms, which are taken once, outside any loop over parameters.

    Attributes:
        value: The times, with a positive time in place of each 0.
        log: The logarithm of `value`.
        positive: False where the time is really 0, or None if it is nowhere.
    """

    value: Array
    log: Array
    positive: Any

    @classmethod
    def of(cls, time: Array) -> "Times":
        xp = namespace(time)
        # Derivatives at t = 0 are NaN even when masked, so another time stands in for it.
        largest = xp.max(time, initial=0.0)
        positive = time != 0
        value = xp.where(positive, time, xp.where(largest > 0, largest, 1.0))
        return cls(value=value, log=xp.log(value), positive=positive)

    @property
    def actual(self) -> Array:
        """The times themselves, with their zeros."""
        return self.masked(self.value)

    def masked(self, values: Array) -> Array:
        """`values`, with 0 wherever the time is 0."""
        if self.positive is None:
            return values
        return namespace(values, self.positive).where(self.positive, values, 0.0)


@dataclass(frozen=True, eq=False)
class CohortMetadata:
    """What is known of a cohort as a whole. Compiled code never sees it."""

    time: TimeMetadata = field(default_factory=TimeMetadata)
    # The formulas that gave `covariates`, by what they act on.
    formulas: Mapping[str, CovariateDesign] = field(default_factory=dict)
    # For each of the further `columns` that holds codes 0, 1, ..., the labels that they stand for.
    labels: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    # The name of any column of strata, and its factor.
    strata: tuple[str, CovariateDesign] | None = None
    # If `oj.balance` made the sampling weights: a sentence on that, and how they were estimated.
    derivation: str | None = None
    estimation: WeightEstimation | None = None
    # What looks like a mistake in the covariates. An analysis refuses each that is not confirmed.
    doubts: tuple["Doubt", ...] = ()
    notes: tuple[Note, ...] = ()


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=[
        "times",
        "event",
        "weight",
        "entry_times",
        "upper_times",
        "background",
        "covariates",
        "sampling",
        "columns",
    ],
    meta_fields=[],
    drop_fields=["metadata"],
)
@dataclass(frozen=True, eq=False, repr=False)
class Cohort(Displayed):
    """The follow-up of n patients, from `read_cohort` or `make_cohort`.

    Your own `Reference` is handed its patients as one of these. Each column is an array with a row
    for each patient. A column that the cohort lacks is None, and costs nothing.

    Attributes:
        time: The time of the event or of censoring.
        event: True for an event exactly at `time`.
        entry: The time of delayed entry. A patient is at risk in (entry, time].
        competing: True where a competing event ended the follow-up. `event` is False there.
        unit: The unit of time, if it is known.
        weight: How much each row counts: its number of patients times any sampling weight.
        background: Each patient's known population hazard.
        covariates: The columns of the model's formulas, shape (n, k).
        sampling: The factor of `weight` that is a sampling weight.
        columns: Any further numbers for each patient by name, such as a study's or a stratum's
            code. They pass through every step.

    >>> oj.make_cohort([2, 5, 9], [1, 0, 1], unit="months").cut_at(6).time
    array([2., 5., 6.])
    """

    times: Times
    event: Array
    weight: Array | None = None
    entry_times: Times | None = None
    upper_times: Times | None = None
    background: Array | None = None
    covariates: Array | None = None
    sampling: Array | None = None
    columns: Mapping[str, Array] = field(default_factory=dict)
    metadata: CohortMetadata = CohortMetadata()

    def __init_subclass__(cls) -> None:
        # What a subclass adds is no column, so JAX sees it as the plain cohort.
        jax.tree_util.register_pytree_node(
            cls, lambda cohort: ([Cohort(**cohort._get_fields())], None), lambda _, parts: parts[0]
        )

    @property
    def time(self) -> Array:
        """The time of the event or of censoring."""
        return self.times.actual

    @property
    def entry(self) -> Array | None:
        """The time of delayed entry. A patient is at risk in (entry, time]."""
        return None if self.entry_times is None else self.entry_times.actual

    @property
    def upper(self) -> Array | None:
        """For an event that is only known to lie in (time, upper]; 0 in other rows."""
        return None if self.upper_times is None else self.upper_times.actual

    @property
    def competing(self) -> Array | None:
        """True where a competing event ended the follow-up, or None if none was recorded."""
        return self.columns.get(COMPETING)

    @property
    def unit(self) -> str | None:
        """The unit of time, if it is known."""
        return self.metadata.time.unit

    def replace(self, **changes: Any) -> Self:
        """Return a copy with other values of some fields. They are not checked."""
        return dataclasses.replace(self, **changes)

    def with_metadata(self, **changes: Any) -> Self:
        """Return a copy with other values in its `metadata`."""
        return self.replace(metadata=dataclasses.replace(self.metadata, **changes))

    def take(self, rows: np.ndarray | slice) -> "Cohort":
        """Return these rows of every column: indices, a slice, or a flag for each row."""
        return jax.tree.map(lambda column: column[rows], self).replace(metadata=self.metadata)

    def cut_at(self, t_max: Scalar | None) -> "Cohort":
        """Return the cohort as if follow-up had ended at `t_max`, with later events censored."""
        if self.upper_times is not None:
            raise InputError("An interval-censored cohort cannot be cut within its intervals.")
        if not (t_max is None or isinstance(t_max, jax.Array) or t_max == np.inf):
            check_number("t_max", t_max)
        return cut_at(self, t_max)

    def _get_fields(self) -> dict[str, Any]:
        """The fields of `Cohort` itself by name, without those of a subclass."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(Cohort)}

    def _table(self) -> Table:
        if not isinstance(self.event, np.ndarray) or self.event.ndim != 1:
            # A batch of cohorts, or one that JAX is tracing, has no single count to show.
            return Table("Cohort", (), [("shape", str(getattr(self.event, "shape", None)))])
        rows: list[tuple[str, object]] = [
            ("patients", len(self.event)),
            ("events", int(self.event.sum())),
        ]
        if self.competing is not None:
            rows.append(("competing events", int(self.competing.sum())))
        rows.append(("longest time", float(self.time.max(initial=0))))
        return Table("Cohort", (), rows)


def cut_at(cohort: Cohort, t_max: Scalar | None) -> Cohort:
    """Return a right-censored cohort as if follow-up had ended at `t_max`."""
    if t_max is None:
        return cohort
    xp = namespace(cohort.times.value, t_max)

    def cut(times: Times) -> Times:
        return Times(
            value=xp.minimum(times.value, t_max),
            log=xp.minimum(times.log, xp.log(t_max)),
            positive=times.positive,
        )

    return _censor_unless(cohort, cohort.time <= t_max).replace(
        times=cut(cohort.times),
        entry_times=None if cohort.entry_times is None else cut(cohort.entry_times),
    )


def start_at(cohort: Cohort, start: Scalar | None) -> Cohort:
    """Return a right-censored cohort as if nobody had been at risk until `start`."""
    # A traced start cannot be tested, so it goes on even if it is 0.
    if start is None or (namespace(start) is np and not start):
        return cohort
    xp = namespace(cohort.times.value, start)
    entry = xp.maximum(start, 0.0 if cohort.entry is None else cohort.entry)
    is_after_start = (cohort.time > start) | (start == 0)
    return _censor_unless(cohort, is_after_start).replace(
        entry_times=Times.of(xp.minimum(entry, cohort.time))
    )


def _censor_unless(cohort: Cohort, is_observed: Array) -> Cohort:
    """Turn the events of either cause into censoring, in the rows that are not observed."""
    columns = dict(cohort.columns)
    if COMPETING in columns:
        columns[COMPETING] = columns[COMPETING] & is_observed
    return cohort.replace(event=cohort.event & is_observed, columns=columns)


def scale_times(cohort: Cohort, factor: float) -> Cohort:
    """Return a right-censored cohort with its times and entries multiplied by `factor`."""
    entry_times = None if cohort.entry is None else Times.of(factor * cohort.entry)
    return cohort.replace(times=Times.of(factor * cohort.time), entry_times=entry_times)


def times_at_risk(cohort: Cohort) -> np.ndarray:
    """The times of the patients who have any weight."""
    return cohort.time if cohort.weight is None else cohort.time[cohort.weight > 0]


def apply_weights(values: Array, cohort: Cohort) -> Array:
    """Multiply values of shape (n, ...) by the rows' weights."""
    return _scale_rows(values, cohort.weight)


def apply_variance_weights(values: Array, cohort: Cohort) -> Array:
    """Weight the terms of a variance, in which a count enters once and a sampling weight twice."""
    return _scale_rows(apply_weights(values, cohort), cohort.sampling)


def _scale_rows(values: Array, factors: Array | None) -> Array:
    if factors is None:
        return values
    trailing_axes = (1,) * (values.ndim - 1)
    return values * factors.reshape(-1, *trailing_axes)
