"""The survey as `robust` makes it: a solution is a set within ε. It also settles the `Design`, and an automatic ε."""

from dataclasses import dataclass, replace

import numpy as np

from omc_mpi.inference import tolerance
from omc_mpi.inference.noise import Noise
from omc_mpi.inference.stages import Driver, Setup
from omc_mpi.inference.starts import Starts
from omc_mpi.inference.survey import AnchorSurvey, SearchBatch, least_by_u_vector
from omc_mpi.methods.robust.fallback import NORMAL, Fallback, Fit
from omc_mpi.methods.robust.locating import MOST_STEPS, near_miss, simulation_limit
from omc_mpi.methods.robust.regions import log_ball_volume
from omc_mpi.methods.robust.section import Design, Section
from omc_mpi.methods.robust.split import choose_solved, edge_on_share
from omc_mpi.numerics.arrays import Array, row_norm
from omc_mpi.numerics.linear import change
from omc_mpi.numerics.rows import Rows
from omc_mpi.optimizers import make_optimizer
from omc_mpi.optimizers.base import Goal
from omc_mpi.results.status import Status
from omc_mpi.simulation.evaluation.evaluator import Evaluator

FIRST_STARTS, MOST_TESTED_STARTS = 4, 16
FIRST_FREE_SHARES = np.array([0.3, 0.2, 0.2, 0.3])
GOOD_SHARE = 0.25  # If fewer u-vectors than this get within ε, the best of them stand in for those that would.
SURVEYED = 4  # An automatic ε is read off this many times the u-vectors.
PLATEAU_REACH, PLATEAU_WIDENING = 3, 25  # A plateau within so many noise sizes needs a larger ε: its u-vectors are few.
WORKABLE, RUNGS = 0.005, 12  # Where counts cannot be matched, ε is the least rung at which a draw has this chance.
STUCK_SHARE, NEARER, SOLVED = 0.25, 0.9, 0.02  # Secants are tried if so many are stuck; what is better; what is done.
GAIN_IF_STEPPED, GAIN_IF_SMOOTH = -0.3, 0.15  # The net share of the u-vectors that secants must do better on.
LONERS = 3  # Anchors in a row that help no u-vector but their own, after which more are not worth adding.
SAME_SET = 2.5  # In ε. Two points of one set differ by at most 2 in a linear model.
COMMON = 0.5  # Where the fallback hits sets workably often, a further start must serve this share of the u-vectors.
MOST_COMPARED = 256


@dataclass
class Ends(Rows):
    u_index: Array  # (n,), like `distance` and `status`.
    theta: Array  # (n, Dθ)
    residual: Array  # (n, Dy)
    distance: Array
    status: Array
    jacobian: Array  # (n, solved, Dy)

    def best(self) -> "Ends":
        """The nearest end of each u-vector that has one."""
        order = np.lexsort((self.distance, self.u_index))
        first = order[np.diff(self.u_index[order], prepend=-1) > 0]
        return self[first[np.isfinite(self.distance[first])]]

    def least(self) -> Array:
        return least_by_u_vector(self.u_index, self.distance)


@dataclass(frozen=True)
class Scout(SearchBatch[Ends]):
    design: Design
    gives = Ends

    def advance(self, setup: Setup, evaluator: Evaluator, carried: None) -> Ends:
        slot, sequence, draw = self.assign(evaluator)
        whole, _ = self.design.draw_free(setup, evaluator.u_index)
        limit = min(simulation_limit(setup, 1), MOST_STEPS * (setup.model.prior.dim + 1))
        section = Section(setup, self.design, evaluator, np.arange(len(slot)), whole, f"{self.label} 0", limit)
        starts = self.starts.points(section.prior, setup.settings.seed, slot, sequence, draw, section.u)
        ends = section.search(starts, self.starts.guesses[slot], self.goal)
        ends.differentiate(section, np.flatnonzero(np.isfinite(ends.distance)))
        theta, jacobian = (
            section.split.place(whole, ends.theta),
            np.where(np.isfinite(ends.jacobian), ends.jacobian, 0.0),
        )
        return Ends(evaluator.u_index, theta, ends.residual, ends.distance, ends.status, jacobian)


