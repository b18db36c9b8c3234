"""The `Generator` of a simulator that has no `u_dim`: one number of the particle's sets it, at every call."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.random.bit_generator import ISpawnableSeedSequence

from omc_mpi.numerics.arrays import Array

_set_state = vars(np.random.Philox)["state"].__set__  # NumPy's own, which a subclass that watches the state cannot see.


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


class ParticleStream:
    """One bit generator, which is rewound to the start of a particle's stream for each simulation."""

    def __init__(self, kind: type[np.random.Philox] = np.random.Philox) -> None:
        self._seeds: Any = ParticleSeeds()
        self.bits: Any = kind(self._seeds)
        self._key = [0, 0]
        # Setting a state, and one of lists at that, is several times faster than making a new Generator.
        self._state = {**self.bits.state, "state": {"counter": [0] * 4, "key": self._key}, "buffer": [0] * 4}

    def rewind(self, u: Array) -> None:
        self.rewind_to(int(u.item(0) * 2**53))

    def rewind_to(self, key: int) -> None:
        self._key[0] = self._seeds.key = key
        self._seeds.sequence = None
        _set_state(self.bits, self._state)


def with_generator(call: Callable[..., Any]) -> Callable[[Array, Array], Any]:
    """Turn a function of (θ, rng) into one of (θ, u)."""
    stream = ParticleStream()
    generator = np.random.Generator(stream.bits)

    def rewound(theta: Array, u: Array) -> Any:
        stream.rewind(u)
        return call(theta, generator)

    return rewound
