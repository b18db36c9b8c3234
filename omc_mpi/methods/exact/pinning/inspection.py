"""Learning what a simulator does, and checking that again wherever it may turn out otherwise."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from omc_mpi.errors import InputError
from omc_mpi.inference.stages import Driver, Setup, Stage
from omc_mpi.inference.steering import DrawCount, distinct
from omc_mpi.inference.transforms import Traced
from omc_mpi.inference.verdicts import Judged, Verdict
from omc_mpi.methods.exact.pinning import provoking
from omc_mpi.methods.exact.pinning.auditing import Audit, Audited, corrected, made_by_other_draws
from omc_mpi.methods.exact.pinning.branching import BranchSearch
from omc_mpi.methods.exact.pinning.groups.finding import find_groups
from omc_mpi.methods.exact.pinning.groups.partition import Groups
from omc_mpi.methods.exact.pinning.groups.unhiding import ScanGates
from omc_mpi.methods.exact.pinning.matching import match
from omc_mpi.methods.exact.pinning.ordered.fitting import may_remember_more, with_longer_memory
from omc_mpi.methods.exact.pinning.pooling import pooled
from omc_mpi.methods.exact.pinning.probing import PROBED_POINTS, Probes
from omc_mpi.methods.exact.pinning.program import Branch, Program, counts_of
from omc_mpi.methods.exact.pinning.readings import Readings
from omc_mpi.methods.exact.pinning.stand_ins import find_stand_ins
from omc_mpi.methods.exact.pinning.target import MOST_LATENT, PinnedTarget
from omc_mpi.methods.exact.scores import theta_at
from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.streams import Stream
from omc_mpi.results import findings
from omc_mpi.simulation.tracing.tape import DetailedTape
from omc_mpi.simulation.tracing.trace import Layout

FIRST_POINT_FACTORS = (1, 1, 1, 1, 1, 1, 0.5, 0.5, 0.2, 0.1, 0.03, 0.01)
"""On θ's scores. Under a vague prior most draws explode, and those near its middle do not."""
CONSTRAINT_TRIES = 4096
RANDOM_ENDS = 9  # Points at one θ that matters.
ENDS_EACH = 3  # At each of some others.
MOST_AUDITS = 3  # In a row, each after the last has shown a new branch.
MOST_NEW_PROBES = 24
SCANNED_POINTS = 3
AUDIT_COST = 4  # Of a point.

DrawPoints = Callable[[int], Array]


