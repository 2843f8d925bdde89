"""From a declared cumulative hazard to everything that follows from it."""

from .calculus import FEW_NODES, unit_quadrature
from .competing import (
    CompetingCause,
    covariates_of_competing,
    find_competing_cause,
    incidence_by_time,
    mean_incidence,
)
from .covariates import (
    Basis,
    CovariateFormulas,
    Reported,
    coefficient_names,
    column_names,
    design_matrix,
    in_basis,
    list_effects,
)
from .curve import Curve, competing_risks, join_causes, reference_of, with_unit
from .declaration import Declaration, Guarantees, Part
from .departure import estimate_relative_bias
from .estimand import Estimand, Estimated, evaluate_estimand
from .families import Family, FromData, check_family, family, pack_starts
from .guard import (
    choose_directions,
    evaluate_on_grid,
    evaluate_pointwise,
    expand_logliks,
    fallback_note,
    wrong_derivatives_error,
)
from .known import CurveReference, format_family_name
from .layout import ColumnNames, Layout
from .model import (
    ACCELERATED_TIME,
    BY_STRATUM,
    OFFSET,
    PROPORTIONAL_HAZARDS,
    ROUNDING_BELOW_ZERO,
    Model,
    has_many_coefficients,
    loglik_derivatives,
    loglik_if_smooth,
    row_terms,
    with_gradient,
    with_hessian,
)
from .parameters import (
    POSITIVE,
    REAL,
    UNIT,
    Between,
    Domain,
    Parameter,
    Positive,
    Real,
    Unit,
    natural_slopes,
    pack,
    read_signature,
    unpack,
)
from .parametric import ParametricReference, register_kind
from .predictions import normal_quantile
from .sampler import Sampler, check_drawable, event_times, make_sampler, patient_times
from .soundness import (
    SOME_PATIENTS,
    cumulative_is_right,
    diagnose_integration,
    find_curve_defect,
    guard_reference,
    has_passed,
    record_pass,
)
from .traced_curve import (
    PatientCurve,
    TracedCurve,
    describe_non_number,
    explain_tracing_errors,
    find_time_span,
    is_tracing,
    read_covariates,
)
from .validity import NEAR_ZERO
