"""The survey when the likelihood can be computed: a solution is a peak of the posterior, with its curvature."""

import numpy as np
from scipy import special

from omc_mpi.inference.mixture import Mixture, Student
from omc_mpi.inference.stages import Driver, Setup, Stage
from omc_mpi.inference.survey import Survey
from omc_mpi.methods.exact.pinning.climbing import FIRST_WIDTH, Climb, Peaks, iteration_cost
from omc_mpi.methods.exact.pinning.likelihood import MOST_LATENT, Likelihood, PinnedRound
from omc_mpi.methods.exact.solving.roots import Draws
from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.streams import Stream
from omc_mpi.numerics.weights import effective_size, normalise
from omc_mpi.results import findings

FIRST_STARTS, LEAST_STARTS = 8, 2
TYPICAL_ITERATIONS, MOST_ITERATIONS = 8, 40
FIRST_SHARE = 1 / 3  # Of the allowance, for the first batch.
MOST_SEARCHED = 30  # Scores. Each iteration costs half their square.
FAINT = 12.0  # A peak with a log mass this far below the best is no mode.
MOST_MODES = 24
REPEATS, LEAST_ESS = 128, 3
STARTS_PER_MODE, CONFIRMED = 5, 3  # The starts that the survey needs for each mode, and that must end on the best.


class PeakSurvey(Survey[Peaks]):
    most_batches = 10

    def __init__(
        self, setup: Setup, driver: Driver, label: str, likelihood: Likelihood, allowance: float, cost: float
    ) -> None:
        """`cost` is the simulations of one likelihood."""
        super().__init__(setup, driver, allowance)
        self.label, self.likelihood, self.dim = label, likelihood, self.prior.dim + len(likelihood.latent)
        affordable = (
            dim
            for dim in (self.dim, self.prior.dim)
            if dim <= MOST_SEARCHED and LEAST_STARTS * TYPICAL_ITERATIONS * iteration_cost(dim) * cost <= allowance
        )
        self.searched = driver.remember(f"{label}-searched", next(affordable, 0))
        self.cost = int(iteration_cost(self.searched) * cost)
        self.modes: Peaks | None = None
        self.starts = self.count = 0

    def find_modes(self, candidates: Array) -> Mixture:
        """From draws of the prior, best first. The mixture has a component for each mode."""
        self._candidates = candidates[:, : self.searched]
        if not self.searched:
            self.saturated = True
            return Mixture()
        self._search(
            0, np.clip(FIRST_SHARE * self.allowance / (TYPICAL_ITERATIONS * self.cost), LEAST_STARTS, FIRST_STARTS)
        )
        if self.searched == self.dim and self.likelihood.plain_draws > MOST_LATENT:
            self._test_noise()
        self.explore()
        if self.modes is None:
            return Mixture()
        frame, factors = np.eye(self.dim, self.searched), np.linalg.qr(self.modes.axes).R.swapaxes(1, 2)
        factors *= np.sign(np.diagonal(factors, axis1=1, axis2=2))[:, None]
        # Curvature says only roughly how heavy a mode is, so the shares are evened out.
        shares = special.softmax(self.modes.log_mass / 2)
        return Mixture(
            tuple(Student(frame, *shape) for shape in zip(self.modes.centre, factors, strict=True)), tuple(shares)
        )

    def _test_noise(self) -> None:
        """If a single set of the plain draws takes all the weight at the best point so far, no proposal can help."""
        best, name = self.ends.centre[self.ends.height.argmax()], f"{self.label}-noise"
        draws = Draws(np.tile(best, (REPEATS, 1)), np.zeros(REPEATS))
        result = self.driver.run(Stage(name, PinnedRound(name, self.likelihood), REPEATS, draws, typical_cost=3))
        if (ess := effective_size(normalise(result.rows.log_weight[:, 0]))) < LEAST_ESS:
            self.driver.report(findings.SLOW_TO_ADAPT(ess=ess))

    def regroup(self) -> bool:
        ends = self.ends[np.argsort(-self.ends.height, kind="stable")]
        ends = ends[np.isfinite(ends.log_mass)]
        chosen: list[int] = []
        for row, centre in enumerate(ends.centre):
            if not ends[chosen].holds(centre, ends.height[row]).any() and (ends.settled[row] or not chosen):
                chosen.append(row)
        if chosen:
            self.modes = modes = ends[chosen][ends.log_mass[chosen] > ends.log_mass[chosen].max() - FAINT]
            self._hits = np.sum([modes.near(centre) for centre in ends.centre], axis=0)
            self.count = sum(not modes[:row].near(centre).any() for row, centre in enumerate(modes.centre))
        return self.count <= MOST_MODES

    def has_looked_enough(self) -> bool:
        if self.modes is None:
            return True
        enough = self.count == 1 or self.starts >= STARTS_PER_MODE * self.count
        return bool(enough and self._hits[self.modes.log_mass.argmax()] >= min(CONFIRMED, self.starts))

    def search_more(self, batch: int) -> None:
        wanted = max(FIRST_STARTS // 2, min(STARTS_PER_MODE * self.count - self.starts, self.starts), self.starts // 3)
        self._search(batch + 1, np.clip((self.allowance - self.spent) * self.starts / self.spent, LEAST_STARTS, wanted))

    def _search(self, batch: int, size: float) -> None:
        name = f"{self.label}-climb{batch + 1}"
        index = self.starts + np.arange(self.driver.remember(name, int(size)))
        stream = Stream(self.setup.settings.seed, name)
        starts, listed = stream.normal(index, self.searched), index[index < len(self._candidates)]
        starts[: len(listed)] = self._candidates[listed]
        # The best draws from the prior favour the latent values that forgive most, and so hide narrow peaks.
        starts[1::2, self.prior.dim :] = -starts[:-1:2, self.prior.dim :]
        if self.modes is not None and self.count > 1:
            first, second, share = stream.uniform(index[::4], 3, draw=1).T
            first, second = (self.modes.centre[(each * len(self.modes)).astype(int)] for each in (first, second))
            starts[::4] = np.where(first == second, starts[::4], first + share[:, None] * (second - first))
        axes = np.tile(FIRST_WIDTH * np.eye(self.searched), (len(index), 1, 1))
        blank = Peaks(starts, axes, np.zeros(len(index)), np.zeros(len(index), bool))
        limit = int(min(MOST_ITERATIONS * self.cost, self.allowance / len(index)))
        plan = Climb(self.likelihood, limit, None if self.modes is None else self.modes[self.modes.settled])
        result = self.driver.run(Stage(name, plan, len(index), blank, typical_cost=TYPICAL_ITERATIONS * self.cost))
        self.ends = self.ends + result.rows if batch else result.rows
        self.starts, self.spent = self.starts + len(index), self.spent + result.spent
