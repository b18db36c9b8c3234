"""Random numbers by address: what a particle draws follows from the seed and its index alone."""

import hashlib
import itertools
import math
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import special

from omc_mpi.numerics.arrays import Array

GOLDEN = np.uint64(0x9E3779B97F4A7C15)


@dataclass(frozen=True)
class Stream:
    """A counter-based generator. Streams with different names are independent."""

    seed: int
    name: str

    def uniform(self, index: Array, dim: int, draw: Array | int = 0) -> Array:
        """For each index, its `draw`-th vector of `dim` numbers strictly inside (0, 1)."""
        digest = hashlib.blake2b(f"{self.seed}/{self.name}".encode(), digest_size=8).digest()
        key = mix(np.frombuffer(digest, "<u8") + index.astype(np.uint64) * GOLDEN)
        key = mix(key + np.atleast_1d(draw).astype(np.uint64) * GOLDEN)
        bits = mix(key[:, None] + np.arange(1, dim + 1, dtype=np.uint64) * GOLDEN)
        return ((bits >> np.uint64(12)) + 0.5) * 2.0**-52

    def normal(self, index: Array, dim: int, draw: Array | int = 0) -> Array:
        return special.ndtri(self.uniform(index, dim, draw))

    def spread(self, index: Array, dim: int, draw: Array) -> Array:
        """Like `uniform`, but an index's successive draws keep apart (a shifted Kronecker sequence)."""
        points = (self.uniform(index, dim) + draw[:, None] * _irrationals(dim)) % 1.0
        return np.clip(points, 2.0**-53, 1 - 2.0**-53)


def mix(bits: Array) -> Array:
    """SplitMix64's finaliser."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@cache
def _irrationals(dim: int) -> Array:
    """The golden ratio, which spreads best, then square roots of the primes that it does not contain."""
    primes = (n for n in itertools.count(2) if n != 5 and all(n % k for k in range(2, math.isqrt(n) + 1)))
    return np.array([(math.sqrt(5) - 1) / 2, *map(math.sqrt, itertools.islice(primes, dim - 1))]) % 1.0
