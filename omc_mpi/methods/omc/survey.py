"""The survey as `omc` makes it: a solution is a root, or a minimum near the best."""

from dataclasses import replace

import numpy as np

from omc_mpi.inference.stages import Driver, Setup, Stage
from omc_mpi.inference.starts import Starts
from omc_mpi.inference.survey import ADVISED_FACTOR, AnchorSurvey, least_by_u_vector
from omc_mpi.inference.verdicts import Judged, Verdict
from omc_mpi.methods.omc.probes import PointTests, RootEnds, RootSearches
from omc_mpi.methods.omc.roots import coincide, duplicates
from omc_mpi.numerics.arrays import Array
from omc_mpi.optimizers.base import Goal
from omc_mpi.results import findings
from omc_mpi.results.status import Status

FIRST_ROOT_STARTS = 2  # Few starts on many u-vectors show a root that few of them have, as well as a narrow basin.
FRUITLESS_STARTS = 8  # Per u-vector, after which a survey that has found no root gives up.
# The u-vectors are a quarter of the pilot's, within these.
PILOT_RATIO = 4
LEAST_SURVEYED = 8
FULLY_SURVEYED = 24
WIDER_SURVEY = 5  # Where roots come and go with u, rare ones abound, so the anchors are tested on so many times more.
ROOT_SURVEY_SHARE = 0.15  # Of a budget.
ARRIVED = 1e-3  # A correction, relative to the room that θ has, that leaves nothing to search for.
RIVAL = 1.25  # With more statistics than parameters, a minimum matters within this factor of the usual best distance.
# Quantiles of those distances. At first many are still false minima.
FIRST_LEVEL = 0.25
USUAL_LEVEL = 0.4
CLOUD_SDS = 5.0  # Within which a root belongs to a mode.
LEAST_CLOUD = 3  # Roots.
TESTED_BETWEEN = np.array([0.3, 0.6])  # Where the line between two roots is tested; the middle may be a third root.


