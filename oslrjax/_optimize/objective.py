"""What the search needs of a log-likelihood, and what it returns.

One `Objective` stands for n problems with the same p parameters, such as one family's likelihoods
for n simulated cohorts. Its arrays begin with an axis for the problems, and n is 1 for a single
fit. They are all NumPy's or all traced: see `control_flow.py`.

The parameters θ are unconstrained. Each is either a log or a logit, for which a step of 1 is a
natural size, or a real number in an unknown unit.
"""

import enum
from typing import NamedTuple, Protocol

import numpy as np

from .._runtime import Array, Scalar, namespace

MAX_EVALUATIONS = 700


class Solution(NamedTuple):
    """Where a run of Newton's method stopped, whether or not that is a maximum.

    Attributes:
        theta: The point, shape (..., p).
        loglik: The log-likelihood there, or −∞ if the start had none.
        score: Its gradient, shape (..., p).
        information: Minus its Hessian, shape (..., p, p).
        converged: Whether the Newton decrement fell below the tolerance, away from any bound.
        evaluations: How many it took. An extrapolated step counts as the steps that it stands for.
        total_variance: The trace of the inverse information, in the units of `squared_scales`.
            It is infinite unless the information is positive definite.
        error: How far `loglik` may be off, if the objective is only an approximation.
    """

    theta: Array
    loglik: Array
    score: Array
    information: Array
    converged: Array
    evaluations: Array
    total_variance: Scalar = np.inf
    error: Scalar = 0.0


def no_solution(start: Array) -> Solution:
    """A placeholder for each start of shape (..., p), with a log-likelihood of −∞."""
    zeros = namespace(start).zeros_like(start)
    zero = zeros[..., 0]
    return Solution(
        theta=start,
        loglik=zero - np.inf,
        score=zeros,
        information=zeros[..., None] + zeros[..., None, :],
        converged=zero > 0,
        evaluations=zero.astype(np.int32),
        total_variance=zero + np.inf,
        error=zero + np.inf,
    )


class Status(enum.IntEnum):
    """What kind of point a search found, from the best kind to the worst."""

    # A maximum at which every parameter matters.
    REGULAR = 0
    # The same, but some parameters are fixed where the log-likelihood is not smooth.
    NON_SMOOTH = 1
    # A parameter ran to its limit, or does not matter.
    BOUNDARY = 2
    # Several parameters matter only in combination.
    RIDGE = 3
    # A maximum that `Objective.check_validity` objects to, mildly or outright.
    FLAWED = 4
    INVALID = 5
    NO_MAXIMUM = 6
    # No start had a finite log-likelihood.
    NO_LIKELIHOOD = 7


class Objective(Protocol):
    """The log-likelihoods of n problems. Four methods make one that can be searched.

    Each method takes a mask, `wanted`, and need not compute anything where that is false. None
    raises an error for a bad point, since one problem must not stop the others. On the host, an
    objective of several problems also gives a subset of them as `objective[mask]`.
    """

    @property
    def is_real(self) -> np.ndarray:
        """Which parameters are real numbers in an unknown unit, shape (p,)."""

    @property
    def sample_size(self) -> Array:
        """How many observations inform each problem, shape (n,). Tolerances scale with it."""

    def maximise(
        self,
        starts: Array,
        wanted: Array,
        fixed: Array | None = None,
        max_evaluations: int = MAX_EVALUATIONS,
        tolerance: float = 0.0,
    ) -> Solution:
        """Run Newton's method from k starts for each problem, by one of `drivers.py`.

        Args:
            starts: Shape (n, k, p).
            wanted: Shape (n, k). The other solutions have a log-likelihood of −∞.
            fixed: The parameters that stay at their start, shape (n, k, p).
            max_evaluations: The most for one start.
            tolerance: For the Newton decrement, which is twice the rise that remains. With 0, the
                objective uses its own.
        """

    def logliks(self, points: Array, wanted: Array) -> Array:
        """The log-likelihoods at points of shape (n, ..., k, p); −∞ if not wanted or not finite.

        The k points are compared with each other. One that is far below the highest of them needs
        only a few digits.
        """

    def score_products(self, points: Array, wanted: Array) -> Array:
        """At points of shape (n, k, p), the sum of each observation's score times its transpose."""

    def check_validity(self, theta: Array, wanted: Array) -> tuple[Array, Array]:
        """Whether each point of shape (n, p) is flawed, and whether it is invalid.

        The search returns a flawed maximum only if it finds no valid one, and an invalid one only
        to explain its failure.
        """
