"""The survey as `omc` and `check` make it: a solution is a root, or a minimum near the best."""

from dataclasses import dataclass, replace

import numpy as np

from omc_mpi.inference.stages import Driver, Plan, Setup, Stage
from omc_mpi.inference.starts import Starts
from omc_mpi.inference.survey import AnchorSurvey, SearchBatch, least_by_u_vector
from omc_mpi.methods.omc.roots import Roots, Sightings, coincide, duplicates
from omc_mpi.methods.omc.solving import Solver
from omc_mpi.numerics.arrays import Array, row_norm
from omc_mpi.numerics.rows import ABSENT, Rows
from omc_mpi.optimizers.base import Goal
from omc_mpi.results import findings
from omc_mpi.results.status import Status
from omc_mpi.simulation.evaluation.evaluator import Evaluator

FIRST_STARTS = 2  # Few starts on many u-vectors show a root that few of them have, as well as a narrow basin.
FRUITLESS_STARTS = 8  # Per u-vector, after which a survey that has found no root gives up.
LEAST_SIZE, FULL_SIZE, PILOT_RATIO = 8, 24, 4  # u-vectors: a quarter of the pilot's, within these.
WIDER = 5  # Where roots come and go with u, rare ones abound, so the anchors are tested on so many times more.
BUDGET_SHARE = 0.15
ARRIVED = 1e-3  # A correction, relative to the room that θ has, that leaves nothing to search for.
RIVAL = 1.25  # With more statistics than parameters, a minimum matters within this factor of the usual best distance.
FIRST_LEVEL, USUAL_LEVEL = 0.25, 0.4  # Quantiles of those distances. At first many are still false minima.
CLOUD, LEAST_CLOUD = 5.0, 3  # Standard deviations within which a root belongs to a mode, from at least so many roots.
BETWEEN = np.array([0.3, 0.6])  # Where the line between two roots is tested; the middle may be a third root.
ADVISED = 4  # Times the starts that were not enough.


@dataclass
class Ends(Sightings):
    u_index: Array = ABSENT
    jacobian: Array = ABSENT  # (n, Dθ, Dy)
    anchored: Array = ABSENT  # Whether it began at an anchor; the survey fills this and those below.
    anchor: Array = ABSENT  # Whether it became one.
    tested: Array = ABSENT
    joined: Array = ABSENT  # Whether it shares one ε ball with its u-vector's anchored root.


class Probe(SearchBatch[Ends]):
    gives = Ends

    def advance(self, setup: Setup, evaluator: Evaluator, carried: None) -> Ends:
        solver = Solver(setup, evaluator, self.label, self.goal, self.starts, self.assign(evaluator), stride=2**20)
        solver.solve(state := Roots.blank(len(evaluator.tasks), setup.model.prior.dim))
        return Ends.of(solver.sightings(state), u_index=evaluator.u_index, jacobian=solver.searches.jacobian)


@dataclass
class Distances(Rows):
    distance: Array


@dataclass(frozen=True)
class PointTests(Plan[Distances]):
    points: Array  # (n, Dθ)
    u_index: Array  # (n,)
    gives = Distances

    def advance(self, setup: Setup, evaluator: Evaluator, carried: None) -> Distances:
        evaluator.u_index, theta = self.u_index[evaluator.tasks], self.points[evaluator.tasks]
        return Distances(
            row_norm(evaluator.residuals(np.arange(len(theta)), theta, setup.points.at(evaluator.u_index)))
        )


