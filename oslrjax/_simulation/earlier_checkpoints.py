"""A study that was begun in a checkpoint of version 1 or 2 goes on as it began.

Three definitions have changed since. Runs that were counted by the old ones cannot be counted
again, and one rate must not mix both.
"""

import dataclasses
import functools
from typing import Any

from .._inference import (
    Comparison,
    Counts,
    RestrictedMean,
    Spec,
    Statistic,
    UserMethod,
    standardise,
)
from .._models import Estimand
from .estimands import Asked
from .job import Job


class WaldRestrictedMean(RestrictedMean):
    """The difference in means over its standard error."""

    def statistic(
        self, spec: Spec, counts: Counts, comparison: Comparison, log_ratio: Any
    ) -> Statistic:
        counts, reference = self._against(spec, comparison, log_ratio)
        precision = reference.slope**2 / (counts.by_events + counts.reference)[0, 0]
        return Statistic(-standardise(counts, spec.w)[0], precision=precision)


def as_in_version_2(job: Job) -> Job:
    """With Wald's restricted mean, ψ² as a user's variance, and symmetric intervals."""

    def as_before(procedure: Any) -> Any:
        method = procedure.method if isinstance(procedure, Spec) else None
        if isinstance(method, RestrictedMean):
            return procedure.replace(method=WaldRestrictedMean())
        if isinstance(method, UserMethod):
            contribution = dataclasses.replace(method.contribution, variance_is_square=True)
            return procedure.replace(method=UserMethod(contribution))
        return procedure

    def symmetric(asked: Asked) -> Asked:
        # Only an estimand that is known to be text has a scale.
        function = functools.partial(asked.estimand.function)
        return asked._replace(estimand=Estimand(function, asked.estimand.name))

    procedures = tuple((label, as_before(procedure)) for label, procedure in job.procedures)
    estimands = job.estimands and tuple(map(symmetric, job.estimands))
    return dataclasses.replace(job, procedures=procedures, estimands=estimands)
