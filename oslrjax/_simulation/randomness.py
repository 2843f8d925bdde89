"""Random numbers that depend on a key and a replicate's index alone.

SplitMix64 (Steele, Lea and Flood, 2014) is a counter passed through a mixing function, so any draw
can be made without the others, in a few instructions that vectorise.
"""

import hashlib
import json
from typing import Any

import numpy as np

from .._runtime import Array, namespace

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def splitmix(seed: Array | np.uint64, position: Array | np.uint64) -> Array:
    """Output number `position`, counted from 0, of the generator with this seed."""
    z: Any = seed + (position + np.uint64(1)) * _GOLDEN
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


def uniforms(seed: Array, stream: int, count: int) -> Array:
    """`count` numbers strictly between 0 and 1 from one of a seed's streams."""
    positions = namespace(seed).arange(count, dtype=np.uint64) + np.uint64(stream << 32)
    mantissa = splitmix(seed, positions) >> np.uint64(12)
    return (mantissa | np.uint64(1023 << 52)).view(np.float64) - (1 - 2.0**-53)


def key_for(*description: Any) -> np.uint64:
    digest = hashlib.sha256(json.dumps(description).encode()).digest()
    return np.uint64(int.from_bytes(digest[:8], "little"))
