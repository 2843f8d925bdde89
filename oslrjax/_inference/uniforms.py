"""NumPy's random numbers made on an accelerator, so that a seed gives the same resamples there.

NumPy's PCG64 is a linear recurrence on 128 bits, so each place in its stream can be jumped to.
"""

import jax
import jax.numpy as jnp
import numpy as np

from .._runtime import Array, compile_kernel

_MULTIPLIER = 0x2360ED051FC65DA44385DF649FCCF645
_HALF = 2**32 - 1


def uniforms(generator: np.random.Generator, shape: tuple[int, int]) -> Array:
    """What `generator.random(shape)` gives, on JAX's default device."""
    own, count = generator.bit_generator, shape[0] * shape[1]
    assert isinstance(own, np.random.PCG64)
    start = own.state["state"]
    own.advance(count)
    jumps = [(_MULTIPLIER, start["inc"])]
    while len(jumps) < count.bit_length():
        factor, term = jumps[-1]
        jumps.append((factor**2 % 2**128, (factor + 1) * term % 2**128))
    words = np.array([[divmod(x, 2**64) for x in jump] for jump in jumps], np.uint64)
    return _stream(shape, np.array(divmod(start["state"], 2**64), np.uint64), words)


@compile_kernel(static=1)
def _stream(shape: tuple[int, int], start: Array, jumps: Array) -> Array:
    def jumped(state: tuple[Array, ...], jump: Array) -> tuple[tuple[Array, ...], None]:
        (high, low, steps), (factor, term) = state, jump
        new_low = low * factor[1] + term[1]
        carried = _high_word(low, factor[1]) + (new_low < term[1])
        new_high = high * factor[1] + low * factor[0] + term[0] + carried
        odd = steps & 1 == 1
        return (jnp.where(odd, new_high, high), jnp.where(odd, new_low, low), steps >> 1), None

    steps = 1 + jnp.arange(shape[0] * shape[1], dtype=np.uint64).reshape(shape)
    first = (jnp.full(shape, start[0]), jnp.full(shape, start[1]), steps)
    high, low, _ = jax.lax.scan(jumped, first, jumps)[0]
    folded, turn = high ^ low, high >> 58
    return ((folded >> turn | folded << (64 - turn & 63)) >> 11) * 2.0**-53


def _high_word(a: Array, b: Array) -> Array:
    """The upper 64 bits of a · b."""
    middle = (a >> 32) * (b & _HALF) + ((a & _HALF) * (b & _HALF) >> 32)
    crossed = (a & _HALF) * (b >> 32) + (middle & _HALF)
    return (a >> 32) * (b >> 32) + (middle >> 32) + (crossed >> 32)
