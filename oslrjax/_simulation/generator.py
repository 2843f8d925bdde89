"""Cohorts from the user's own JAX function of a random key, in place of a scenario."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from .._data import Cohort, Times
from .._inference import Custom
from .._runtime import Array, compile_kernel, in_float64, to_numpy
from .._util import InputError, Note
from .scenario import MAX_PATIENTS

# From a key to ((control_time, control_event), (trial_time, trial_event)).
GeneratorFunction: TypeAlias = Callable[[jax.Array], Sequence[Sequence[jax.Array]]]


@dataclass(frozen=True, kw_only=True)
class CohortGenerator:
    """A user's generator, with the sizes of its cohorts. It stands where a job has a scenario."""

    function: Custom
    n_control: int
    n_trial: int

    def describe(self) -> dict[str, object]:
        """The generator as one row of a table."""
        return {
            "generator": self.function.__name__,
            "n_control": self.n_control,
            "n_trial": self.n_trial,
        }


@in_float64
def check_generator(function: GeneratorFunction) -> CohortGenerator:
    """Trace the function, to find its sizes and to refuse one that returns anything else."""
    generator = Custom(function)  # type: ignore[arg-type]
    try:
        cohorts = jax.eval_shape(generator, jax.random.key(0))
        # Unpacking fails unless there are two cohorts, each with two vectors of one length.
        (n_control,), (n_trial,) = (
            time.shape for time, event in cohorts if time.shape == event.shape
        )
    except (TypeError, ValueError, IndexError, AttributeError) as error:
        raise InputError(
            f"{generator.__name__} cannot generate cohorts: {str(error).splitlines()[0]}. It takes "
            "a JAX key, and returns ((control_time, control_event), (trial_time, trial_event)). "
            "Each cohort's two columns have one fixed length, and jnp.where stands in for if."
        ) from error
    if not all(0 < size <= MAX_PATIENTS for size in (n_control, n_trial)):
        raise InputError(
            f"Each cohort of {generator.__name__} needs 1 to {MAX_PATIENTS:,} patients."
        )
    return CohortGenerator(function=generator, n_control=n_control, n_trial=n_trial)


@compile_kernel(static=1)
def _generate_batch(function: Custom, seed: Array, indices: Array) -> tuple[list[Cohort], Array]:
    """Return the controls and the trial of each run, and whether all of its rows are valid."""

    def generate(index: Array) -> tuple[list[Cohort], Array]:
        # `fold_in` takes 32 bits, so any higher ones of the index go into the seed's top byte.
        base_key = jax.random.key(seed ^ (index >> 32 << 56), impl="threefry2x32")
        cohorts, all_valid = [], jnp.array(True)
        for time, event in function(jax.random.fold_in(base_key, index.astype(np.uint32))):
            is_valid = jnp.where(event == 1, time > 0, (event == 0) & (time >= 0))
            is_valid &= jnp.isfinite(time)
            all_valid &= is_valid.all()
            # The pilot, and the runs that only fill a batch, may be invalid without harm.
            time = jnp.where(is_valid, jnp.asarray(time, float), 0.0)
            cohorts.append(Cohort(times=Times.of(time), event=is_valid & (event == 1)))
        return cohorts, all_valid

    return jax.vmap(generate)(indices)


class GeneratorDraws:
    """For a generator, what `ScenarioDraws` is for a scenario. There is no true curve."""

    truth = None
    notes: frozenset[Note] = frozenset()
    # The user's times may be whole months.
    may_tie = True

    def __init__(self, generator: CohortGenerator, seed: int) -> None:
        self.generator = generator
        self.key = np.uint64(seed % 2**64)

    def __call__(self, indices: np.ndarray, checked: int = 0) -> tuple[Cohort, Cohort]:
        """Draw the controls and trials of these runs. The first `checked` must be valid."""
        function = self.generator.function
        (controls, trials), is_valid = _generate_batch(function, self.key, indices)
        is_valid = np.asarray(is_valid)[:checked]
        if not is_valid.all():
            raise InputError(
                f"In run {indices[is_valid.argmin()]}, {function.__name__} gave a time that is "
                "negative, infinite or NaN, an event at time 0, or an event that is neither 0 nor "
                "1. Censor the cured at the end of follow-up."
            )
        return controls, trials

    def draw_entry_times(self, indices: np.ndarray) -> tuple[None, None]:
        """A generator gives no times of recruitment."""
        return None, None

    def draw_pilot(self, size: int) -> Cohort:
        """Join the controls of the first runs into one cohort of this size."""
        runs = math.ceil(size / self.generator.n_control)
        controls, _ = self(np.arange(runs, dtype=np.uint64))
        return jax.tree.map(lambda column: column.ravel()[:size], to_numpy(controls))

    def draw_validation_sample(self, runs: int) -> Cohort:
        """Draw the controls of the first runs."""
        return self(np.arange(runs, dtype=np.uint64))[0]
