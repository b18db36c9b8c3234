"""How a run goes on when this release would not repeat the stages that an earlier one has saved."""

from dataclasses import dataclass

import numpy as np

from omc_mpi.inference.stages import Driver, Setup
from omc_mpi.inference.transforms import ScopedDriver
from omc_mpi.methods import method_class
from omc_mpi.methods.auto.method import hand_to
from omc_mpi.methods.exact.pinning.target import PinnedTarget
from omc_mpi.methods.exact.sampler import AdaptiveSampler
from omc_mpi.methods.exact.solving.target import SolvedTarget
from omc_mpi.numerics.arrays import Array

UPGRADED = "upgraded."  # The prefix of a final round that was carried over.


@dataclass(frozen=True)
class FinalRound:
    """The rest of `exact`'s, from a new proposal. Each weight stands on its own, so the two parts make one sample."""

    target: PinnedTarget | SolvedTarget
    points: Array  # The weighted draws so far, to fit the proposal to.
    log_weights: Array
    cost: float
    efficiency: float

    def run(self, setup: Setup, driver: Driver) -> None:
        rng = np.random.default_rng([setup.settings.seed, 0, 1])  # No pilot has used it.
        scoped = ScopedDriver(driver, prefix=UPGRADED)
        sampler: AdaptiveSampler = AdaptiveSampler(setup, scoped, self.target, label="", rng=rng, cost=self.cost)
        sampler.fit_to(self.points, self.log_weights)
        sampler.draw_final(self.efficiency)
        sampler.report_doubts()


@dataclass(frozen=True)
class Sequel:
    """It stands in for the `conduct` of the run's method."""

    chosen: str  # The method that `auto` had turned to, if the run is one of `auto`.
    final: FinalRound | None = None

    def conduct(self, setup: Setup, driver: Driver) -> None:
        own_driver = driver
        if self.chosen:
            setup, own_driver = hand_to(self.chosen, setup, driver)
        if self.final:
            self.final.run(setup, driver)
        else:
            method_class(self.chosen)(setup).conduct(own_driver)