@dataclass
class Inspector:
    """A simulator that it cannot make sense of is refused."""

    setup: Setup
    driver: Driver
    draws: DrawCount

    def __post_init__(self) -> None:
        self._parameters = self.setup.model.prior.dim
        self._has_told_of_other_draws = False
        self._has_sought_stand_ins = False  # A search for branches drops them, and must not set off another for them.
        self._examples: Probes | None = None  # Of every branch that is known, under the latest layout.
        self._grouped: list[tuple[Program, Groups | None]] = []

    @cached_property
    def first_program(self) -> Program:
        """As it seems at draws from the prior."""
        layout, counts = self._census
        probes = self._first_probes(layout)
        if (distinct(counts) == 2).any():
            program = self._search("match", layout, probes)
            if program is not None:
                return program
        readings = Readings.unknown(self.setup.model.observed)
        if len(layout):
            readings = match(self.driver, "match", layout, probes)
        return Program(layout, (Branch(layout, readings),))

    def groups_of(self, program: Program) -> Groups | None:
        """If its latent draws should be integrated over group by group."""
        if self.setup.model.u_dim:
            return None
        if not self._grouped or not self._grouped[-1][0].pins_like(program):
            nearest_the_middle_first = self._first_probes(program.layout)[::-1]
            name = f"groups{len(self._grouped) + 1}"
            self._grouped.append((program, find_groups(self.driver, name, program, nearest_the_middle_first)))
        return self._grouped[-1][1]

    def under_rare_events(self, name: str, program: Program) -> Judged[Program]:
        """Audit it at draws from the prior, and with its latent draws pushed to their ends."""
        for number in range(1, MOST_AUDITS + 1):
            label = f"{name}-provoke{number}"
            probes = self._provoking_probes(label, program)
            audited = self._audit(label, program, probes)
            unexpected = self._unexpected(program, audited)
            if audited.disordered.any():
                return (yield from self._reordered(label, program))
            if unexpected.any():
                program = self._with_branches_at(label, program, probes[unexpected])
                continue
            with_stand_ins = self._with_stand_ins(label, program, probes, audited)
            if with_stand_ins is not None:
                return (yield from self.under_rare_events(f"{name}-either", with_stand_ins))
            return (yield from self._corrected(program, probes, audited))
        raise InputError(findings.DRAWS_VARY())

    def near_posterior(
        self, name: str, target: PinnedTarget, draw: DrawPoints, *, size: int, match_again: bool
    ) -> Judged[Program]:
        """Audit the target's program at `size` points from `draw`."""
        program = target.program
        had_stand_ins = program.readings.has_stand_in
        probes = self._probes_at(name, target, self._within_constraint(draw, count=size))
        # Half of the points get new latent draws, since those with weight are the ones that matched.
        fresh = self._stream(name).normal(np.arange(size), len(program.layout), draw=1)
        probes.scores[1::2, self._parameters :] = fresh[1::2]
        probes += self._at_random_ends(name, program, probes[:1], count=RANDOM_ENDS)

        audited = self._audit(f"{name}-audit", program, probes)
        unexpected = self._unexpected(program, audited)
        if unexpected.any():
            return (yield from self.under_rare_events(name, self._with_branches_at(name, program, probes[unexpected])))
        if audited.disordered.any():
            return (yield from self._reordered(name, program))
        program = yield from self._corrected(program, probes, audited)
        yield from self._check_gates(name, target, probes[:SCANNED_POINTS])
        if match_again:
            program = self._matched_again(name, program, probes, audited.branch)
        if program.needs_solving:  # The solver knows of one draw for each reading.
            yield from self._tell_of_other_draws(had_stand_ins)
        folded = audited.folded.any(axis=0) & program.readings.pinned
        if folded.any():
            raise InputError(findings.NOT_ITS_DRAW(name=self._name_of_first(folded)))
        return program

    def report_distant_folds(self, name: str, program: Program) -> None:
        """A reading that has another root only far out in the prior may have a mirror image of the posterior there."""
        readings = program.readings
        counts = self._parameters + readings.draw[readings.pinned & readings.discrete]
        probes = self._first_probes(program.layout)
        probes = provoking.at_corners(probes, self._stream(name), parameters=self._parameters, counts=counts)
        audited = self._run_audit(name, program, probes)
        folded = np.asarray((audited.folded | audited.second_root).any(axis=0))
        if folded.any():
            self.driver.report(findings.FOLDS_ELSEWHERE(name=self._name_of_first(folded)))

    def with_strays(self, name: str, target: PinnedTarget, points: Array) -> Judged[Program]:
        """With the branches that these points of the target's have taken."""
        program = self._with_branches_at(name, target.program, self._probes_at(name, target, points))
        return (yield from self.under_rare_events(name, program))

    def _check_gates(self, name: str, target: PinnedTarget, probes: Probes) -> Judged[None]:
        if target.grouping and len(target.grouping.groups.gates):
            scan = ScanGates(target.program, target.grouping.groups.gates, probes)
            if scan.finds_a_third_state(self.driver, f"{name}-gates"):
                yield Verdict(findings.THIRD_STATE())

    def _run_audit(self, name: str, program: Program, probes: Probes) -> Audited:
        transform = Traced(program.layout, DetailedTape)
        stage = Stage(name, Audit(program), len(probes), probes, typical_cost=AUDIT_COST, transform=transform)
        return self.driver.run(stage).rows

    def _audit(self, name: str, program: Program, probes: Probes) -> Audited:
        audited = self._run_audit(name, program, probes)
        if audited.redrawn.any():
            raise InputError(findings.REDRAWN())
        return audited

    def _unexpected(self, program: Program, audited: Audited) -> Array:
        """The points that strayed, or that made latent draws which could have a column and have none."""
        without_room = (audited.counts > counts_of(program.layout)) & (audited.counts <= self._most_counts)
        return audited.strayed | without_room.any(axis=1)

    def _by_other_draws(self, probes: Probes, audited: Audited) -> Array:
        family = np.unique(probes.scores[:, : self._parameters], axis=0, return_inverse=True)[1]
        return made_by_other_draws(audited, family)

    def _with_stand_ins(self, name: str, program: Program, probes: Probes, audited: Audited) -> Program | None:
        replaced = ~np.isnan(audited.replacement) & self._by_other_draws(probes, audited)
        if self._has_sought_stand_ins or not replaced.any():
            return None
        self._has_sought_stand_ins = True
        varied = self._first_probes(program.layout)
        return find_stand_ins(self.driver, name, program, varied=varied, audited=probes, replaced=replaced)

    def _tell_of_other_draws(self, statistics: Array) -> Judged[None]:
        if statistics.any() and not self._has_told_of_other_draws:
            self._has_told_of_other_draws = True
            yield Verdict(findings.OTHER_DRAWS(name=self._name_of_first(statistics)))

    def _corrected(self, program: Program, probes: Probes, audited: Audited) -> Judged[Program]:
        by_other_draws = self._by_other_draws(probes, audited)
        yield from self._tell_of_other_draws(by_other_draws)
        readings = [
            corrected(branch.readings, audited[audited.branch == number], by_other_draws=by_other_draws)
            for number, branch in enumerate(program.branches)
        ]
        return program.with_readings(readings)

    def _reordered(self, name: str, program: Program) -> Judged[Program]:
        """After an audit has disproved the order: with a longer memory if that may help, or else with no pins."""
        readings = [branch.readings for branch in program.branches]
        if all(map(may_remember_more, readings)):
            longer = program.with_readings([with_longer_memory(each) for each in readings])
            return (yield from self.under_rare_events(f"{name}-longer", longer))
        # The solver takes no counts, and makes no search through the states of switches.
        if len(program.unpinned_columns()) or program.readings.discrete.any():
            yield Verdict(findings.OUT_OF_ORDER())
        return program.with_readings([each.out_of_order() for each in readings])

    def _matched_again(self, name: str, program: Program, probes: Probes, taken: Array) -> Program:
        """Each branch that enough of the probes have `taken`."""
        readings = []
        for number, branch in enumerate(program.branches):
            own = probes[taken == number][:PROBED_POINTS]
            if len(own) == PROBED_POINTS and len(branch.drawn):
                again = match(self.driver, f"{name}-{number + 1}", program.layout, own, branch.readings)
                # Matching tests a reading's own draw alone, and so cannot better a kind that serves two.
                again[again.has_stand_in] = branch.readings[again.has_stand_in]
                readings.append(again)
            else:
                readings.append(branch.readings)
        return program.with_readings(readings)

    def _with_branches_at(self, name: str, program: Program, probes: Probes) -> Program:
        known = self._first_probes(program.layout) if self._examples is None else self._examples
        spread_out = np.unique(np.linspace(0, len(probes) - 1, MOST_NEW_PROBES).astype(int))
        found = self._search(name, program.layout, known + probes[spread_out])
        if found is None or found.pins_like(program):
            raise InputError(findings.DRAWS_VARY())
        return found

    def _search(self, name: str, layout: Layout, probes: Probes) -> Program | None:
        search = BranchSearch(self.setup, self.driver, name, layout, probes, self._most_counts)
        program = search.find_program()
        if program is not None:
            self._examples = search.probes
        return program

    @cached_property
    def _census(self) -> tuple[Layout, Array]:
        """The first layout, and the counts of some simulations under it."""
        draws = self.draws
        return pooled(draws.counts, readings=len(self.setup.model.observed)) or (draws.layout, draws.counts)

    @cached_property
    def _most_counts(self) -> Array:
        """Laws whose count differs from one simulation to the next, as in a Gillespie loop, are left to NumPy."""
        layout, counts = self._census
        room = counts_of(layout) + len(self.setup.model.observed) + MOST_LATENT
        return np.where(distinct(counts) > 2, 0, room)

    def _first_probes(self, layout: Layout) -> Probes:
        stream = self._stream("match")
        probes = Probes.drawn(stream, count=len(FIRST_POINT_FACTORS), dim=self._parameters + len(layout))
        for row, factor in enumerate(FIRST_POINT_FACTORS):
            draw = partial(_shrunk_scores, stream, self._parameters, row + 1, factor)
            probes.scores[row, : self._parameters] = self._within_constraint(draw, count=1)
        return probes

    def _provoking_probes(self, name: str, program: Program) -> Probes:
        """Latent draws are pushed where θ is typical of the prior, since the simulator is likeliest to work there."""
        probes = self._first_probes(program.layout)
        discrete = np.flatnonzero(self.setup.model.prior.discrete)
        probes.scores[0, discrete] = -provoking.END
        probes.scores[1, discrete] = provoking.END
        latent = self._parameters + program.unpinned_columns()
        if not len(latent):
            return probes
        middle = probes[-1:]
        pushed = [self._at_random_ends(f"{name}{row}", program, probes[[row]], count=ENDS_EACH) for row in (0, 1, 2)]
        pushed.append(self._at_random_ends(name, program, middle, count=RANDOM_ENDS))
        return Probes.join([probes[3:], *pushed, provoking.at_every_level(middle, latent)])

    def _at_random_ends(self, name: str, program: Program, probe: Probes, *, count: int) -> Probes:
        latent = self._parameters + program.unpinned_columns()
        return provoking.at_random_ends(probe, latent, self._stream(f"{name} ends"), count=count if len(latent) else 0)

    def _probes_at(self, name: str, target: PinnedTarget, points: Array) -> Probes:
        dim = self._parameters + len(target.program.layout)
        probes = Probes.drawn(self._stream(name), count=len(points), dim=dim)
        probes.scores[:, : self._parameters] = points[:, : self._parameters]
        probes.scores[:, self._parameters + target.latent] = points[:, self._parameters :]
        return probes

    def _within_constraint(self, draw: DrawPoints, *, count: int) -> Array:
        """The first draws of scores that meet the prior's constraint, if there are so many."""
        prior = self.setup.model.prior
        for size in (count, CONSTRAINT_TRIES):
            scores = draw(size)
            possible = prior.contains(theta_at(prior, scores))
            if possible.sum() >= count:
                break
        return scores[np.argsort(~possible, kind="stable")[:count]]

    def _stream(self, name: str) -> Stream:
        return Stream(self.setup.settings.seed, name)

    def _name_of_first(self, statistics: Array) -> str:
        return self.setup.model._statistic_label(int(statistics.argmax()))


def _shrunk_scores(stream: Stream, dim: int, draw: int, factor: float, count: int) -> Array:
    return factor * stream.normal(np.arange(count), dim, draw)
