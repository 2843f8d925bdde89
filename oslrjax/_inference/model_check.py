"""Whether the controls contradict the model, for one trial's patients over their follow-up.

V2 covers the variance of the expected events and not their bias. The default test is therefore
refused where the controls show a bias that is both beyond chance and large enough to matter.
"""

from typing import NamedTuple

import numpy as np

from .._catalogue import format_family_name
from .._data import Cohort
from .._fitting import relative_bias
from .._models import Reference
from .._protocol import case_mix
from .._runtime import Array, namespace, special_functions
from .._util import Note, p_equals
from .outcome import Outcome
from .weighted import weights_at

# In standard errors of the bias itself. A right model passes this 2.1% of the time.
_BEYOND_CHANCE = 2.3
# In standard errors of the test. So much bias takes a level of 2.5% to 3.9%.
_MATTERS = 0.2


class ModelCheck(NamedTuple):
    """For each component of a test: the share by which the model's E is too low."""

    bias: Array
    standard_error: Array
    contradicted: Array


def check_model(outcome: Outcome) -> ModelCheck | None:
    """None if the test asks for no check, or the reference has nothing to check. It is pure."""
    spec, (reference, trial, _) = outcome.spec, outcome.comparison
    table = reference.scope.life_table
    if not spec.method.checks_model or table is None or table.departure is None:
        return None
    xp = namespace(outcome.counts.expected)
    bias, standard_error = relative_bias(reference, trial, _time_weights(outcome, reference, trial))
    # With k coefficients and D events, the estimate of the bias is itself off by about k / √D
    # standard errors.
    standard_error *= xp.sqrt(1 + reference.model.coefficients**2 / table.expected.sum())
    null = spec.under_null(outcome.counts, outcome.log_ratio())
    variance = (null.by_exposure + null.reference).diagonal() / null.expected**2
    of_test = xp.sqrt(variance + outcome.effect.variance)
    contradicted = xp.abs(bias) > xp.maximum(_BEYOND_CHANCE * standard_error, _MATTERS * of_test)
    return ModelCheck(bias=bias, standard_error=standard_error, contradicted=contradicted)


def _time_weights(outcome: Outcome, reference: Reference, trial: Cohort) -> Array:
    """Each of the test's weights in the middle of each interval, for an average patient."""
    assert reference.scope.life_table is not None
    edges = reference.scope.life_table.edges
    middles, mix = (edges[1:] + edges[:-1]) / 2, case_mix(trial)
    if not outcome.spec.weights:
        return np.ones((1, len(middles)))
    covariates = None if mix is None else namespace(mix).tile(mix, (len(middles), 1))
    return weights_at(outcome.spec.weights, middles, reference.cumulative(middles, covariates)[0])


def misfit(outcome: Outcome) -> tuple[Note, str] | None:
    """For one real trial: the doubt and its remedy, if the controls contradict the model."""
    check = check_model(outcome)
    if check is None or not check.contradicted.any():
        return None
    reference = outcome.comparison.reference
    worst = np.argmax(np.where(check.contradicted, np.abs(check.bias), 0.0))
    bias = float(check.bias[worst])
    pvalue = float(2 * special_functions(bias).ndtr(-abs(bias) / check.standard_error[worst]))
    adjusted = bool(reference.origin.designs)
    model = f"{format_family_name(reference.name)} {'model with these covariates' if adjusted else 'curve'}"
    doubt = Note(
        "model_misfit",
        f"The controls contradict the {model}: for patients like the trial's, over their "
        f"follow-up, they had about {abs(bias):.0%} {'more' if bias > 0 else 'fewer'} events than "
        f"it expects ({p_equals(pvalue)}). The test would take that for "
        f"{'harm' if bias > 0 else 'a benefit'}.",
        bias=bias,
        pvalue=pvalue,
    )
    other_model = "a more flexible family, such as spline_hazard_3"
    if adjusted:
        other_model += ", to controls whose follow-up is cut where the trial's ends"
    if outcome.spec.weights:
        return doubt, f"Fit {other_model}."
    refit = "With the controls' rows, use" if reference.origin.rows is None else "Use"
    return doubt, f"{refit} method='cox', which needs no family, or fit {other_model}."
