"""The first checks of a model, as far as they got before a stop."""

from dataclasses import dataclass

from omc_mpi.numerics.arrays import Array
from omc_mpi.simulation.evaluation.journal import Journal

BEGUN_CHECKS = "checks"


@dataclass(frozen=True)
class BegunChecks:
    source: str
    first_statistics: Array
    """Simulated again at a restart. Together with the source, they show whether the model is the same."""
    journal: Journal
    """Of the calls after those."""
    simulations: int
    drawn: bool
    raw_sizes: list[int]
    """What a `NoiseWatch` saw in them."""
    stopped: bool
