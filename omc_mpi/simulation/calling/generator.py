"""The `Generator` of a simulator that has no `u_dim`: one number of the particle's sets it, at every call."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.random.bit_generator import ISpawnableSeedSequence

from omc_mpi.numerics.arrays import Array


class ParticleSeeds(ISpawnableSeedSequence):
    """What `rng.spawn` draws on. A real `SeedSequence` is slow to make, so that waits until one is asked for."""

    key = 0
    sequence: np.random.SeedSequence | None = None

    def generate_state(self, n_words: int, dtype: Any = np.uint32) -> Array:
        return self._made().generate_state(n_words, dtype)

    def spawn(self, n_children: int) -> list[Any]:
        return self._made().spawn(n_children)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._made(), name)

    def _made(self) -> np.random.SeedSequence:
        if self.sequence is None:
            self.sequence = np.random.SeedSequence(self.key)
        return self.sequence


def with_generator(call: Callable[..., Any], kind: type = np.random.Generator) -> Callable[[Array, Array], Any]:
    """Turn a function of (θ, rng) into one of (θ, u)."""
    seeds: Any = ParticleSeeds()
    bits = np.random.Philox(seeds)
    generator = kind(bits)
    key = [0, 0]
    # Setting a state, and one of lists at that, is several times faster than making a new Generator.
    state: Any = {**bits.state, "state": {"counter": [0] * 4, "key": key}, "buffer": [0] * 4}

    def rewound(theta: Array, u: Array) -> Any:
        key[0] = seeds.key = int(u.item(0) * 2**53)
        seeds.sequence = None
        bits.state = state
        return call(theta, generator)

    return rewound
