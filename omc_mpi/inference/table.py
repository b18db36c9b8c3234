"""A table of simulations as a method learns from it, once it has been matched to the model."""

import hashlib
from dataclasses import dataclass, replace

import numpy as np

from omc_mpi.numerics.arrays import Array
from omc_mpi.results.findings import Finding
from omc_mpi.simulation.checks.preflight import Preflight


@dataclass(frozen=True)
class Table:
    """Its rows are draws from the prior, in no order."""

    theta: Array
    z: Array  # θ in the coordinates of a fit.
    statistics: Array  # In the model's order; a row of NaN where the simulator failed.
    stretched: bool  # Whether z does without the prior's own map, which could not be inverted.
    digest: str  # Of the numbers, so that a run notices other ones but not another path.
    probes: Preflight | None = None  # Simulations that the model's simulator must be able to repeat.
    remarks: tuple[Finding, ...] = ()

    def __len__(self) -> int:
        return len(self.z)

    def without(self, row: int) -> "Table":
        theta, z, statistics = (np.delete(each, row, axis=0) for each in (self.theta, self.z, self.statistics))
        return replace(self, theta=theta, z=z, statistics=statistics)


def digest_of(theta: Array, statistics: Array) -> str:
    hashed = hashlib.blake2b(digest_size=8)
    for values in (theta, statistics):
        hashed.update(np.ascontiguousarray(values).data)
    return hashed.hexdigest()
