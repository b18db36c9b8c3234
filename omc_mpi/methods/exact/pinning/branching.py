"""Finding a simulator's branches, by the draws that it makes at some points, and matching the readings on each."""

from dataclasses import dataclass, replace

import numpy as np

from omc_mpi.inference.stages import Driver, Plan, Setup, Stage
from omc_mpi.inference.transforms import Traced
from omc_mpi.methods.exact.pinning.matching import match
from omc_mpi.methods.exact.pinning.probing import Probes
from omc_mpi.methods.exact.pinning.program import Branch, Program, counts_of, layout_of
from omc_mpi.methods.exact.pinning.readings import Readings
from omc_mpi.methods.exact.scores import theta_at
from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.streams import Stream
from omc_mpi.simulation.evaluation.evaluator import Evaluator
from omc_mpi.simulation.tracing.trace import Layout, Traces

MOST_BRANCHES = 4  # A likelihood may cost a simulation for each.
MOST_WIDENINGS = 3  # Draws that get a column may change the path, and so call for more.
MOST_MATCHED_POINTS = 12


@dataclass(frozen=True)
class Forward(Plan[Traces]):
    """Simulations with nothing pinned."""

    gives = Traces

    def advance(self, setup: Setup, evaluator: Evaluator, carried: Probes) -> Traces:
        prior = setup.model.prior
        return evaluator.traces(np.arange(len(carried)), theta_at(prior, carried.scores), carried.controls(prior.dim))


@dataclass
class BranchSearch:
    setup: Setup
    driver: Driver
    label: str
    layout: Layout  # It grows, and the `probes` with it.
    probes: Probes
    most_counts: Array  # For each law: a simulation that makes more draws from it gets no further room.

    def find_program(self) -> Program | None:
        """`None` if the branches are too many, or if one of them hides the draws behind its readings."""
        counts = self._count_draws()
        program = Program(self.layout, ())
        left = np.ones(len(counts), bool)
        while left.any():
            longest = counts[left][counts[left].sum(axis=1).argmax()]
            branch = self._branch(program, longest, self.probes[(counts == longest).all(axis=1)])
            if branch is None:
                return None
            program = Program(self.layout, (*program.branches, branch))
            if len(np.unique(counts[:, program.pinned_laws], axis=0)) > MOST_BRANCHES:
                return None
            left = ~np.any([program.is_on(each, counts) for each in program.branches], axis=0)
        commonest_first = sorted(program.branches, key=lambda branch: -program.is_on(branch, counts).sum())
        return Program(self.layout, tuple(commonest_first)) if commonest_first else None

    def _count_draws(self) -> Array:
        """Of the laws in the layout, at each probe. Probes at which the simulator fails are dropped."""
        for number in range(1, MOST_WIDENINGS + 1):
            name = f"{self.label}-draws{number}"
            stage = Stage(name, Forward(), len(self.probes), self.probes, typical_cost=1, transform=Traced(self.layout))
            traces = self.driver.run(stage).rows
            wider = _with_room_for(self.layout, traces.counts, self.most_counts)
            if wider == self.layout or number == MOST_WIDENINGS:
                break
            self.probes = self.probes.widened(self.layout, wider, Stream(self.setup.settings.seed, name))
            self.layout = wider
        self.probes = self.probes[~traces.failed]
        return traces.counts[~traces.failed] * (counts_of(self.layout) > 0)

    def _branch(self, known: Program, counts: Array, probes: Probes) -> Branch | None:
        if known.branches and _exits_early(known, counts):
            return Branch(layout_of(counts), Readings.unknown(self.setup.model.observed))
        name = f"{self.label}-branch{len(known.branches) + 1}"
        readings = match(self.driver, name, self.layout, probes[:MOST_MATCHED_POINTS])
        # Readings that are matched by chance on one branch alone would hardly ever be, and its weight would be lost.
        pinned_alike = not known.branches or np.array_equal(readings.pinned, known.readings.pinned)
        usable = readings.pinned.any() and not readings.solved.any() and pinned_alike
        return Branch(layout_of(counts), readings) if usable else None


def _with_room_for(layout: Layout, counts: Array, most_counts: Array) -> Layout:
    """For the draws of simulations with these `counts`."""
    needed = counts.max(axis=0, initial=0)
    wider = layout_of(np.maximum(counts_of(layout), np.where(needed <= most_counts, needed, 0)))
    return replace(layout, counts=wider.counts)


def _exits_early(known: Program, counts: Array) -> bool:
    """Before any pinned draw, and with no draws of its own."""
    return bool((counts <= counts_of(known.branches[0].drawn)).all() and not counts[known.pinned_laws].any())
