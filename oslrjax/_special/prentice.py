"""Survival in Prentice's generalised gamma and F, at w = (log t − mu) / sigma as in flexsurv."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from . import jet
from .fraction import beta_tail, gamma_tail
from .jet import Jet
from .lifting import floats, lift, with_slopes
from .tails import both_tails, choose
from .uniform import uniform_tail


def gengamma_log_survival(w: ArrayLike, Q: ArrayLike) -> Array:
    """The log survival of the generalised gamma, which is log-normal at Q = 0."""
    return _gengamma(*floats(w, Q))[0]


def genf_log_survival(w: ArrayLike, Q: ArrayLike, P: ArrayLike) -> Array:
    """The log survival of the generalised F, which is the generalised gamma at P = 0."""
    return _genf(*floats(w, Q, P))[0]


def _gengamma_kernel(w: Jet, Q: Jet) -> list[Jet]:
    log_size = jet.log(jet.where(Q.value < 0, -Q, Q))
    fraction = gamma_tail(1 / (Q * Q), Q * w - 2 * log_size)
    tail = choose(*uniform_tail(w, Q, None), fraction.rescaled(log_size).mirrored(Q.value < 0))
    return both_tails(tail, w.value, jnp.isfinite(Q.value))[1::2]


def _genf_kernel(w: Jet, Q: Jet, P: Jet) -> list[Jet]:
    # Changing the signs of both Q and w swaps the tails and the two beta shapes.
    negative = Q.value < 0
    delta = jet.sqrt(Q * Q + 2 * P)
    total = delta + jet.where(negative, -Q, Q)
    a, q = 2 / (delta * total), delta * P / total
    log_z = jet.where(negative, -delta, delta) * w + jet.log(a)
    fraction = beta_tail(a, q, log_z, log_z + jet.log(q))
    tail = choose(*uniform_tail(w, Q, P), fraction.rescaled(jet.log(delta)).mirrored(negative))
    return both_tails(tail, w.value, jnp.isfinite(delta.value) & (P.value >= 0))[1::2]


_gengamma = with_slopes(lift(_gengamma_kernel, 2), argument=0, signs=[-1])
_genf = with_slopes(lift(_genf_kernel, 3), argument=0, signs=[-1])