class SetSurvey(AnchorSurvey[Ends]):
    most_batches, free_anchors = 4, 0

    def __init__(self, setup: Setup, driver: Driver, allowance: float, u_vectors: int) -> None:
        self.given = self.epsilon = min(setup.settings.epsilon or [0.0])
        super().__init__(setup, driver, allowance, u_vectors, f"scout{{}}-{self.given!r}")
        self.design = Design(list(range(self.prior.dim)), 0.0, Fit.vague(self.prior), FIRST_FREE_SHARES)
        self.missed = 0.0  # The share of the sets seen that no start leads to.
        self.edge_on = 0.0  # The share that the solved parameters run along, not across.
        self.unsaturated, self._loners = False, 0

    def find_starts(self) -> Starts:
        self.ends, given_starts = self._scout(self.spread(FIRST_STARTS)), self.setup.settings.starts
        self.noise = Noise.at(self.driver, self.ends.theta[self.ends.distance.argmin()], f"noise-{self.given!r}")
        self.stepped = self.noise.has_steps(self.setup.model.scale)
        if not np.isfinite(self.ends.distance).any():
            self.epsilon = self.given or 1.0
            return self.spread(given_starts or 1)
        self._settle_design()
        self._tried, self.starts_each = self.ends[:0], FIRST_STARTS
        if not given_starts:
            self.explore()
            self.unsaturated = self.complete and not self.saturated and self.starts_each > FIRST_STARTS
        elif given_starts <= MOST_TESTED_STARTS and np.isfinite(self._level()):  # See what the user's starts miss.
            self._tried = self._scout(self.spread(given_starts), FIRST_STARTS * self.u_vectors)
            self.unreached()
        return self.anchors if self.count else self.spread(given_starts or 1)

    def search(self, starts: Starts, first_draw: int = 0) -> None:
        self.ends, self._loners = self.ends + self._scout(starts, first_draw), 0

    def solutions(self) -> Array:
        return self._good().theta[:, self.design.solved]

    def unreached(self) -> Array:
        missed = self._beyond(good := self._good(), self._tried)
        self.missed, self._missed_ends = float(missed.mean()) if len(good) else 0.0, good[missed]
        return np.flatnonzero(missed)

    def add_anchors(self, unreached: Array) -> bool:
        if self._loners >= LONERS:
            return False
        good, level = self._good(), self._level()
        # The end with the closest neighbours is the likeliest to serve other u-vectors too.
        points = good.theta[unreached[:MOST_COMPARED]] / self.prior.scale
        donor = good[unreached[[np.sqrt(row_norm(points[:, None] - points)).sum(axis=1).argmin()]]]
        starts = Starts(donor.theta[:, self.design.solved], donor.jacobian)
        tried = self._tried + donor + self._scout(starts, epsilon=level)
        helped = len(np.unique(good.u_index[unreached[~self._beyond(good, tried)[unreached]]]))
        large = self._chance_of_hit(self.design, good, level).mean() > WORKABLE
        if self.count and large and helped < COMMON * len(np.unique(good.u_index)):
            return False
        self.anchors, self._tried, self._loners = self.anchors + starts, tried, self._loners + 1 if helped < 2 else 0
        return True

    def chance_of_missed(self, design: Design, epsilon: float) -> float:
        """The chance that a draw from this fallback lands in a typical one of the `missed` sets."""
        ends = replace(self._missed_ends, distance=np.zeros(len(self._missed_ends)))
        return float(np.median(self._chance_of_hit(design, ends, epsilon)))

    def _settle_design(self) -> None:
        moves = (self.ends.jacobian != 0).any(axis=2)
        idle = ~moves[:, moves.any(axis=0)].all(axis=1) | ~moves.any(axis=1)
        plateau = not self.stepped and bool((self.ends.distance[idle] <= PLATEAU_REACH * self.noise.size).any())
        self._try_secants()
        self.epsilon = self.given or self._choose_epsilon(PLATEAU_WIDENING if plateau else 1)
        good = self._good()
        solved = choose_solved(good.jacobian, self.prior, self.epsilon)
        self.design = replace(self._fitted(good), solved=solved)
        if len(solved) < self.prior.dim:
            self.edge_on = edge_on_share(good.jacobian, self.prior, solved)
            self.anchors = Starts.spread(0, len(solved), len(self.setup.model.observed))
            self.ends = self._scout(self.spread(FIRST_STARTS))

    def _try_secants(self) -> None:
        """Search again with secants if the statistics are counts, or if derivatives led nowhere and they do better."""
        best = self.ends.best()
        deaf, flat = (~best.jacobian.any(axis=1) & (best.residual != 0)).any(axis=1), ~best.jacobian.any(axis=(1, 2))
        stuck = (deaf | (best.status == int(Status.STALLED))) & (best.distance > self.given)
        if not self.stepped and (stuck | flat).mean() < STUCK_SHARE:
            return
        smooth, grain = self.design, max(self.given, self.noise.size, np.finfo(float).tiny)
        self.design = replace(smooth, grain=grain)
        again = self._scout(self.spread(FIRST_STARTS))
        fine, coarse = (np.maximum(ends.least(), self.given or SOLVED * grain) for ends in (self.ends, again))
        gain = np.mean(coarse < NEARER * fine) - np.mean(fine < NEARER * coarse)
        if gain > (GAIN_IF_STEPPED if self.stepped or flat.mean() > 0.5 else GAIN_IF_SMOOTH):
            self.ends = again
        else:
            self.design = smooth

    def _choose_epsilon(self, widening: float) -> float:
        model, first = self.setup.model, self.ends[self.ends.distance.argsort()[:1]]
        if len(model.observed) <= self.prior.dim:
            return tolerance.ladder(model, self.ends.least(), self.noise, widening)[-1]
        # Searches from all over the prior often stop short, so let more u-vectors try from the best end.
        ends = (self.ends + self._scout(Starts(first.theta, first.jacobian), 0, 0.0, SURVEYED * self.u_vectors)).best()
        rungs = tolerance.ladder(model, ends.distance, self.noise, widening)
        if not self.stepped:
            return rungs[-1]
        # Near the least distances, the sets of a stepped simulator are scraps that cost more than they gain.
        design, tried = self._fitted(ends[ends.distance <= rungs[0]]), np.geomspace(rungs[-1], rungs[0], RUNGS)
        workable = (epsilon for epsilon in tried if self._chance_of_hit(design, ends, epsilon).mean() >= WORKABLE)
        return float(f"{next(workable, rungs[0]):.2g}")

    def _scout(
        self, starts: Starts, first_draw: int = 0, epsilon: float | None = None, u_vectors: int | None = None
    ) -> Ends:
        if epsilon is None:  # An end in the middle of its set is a better start for others than one at the edge.
            epsilon = 0.0 if make_optimizer(self.setup.settings.optimizer).converges else self.given
        goal = Goal(epsilon, near=bool(starts.anchored.all()), persist=False)
        return self.run(Scout(self.next_label(), starts, len(starts), first_draw, goal, self.design), u_vectors)

    def _level(self) -> float:
        least = self.ends.best().distance
        return max(self.epsilon, np.quantile(least, GOOD_SHARE, method="higher")) if len(least) else -np.inf

    def _good(self) -> Ends:
        return self.ends[self.ends.distance <= self._level()]

    def _fitted(self, ends: Ends) -> Design:
        return replace(self.design, fit=Fit.to(ends.theta, np.ones(len(ends)), ends.u_index, self.prior))

    def _beyond(self, ends: Ends, tried: Ends) -> Array:
        """Which ends are in a set that none of `tried` is in."""
        level, missed = self._level(), np.ones(len(ends), bool)
        close = tried.distance <= near_miss(self.design, level)
        end, other = np.nonzero((ends.u_index[:, None] == tried.u_index) & close)
        apart = change(tried.jacobian[other], (ends.theta[end] - tried.theta[other])[:, self.design.solved])
        missed[end[row_norm(apart) <= max(SAME_SET * level, self.design.grain)]] = False
        return missed

    def _chance_of_hit(self, design: Design, ends: Ends, epsilon: float) -> Array:
        """The chance that a draw from the fallback lands in the set around each end, by its linear model."""
        solved, room = np.array(design.solved), np.sqrt(np.maximum(epsilon**2 - ends.distance**2, 0.0))
        slopes = np.linalg.svd(ends.jacobian * self.prior.scale[solved, None], compute_uv=False)
        log_density = Fallback(design.fit, self.prior, solved).log_densities(ends.theta[:, solved])[:, NORMAL]
        unit = np.exp(log_density + log_ball_volume(len(solved)) + np.log(self.prior.scale[solved]).sum())
        return unit * np.prod(room[:, None] / np.hypot(slopes, epsilon), axis=1)
