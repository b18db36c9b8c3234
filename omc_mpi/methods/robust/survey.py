"""The survey as `robust` makes it: a solution is a set within ε. It also settles the design, and an automatic ε."""

from dataclasses import replace

import numpy as np

from omc_mpi.inference import tolerance
from omc_mpi.inference.noise import Noise
from omc_mpi.inference.stages import Driver, Setup
from omc_mpi.inference.starts import Starts
from omc_mpi.inference.survey import AnchorSurvey
from omc_mpi.methods.robust.fallback import NORMAL, Fallback, PilotFit
from omc_mpi.methods.robust.locating import near_miss
from omc_mpi.methods.robust.regions import log_ball_volume
from omc_mpi.methods.robust.scouting import SetEnds, SetSearches
from omc_mpi.methods.robust.section import SearchDesign
from omc_mpi.methods.robust.split import choose_solved, edge_on_share
from omc_mpi.numerics.arrays import Array, row_norm
from omc_mpi.numerics.linear import change
from omc_mpi.optimizers import make_optimizer
from omc_mpi.optimizers.base import Goal
from omc_mpi.results.status import Status

FIRST_SET_STARTS = 4
MOST_TESTED_STARTS = 16
FIRST_FREE_SHARES = np.array([0.3, 0.2, 0.2, 0.3])
GOOD_SHARE = 0.25  # If fewer u-vectors than this get within ε, the best of them stand in for those that would.
EPSILON_SURVEY = 4  # An automatic ε is read off this many times the u-vectors.
# A plateau within so many noise sizes needs a larger ε, since its u-vectors are few.
PLATEAU_REACH = 3
PLATEAU_WIDENING = 25
# Where counts cannot be matched, ε is the least rung at which a draw has this chance.
WORKABLE_CHANCE = 0.005
EPSILON_RUNGS = 12
STUCK_SHARE = 0.25  # Secants are tried if so many searches are stuck.
NEARER = 0.9  # The ratio of distances at which one end is better than another.
SOLVED_GRAINS = 0.02  # A distance that leaves nothing to gain.
# The net share of the u-vectors that secants must do better on.
GAIN_IF_STEPPED = -0.3
GAIN_IF_SMOOTH = 0.15
MOST_LONERS = 3  # Anchors in a row that help no u-vector but their own, after which more are not worth adding.
SAME_SET = 2.5  # In ε. Two points of one set differ by at most 2 in a linear model.
COMMON_SET = 0.5  # Where the fallback hits sets workably often, a further start must serve this share of the u-vectors.
MOST_COMPARED = 256


