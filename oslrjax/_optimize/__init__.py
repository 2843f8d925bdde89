"""Multistart Newton maximisation of a log-likelihood, and the diagnosis of what it finds.

The package knows no survival analysis. Read it in this order:

- `objective.py`: what a log-likelihood must provide to be searched.
- `multistart.py`: the search, which chooses the starts to try and the solution to keep.
- `newton.py`: one iteration of Newton's method in a trust region.
- `drivers.py`: the loops that repeat that iteration, from the host or in compiled code.
- `diagnosis.py`: whether a solution is a regular maximum, a boundary or a ridge, and its
  covariance.
- `limits.py`: how a run ends when arithmetic gives out on the way to a limit.

`control_flow.py` and `matrices.py` serve the others.
"""

from .control_flow import (
    apply_where,
    compute_if_any,
    on_host,
    take_per_row,
    tree_index,
    tree_where,
    while_any,
)
from .diagnosis import (
    WIDE_VARIANCE,
    check_stationarity,
    is_at_bound,
    is_well_conditioned,
    parameter_units,
)
from .drivers import (
    advance_packed,
    bordered_hessian,
    cumulative_count,
    gather,
    lbfgs,
    maximise,
    maximise_from_host,
    maximise_queue,
    sort_by_task,
    true_positions,
    unpack_solutions,
)
from .limits import is_degenerate, is_noisy, measure_sharpness
from .matrices import LARGE_MATRIX, symmetric_inverse
from .multistart import (
    EXTRA_STARTS,
    Optimum,
    PiecewiseStarts,
    Starts,
    classify_solutions,
    find_maximum,
)
from .newton import Derivatives, NewtonState, Stopping, fix_parameters
from .objective import MAX_EVALUATIONS, Objective, Solution, Status, no_solution
