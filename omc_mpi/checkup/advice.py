"""From an examination to verdicts, the method to use, and what a run will cost."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from omc_mpi.checkup.examination import Examination
from omc_mpi.errors import InputError
from omc_mpi.methods import method_class
from omc_mpi.numerics.arrays import Array
from omc_mpi.results.status import Status
from omc_mpi.settings import Settings
from omc_mpi.simulation.resolution import SMALL_COUNT

FAR_TAIL = 1e-4
REACH = 1.5  # The data are within reach at this many noise radii.
SOMETIMES, MOSTLY = 0.1, 0.5  # Shares of the trials.
TRIALS_PER_PARTICLE = {"omc": 1.0, "robust": 2.0, "exact": 8.0}
"""What a particle costs, in trial optimisations. benchmarks/simulation/simulators.py compares these with real runs."""
SMC_PER_PARTICLE = 100
MARGIN = 3.0


@dataclass(frozen=True)
class Advice:
    seen: Examination

    @property
    def counts(self) -> bool:
        """Whether some statistic is a small whole number that varies."""
        drawn, observed = self.seen.predictive, self.seen.model.observed
        whole = (drawn % 1 == 0).all(axis=0) & (drawn != drawn[:1]).any(axis=0)
        return bool((whole & (np.abs(observed) < SMALL_COUNT)).any())

    @property
    def flat(self) -> bool:
        near = max(self.seen.noise.radius, self.seen.trials.distance.min())
        return bool(np.mean(self.seen.trials.flat <= near) > SOMETIMES)

    @property
    def rough(self) -> bool:
        return self.seen.shape.rough > MOSTLY

    @cached_property
    def reached(self) -> Array:
        """Which trials matched the data, or came as near as the noise lets them."""
        trials = self.seen.trials
        return (trials.ending == int(Status.ACCEPTED)) | (trials.distance <= REACH * self.seen.noise.radius)

    @property
    def in_far_tail(self) -> list[int]:
        """The parameters that every trial which reached the data pushed to where the prior has almost no mass."""
        prior, theta = self.seen.model.prior, self.seen.trials.position[self.reached]
        low, high = prior.quantiles(np.array([FAR_TAIL, 1 - FAR_TAIL]))
        return np.flatnonzero(((theta < low) | (theta > high)).all(axis=0)).tolist() if len(theta) else []

    @property
    def never_simulated(self) -> list[int]:
        """The statistics whose observed value lies beyond all draws from the prior."""
        drawn, observed = self.seen.predictive, self.seen.model.observed
        return np.flatnonzero((drawn < observed).all(axis=0) | (drawn > observed).all(axis=0)).tolist()

    @cached_property
    def method(self) -> tuple[str, str]:
        """Its name, and the reason."""
        model, shape = self.seen.model, self.seen.shape
        parameters, statistics = model.prior.dim, len(model.observed)
        if model.prior.discrete.any():
            return "smc", "the statistics have no slope in a discrete parameter"
        if self.counts:
            return "robust", "counts move in steps, so their Jacobians are zero"
        if self.flat and not (shape.loose and shape.rank):
            return "robust", "the simulator is flat near the data, where omc would put no weight"
        if self.rough:
            return "smc", "slopes are no guide on so rough a simulator"
        if shape.rank == parameters == statistics:
            return "omc", "the simulator is smooth, with one statistic for each parameter"
        if shape.rank < parameters:
            trouble = "the statistics do not pin down every parameter"
        else:
            trouble = "there are more statistics than parameters"
        if shape.smooth_noise and self._applies("exact"):
            return "exact", f"{trouble}, and the noise is smooth in u"
        if shape.rank < parameters:
            return "robust", f"{trouble}, which omc needs"
        return "omc", f"the simulator is smooth; but as {trouble}, the posterior holds only to within ε"

    @property
    def cost_per_particle(self) -> float:
        """In simulations, roughly."""
        name = self.method[0]
        if name == "smc":
            return SMC_PER_PARTICLE * self.seen.model.prior.dim
        return TRIALS_PER_PARTICLE[name] * self.seen.trial_cost

    def core_hours(self, particles: int) -> float:
        """To ask for: the estimate, with a margin for several modes and slower nodes."""
        return MARGIN * particles * self.cost_per_particle * self.seen.seconds_per_call / 3600

    def _applies(self, method: str) -> bool:
        try:
            method_class(method).check(self.seen.model, Settings(method=method))
        except InputError:
            return False
        return True
