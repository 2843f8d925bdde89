"""From a procedure and the evidence to a statistic: the one route that every analysis takes."""

from typing import NamedTuple

from .._arrays import Array, namespace, special_functions
from .calibrated import calibrated
from .counts import Counts, count_events, signed_root, standardised
from .evidence import Evidence
from .max_combo import max_combo_pvalues
from .procedure import Procedure
from .risk_sets import restricted_means
from .weighted import weighted_counts


class Tested(NamedTuple):
    statistic: Array
    # For "less", "greater" and "two-sided" along the last axis; None if the statistic is normal.
    pvalues: Array | None = None
    # The estimated log hazard ratio, where it is not log(O / E).
    log_estimate: Array | None = None

    def tails(self) -> Array:
        if self.pvalues is not None:
            return self.pvalues
        xp, z = namespace(self.statistic), self.statistic
        tail = special_functions(z).ndtr(-xp.abs(z))
        less, greater = xp.where(z < 0, tail, 1 - tail), xp.where(z < 0, 1 - tail, tail)
        return xp.stack([less, greater, 2 * tail], axis=-1)


def tally(procedure: Procedure, evidence: Evidence) -> Counts:
    """The counts for a trial that is already cut at t_max. For "rmst" they are areas."""
    if procedure.method == "rmst":
        assert procedure.t_max is not None
        xp = namespace(evidence.trial.time.value)
        observed, expected, own, reference = (
            xp.reshape(value, (1, 1)) for value in restricted_means(evidence, procedure.t_max)
        )
        return Counts(observed[0], expected[0], own, own, reference)
    if procedure.weights:
        return weighted_counts(evidence, procedure.weights)
    return count_events(evidence)


def judge(
    procedure: Procedure, counts: Counts, evidence: Evidence | None, log_ratio: float = 0.0
) -> Tested:
    """Test whether the log of the hazard ratio is `log_ratio`. Negative favours the trial."""
    xp = namespace(counts.expected)
    if procedure.method == "calibrated":
        assert evidence is not None
        statistic, estimate = map(xp.asarray, calibrated(evidence, counts, log_ratio))
        return Tested(statistic, log_estimate=estimate)
    counts = counts if procedure.correct else counts.uncorrected()
    counts = counts.scaled(xp.exp(log_ratio))
    if procedure.method == "signed_root":
        return Tested(signed_root(counts))
    z = standardised(counts, procedure.w)
    if len(z) == 1:
        return Tested(-z[0] if procedure.method == "rmst" else z[0])
    covariance = counts.own_variance(procedure.w) + counts.reference
    precise = evidence is not None and evidence.on_host is not None
    pvalues = max_combo_pvalues(z, covariance, 17 if precise else 10)
    return Tested(z[xp.argmax(xp.abs(z))] + 0 * z.sum(), pvalues)
