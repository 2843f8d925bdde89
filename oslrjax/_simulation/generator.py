"""Cohorts from the user's own JAX function of a random key, in place of a scenario."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._data import Cohort, Times
from .._inference import Custom
from .._runtime import Array, compile_kernel, in_float64, to_numpy
from .._util import InputError, Note
from .scenario import MAX_PATIENTS

_FORM = (
    "It takes a JAX key, and returns ((control_time, control_event), (trial_time, trial_event))."
)


@dataclass(frozen=True)
class Generated:
    function: Custom
    n_control: int
    n_trial: int

    def _columns(self) -> dict[str, Any]:
        sizes = {"n_control": self.n_control, "n_trial": self.n_trial}
        return {"generator": self.function.__name__, **sizes}


@in_float64
def generated(function: Callable[..., Any]) -> Generated:
    own = Custom(function)
    try:
        cohorts = jax.eval_shape(own, jax.random.key(0))
        shapes = [(time.shape, event.shape) for time, event in cohorts]
        (n_control,), (n_trial,) = (time for time, event in shapes if time == event)
    except (TypeError, ValueError, IndexError, AttributeError) as error:
        raise InputError(
            f"{own.__name__} cannot generate cohorts: {str(error).splitlines()[0]}. {_FORM} "
            "Each cohort's two columns have one fixed length, and jnp.where stands in for if."
        ) from error
    if not all(0 < n <= MAX_PATIENTS for n in (n_control, n_trial)):
        raise InputError(f"Each cohort of {own.__name__} needs 1 to {MAX_PATIENTS:,} patients.")
    return Generated(own, n_control, n_trial)


@compile_kernel(static=1)
def _generate(function: Custom, seed: Array, indices: Array) -> tuple[list[Cohort], Array]:
    def draw(index: Array) -> tuple[list[Cohort], Array]:
        # `fold_in` takes 32 bits, so any higher ones of the run's number go into the seed.
        key = jax.random.key(seed ^ (index >> 32 << 56), impl="threefry2x32")
        cohorts, valid = [], jnp.array(True)
        for time, event in function(jax.random.fold_in(key, index.astype(np.uint32))):
            possible = jnp.where(event == 1, time > 0, (event == 0) & (time >= 0))
            valid &= jnp.all(possible := possible & jnp.isfinite(time))
            # A pilot, and what fills a batch, may hold runs that are no part of the study.
            time = jnp.where(possible, jnp.asarray(time, float), 0.0)
            cohorts.append(Cohort(Times.of(time), possible & (event == 1)))
        return cohorts, valid

    return jax.vmap(draw)(indices)


class GeneratedDraws:
    """What `drawing.Draws` is for a scenario. There is no true curve."""

    truth, notes, may_tie = None, frozenset[Note](), True

    def __init__(self, source: Generated, seed: int) -> None:
        self.source, self.key = source, np.uint64(seed % 2**64)

    def entries(self, indices: np.ndarray) -> tuple[None, None]:
        return None, None

    def __call__(self, indices: np.ndarray, checked: int = 0) -> tuple[Cohort, Cohort]:
        """The first `checked` runs must be valid."""
        (controls, trials), valid = _generate(self.source.function, self.key, indices)
        if not (valid := np.asarray(valid)[:checked]).all():
            raise InputError(
                f"In run {indices[valid.argmin()]}, {self.source.function.__name__} gave a time "
                "that is negative, infinite or NaN, an event at time 0, or an event that is "
                "neither 0 nor 1. Censor the cured at the end of follow-up."
            )
        return controls, trials

    def pilot(self, size: int) -> Cohort:
        """The controls of the first runs, as one large cohort."""
        runs = np.arange(-(-size // self.source.n_control), dtype=np.uint64)
        return jax.tree.map(lambda column: column.ravel()[:size], to_numpy(self(runs)[0]))
