"""One round: search from each start for a u-vector's sets, shape regions around them, and draw in those."""

from dataclasses import dataclass

import numpy as np

from omc_mpi.inference.stages import Plan, Setup
from omc_mpi.inference.starts import Assignment, Starts
from omc_mpi.methods.robust.drawing import Allocation, Drawer
from omc_mpi.methods.robust.regions import Regions, log_ball_volume
from omc_mpi.methods.robust.section import SearchDesign, Section
from omc_mpi.methods.robust.shaping import SECANT_SLACK, shape
from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.rows import ABSENT
from omc_mpi.optimizers.base import DEFAULT_LIMIT, Goal, Searches
from omc_mpi.results.ensemble import Particles
from omc_mpi.results.status import Status
from omc_mpi.simulation.evaluation.evaluator import Evaluator

STEPS_PER_START = 100  # The default limit is raised to pay for so many.
STEPS_PER_REGION = 6  # What one start needs at least, to search, to test its region and to draw in it.
# Of a u-vector's simulations. The rest is left for its draws.
LOCATING_SHARE = 0.5
SHAPING_SHARE = 0.25
# In ε: how far a search may fall short and still get a region.
LEAST_NEAR_MISS = 0.02
MOST_NEAR_MISS = 0.6
SAME_REGION = 1.1  # In radii of a region, within which another search's end adds nothing.


def near_miss(design: SearchDesign, epsilon: float) -> float:
    return epsilon + min(MOST_NEAR_MISS * epsilon, max(LEAST_NEAR_MISS * epsilon, SECANT_SLACK * design.grain))


def simulation_limit(setup: Setup, *, starts: int) -> int:
    """What one u-vector may spend in a round."""
    return setup.settings.max_simulations or max(DEFAULT_LIMIT, STEPS_PER_START * starts * (setup.model.prior.dim + 1))


@dataclass
class Hits(Particles):
    """A pilot also reports its regions and costs."""

    present: Array = ABSENT  # As in `Regions`, with `centre` and `axes`.
    centre: Array = ABSENT
    axes: Array = ABSENT
    cost: Array = ABSENT  # (n, starts): the simulations of each search.
    drawn: Array = ABSENT  # (n,)


@dataclass(frozen=True)
class RobustRound(Plan[Hits]):
    label: str
    epsilon: float
    design: SearchDesign
    starts: Starts
    regular: int  # The starts from this one on are spares, for the u-vectors that have no region yet.
    allocation: Allocation
    kept: int  # The most points that a u-vector gives.
    pilot: bool
    keeps_residuals: bool = False
    gives = Hits

    def log_ball(self, setup: Setup) -> float:
        """Weights are per unit volume of the ε ball, so that their mean is a density of the statistics."""
        return log_ball_volume(len(setup.model.scale)) + float(np.log(self.epsilon * setup.model.scale).sum())

    def advance(self, setup: Setup, evaluator: Evaluator, carried: None) -> Hits:
        whole, log_free = self.design.draw_free(setup, evaluator.tasks)
        locator = _Locator(self, setup, evaluator, whole, possible=log_free > -np.inf)
        locator.run()
        regions = locator.regions
        quota = self.allocation.among(regions.present.sum(axis=1), most=locator.limit - evaluator.spent)
        drawer = Drawer(setup, evaluator, self.label, self.design, regions, whole, quota)
        hits = Hits.of(drawer.run(self.epsilon, kept=self.kept, keeps_residuals=self.keeps_residuals))
        hits.log_weight += log_free[:, None] - self.log_ball(setup)
        hits.status = np.where(hits.log_weight > -np.inf, Status.ACCEPTED, Status.REJECTED).astype(np.int8)

        # A u-vector without a region or a hit is told by how its searches ended.
        lost = ~regions.present.any(axis=1) & (hits.log_weight == -np.inf).all(axis=1)
        lost &= locator.nearest.distance <= hits.distance[:, 0]
        hits[lost] = locator.nearest[lost, None]
        return Hits.of(hits, regions, cost=locator.cost, drawn=quota.total) if self.pilot else hits


@dataclass
class _Locator:
    """The searches of a batch, one start after another."""

    plan: RobustRound
    setup: Setup
    evaluator: Evaluator
    whole: Array  # (n, Dθ), with the free parameters drawn.
    possible: Array  # Whether those are within the prior.

    def __post_init__(self) -> None:
        count = len(self.whole)
        slots = len(self.plan.starts)
        self.limit = simulation_limit(self.setup, starts=slots)
        self.regions = Regions.none(count, slots, len(self.plan.design.solved))
        self.cost = np.zeros((count, slots), np.int32)
        status = np.where(self.possible, Status.REJECTED, Status.OUTSIDE_PRIOR).astype(np.int8)
        self.nearest = Particles(self.whole.copy(), np.full(count, np.inf), status=status)  # Each one's best end.

    def run(self) -> None:
        for slot in range(len(self.plan.starts)):
            served = (slot >= self.plan.regular) & self.regions.present.any(axis=1)
            rows = np.flatnonzero(self.possible & ~served)
            if not len(rows):
                return
            before = self.evaluator.spent[rows]
            section, ends = self._search(rows, slot)
            self._note_nearest(rows, section, ends)
            self._add_regions(rows, slot, section, ends)
            self.cost[rows, slot] = self.evaluator.spent[rows] - before

    def _limit_per_start(self, share: float) -> int:
        return int(share * self.limit) // len(self.plan.starts)

    def _search(self, rows: Array, slot: int) -> tuple[Section, Searches]:
        plan = self.plan
        name = f"{plan.label} {slot}"
        limit = self._limit_per_start(LOCATING_SHARE)
        section = Section(self.setup, plan.design, self.evaluator, rows, self.whole[rows], name=name, limit=limit)
        slots = np.full(len(rows), slot)
        assignment = Assignment(slot=slots, sequence=section.address, draw=slots)
        starts = plan.starts.points(section.prior, self.setup.settings.seed, assignment, section.u)
        anchored = bool(plan.starts.anchored[slot])
        goal = Goal(plan.epsilon, near=anchored, persist=not anchored)
        return section, section.search(starts, plan.starts.guesses[slot], goal)

    def _note_nearest(self, rows: Array, section: Section, ends: Searches) -> None:
        # The fallback's draws have the last word on a search that stalled.
        status = np.where(ends.status == int(Status.STALLED), Status.REJECTED, ends.status)
        theta = section.split.place(self.whole[rows], ends.theta)
        better = ends.distance < self.nearest.distance[rows]
        self.nearest[rows[better]] = Particles(theta, ends.distance, status=status)[better]

    def _add_regions(self, rows: Array, slot: int, section: Section, ends: Searches) -> None:
        close = ends.distance <= near_miss(self.plan.design, self.plan.epsilon)
        covered = (self.regions.radius(rows, ends.theta) <= SAME_REGION).any(axis=1)
        new = np.flatnonzero(close & ~covered)
        if len(new):
            section.limit += self._limit_per_start(SHAPING_SHARE)
            self.regions[rows[new], slot] = shape(section, ends, new, self.plan.epsilon)
