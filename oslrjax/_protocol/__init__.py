"""What every reference is, and what is compared with one.

`Reference` is the public protocol. A test turns a trial into a `Contrast`, and the reference gives
that contrast's `Uncertainty`: its own sampling variance, and any further variance components.
"""

from .between_studies import StudyCounts, find_study_counts
from .contrast import Contrast, Expectation, case_mix
from .estimated_weights import EstimatedWeights, WeightsForOneTrial, find_weight_estimation
from .life_table import (
    Departure,
    LifeTable,
    choose_edges,
    events_by_interval,
    find_supported_period,
    person_time,
)
from .reference import (
    FAMILY_CAPABILITIES,
    NO_CAPABILITY,
    Capability,
    Reference,
    Weighting,
    assumption,
    capability_in_words,
    describe_assumptions,
    sum_expected_events,
)
from .scope import Milestone, Scope, round_for_message
from .variance import (
    NO_EFFECT,
    UNPUBLISHED,
    AssumedVariation,
    StudyEffect,
    Uncertainty,
    VarianceComponent,
)
