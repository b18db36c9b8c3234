"""From an examination to verdicts, the method to use, and what a run will cost."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

from omc_mpi.checkup.examination import Examination
from omc_mpi.checkup.ranking import Ranking
from omc_mpi.numerics.arrays import Array
from omc_mpi.results import findings
from omc_mpi.results.findings import Finding
from omc_mpi.results.status import Status
from omc_mpi.simulation.checks.resolution import SMALL_COUNT

FAR_TAIL = 1e-4
REACH = 1.5  # The data are within reach at this many noise radii.
LEAST_DRAWS, USUAL_GAPS = 8, 0.95  # The second is a quantile of the distances between neighbouring draws.
SOMETIMES, MOSTLY = 0.1, 0.5  # Shares of the trials.
TRIALS_PER_PARTICLE = {"omc": 1.0, "exact": 8.0}
"""What a particle costs, in trial optimisations. benchmarks/simulation/simulators.py compares these with real runs."""
PINNED_PER_PARTICLE = 3
FEW_HIDDEN_DRAWS = 4  # So few are sampled along with θ, at about the same cost.
TO_SETTLE, TO_SETTLE_PER_PARAMETER = 20_000, 10_000  # Simulations of `synthetic`, for any number of particles.
MARGIN = 3.0
BUSY = 0.75  # The share of their time that the advised ranks should spend simulating.
WAITING_TRIALS, WAITING_SIMULATIONS = 3, {"omc": 10, "exact": 300, "synthetic": 40}
WAITING_SECONDS = {"omc": 3.0, "exact": 5.0, "synthetic": 10.0}
"""What more ranks do not shorten: the longest searches of each stage, and rank 0's start and fits.
benchmarks/runtime/projection.py shows the first, stage by stage."""


@dataclass(frozen=True)
class Advice:
    seen: Examination
    ranking: Ranking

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

    @cached_property
    def within_reach(self) -> bool:
        """Trials fail on sound models too: they shrink a parameter of the noise to nothing, or stall on a rough
        simulator. So it is enough that the data are as near to a draw from the prior as those are to each other."""
        if self.reached.any():
            return True
        drawn, observed = self.seen.predictive, self.seen.model.observed
        if len(drawn) < LEAST_DRAWS or self.never_simulated:
            return False
        units = np.subtract(*np.quantile(drawn, [0.75, 0.25], axis=0))
        table = np.vstack([drawn, observed]) / np.where(units > 0, units, 1.0)
        gaps = np.sort(cdist(table, table[:-1]), axis=1)
        return bool(gaps[-1, 0] <= np.quantile(gaps[:-1, 1], USUAL_GAPS))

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

    @property
    def method(self) -> tuple[str, Finding] | None:
        """Its name and the reason. The trials show here what would make `omc`'s pilot fail in a run."""
        omc_fails = self.flat or self.rough or self.seen.shape.rank < self.seen.model.prior.dim
        return next((each for each in self.ranking.methods if not (each[0] == "omc" and omc_fails)), None)

    @property
    def filters(self) -> bool:
        return self.method is not None and self.method[1].kind is findings.IN_STEPS

    @property
    def is_foreseeable(self) -> bool:
        """Among many hidden draws, pinning may cost little or never find the data. Only a run's pilot can tell."""
        reason = self.method[1] if self.method else None
        pins_many = reason and reason.kind is findings.OWN_DRAWS and self.ranking.unpinned > FEW_HIDDEN_DRAWS
        return not (pins_many or self.filters)

    def simulations(self, particles: int) -> float:
        """Of a run, roughly."""
        name, reason = self.method or ("synthetic", None)
        if name == "synthetic":
            return max(TO_SETTLE, TO_SETTLE_PER_PARAMETER * self.seen.model.prior.dim)
        if reason and reason.kind is findings.OWN_DRAWS:
            return PINNED_PER_PARTICLE * particles
        return TRIALS_PER_PARTICLE[name] * self.seen.trial_cost * particles

    def core_hours(self, particles: int) -> float:
        """To ask for: the estimate, with a margin for several modes and slower nodes."""
        return MARGIN * self.simulations(particles) * self.seen.seconds_per_call / 3600

    def ranks(self, particles: int) -> int:
        """The largest power of two that a run would keep busy."""
        name, seconds = (self.method or ("synthetic", None))[0], self.seen.seconds_per_call
        in_turn = WAITING_SIMULATIONS[name] + (name != "synthetic") * WAITING_TRIALS * self.seen.trial_cost
        most = self.simulations(particles) * seconds / (in_turn * seconds + WAITING_SECONDS[name]) * (1 / BUSY - 1)
        return 2 ** int(np.log2(max(most, 1)))
