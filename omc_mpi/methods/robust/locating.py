"""One round: search from each start for a u-vector's sets, shape regions around them, and draw in those."""

from dataclasses import dataclass

import numpy as np

from omc_mpi.inference.stages import Plan, Setup
from omc_mpi.inference.starts import Starts
from omc_mpi.methods.robust.drawing import Allocation, Drawer
from omc_mpi.methods.robust.regions import Regions, log_ball_volume
from omc_mpi.methods.robust.section import Design, Section
from omc_mpi.methods.robust.shaping import SECANT_SLACK, shape
from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.rows import ABSENT
from omc_mpi.optimizers.base import Goal
from omc_mpi.results.ensemble import Particles
from omc_mpi.results.status import Status
from omc_mpi.simulation.evaluation.evaluator import Evaluator

DEFAULT_LIMIT, MOST_STEPS = 1000, 100  # Simulations for a u-vector; but enough for so many steps from each start.
LEAST_STEPS = 6  # What one start needs, to search, to test its region and to draw in it.
SEARCH_SHARE, SHAPE_SHARE = 0.5, 0.25  # Of a u-vector's simulations. The rest is left for its draws.
NEAR_MISS = (0.02, 0.6)  # The least and most, in ε, by which a search may fall short and still get a region.
SAME_REGION = 1.1  # In radii of a region, within which another search's end adds nothing.


def near_miss(design: Design, epsilon: float) -> float:
    return epsilon + min(NEAR_MISS[1] * epsilon, max(NEAR_MISS[0] * epsilon, SECANT_SLACK * design.grain))


def simulation_limit(setup: Setup, starts: int) -> int:
    """What one u-vector may spend in a round."""
    return setup.settings.max_simulations or max(DEFAULT_LIMIT, MOST_STEPS * starts * (setup.model.prior.dim + 1))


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
    design: Design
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
        regions, nearest, cost = self._locate(setup, evaluator, whole, log_free > -np.inf)
        shares = self.allocation.among(
            regions.present.sum(axis=1), simulation_limit(setup, len(self.starts)) - evaluator.spent
        )
        drawer = Drawer(setup, evaluator, self.label, self.design, regions, whole, *shares)
        hits = Hits.of(drawer.run(self.epsilon, self.kept, self.keeps_residuals))
        hits.log_weight += log_free[:, None] - self.log_ball(setup)
        hits.status = np.where(hits.log_weight > -np.inf, Status.ACCEPTED, Status.REJECTED).astype(np.int8)
        # A u-vector without a region or a hit is told by how its searches ended.
        lost = ~regions.present.any(axis=1) & (hits.log_weight == -np.inf).all(axis=1)
        lost &= nearest.distance <= hits.distance[:, 0]
        hits[lost] = nearest[lost, None]
        return Hits.of(hits, regions, cost=cost, drawn=drawer.count) if self.pilot else hits

    def _locate(
        self, setup: Setup, evaluator: Evaluator, whole: Array, possible: Array
    ) -> tuple[Regions, Particles, Array]:
        """Also the best end of each u-vector's searches, and the simulations of each."""
        count, slots, limit = len(whole), len(self.starts), simulation_limit(setup, len(self.starts))
        regions, cost = Regions.none(count, slots, len(self.design.solved)), np.zeros((count, slots), np.int32)
        status = np.where(possible, Status.REJECTED, Status.OUTSIDE_PRIOR).astype(np.int8)
        nearest = Particles(whole.copy(), np.full(count, np.inf), status=status)
        for slot, anchored in enumerate(self.starts.anchored.tolist()):
            if not len(rows := np.flatnonzero(possible & ~((slot >= self.regular) & regions.present.any(axis=1)))):
                break
            name, before, turn = f"{self.label} {slot}", evaluator.spent[rows], np.full(len(rows), slot)
            section = Section(
                setup, self.design, evaluator, rows, whole[rows], name, int(SEARCH_SHARE * limit) // slots
            )
            starts = self.starts.points(section.prior, setup.settings.seed, turn, section.address, turn, section.u)
            ends = section.search(
                starts, self.starts.guesses[slot], Goal(self.epsilon, near=anchored, persist=not anchored)
            )

            # The fallback's draws have the last word on a search that stalled.
            status = np.where(ends.status == int(Status.STALLED), Status.REJECTED, ends.status)
            better = ends.distance < nearest.distance[rows]
            nearest[rows[better]] = Particles(
                section.split.place(whole[rows], ends.theta), ends.distance, status=status
            )[better]
            close = ends.distance <= near_miss(self.design, self.epsilon)
            if len(new := np.flatnonzero(close & ~(regions.radius(rows, ends.theta) <= SAME_REGION).any(axis=1))):
                section.limit += int(SHAPE_SHARE * limit) // slots
                regions[rows[new], slot] = shape(section, ends, new, self.epsilon)
            cost[rows, slot] = evaluator.spent[rows] - before
        return regions, nearest, cost
