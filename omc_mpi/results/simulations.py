"""`SimulationTable`: draws from a prior with their statistics, which any number of runs can learn from."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from omc_mpi.numerics.arrays import Array


@dataclass(frozen=True)
class Origin:
    """What `simulate` knows of a table's making. A later run checks its model against it."""

    model: str
    seed: int
    simulations: int  # With the checks of the model.
    prior_quantiles: Array
    fixed: dict[str, Any]
    raw_gaps: list[int]  # The readings that were blanked before each summary.
    unit: Array  # The uniform point behind each θ.
    # A few more simulations, which a run repeats to see that its simulator is the same.
    probe_theta: Array
    probe_u: Array
    probe_statistics: Array


@dataclass(frozen=True, eq=False, repr=False)
class SimulationTable:
    """What `simulate` returns. `sample` and `calibrate` take it, or its file, as `simulations`."""

    names: tuple[str, ...]
    """Of the parameters."""
    theta: Array
    """One row for each draw from the prior."""
    statistic_names: tuple[str, ...]
    """Statistics without names are called `observed[0]`, `observed[1]`, ..."""
    statistics: Array
    """One row for each draw; NaN where the simulator failed."""
    complete: bool = True
    """False if the time limit or a signal came first."""
    origin: Origin | None = None
    """What a run checks its model against. Its fields may change."""

    @property
    def failures(self) -> int:
        """How many of the simulations failed."""
        return int(np.isnan(self.statistics).any(axis=1).sum())

    def __len__(self) -> int:
        return len(self.theta)

    def __repr__(self) -> str:
        return (
            f"A {'' if self.complete else 'partial '}table of {len(self):,} simulations, of which {self.failures:,} "
            f"failed. Parameters: {len(self.names)}. Statistics: {len(self.statistic_names)}."
        )
