"""The survey when the likelihood can be computed: a solution is a peak of the posterior, with its curvature."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import special

from omc_mpi.inference.mixture import Mixture, Student
from omc_mpi.inference.stages import Setup
from omc_mpi.inference.survey import Survey
from omc_mpi.inference.verdicts import Verdict
from omc_mpi.methods.exact.pinning.modes.centring import Centre, affordable_pulls
from omc_mpi.methods.exact.pinning.modes.climbing import MOST_CLIMBING_STEPS, Climb, iteration_cost
from omc_mpi.methods.exact.pinning.modes.landscape import REST, Landscape, Places, are_level, slight_step
from omc_mpi.methods.exact.pinning.modes.peaks import Peaks
from omc_mpi.methods.exact.pinning.modes.switches import FlipSearch
from omc_mpi.methods.exact.pinning.modes.valleys import STEPS_TO_THE_PEAK, beyond_a_valley
from omc_mpi.methods.exact.target import MATERIAL_WEIGHT, Proposed
from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.streams import Stream
from omc_mpi.numerics.weights import effective_size, normalise
from omc_mpi.results import findings

FIRST_CLIMBS = 8
LEAST_CLIMBS = 2  # In a batch.
FURTHER_CLIMBS = 4
TYPICAL_CLIMBING_STEPS = 8
LEAST_CLIMBING_STEPS = 3
FAINT_PEAK = 12.0  # One with a log mass this far below the best is no mode.
MOST_PEAKS = 24
CLIMBS_PER_MODE = 5
CONFIRMING_CLIMBS = 3  # That must end on the best mode.
SURPRISING = 0.02  # The chance of a parameter so far out in its prior, or of a reading so far out in its law.
LEAST_CENTRED_SCORES = 5  # In fewer, the drafts find the mass as cheaply.
NOISE_REPEATS = 128
LEAST_NOISE_ESS = 3
# Starts that are tested for a valley. All of the most miss a basin with a tenth of the prior once in 30 runs.
LEAST_SCREENED = 8
MOST_SCREENED = 32
# Shares of the allowance.
FIRST_BATCH_SHARE = 1 / 3
SCREENING_SHARE = 0.2
RUGGED_SHARE = 0.4


class PeakSurvey(Survey[Peaks]):
    most_batches = 10

    def __init__(self, setup: Setup, landscape: Landscape) -> None:
        super().__init__(setup, landscape.driver, landscape.allowance)
        self.starts = 0
        self.count = 0
        self._landscape = landscape
        self._modes: Peaks | None = None
        self._screened_for = 0  # The count of modes that dispersed starts were last tested against.
        self._suspects: Array | None = None  # Those that were beyond a valley then.
        self._late_peaks: list[Peaks] = []
        self._centred: dict[bytes, Student] = {}  # Better laws for the mass around peaks, by their centres.
        self._flips = FlipSearch(landscape, Stream(setup.settings.seed, "hunt"), self._climb, climb_cost=0)

    @property
    def is_thorough(self) -> bool:
        return self.saturated and self._flips.finished

    @property
    def fair_cost(self) -> int:
        """Of a search that has no trouble."""
        climbs = FIRST_CLIMBS * LEAST_CLIMBING_STEPS * iteration_cost(self.prior.dim)
        return round((climbs + MOST_SCREENED * len(STEPS_TO_THE_PEAK)) * self._landscape.cost)

    def find_modes(self, candidates: Array, *, near_the_prior: bool) -> Iterator[Verdict]:
        """From draws of the prior, best first. If the posterior seems to be near it, only θ is searched."""
        self._smooth = self._smooth_scores(candidates[0])
        self._searched = self._affordable_scores(with_latent=not near_the_prior)
        if not self._searched.any():
            return
        self._base = self._base_point(candidates[0])
        self._candidates = self._placed(candidates)
        affordable = FIRST_BATCH_SHARE * self.allowance / (self._climb_cost * self._landscape.cost)
        self._search_from(self._next_starts(int(np.clip(affordable, LEAST_CLIMBS, FIRST_CLIMBS))))
        if self._landscape.target.has_plain_noise and np.array_equal(self._searched, self._smooth):
            yield from self._test_noise()
        self.regroup()
        self._flip_switches()
        self.explore()

    def finds_more_from(self, draws: Array) -> bool:
        """Whether the heaviest draws of a round lead to a mode that was not known. If so, others may be missing too."""
        if self._modes is None or not self._landscape.affords(self._climb_cost):
            return False
        known = self._all_visible()
        far = [point for point in draws[:MOST_SCREENED] if not known.near(point).any()]
        starts = self._beyond_valleys(self._placed(np.reshape(far, (-1, len(self._base)))[:LEAST_SCREENED]))
        if not len(starts):
            return False
        ends = self._climb(starts[:LEAST_CLIMBS], known=known[known.settled])
        is_new = np.array([not known.near(centre).any() for centre in ends.centre])
        new = ends[is_new & (ends.log_mass > known.log_mass.max() + np.log(MATERIAL_WEIGHT))]
        self._late_peaks.append(new)
        self.saturated &= not len(new)
        return bool(len(new))

    def finds_the_mass_elsewhere(self, allowance: float) -> bool:
        """Whether the bulk of the best mode is away from it, or on a curved ridge. If so, its component follows."""
        if self._modes is None:
            return False
        peak = self._modes[[self._modes.log_mass.argmax()]]
        free = np.flatnonzero(self._searched & (peak.centre[0] != REST))
        free = np.setdiff1d(free, np.flatnonzero(self.prior.discrete))
        pulls = affordable_pulls(allowance / self._landscape.cost / iteration_cost(len(free)))
        if len(free) < LEAST_CENTRED_SCORES or pulls < 1:
            return False
        plan = Centre(self._landscape.target, free, pulls)
        ridge = self._landscape.run("centre", plan, peak, likelihoods=self._climb_cost)[0]
        self.spent = self._landscape.spent
        if ridge.matters:
            (laplace,) = peak.students()
            self._centred[peak.centre.tobytes()] = ridge.in_place_of(laplace, free)
        return bool(self._centred)

    def mixture(self) -> Mixture:
        """With a component for each mode."""
        if self._modes is None:
            return Mixture()
        peaks = self._all_visible()
        laws = map(self._centred.get, (centre.tobytes() for centre in peaks.centre), peaks.students())
        return Mixture(tuple(laws), tuple(peaks.shares(self.prior.dim)))

    def doubts(self, *, seeded: bool) -> Iterator[findings.Finding]:
        """A simulator is `seeded` if it hands a seed to other code, which counts as one more latent draw."""
        if not self.is_thorough:
            yield findings.MORE_MODES()
        unexplained = self._flips.unexplained[self._flips.unexplained >= self.prior.dim]
        idle_draws = len(unexplained) + (seeded and not self._landscape.target.has_plain_noise)
        if self._modes is None or not idle_draws:
            return
        # An event that is too rare to be met can matter only if the data are unlikely without it.
        peaks = self._all_visible()
        best = peaks[peaks.log_mass.argmax()]
        sizes = np.array([np.abs(best.centre[: self.prior.dim]).max(), best.misfit])
        chances = 2 * special.ndtr(-sizes) * [self.prior.dim, len(self.setup.model.observed)]
        if chances.min() < SURPRISING and np.all(best.centre[unexplained] == REST):
            yield findings.UNSEEN_EVENT(count=idle_draws)

    def regroup(self) -> bool:
        self.spent = self._landscape.spent
        ends = self.ends[np.argsort(-self.ends.height, kind="stable")]
        ends = ends[np.isfinite(ends.log_mass)]
        if len(ends):
            self._peaks = _distinct(ends)
            modes = _visible(self._peaks)
            self._modes = modes
            best = modes[[modes.log_mass.argmax()]]
            self._confirmations = sum(best.near(centre).item() for centre in ends.centre)
            if self._confirmations < CONFIRMING_CLIMBS:
                self._confirmations += self._stopped_below(best, ends[~ends.settled])
            astray = [not modes.near(centre).any() for centre in ends.centre[ends.settled]]
            self._is_rugged = 2 * sum(astray) > self.starts
            self.count = sum(not modes[:row].near(centre).any() for row, centre in enumerate(modes.centre))
        return self.count <= MOST_PEAKS

    def has_looked_enough(self) -> bool:
        return self._modes is None or (self._screened_for >= self.count and not self._climbs_owed())

    def search_more(self, batch: int) -> None:
        starts = self._dispersed_starts()
        wanted = max(self._climbs_owed(), len(starts))
        if wanted:
            affordable = (self.allowance - self._landscape.spent) / (self._climb_cost * self._landscape.cost)
            size = int(np.clip(affordable, min(LEAST_CLIMBS, wanted), wanted))
            self._search_from(np.vstack([starts, self._next_starts(max(size - len(starts), 0))])[:size])

    @property
    def _climb_cost(self) -> int:
        """In likelihoods."""
        return TYPICAL_CLIMBING_STEPS * iteration_cost(self._searched.sum())

    def _all_visible(self) -> Peaks:
        assert self._modes is not None
        peaks = Peaks.join([self._modes, *self._flips.peaks, *self._late_peaks])
        return _visible(peaks[np.isfinite(peaks.log_mass)])

    def _climbs_owed(self) -> int:
        """Until the best mode is confirmed, and each of several has had its share of the starts.

        Where most climbs settle on faint peaks, the best mode may have the smallest basin, so they go on for longer.
        """
        assert self._modes is not None
        owed = min(CLIMBS_PER_MODE * self.count - self.starts, self.starts) if self.count > 1 else 0
        if self._is_rugged and self.spent < RUGGED_SHARE * self.allowance:
            owed = max(owed, self.starts // 2)
        confirmed = self._confirmations >= min(CONFIRMING_CLIMBS, self.starts)
        return 0 if confirmed and owed <= 0 else max(FURTHER_CLIMBS, owed, self.starts // 3)

    def _stopped_below(self, peak: Peaks, unsettled: Peaks) -> int:
        """How many of these climbs ended early, as at a cliff, but with no valley between them and the peak."""
        elsewhere = np.array([not peak.near(centre).item() for centre in unsettled.centre], bool)
        points = unsettled.centre[elsewhere][:CONFIRMING_CLIMBS]
        return int(np.sum(~beyond_a_valley(self._landscape, points, peak.centre))) if len(points) else 0

    def _smooth_scores(self, point: Array) -> Array:
        """A mask of θ's, and of the latent draws that the likelihood follows here, if the test can be paid for."""
        smooth = np.arange(len(point)) < self.prior.dim
        nudges = slight_step(self._landscape.target) * np.eye(len(point))[self.prior.dim :]
        if len(nudges) and self._landscape.affords(len(nudges) / FIRST_BATCH_SHARE):
            here, *nudged = self._landscape.log_likelihoods(np.vstack([point, point + nudges]))
            smooth[self.prior.dim :] = ~are_level(np.array(nudged), here)
        return smooth

    def _affordable_scores(self, *, with_latent: bool) -> Array:
        """All the smooth ones; or θ's alone; or none."""
        of_theta = np.arange(len(self._smooth)) < self.prior.dim
        for chosen in (self._smooth if with_latent else of_theta, of_theta):
            if self._landscape.affords(LEAST_CLIMBS * LEAST_CLIMBING_STEPS * iteration_cost(chosen.sum())):
                return chosen
        return np.zeros_like(self._smooth)

    def _base_point(self, best: Array) -> Array:
        """Scores that are not searched are at rest, unless the data need some switch as it is."""
        rested = np.where(self._searched, best, REST)
        if self._smooth.all() or self._landscape.log_likelihoods(rested[None])[0] > -np.inf:
            return rested
        return np.where(self._smooth, rested, best)

    def _placed(self, points: Array) -> Array:
        return np.where(self._searched, points, self._base)

    def _flip_switches(self) -> None:
        self._flips.climb_cost = self._climb_cost
        if self._modes is None:
            self._flips.finished = True
            return
        best = self._modes[self._modes.log_mass.argmax()]
        idle = ~self._smooth | (self._searched & (best.centre == REST))
        idle[: self.prior.dim] |= self.prior.discrete
        self._flips.run(best, np.flatnonzero(idle), dispersed=self._candidates)

    def _dispersed_starts(self) -> Array:
        """Those that seem to lie in the basin of no peak that is known. Each is handed out once."""
        if self._screened_for >= self.count:
            return self._candidates[:0]
        self._screened_for = self.count
        unexplained = self._beyond_valleys(self._starts_to_screen() if self._suspects is None else self._suspects)
        starts, self._suspects = np.split(unexplained, [FURTHER_CLIMBS])
        return starts

    def _starts_to_screen(self) -> Array:
        """The best draws from the prior that have not been climbed from, and as many others."""
        affordable = SCREENING_SHARE * self.allowance / (len(STEPS_TO_THE_PEAK) * self._landscape.cost)
        half = int(np.clip(affordable, LEAST_SCREENED, MOST_SCREENED)) // 2
        best, others = np.split(self._candidates[self.starts :], [half])
        return np.vstack([best, others[:: max(len(others) // half, 1)][:half]])

    def _beyond_valleys(self, points: Array) -> Array:
        if not len(points):
            return points
        return points[beyond_a_valley(self._landscape, points, self._peaks.centre)]

    def _test_noise(self) -> Iterator[Verdict]:
        """If a single set of the plain draws takes all the weight at the best point so far, no proposal can help."""
        best = self.ends.centre[self.ends.height.argmax()]
        repeats = Proposed(np.tile(best, (NOISE_REPEATS, 1)), log_proposal=np.zeros(NOISE_REPEATS))
        rows = self._landscape.run("noise", replace(self._landscape.target, label="noise"), repeats, likelihoods=1)
        ess = effective_size(normalise(rows.point_log_weights))
        if ess < LEAST_NOISE_ESS:
            yield Verdict(findings.SLOW_TO_ADAPT(ess=ess), cost_per_ess=np.inf)

    def _search_from(self, starts: Array) -> None:
        ends = self._climb(starts, known=None if self._modes is None else self._modes[self._modes.settled])
        self.ends = self.ends + ends if self.starts else ends
        self.starts += len(starts)

    def _climb(self, starts: Array, known: Peaks | None = None) -> Peaks:
        step_cost = iteration_cost(self._searched.sum()) * self._landscape.cost
        steps = (self.allowance - self._landscape.spent) / len(starts) / step_cost
        limit = int(np.clip(steps, LEAST_CLIMBING_STEPS, MOST_CLIMBING_STEPS) * step_cost)
        plan = Climb(self._landscape.target, limit, known)
        return self._landscape.run("climb", plan, Places(starts), likelihoods=self._climb_cost)

    def _next_starts(self, count: int) -> Array:
        stream = Stream(self.setup.settings.seed, "starts")
        index = self.starts + np.arange(count)
        starts = stream.normal(index, len(self._base))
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
        return self._placed(starts)


def _visible(peaks: Peaks) -> Peaks:
    return peaks[peaks.log_mass > peaks.log_mass.max() - FAINT_PEAK]


def _distinct(ends: Peaks) -> Peaks:
    """Of climbs that are sorted by height: the best, and each settled one that is on no peak before it."""
    chosen = [0]
    for row in range(1, len(ends)):
        if ends.settled[row] and not ends[chosen].holds(ends.centre[row], ends.height[row]).any():
            chosen.append(row)
    return ends[chosen]
