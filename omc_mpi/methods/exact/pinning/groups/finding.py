"""The task that finds a program's groups, and whether they are worth integrating over."""

from dataclasses import dataclass

import numpy as np

from omc_mpi.inference.stages import Driver, Plan, Setup, Stage
from omc_mpi.inference.transforms import Traced
from omc_mpi.methods.exact.pinning.branching import Forward
from omc_mpi.methods.exact.pinning.groups import sorting
from omc_mpi.methods.exact.pinning.groups.linking import Changes, Links, find_links
from omc_mpi.methods.exact.pinning.groups.partition import ANY_COUNT, Groups, Partition
from omc_mpi.methods.exact.pinning.probing import Probes
from omc_mpi.methods.exact.pinning.program import Program
from omc_mpi.methods.exact.pinning.provoking import END
from omc_mpi.methods.exact.pinning.readings import NO_DRAW
from omc_mpi.methods.exact.pinning.replaying import next_to
from omc_mpi.methods.exact.scores import theta_at
from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.rows import Rows
from omc_mpi.numerics.streams import Stream
from omc_mpi.simulation.evaluation.evaluator import Evaluator
from omc_mpi.simulation.tracing.laws import LAW_NAMES, LAWS
from omc_mpi.simulation.tracing.locating import LocatingTape
from omc_mpi.simulation.tracing.tape import DetailedTape
from omc_mpi.simulation.tracing.trace import Mode, Traces