class RootSurvey(AnchorSurvey[Ends]):
    most_batches, free_anchors = 6, 3

    def __init__(self, setup: Setup, driver: Driver, pilot_size: int, tolerance: float) -> None:
        allowance = np.inf if driver.remaining is None else BUDGET_SHARE * driver.remaining
        super().__init__(
            setup, driver, allowance, min(FULL_SIZE, max(LEAST_SIZE, pilot_size // PILOT_RATIO)), "probe{}"
        )
        self.goal = Goal(tolerance, persist=False, bending=True)
        self.epsilon = driver.remember("probe", min(setup.settings.epsilon or [0.0]))

    @property
    def rough(self) -> bool:
        """Whether several roots within one ε ball are being counted as one."""
        return self.count == 1 and bool(self.ends.joined.any())

    def find_starts(self) -> Starts:
        self.search_spread(FIRST_STARTS)
        self.explore()
        starts, affordable = self.starts_each, self.spent <= self.allowance and self.u_vectors >= FULL_SIZE
        if self.saturated and affordable and self.count > 1 and (self._root_counts() != self.count).any():
            self.u_vectors *= WIDER
            self.search(self.anchors)
            self.search_spread(starts // 2)
            self.saturated = self.regroup()
        facts = {"u_vectors": self.u_vectors, "roots": self._root_counts().max(initial=0), "spent": self.spent}
        kind = findings.PROBED if self.count else findings.PROBED_IN_VAIN
        self.driver.report(kind(starts=starts, anchors=self.count, **facts))
        if self.count and not self.saturated:
            self.driver.report(findings.MORE_ROOTS(starts=starts, advised=ADVISED * max(starts, self.count)))
        if self.rough:
            self.driver.report(findings.ROUGH(epsilon=self.epsilon))
        ended = self.ends.anchored & np.isin(self.ends.ending, (Status.ACCEPTED, Status.UNREACHABLE))
        if self.count == 1 and ended.any():  # One u-vector's Jacobian has quirks that the others do not share.
            return replace(self.anchors, guesses=np.median(self.ends.jacobian[ended], axis=0, keepdims=True))
        return self.anchors if self.count else self.spread(1)

    def has_looked_enough(self) -> bool:
        return self.starts_each >= (2 * self.count or FRUITLESS_STARTS)

    def search_more(self, batch: int) -> None:
        self.goal = replace(self.goal, persist=self.goal.persist or not self.count)
        super().search_more(batch)

    def search(self, starts: Starts, first_draw: int = 0) -> None:
        ends = self.run(Probe(self.next_label(), starts, len(starts), first_draw, self.goal))
        ends.anchored = np.full(len(ends), starts.anchored.all())
        ends.anchor, ends.tested, ends.joined = np.zeros((3, len(ends)), bool)
        self.ends = self.ends + ends if self.starts_each else ends

    def solutions(self) -> Array:
        return self.ends.position[self._matters()]

    def unreached(self) -> Array:
        ends, matters, missed = self.ends, self._matters(), np.zeros(len(self.ends), bool)
        # An anchor stands for its own root, even if a search from it wanders off.
        covering = (ends.anchored | ends.anchor | ends.joined) & np.isfinite(ends.log_volume)
        for u_index in np.unique(ends.u_index[matters]):
            own = np.flatnonzero(ends.u_index == u_index)
            unseen = matters[own] & ~coincide(ends[own[:, None]], ends[own[None, covering[own]]], self.prior).any(
                axis=1
            )
            missed[own] = unseen & ~duplicates(ends[own], unseen, len(own), self.prior)
        return self._drop_joined(np.flatnonzero(missed))

    def add_anchors(self, unreached: Array) -> bool:
        theta, u_index = self.ends.theta[unreached], self.ends.u_index[unreached]
        oddness = (np.abs(theta - np.median(theta, axis=0)) / self.prior.scale).sum(axis=1)
        # The most typical root comes first. After it, the u-vector with most missed roots gives them all.
        donor = u_index[np.lexsort((oddness, -np.bincount(u_index)[u_index]))[0]]
        new = unreached[u_index == donor] if self.count else unreached[[oddness.argmin()]]
        self.ends.anchor[new], starts = True, Starts(self.ends.position[new], self.ends.jacobian[new])
        self.anchors += starts
        if not self.count and self._any_start_will_do():
            self.ends.anchored[::FIRST_STARTS] = (
                True  # They stand in for searches from the anchor, which saves a stage.
            )
        else:
            self.search(starts)
        return True

    def _any_start_will_do(self) -> bool:
        """Whether most u-vectors have a root, and on each of them all of the first starts led to the same one."""
        if (self.starts_each, self.u_vectors) != (FIRST_STARTS, FULL_SIZE) or self.driver.first_revision == 1:
            return False
        ends, arrived = self.ends, self._arrived().reshape(-1, FIRST_STARTS)
        same = coincide(ends, ends[ends.u_index * FIRST_STARTS], self.prior).reshape(arrived.shape)
        solved = arrived.any(axis=1)
        return bool(solved.mean() > 0.5 and (arrived & same)[solved].all())

    def _root_counts(self) -> Array:
        """The distinct roots seen, for each u-vector that has any."""
        roots = self.ends[self._matters()]
        groups = (roots[roots.u_index == u_index] for u_index in np.unique(roots.u_index))
        return np.array(
            [(~duplicates(own, np.ones(len(own), bool), len(own), self.prior)).sum() for own in groups], int
        )

    def _drop_joined(self, missed: Array) -> Array:
        """A root that is in the same mode and the same ε ball as the only anchor's is one point at this ε."""
        ends = self.ends
        known = ends[ends.anchored & (ends.distance <= self.epsilon)]
        if self.count != 1 or len(known) < LEAST_CLOUD or not self.epsilon:
            return missed
        cloud, partners = known.position, ends.u_index[missed, None] == known.u_index
        nearby = (np.abs(ends.position[missed] - cloud.mean(axis=0)) <= CLOUD * cloud.std(axis=0)).all(axis=1)
        if (asked := nearby & partners.any(axis=1) & ~ends.tested[missed]).any():
            start, end = ends.position[missed[asked]], cloud[partners[asked].argmax(axis=1)]
            points = (start[:, None] + BETWEEN[:, None] * (end - start)[:, None]).reshape(-1, self.prior.dim)
            plan = PointTests(points, np.repeat(ends.u_index[missed[asked]], len(BETWEEN)))
            result = self.driver.run(Stage(self.next_label(), plan, len(points)))
            self.spent += result.spent
            ends.tested[missed[asked]] = True
            ends.joined[missed[asked]] = (result.rows.distance.reshape(-1, len(BETWEEN)) <= self.epsilon).all(axis=1)
        # Where that is the rule, the odd exception is the same roughness, which the warning covers.
        rough = ends.joined[missed].sum() >= max(LEAST_CLOUD, 2 * (nearby & ~ends.joined[missed]).sum())
        ends.joined[missed[nearby & rough]] = True
        return missed[~ends.joined[missed]]

    def _arrived(self) -> Array:
        """Which searches ended at a root; or at a minimum, if there are more statistics than parameters."""
        ends = self.ends
        with np.errstate(all="ignore"):
            step = self.prior.relative_size(ends.position, ends.theta - ends.position)
        arrived = (ends.ending == int(Status.ACCEPTED)) | (step < ARRIVED)
        if self.prior.dim < len(self.setup.model.observed):
            arrived |= (ends.ending == int(Status.UNREACHABLE)) | (ends.distance <= self.epsilon)
        return arrived & np.isfinite(ends.log_volume) & self.prior.contains(ends.theta)

    def _matters(self) -> Array:
        """Which searches ended at a point that would have weight at a sensible ε."""
        ends, distance, minimum = self.ends, self.ends.distance, self._arrived()
        if self.prior.dim >= len(self.setup.model.observed) or not minimum.any():
            return minimum
        best = least_by_u_vector(ends.u_index[minimum], distance[minimum])
        first, usual = np.quantile(best[np.isfinite(best)], [FIRST_LEVEL, USUAL_LEVEL])
        return minimum & (distance <= (max(self.epsilon, RIVAL * usual) if self.count else first))