class SetSurvey(AnchorSurvey[SetEnds]):
    most_batches = 4
    free_anchors = 0

    def __init__(self, setup: Setup, driver: Driver, allowance: float, *, u_vectors: int) -> None:
        self.given = min(setup.settings.epsilon or [0.0])
        super().__init__(setup, driver, allowance, u_vectors=u_vectors, stage_names=f"scout{{}}-{self.given!r}")
        self.epsilon = self.given
        self.design = SearchDesign(
            solved=list(range(self.prior.dim)), grain=0.0, fit=PilotFit.vague(self.prior), free_shares=FIRST_FREE_SHARES
        )
        self.missed = 0.0  # The share of the sets seen that no start leads to.
        self.edge_on = 0.0  # The share that the solved parameters run along, not across.
        self.unsaturated = False
        self._loners = 0

    def find_starts(self) -> Starts:
        given_starts = self.setup.settings.starts
        self.ends = self._scout(self.spread(FIRST_SET_STARTS))
        self.noise = Noise.at(self.driver, self.ends.theta[self.ends.distance.argmin()], name=f"noise-{self.given!r}")
        self.stepped = self.noise.has_steps(self.setup.model.scale)
        if not np.isfinite(self.ends.distance).any():
            self.epsilon = self.given or 1.0
            return self.spread(given_starts or 1)
        self._settle_design()
        self._tried = self.ends[:0]  # The ends of the starts that the rounds would use.
        self.starts_each = FIRST_SET_STARTS
        if not given_starts:
            self.explore()
            self.unsaturated = self.complete and not self.saturated and self.starts_each > FIRST_SET_STARTS
        elif given_starts <= MOST_TESTED_STARTS and np.isfinite(self._level()):  # See what the user's starts miss.
            self._tried = self._scout(self.spread(given_starts), first_draw=FIRST_SET_STARTS * self.u_vectors)
            self.unreached()
        return self.anchors if self.count else self.spread(given_starts or 1)

    def search(self, starts: Starts, *, first_draw: int = 0) -> None:
        self.ends += self._scout(starts, first_draw=first_draw)
        self._loners = 0

    def solutions(self) -> Array:
        return self._good().theta[:, self.design.solved]

    def unreached(self) -> Array:
        good = self._good()
        missed = self._beyond(good, self._tried)
        self.missed = float(missed.mean()) if len(good) else 0.0
        self._missed_ends = good[missed]
        return np.flatnonzero(missed)

    def add_anchors(self, unreached: Array) -> bool:
        if self._loners >= MOST_LONERS:
            return False
        good = self._good()
        level = self._level()
        donor = self._most_central(good[unreached])
        starts = Starts(donor.theta[:, self.design.solved], donor.jacobian)
        tried = self._tried + donor + self._scout(starts, epsilon=level)
        now_reached = unreached[~self._beyond(good, tried)[unreached]]
        helped = len(np.unique(good.u_index[now_reached]))
        large = self._chance_of_hit(self.design, good, level).mean() > WORKABLE_CHANCE
        if self.count and large and helped < COMMON_SET * len(np.unique(good.u_index)):
            return False
        self.anchors += starts
        self._tried = tried
        self._loners = self._loners + 1 if helped < 2 else 0
        return True

    def chance_of_missed(self, design: SearchDesign, epsilon: float) -> float:
        """The chance that a draw from this fallback lands in a typical one of the `missed` sets."""
        ends = replace(self._missed_ends, distance=np.zeros(len(self._missed_ends)))
        return float(np.median(self._chance_of_hit(design, ends, epsilon)))

    def _most_central(self, ends: SetEnds) -> SetEnds:
        """The end with the closest neighbours is the likeliest to serve other u-vectors too."""
        points = ends.theta[:MOST_COMPARED] / self.prior.scale
        remoteness = np.sqrt(row_norm(points[:, None] - points)).sum(axis=1)
        return ends[[remoteness.argmin()]]

    def _settle_design(self) -> None:
        plateau = self._has_plateau()
        self._try_secants()
        self.epsilon = self.given or self._choose_epsilon(widening=PLATEAU_WIDENING if plateau else 1)
        good = self._good()
        solved = choose_solved(good.jacobian, self.prior, self.epsilon)
        self.design = replace(self._fitted(good), solved=solved)
        if len(solved) < self.prior.dim:
            self.edge_on = edge_on_share(good.jacobian, self.prior, solved)
            self.anchors = Starts.spread(0, len(solved), len(self.setup.model.observed))
            self.ends = self._scout(self.spread(FIRST_SET_STARTS))

    def _has_plateau(self) -> bool:
        """Whether a search ended near the data where a parameter, which matters elsewhere, had no effect."""
        moves = (self.ends.jacobian != 0).any(axis=2)
        idle = ~moves[:, moves.any(axis=0)].all(axis=1) | ~moves.any(axis=1)
        return not self.stepped and bool((self.ends.distance[idle] <= PLATEAU_REACH * self.noise.size).any())

    def _try_secants(self) -> None:
        """Search again with secants if the statistics are counts, or if derivatives led nowhere and they do better."""
        best = self.ends.best()
        flat = ~best.jacobian.any(axis=(1, 2))
        has_unmoved_miss = (~best.jacobian.any(axis=1) & (best.residual != 0)).any(axis=1)
        stuck = (has_unmoved_miss | (best.status == int(Status.STALLED))) & (best.distance > self.given)
        if not self.stepped and (stuck | flat).mean() < STUCK_SHARE:
            return
        smooth = self.design
        self.design = replace(smooth, grain=max(self.given, self.noise.size, np.finfo(float).tiny))
        again = self._scout(self.spread(FIRST_SET_STARTS))
        if self._gain(again) > (GAIN_IF_STEPPED if self.stepped or flat.mean() > 0.5 else GAIN_IF_SMOOTH):
            self.ends = again
        else:
            self.design = smooth

    def _gain(self, by_secants: SetEnds) -> float:
        enough = self.given or SOLVED_GRAINS * self.design.grain
        fine = np.maximum(self.ends.least(), enough)
        coarse = np.maximum(by_secants.least(), enough)
        return float(np.mean(coarse < NEARER * fine) - np.mean(fine < NEARER * coarse))

    def _choose_epsilon(self, *, widening: float) -> float:
        model = self.setup.model
        if len(model.observed) <= self.prior.dim:
            return tolerance.ladder(model, self.ends.least(), self.noise, widening=widening)[-1]
        # Searches from all over the prior often stop short, so let more u-vectors try from the best end.
        first = self.ends[self.ends.distance.argsort()[:1]]
        more = self._scout(Starts(first.theta, first.jacobian), epsilon=0.0, u_vectors=EPSILON_SURVEY * self.u_vectors)
        ends = (self.ends + more).best()
        rungs = tolerance.ladder(model, ends.distance, self.noise, widening=widening)
        if not self.stepped:
            return rungs[-1]
        # Near the least distances, the sets of a stepped simulator are scraps that cost more than they gain.
        design = self._fitted(ends[ends.distance <= rungs[0]])
        for epsilon in np.geomspace(rungs[-1], rungs[0], EPSILON_RUNGS):
            if self._chance_of_hit(design, ends, epsilon).mean() >= WORKABLE_CHANCE:
                break
        return float(f"{epsilon:.2g}")

    def _scout(
        self, starts: Starts, *, first_draw: int = 0, epsilon: float | None = None, u_vectors: int | None = None
    ) -> SetEnds:
        if epsilon is None:  # An end in the middle of its set is a better start for others than one at the edge.
            epsilon = 0.0 if make_optimizer(self.setup.settings.optimizer).converges else self.given
        goal = Goal(epsilon, near=bool(starts.anchored.all()), persist=False)
        plan = SetSearches(self.next_label(), starts, len(starts), first_draw, goal, self.design)
        return self.run(plan, u_vectors=u_vectors)

    def _level(self) -> float:
        least = self.ends.best().distance
        return max(self.epsilon, np.quantile(least, GOOD_SHARE, method="higher")) if len(least) else -np.inf

    def _good(self) -> SetEnds:
        return self.ends[self.ends.distance <= self._level()]

    def _fitted(self, ends: SetEnds) -> SearchDesign:
        return replace(self.design, fit=PilotFit.to(ends.theta, np.ones(len(ends)), ends.u_index, self.prior))

    def _beyond(self, ends: SetEnds, tried: SetEnds) -> Array:
        """Which ends are in a set that none of `tried` is in."""
        level = self._level()
        close = tried.distance <= near_miss(self.design, level)
        end, other = np.nonzero((ends.u_index[:, None] == tried.u_index) & close)
        offsets = (ends.theta[end] - tried.theta[other])[:, self.design.solved]
        same_set = row_norm(change(tried.jacobian[other], offsets)) <= max(SAME_SET * level, self.design.grain)
        missed = np.ones(len(ends), bool)
        missed[end[same_set]] = False
        return missed

    def _chance_of_hit(self, design: SearchDesign, ends: SetEnds, epsilon: float) -> Array:
        """The chance that a draw from the fallback lands in the set around each end, by its linear model."""
        solved = np.array(design.solved)
        scale = self.prior.scale[solved]
        room = np.sqrt(np.maximum(epsilon**2 - ends.distance**2, 0.0))
        slopes = np.linalg.svd(ends.jacobian * scale[:, None], compute_uv=False)
        log_density = Fallback(design.fit, self.prior, solved).log_densities(ends.theta[:, solved])[:, NORMAL]
        chance_of_unit_ball = np.exp(log_density + log_ball_volume(len(solved)) + np.log(scale).sum())
        return chance_of_unit_ball * np.prod(room[:, None] / np.hypot(slopes, epsilon), axis=1)
