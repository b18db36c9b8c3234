"""What the steps of a fit have in common."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from omc_mpi.inference.stages import Computation, R, Setup

FOLDS = 4  # The fewest whose spread says much. Each costs a whole fit.


@dataclass(frozen=True)
class Step(Computation[R]):
    """A stage of a fit whose tasks need nothing of the model."""

    seed: int

    def compute(self, setup: Setup, task: int, shared: Any) -> R:
        return self.work(task, shared, np.random.default_rng([self.seed, task]))

    @abstractmethod
    def work(self, task: int, shared: Any, rng: np.random.Generator) -> R: ...
