"""The survey when the likelihood can be computed: a solution is a peak of the posterior, with its curvature."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from omc_mpi.inference.mixture import Mixture
from omc_mpi.inference.stages import Driver, Setup, Stage
from omc_mpi.inference.survey import Survey
from omc_mpi.inference.verdicts import Judged, Verdict
from omc_mpi.methods.exact.pinning.climbing import MOST_CLIMBING_STEPS, Climb, ClimbStarts, iteration_cost
from omc_mpi.methods.exact.pinning.peaks import Peaks
from omc_mpi.methods.exact.pinning.target import MOST_LATENT, PinnedTarget
from omc_mpi.methods.exact.target import Proposed
from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.streams import Stream
from omc_mpi.numerics.weights import effective_size, normalise
from omc_mpi.results import findings

FIRST_CLIMBS = 8
LEAST_CLIMBS = 2  # In a batch.
TYPICAL_CLIMBING_STEPS = 8
FIRST_BATCH_SHARE = 1 / 3  # Of the allowance.
MOST_SEARCHED = 30  # Scores. Each iteration costs half their square.
FAINT_PEAK = 12.0  # One with a log mass this far below the best is no mode.
MOST_PEAKS = 24
CLIMBS_PER_MODE = 5
CONFIRMING_CLIMBS = 3  # That must end on the best mode.
NOISE_REPEATS = 128
LEAST_NOISE_ESS = 3


class PeakSurvey(Survey[Peaks]):
    most_batches = 10

    def __init__(
        self, setup: Setup, driver: Driver, target: PinnedTarget, *, label: str, allowance: float, cost: float
    ) -> None:
        """`cost` is the simulations of one likelihood."""
        super().__init__(setup, driver, allowance)
        self.starts = 0
        self.count = 0
        self._target = target
        self._label = label
        self._likelihood_cost = cost
        self._dim = self.prior.dim + len(target.latent)
        self._searched = driver.remember(f"{label}-searched", self._affordable_scores())
        self._step_cost = int(iteration_cost(self._searched) * cost)
        self._modes: Peaks | None = None

    def find_modes(self, candidates: Array) -> Judged[Mixture]:
        """From draws of the prior, best first. The mixture has a component for each mode."""
        self._candidates = candidates[:, : self._searched]
        if not self._searched:
            self.saturated = True
            return Mixture()
        affordable = FIRST_BATCH_SHARE * self.allowance / (TYPICAL_CLIMBING_STEPS * self._step_cost)
        self._climb(batch=0, size=np.clip(affordable, LEAST_CLIMBS, FIRST_CLIMBS))
        if self._searched == self._dim and self._target.plain_draws > MOST_LATENT:
            yield from self._test_noise()
        self.explore()
        return Mixture() if self._modes is None else self._modes.as_mixture(self._dim)

    def regroup(self) -> bool:
        ends = self.ends[np.argsort(-self.ends.height, kind="stable")]
        ends = ends[np.isfinite(ends.log_mass)]
        if len(ends):
            distinct = _distinct(ends)
            modes = distinct[distinct.log_mass > distinct.log_mass.max() - FAINT_PEAK]
            self._modes = modes
            self._arrivals = np.sum([modes.near(centre) for centre in ends.centre], axis=0)
            self.count = sum(not modes[:row].near(centre).any() for row, centre in enumerate(modes.centre))
        return self.count <= MOST_PEAKS

    def has_looked_enough(self) -> bool:
        if self._modes is None:
            return True
        enough = self.count == 1 or self.starts >= CLIMBS_PER_MODE * self.count
        on_the_best = self._arrivals[self._modes.log_mass.argmax()]
        return bool(enough and on_the_best >= min(CONFIRMING_CLIMBS, self.starts))

    def search_more(self, batch: int) -> None:
        owed = min(CLIMBS_PER_MODE * self.count - self.starts, self.starts)
        wanted = max(FIRST_CLIMBS // 2, owed, self.starts // 3)
        affordable = (self.allowance - self.spent) * self.starts / self.spent
        self._climb(batch=batch + 1, size=np.clip(affordable, LEAST_CLIMBS, wanted))

    def _affordable_scores(self) -> int:
        """All of them; or θ's alone; or none."""
        for dim in (self._dim, self.prior.dim):
            least_cost = LEAST_CLIMBS * TYPICAL_CLIMBING_STEPS * iteration_cost(dim) * self._likelihood_cost
            if dim <= MOST_SEARCHED and least_cost <= self.allowance:
                return dim
        return 0

    def _test_noise(self) -> Iterator[Verdict]:
        """If a single set of the plain draws takes all the weight at the best point so far, no proposal can help."""
        name = f"{self._label}-noise"
        best = self.ends.centre[self.ends.height.argmax()]
        repeats = Proposed(np.tile(best, (NOISE_REPEATS, 1)), log_proposal=np.zeros(NOISE_REPEATS))
        plan = replace(self._target, label=name)
        cost = round(self._likelihood_cost)
        stage = Stage(name, plan, NOISE_REPEATS, repeats, typical_cost=cost, transform=plan.transform)
        ess = effective_size(normalise(self.driver.run(stage).rows.point_log_weights))
        if ess < LEAST_NOISE_ESS:
            yield Verdict(findings.SLOW_TO_ADAPT(ess=ess))

    def _climb(self, *, batch: int, size: float) -> None:
        name = f"{self._label}-climb{batch + 1}"
        count = self.driver.remember(name, int(size))
        limit = int(min(MOST_CLIMBING_STEPS * self._step_cost, self.allowance / count))
        known = None if self._modes is None else self._modes[self._modes.settled]
        stage = Stage(
            name,
            Climb(self._target, limit, known),
            count,
            ClimbStarts(self._next_starts(Stream(self.setup.settings.seed, name), count)),
            typical_cost=TYPICAL_CLIMBING_STEPS * self._step_cost,
            transform=self._target.transform,
        )
        result = self.driver.run(stage)
        self.ends = self.ends + result.rows if batch else result.rows
        self.starts += count
        self.spent += result.spent

    def _next_starts(self, stream: Stream, count: int) -> Array:
        index = self.starts + np.arange(count)
        starts = stream.normal(index, self._searched)
        listed = index[index < len(self._candidates)]
        starts[: len(listed)] = self._candidates[listed]
        # The best draws from the prior favour the latent values that forgive most, and so hide narrow peaks.
        latent = slice(self.prior.dim, None)
        starts[1::2, latent] = -starts[:-1:2, latent]
        if self._modes is not None and self.count > 1:  # Every fourth starts between two modes.
            uniform = stream.uniform(index[::4], 3, draw=1)
            first, second = self._modes.centre[(uniform[:, :2].T * len(self._modes)).astype(int)]
            between = first + uniform[:, 2:] * (second - first)
            starts[::4] = np.where(first == second, starts[::4], between)
        return starts


def _distinct(ends: Peaks) -> Peaks:
    """Of climbs that are sorted by height: the best, and each settled one that is on no peak before it."""
    chosen = [0]
    for row in range(1, len(ends)):
        if ends.settled[row] and not ends[chosen].holds(ends.centre[row], ends.height[row]).any():
            chosen.append(row)
    return ends[chosen]
