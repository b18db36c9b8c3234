"""u-vectors by particle index.

A Sobol point is the XOR of the generator rows that its index's Gray code selects. Rank 0 reads those rows off
the library once; any rank can then address any point without importing the library or skipping ahead.
"""

import importlib
import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from omc_mpi.errors import InputError
from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.streams import Stream

BITS = 30
LEAST_POINTS = 1024  # Pilots use the first u-vectors, even in a run with fewer particles.
MAX_DIMENSIONS = {"sobol": 21201, "sobol-seq": 40}


class Points(Protocol):
    def at(self, index: Array) -> Array:
        """The points with these indices, strictly inside the unit cube."""


@dataclass(frozen=True)
class RandomPoints:
    stream: Stream
    dim: int

    def at(self, index: Array) -> Array:
        return self.stream.uniform(index, self.dim)


@dataclass(frozen=True)
class ListedPoints:
    points: Array

    def at(self, index: Array) -> Array:
        return self.points[index]


@dataclass(frozen=True)
class SobolPoints:
    generators: Array
    origin: Array
    shift: Array | int = 0
    skip: int = 0

    @cached_property
    def _tables(self) -> list[Array]:
        """For each byte of the Gray code, the XOR that each of its values selects."""
        tables = []
        for first in range(0, len(self.generators), 8):
            table = self.origin[None] * np.uint32(first == 0)
            for row in self.generators[first : first + 8]:
                table = np.concatenate([table, table ^ row])
            tables.append(table)
        return tables

    def at(self, index: Array) -> Array:
        position = index + self.skip
        if position.max(initial=0) >> len(self.generators):
            raise IndexError("These Sobol points were built for fewer particles.")
        gray = position ^ (position >> 1)
        bits = self._tables[0].take(gray & 255, axis=0)
        for byte, table in enumerate(self._tables[1:], start=1):
            bits ^= table.take((gray >> 8 * byte) & 255, axis=0)
        return (((bits + self.shift) & (2**BITS - 1)) + 0.5) * 2.0**-BITS


def make_points(sequence: str, dim: int | None, seed: int, count: int) -> Points:
    """The first `count` points, at least. Without a `dim`, each is one number that seeds a `Generator`."""
    if sequence == "random" or dim is None:
        return RandomPoints(Stream(seed, "u"), dim or 1)
    if dim > MAX_DIMENSIONS[sequence]:
        cure = "sobol" if dim <= MAX_DIMENSIONS["sobol"] else "random"
        raise InputError(
            f"--sequence {sequence} has at most {MAX_DIMENSIONS[sequence]} dimensions, "
            f"but this model needs {dim}. Use --sequence {cure}."
        )
    return scipy_sobol(dim, seed, count) if sequence == "sobol" else _sobol_seq(dim, seed)


def scipy_sobol(dim: int, seed: int, count: int) -> SobolPoints:
    from scipy.stats import qmc

    engine = qmc.Sobol(dim, bits=BITS, rng=seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # It asks for a power of two of points.
        first, second, third = engine.random(3)
        pairs = [(first, second), (second, third)]
        for bit in range(2, max(count, 256).bit_length()):
            # Points 2^bit - 1 and 2^bit differ by exactly one generator.
            engine.fast_forward(2**bit - 1 - engine.num_generated)
            pairs.append(tuple(engine.random(2)))
    integers = (np.array(pairs) * 2**BITS).astype(np.uint32)
    return SobolPoints(generators=integers[:, 0] ^ integers[:, 1], origin=integers[0, 0])


def _sobol_seq(dim: int, seed: int) -> SobolPoints:
    package = importlib.import_module("sobol_seq.sobol_seq")
    # It skips ahead one point at a time, in Python, so read the generators that its first call sets up.
    package.i4_sobol(dim, 0)
    generators = (package.v[:dim].T * package.recipd * 2**BITS).astype(np.uint32)
    shift = (Stream(seed, "shift").uniform(np.zeros(1), dim)[0] * 2**BITS).astype(np.uint32)
    return SobolPoints(generators, origin=np.zeros(dim, np.uint32), shift=shift, skip=1)
