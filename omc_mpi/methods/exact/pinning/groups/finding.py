"""The task that finds a program's groups, and whether they are worth integrating over."""

from dataclasses import dataclass

import numpy as np

from omc_mpi.inference.stages import Driver, Plan, Setup, Stage
from omc_mpi.inference.transforms import Traced
from omc_mpi.methods.exact.pinning.branching import Forward
from omc_mpi.methods.exact.pinning.groups import sorting
from omc_mpi.methods.exact.pinning.groups.linking import Links
from omc_mpi.methods.exact.pinning.groups.partition import ANY_COUNT, Groups, Partition
from omc_mpi.methods.exact.pinning.groups.signing import Signer, has_worked
from omc_mpi.methods.exact.pinning.groups.unhiding import GateSearch, shows_a_third_state
from omc_mpi.methods.exact.pinning.probing import Probes
from omc_mpi.methods.exact.pinning.program import Program
from omc_mpi.methods.exact.pinning.readings import NO_DRAW
from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.rows import Rows
from omc_mpi.simulation.evaluation.evaluator import Evaluator
from omc_mpi.simulation.tracing.laws import LAW_NAMES, LAWS
from omc_mpi.simulation.tracing.locating import LocatingTape
from omc_mpi.simulation.tracing.tape import DetailedTape

MANY_DRAWS = 10  # Fewer are proposed with θ at less cost, unless a reading has no pin.
MOST_PAIRS = 10**8  # Of a draw and a reading.
MOST_BASES = 3
FINDING_COST = 80


@dataclass
class Labels(Rows):
    """One row. A draw and a reading that have the same label belong together."""

    step_of_draw: Array
    step_of_reading: Array
    smooth_of_draw: Array
    smooth_of_reading: Array
    gate_of_draw: Array
    gate_of_reading: Array
    is_bystander: Array
    counts: Array  # As in `Groups`.


@dataclass(frozen=True)
class FindGroups(Plan[Labels]):
    program: Program
    latent: Array
    probes: Probes  # Each is tried on the draws that those before it have shown no effect of.
    sites: Array  # Of the latent draws, as in `Traces`.
    gives = Labels

    @np.errstate(all="ignore")
    def advance(self, setup: Setup, evaluator: Evaluator, carried: None) -> Labels:
        signer = Signer(setup, evaluator, self.program)
        links = Links.none(len(self.latent), len(self.program.readings))
        bases: list[int] = []
        counts = np.zeros(len(LAW_NAMES), int)
        for row in range(len(self.probes)):
            idle = np.flatnonzero(links.any_change.sum(axis=1) == 0)
            if not len(idle) or len(bases) == MOST_BASES:
                break
            probe = self.probes[[row]]
            at_base = signer.signatures(probe)
            if has_worked(at_base):
                if not bases:
                    counts = signer.traces(probe).counts[0]
                bases.append(row)
                more = signer.links_at(probe, at_base, self.latent[idle])
                if more is None:
                    break
                links = links.with_rows(idle, more)
        # At the middle of the prior, both states of a gate may be alike.
        gated = self._with_gates(signer, links, self.probes[[*bases[:1], -1, -2]], counts)
        return (gated or self._labels(links, counts, gates=np.zeros(len(self.latent), bool)))[None]

    def _with_gates(self, signer: Signer, first: Links, probes: Probes, counts: Array) -> Labels | None:
        search = GateSearch(signer, self.latent, self.sites, self._discrete)
        links = search.closer_links(first, probes)
        if links is None:
            return None
        labels = self._labels(links, counts, gates=search.gates(links))
        gates = _partition(self.latent, labels.gate_of_draw, labels.gate_of_reading)
        has_effects = (labels.smooth_of_draw != sorting.NO_GROUP).any()
        return None if has_effects or shows_a_third_state(signer, gates, probes) else labels

    @property
    def _laws(self) -> Array:
        return np.array([address.law for address in self.program.layout.addresses()])[self.latent]

    @property
    def _discrete(self) -> Array:
        return np.array([law not in LAWS or LAWS[law].discrete for law in self._laws])

    def _labels(self, links: Links, counts: Array, *, gates: Array) -> Labels:
        pinned = self.program.readings.pinned
        steps = sorting.step_draws(links, discrete=self._discrete, pinned=pinned)
        smooth_of_draw = sorting.smooth_groups(links, steps=steps, discrete=self._discrete | gates, pinned=pinned)
        step_of_draw, step_of_reading = sorting.components(links, steps)
        gate_of_draw, gate_of_reading = sorting.components(links, steps | gates)
        return Labels(
            step_of_draw=np.where(steps, step_of_draw, sorting.NO_GROUP),
            step_of_reading=step_of_reading,
            smooth_of_draw=smooth_of_draw,
            smooth_of_reading=sorting.components(links, steps | (smooth_of_draw != sorting.NO_GROUP))[1],
            gate_of_draw=np.where(gates, gate_of_draw, sorting.NO_GROUP),
            gate_of_reading=gate_of_reading,
            is_bystander=sorting.bystanders(links, steps=steps, pinned=pinned),
            counts=np.where(np.isin(LAW_NAMES, self._laws[steps | gates]), counts, ANY_COUNT),
        )


def find_groups(driver: Driver, name: str, program: Program, probes: Probes) -> Groups | None:
    """`None` if the latent draws are best proposed with θ, or cannot be told apart."""
    readings = program.readings
    latent = np.intersect1d(program.layout.quick_columns(), program.unpinned_columns())
    needed = len(latent) >= (MANY_DRAWS if readings.pinned.all() else 1)
    if not needed or readings.in_order or len(program.branches) > 1 or len(latent) * len(readings) > MOST_PAIRS:
        return None
    plan = FindGroups(program, latent, probes, _sites(driver, f"{name}-sites", program, probes)[latent])
    stage = Stage(name, plan, size=1, typical_cost=FINDING_COST, transform=Traced(program.layout, LocatingTape))
    labels = driver.run(stage).rows[0]
    groups = Groups(
        _partition(latent, labels.step_of_draw, labels.step_of_reading),
        _partition(latent, labels.smooth_of_draw, labels.smooth_of_reading),
        _partition(latent, labels.gate_of_draw, labels.gate_of_reading),
        bystanders=latent[labels.is_bystander],
        counts=labels.counts,
    )
    has_intervals = (groups.steps.has_reading & ~readings.pinned).any()
    grouped = len(groups.columns)
    return groups if has_intervals or grouped >= max(MANY_DRAWS, 2 * (len(latent) - grouped)) else None


def _sites(driver: Driver, name: str, program: Program, probes: Probes) -> Array:
    """They serve only to find gates, which need a reading that has no pin."""
    if program.readings.pinned.all():
        return np.zeros(len(program.layout), int)
    stage = Stage(name, Forward(), 1, probes[:1], typical_cost=1, transform=Traced(program.layout, DetailedTape))
    return driver.run(stage).rows.site[0]


def _partition(latent: Array, of_draw: Array, of_reading: Array) -> Partition:
    labels = np.setdiff1d(of_draw, [sorting.NO_GROUP])
    members = [latent[of_draw == label] for label in labels]
    columns = np.full((len(labels), max(map(len, members), default=1)), NO_DRAW)
    for row, own in enumerate(members):
        columns[row, : len(own)] = own
    return Partition(columns, np.where(np.isin(of_reading, labels), np.searchsorted(labels, of_reading), len(labels)))