MANY_DRAWS = 10  # Fewer are proposed with θ at less cost, unless a reading has no pin.
MOST_PAIRS = 10**8  # Of a draw and a reading.
MOST_BASES = 3
MOST_SITES = 12
FINDING_COST = 80
SCANS = 48  # Of all gates at once.
SCAN_SPREAD = 1.3  # In scores.
LEVELS = np.array([-END, *np.linspace(-2.5, 2.5, 21), END])  # In scores.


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
        links = Links.none(len(self.latent), len(self.program.readings))
        bases = []
        counts = np.zeros(len(LAW_NAMES), int)
        for row in range(len(self.probes)):
            idle = np.flatnonzero(links.any_change.sum(axis=1) == 0)
            if not len(idle) or len(bases) == MOST_BASES:
                break
            probe = self.probes[[row]]
            at_base = self._signatures(setup, evaluator, probe)
            if np.isfinite(at_base[:, 0]).all():
                if not bases:
                    counts = self._traces(setup, evaluator, probe).counts[0]
                bases.append(probe)
                more = self._links_at(setup, evaluator, probe, at_base, self.latent[idle])
                if more is None:
                    break
                links = links.with_rows(idle, more)
        return (self._with_gates(setup, evaluator, links, bases, counts) or self._labels(links, counts))[None]

    def _with_gates(
        self, setup: Setup, evaluator: Evaluator, links: Links, bases: list[Probes], counts: Array
    ) -> Labels | None:
        """A gate and the draws under it hide each other at most bases, so their links need a closer search."""
        pinned = self.program.readings.pinned
        steps = self._steps(links)
        left_out = sorting.may_be_gates(links, steps=steps, sites=self.sites)
        if not (links.any_change @ ~pinned)[left_out].any() or len(np.unique(self.sites)) > MOST_SITES:
            return None
        links = self._links_by_site(setup, evaluator, bases[0])
        steps = self._steps(links)
        if not sorting.gates(links, steps=steps, sites=self.sites).any():
            return None
        varied = [bases[0], self.probes[[-1]], self.probes[[-2]]]
        for probe in varied:
            telling = self._telling_base(setup, evaluator, probe, links, steps)
            links = self._with_more(setup, evaluator, links, telling, np.flatnonzero(~steps))
        gates = sorting.gates(links, steps=self._steps(links), sites=self.sites)
        labels = self._labels(links, counts, gates)
        if not gates.any() or (labels.smooth_of_draw != sorting.NO_GROUP).any():
            return None
        partition = _partition(np.arange(len(gates)), labels.gate_of_draw, labels.gate_of_reading)
        return None if any(self._shows_a_third_state(setup, evaluator, each, partition) for each in varied) else labels

    def _links_by_site(self, setup: Setup, evaluator: Evaluator, probe: Probes) -> Links:
        """Afresh, and one line's draws at a time: a gate may open at the end at which the draws under it close."""
        everything = np.arange(len(self.latent))
        links = Links.none(len(self.latent), len(self.program.readings))
        for base in (probe, self._moved(probe, everything, -END), self._moved(probe, everything, END)):
            for site in np.unique(self.sites):
                links = self._with_more(setup, evaluator, links, base, everything[self.sites == site])
        return links

    def _shows_a_third_state(self, setup: Setup, evaluator: Evaluator, probe: Probes, gates: Partition) -> bool:
        """Whether the readings under some gate are ever unlike those at both of its ends."""
        scores = SCAN_SPREAD * Stream(setup.settings.seed, "gates").normal(np.arange(SCANS), len(gates))
        scores[:2] = [[-END], [END]]
        scan = self._signatures(setup, evaluator, self._moved(probe[np.zeros(SCANS, int)], gates.columns[:, 0], scores))
        unlike_low, unlike_high = (gates.totals((np.abs(scan - end) > 0).sum(axis=1)) > 0 for end in scan[:2])
        return bool((unlike_low & unlike_high)[:, :-1].any())

    def _telling_base(self, setup: Setup, evaluator: Evaluator, probe: Probes, links: Links, steps: Array) -> Probes:
        """With each step draw at a level, if there is one, at which its readings depend on the other draws."""
        copies = self._moved(probe[np.zeros(len(LEVELS), int)], steps, LEVELS[:, None])
        low, high = (self._signatures(setup, evaluator, self._moved(copies, ~steps, end)) for end in (-END, END))
        differs = (np.abs(low - high) > 0).any(axis=1)
        return self._moved(probe, steps, LEVELS[(links.any_change @ differs.T).argmax(axis=1)][steps])

    def _moved(self, probes: Probes, draws: Array, scores: Array | float) -> Probes:
        """A copy, with other scores for these of the latent draws."""
        moved = probes.map(np.copy)
        moved.scores[:, self.latent[draws] - len(self.program.layout)] = scores
        return moved

    def _with_more(self, setup: Setup, evaluator: Evaluator, links: Links, probe: Probes, draws: Array) -> Links:
        at_base = self._signatures(setup, evaluator, probe)
        works = np.isfinite(at_base[:, 0]).all()
        more = self._links_at(setup, evaluator, probe, at_base, self.latent[draws]) if works else None
        return links if more is None else links.with_rows(draws, more)

    def _links_at(
        self, setup: Setup, evaluator: Evaluator, probe: Probes, at_base: Array, columns: Array
    ) -> Links | None:
        readings = self.program.readings
        places = setup.model.prior.dim + columns

        def respond(scores: Array) -> Changes:
            probes = probe[np.zeros(len(scores), int)]
            probes.scores[:, places] = scores
            there = self._signatures(setup, evaluator, probes)
            differs = (there != at_base) & ~(np.isnan(there) & np.isnan(at_base))
            side = np.where(readings.agree_each(there[:, 0]), 0.0, np.sign(there[:, 0] - readings.observed))
            return Changes(np.asarray(differs.any(axis=1)), side=np.where(readings.pinned, 1.0, side))

        stream = Stream(setup.settings.seed, "groups")
        return find_links(respond, probe.scores[0, places], stream, readings=len(readings))

    def _traces(self, setup: Setup, evaluator: Evaluator, probes: Probes) -> Traces:
        """No root is searched for."""
        prior = setup.model.prior
        readings = self.program.readings
        pins = readings[readings.pinned]
        either = readings[readings.has_stand_in]
        controls = probes.controls(prior.dim)
        # At its root, a reading would look the same whether or not a switch has replaced it.
        off_the_root = pins.replaceable | pins.has_stand_in
        controls.set(pins.draw, np.where(off_the_root, next_to(pins, pins.root), pins.root), Mode.PINNED)
        controls.set(either.stand_in, either.stand_in_root, Mode.PINNED)
        return evaluator.traces(np.zeros(len(probes), int), theta_at(prior, probes.scores), controls)

    def _signatures(self, setup: Setup, evaluator: Evaluator, probes: Probes) -> Array:
        """`(n, 5, Dy)`: each reading, and two marks each of its draw's law and its stand-in's."""
        readings = self.program.readings
        pins = readings[readings.pinned]
        either = readings[readings.has_stand_in]
        traces = self._traces(setup, evaluator, probes)
        signatures = np.zeros((len(probes), 5, len(readings)))
        signatures[:, 0] = traces.statistics
        marks = np.stack([traces.log_density, traces.residual], axis=1)
        signatures[:, 1:3, pins.statistic] = marks[..., pins.draw]
        signatures[:, 3:, either.statistic] = marks[..., either.stand_in]
        return signatures

    @property
    def _laws(self) -> Array:
        return np.array([address.law for address in self.program.layout.addresses()])[self.latent]

    @property
    def _discrete(self) -> Array:
        return np.array([law not in LAWS or LAWS[law].discrete for law in self._laws])

    def _steps(self, links: Links) -> Array:
        return sorting.step_draws(links, discrete=self._discrete, pinned=self.program.readings.pinned)

    def _labels(self, links: Links, counts: Array, gates: Array | None = None) -> Labels:
        pinned = self.program.readings.pinned
        steps = self._steps(links)
        gates = np.zeros_like(steps) if gates is None else gates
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