class RootSurvey(AnchorSurvey[RootEnds]):
    most_batches = 6
    free_anchors = 3
    grace = 1.5  # It takes a second batch to confirm several roots. Without it, all that was spent on `omc` is lost.

    def __init__(self, setup: Setup, driver: Driver, *, pilot_size: int, tolerance: float) -> None:
        allowance = np.inf if driver.remaining is None else ROOT_SURVEY_SHARE * driver.remaining
        u_vectors = min(FULLY_SURVEYED, max(LEAST_SURVEYED, pilot_size // PILOT_RATIO))
        super().__init__(setup, driver, allowance, u_vectors=u_vectors, stage_names="probe{}")
        self.goal = Goal(tolerance, persist=False, bending=True)
        self.epsilon = driver.remember("probe", min(setup.settings.epsilon or [0.0]))

    @property
    def rough(self) -> bool:
        """Whether several roots within one ε ball are being counted as one."""
        return self.count == 1 and bool(self.ends.joined.any())

    def find_starts(self) -> Judged[Starts]:
        self.search_spread(FIRST_ROOT_STARTS)
        self.explore()
        starts = self.starts_each
        self._widen_if_roots_come_and_go()

        kind = findings.PROBED if self.count else findings.PROBED_IN_VAIN
        roots = self._root_counts().max(initial=0)
        facts = {"starts": starts, "u_vectors": self.u_vectors, "roots": roots, "spent": self.spent}
        self.driver.report(kind(anchors=self.count, **facts))
        if self.count and not self.saturated:
            yield Verdict(findings.MORE_ROOTS(starts=starts, advised=ADVISED_FACTOR * max(starts, self.count)))
        if self.rough:
            yield Verdict(findings.ROUGH(epsilon=self.epsilon))

        ended = self.ends.anchored & np.isin(self.ends.ending, (Status.ACCEPTED, Status.UNREACHABLE))
        if self.count == 1 and ended.any():  # One u-vector's Jacobian has quirks that the others do not share.
            return replace(self.anchors, guesses=np.median(self.ends.jacobian[ended], axis=0, keepdims=True))
        return self.anchors if self.count else self.spread(1)

    def has_looked_enough(self) -> bool:
        return self.starts_each >= (2 * self.count or FRUITLESS_STARTS)

    def search_more(self, batch: int) -> None:
        self.goal = replace(self.goal, persist=self.goal.persist or not self.count)
        super().search_more(batch)

    def search(self, starts: Starts, *, first_draw: int = 0) -> None:
        ends = self.run(RootSearches(self.next_label(), starts, len(starts), first_draw, self.goal))
        ends.anchored = np.full(len(ends), starts.anchored.all())
        ends.anchor = np.zeros(len(ends), bool)
        ends.tested = np.zeros(len(ends), bool)
        ends.joined = np.zeros(len(ends), bool)
        self.ends = self.ends + ends if self.starts_each else ends

    def solutions(self) -> Array:
        return self.ends.position[self._matters()]

    def unreached(self) -> Array:
        ends = self.ends
        matters = self._matters()
        # An anchor stands for its own root, even if a search from it wanders off.
        covering = (ends.anchored | ends.anchor | ends.joined) & np.isfinite(ends.log_volume)
        missed = np.zeros(len(ends), bool)
        for u_index in np.unique(ends.u_index[matters]):
            own = np.flatnonzero(ends.u_index == u_index)
            covered = coincide(ends[own[:, None]], ends[own[None, covering[own]]], self.prior).any(axis=1)
            unseen = matters[own] & ~covered
            missed[own] = unseen & ~duplicates(ends[own], unseen, self.prior, starts=len(own))
        return self._drop_joined(np.flatnonzero(missed))

    def add_anchors(self, unreached: Array) -> bool:
        new = self._next_anchors(unreached)
        self.ends.anchor[new] = True
        starts = Starts(self.ends.position[new], self.ends.jacobian[new])
        self.anchors += starts
        if not self.count and self.driver.remember("any-start", self._any_start_will_do()):
            # They stand in for searches from the anchor, which saves a stage.
            self.ends.anchored[::FIRST_ROOT_STARTS] = True
        else:
            self.search(starts)
        return True

    def _widen_if_roots_come_and_go(self) -> None:
        affordable = self.spent <= self.allowance and self.u_vectors >= FULLY_SURVEYED
        if self.saturated and affordable and self.count > 1 and (self._root_counts() != self.count).any():
            self.u_vectors *= WIDER_SURVEY
            self.search(self.anchors)
            self.search_spread(self.starts_each // 2)
            self.saturated = self.regroup()

    def _next_anchors(self, unreached: Array) -> Array:
        """The most typical root comes first. After it, the u-vector with most missed roots gives them all."""
        theta = self.ends.theta[unreached]
        oddness = (np.abs(theta - np.median(theta, axis=0)) / self.prior.scale).sum(axis=1)
        if not self.count:
            return unreached[[oddness.argmin()]]
        u_index = self.ends.u_index[unreached]
        missed_roots = np.bincount(u_index)[u_index]
        donor = u_index[np.lexsort((oddness, -missed_roots))[0]]
        return unreached[u_index == donor]

    def _any_start_will_do(self) -> bool:
        """Whether most u-vectors have a root, and on each of them all of the first starts led to the same one."""
        if self.starts_each != FIRST_ROOT_STARTS or self.u_vectors != FULLY_SURVEYED:
            return False
        arrived = self._arrived().reshape(-1, FIRST_ROOT_STARTS)
        first_ends = self.ends[self.ends.u_index * FIRST_ROOT_STARTS]
        same = coincide(self.ends, first_ends, self.prior).reshape(arrived.shape)
        solved = arrived.any(axis=1)
        return bool(solved.mean() > 0.5 and (arrived & same)[solved].all())

    def _root_counts(self) -> Array:
        """The distinct roots seen, for each u-vector that has any."""
        roots = self.ends[self._matters()]
        counts = []
        for u_index in np.unique(roots.u_index):
            own = roots[roots.u_index == u_index]
            repeated = duplicates(own, np.ones(len(own), bool), self.prior, starts=len(own))
            counts.append(len(own) - repeated.sum())
        return np.array(counts, int)

    def _drop_joined(self, missed: Array) -> Array:
        """A root that is in the same mode and the same ε ball as the only anchor's is one point at this ε."""
        ends = self.ends
        known = ends[ends.anchored & (ends.distance <= self.epsilon)]
        if self.count != 1 or len(known) < LEAST_CLOUD or not self.epsilon:
            return missed
        offsets = np.abs(ends.position[missed] - known.position.mean(axis=0))
        nearby = (offsets <= CLOUD_SDS * known.position.std(axis=0)).all(axis=1)
        partners = ends.u_index[missed, None] == known.u_index
        asked = nearby & partners.any(axis=1) & ~ends.tested[missed]
        if asked.any():
            self._test_whether_joined(missed[asked], known.position[partners[asked].argmax(axis=1)])
        # Where that is the rule, the odd exception is the same roughness, which the warning covers.
        exceptions = (nearby & ~ends.joined[missed]).sum()
        if ends.joined[missed].sum() >= max(LEAST_CLOUD, 2 * exceptions):
            ends.joined[missed[nearby]] = True
        return missed[~ends.joined[missed]]

    def _test_whether_joined(self, rows: Array, partners: Array) -> None:
        """They are if the line from each end to its partner stays within ε."""
        start = self.ends.position[rows]
        points = start[:, None] + TESTED_BETWEEN[:, None] * (partners - start)[:, None]
        plan = PointTests(points.reshape(-1, self.prior.dim), np.repeat(self.ends.u_index[rows], len(TESTED_BETWEEN)))
        result = self.driver.run(Stage(self.next_label(), plan, len(plan.points)))
        self.spent += result.spent
        self.ends.tested[rows] = True
        self.ends.joined[rows] = (result.rows.distance.reshape(len(rows), -1) <= self.epsilon).all(axis=1)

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
        arrived = self._arrived()
        if self.prior.dim >= len(self.setup.model.observed) or not arrived.any():
            return arrived
        best = least_by_u_vector(self.ends.u_index[arrived], self.ends.distance[arrived])
        first, usual = np.quantile(best[np.isfinite(best)], [FIRST_LEVEL, USUAL_LEVEL])
        level = max(self.epsilon, RIVAL * usual) if self.count else first
        return arrived & (self.ends.distance <= level)
