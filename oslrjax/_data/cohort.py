"""A cohort of patients: the one value that fitting, testing and simulating all take.

It is a JAX pytree with a row for each patient, so choosing rows, padding and `vmap` treat all its
columns alike, and a step needs to know only the columns that it uses.
"""

import dataclasses
import functools
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import jax
import numpy as np

from .._runtime import Array, namespace
from .._util import Note
from .units import TimeMetadata
from .weights import Estimation

if TYPE_CHECKING:
    from .._formula import Design, Doubt

# The further columns that the package itself gives a meaning.
COMPETING, STRATUM = "competing", "stratum"


class Times(NamedTuple):
    """Times with their logarithms, which are taken once, outside any loop over parameters."""

    value: Array
    log: Array
    # False where the time is really 0, and None if it is nowhere.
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
    formulas: Mapping[str, "Design"] = field(default_factory=dict)
    # The name of any column of strata, and its factor.
    strata: tuple[str, "Design"] | None = None
    # For each of the further `columns` that holds codes 0, 1, ..., the labels that they stand for.
    labels: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    # If `oj.balance` made the sampling weights: a sentence on that, and how they were estimated.
    derivation: str | None = None
    estimation: Estimation | None = None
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
@dataclass(frozen=True, eq=False)
class Cohort:
    """The follow-up of n patients. A column that the cohort lacks is None, and costs nothing.

    Attributes:
        event: True for an event exactly at `time`, shape (n,).
        weight: How much each row counts: its number of patients times any sampling weight.
        background: Each patient's known population hazard.
        covariates: The columns of the model's formulas, shape (n, k).
        sampling: The factor of `weight` that is a sampling weight.
        columns: Any further numbers for each patient by name, such as a study's or a stratum's
            code. They pass through every step.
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
        """True where follow-up ended with an event that competes with `event`, if any can."""
        return self.columns.get(COMPETING)

    def replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)

    def with_metadata(self, **changes: Any) -> Self:
        return self.replace(metadata=dataclasses.replace(self.metadata, **changes))

    def take(self, rows: np.ndarray | slice) -> Self:
        """These rows of every column."""
        return jax.tree.map(lambda column: column[rows], self).replace(metadata=self.metadata)


def weighted(values: Array, cohort: Cohort) -> Array:
    """A value or a vector for each row, times the rows' weights."""
    return _times_each_row(values, cohort.weight)


def for_variance(values: Array, cohort: Cohort) -> Array:
    """`weighted` for the terms of a variance, in which a sampling weight is squared."""
    return _times_each_row(weighted(values, cohort), cohort.sampling)


def _times_each_row(values: Array, factors: Array | None) -> Array:
    return values if factors is None else values * factors.reshape(-1, *[1] * (values.ndim - 1))
