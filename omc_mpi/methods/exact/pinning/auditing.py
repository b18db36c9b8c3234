"""The audit: at each of many points, whether every reading still follows its pin, and nothing else.

A point is simulated with its pins at their roots, with no pins at all, and if need be with the pins moved.
"""

from dataclasses import dataclass, replace

import numpy as np

from omc_mpi.inference.stages import Plan, Setup
from omc_mpi.methods.exact.pinning.inverting import HASTY_ITERATIONS, pin_limit
from omc_mpi.methods.exact.pinning.ordered.chain import Chain, ChainSearch, Position
from omc_mpi.methods.exact.pinning.ordered.checking import free_position, is_disproved
from omc_mpi.methods.exact.pinning.probing import Probes
from omc_mpi.methods.exact.pinning.program import Program
from omc_mpi.methods.exact.pinning.provoking import END
from omc_mpi.methods.exact.pinning.readings import NO_DRAW, READING_ROUNDING, ReadingKind, Readings
from omc_mpi.methods.exact.pinning.replaying import NO_BRANCH, OnBranch, Replayer, next_to, pin, with_draws
from omc_mpi.methods.exact.scores import theta_at
from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.rows import Rows
from omc_mpi.simulation.evaluation.evaluator import Evaluator
from omc_mpi.simulation.tracing.laws import LAW_NAMES
from omc_mpi.simulation.tracing.trace import Mode, Traces


@dataclass
class Audited(Rows):
    branch: Array  # (n,), like the next three.
    strayed: Array
    redrawn: Array  # Whether it drew more with no pins, as a retry does. Pinned data never set one off.
    disordered: Array  # Whether readings that were in order have turned out otherwise.
    counts: Array  # (n, laws), with the pins.

    replacement: Array  # (n, Dy), like the rest. The value of a reading that ignores its draw; otherwise NaN.
    second_root: Array  # Whether another value of its draw gives the data too.
    folded: Array  # Whether the draw and the reading are on different sides of the root and the data.
    entwined: Array  # Whether its draw and its stand-in both matter under the same latent draws.

    @staticmethod
    def blank(branch: Array, strayed: Array, *, statistics: int) -> "Audited":
        shape = (len(branch), statistics)
        return Audited(
            branch,
            strayed,
            redrawn=np.zeros(len(branch), bool),
            disordered=np.zeros(len(branch), bool),
            counts=np.zeros((len(branch), len(LAW_NAMES)), np.int32),
            replacement=np.full(shape, np.nan),
            second_root=np.zeros(shape, bool),
            folded=np.zeros(shape, bool),
            entwined=np.zeros(shape, bool),
        )


@dataclass(frozen=True)
class Audit(Plan[Audited]):
    program: Program
    gives = Audited

    @np.errstate(all="ignore")
    def advance(self, setup: Setup, evaluator: Evaluator, carried: Probes) -> Audited:
        model = setup.model
        theta = theta_at(model.prior, carried.scores)
        replayer = Replayer(evaluator, np.arange(len(carried)), theta, carried.controls(model.prior.dim))
        limit = pin_limit(model)
        pinned = pin(self.program, replayer, limit=limit, iterations=HASTY_ITERATIONS)
        audited = Audited.blank(pinned.branch, pinned.strayed, statistics=len(model.observed))
        for own in pinned.branches:
            free = replayer.unpinned(own.points)
            self._compare_counts(own, free, audited)
            if own.readings.in_order:
                audited.disordered[own.points] = _disordered(own, free, replayer)
            elif len(own.pins):
                self._examine(own, free, replayer, audited, limit)
            if own.pins.has_stand_in.any():
                audited.entwined[np.ix_(own.points, own.pins.statistic)] = _entwined(own, replayer)
        lost = np.flatnonzero((pinned.branch == NO_BRANCH) & ~pinned.strayed)
        if len(lost):
            self._explain(lost, replayer.unpinned(lost), audited)
        return audited

    def _explain(self, lost: Array, free: Traces, audited: Audited) -> None:
        """Points whose pinned simulation failed, or left its branch after an impossible value."""
        works = np.isfinite(free.statistics).all(axis=1)
        # On another branch, a pin may have fallen on a draw of another kind, and been impossible only for that.
        known = np.any([self.program.is_on(branch, free.counts) for branch in self.program.branches], axis=0)
        audited.strayed[lost] = works & ~known
        # A search in order has one start. If the simulator fails there and not elsewhere, roots are lost.
        audited.disordered[lost] = works & self.program.readings.in_order

    def _compare_counts(self, own: OnBranch, free: Traces, audited: Audited) -> None:
        traces = own.roots.traces
        audited.counts[own.points] = traces.counts
        more = (free.counts > traces.counts)[:, self.program.pinned_laws].any(axis=1)
        audited.redrawn[own.points] = more & (traces.pinned_log_density > -np.inf)

    def _examine(self, own: OnBranch, free: Traces, replayer: Replayer, audited: Audited, limit: float) -> None:
        pins = own.pins
        roots = own.roots
        cells = np.ix_(own.points, pins.statistic)
        at_root = roots.traces.statistics[:, pins.statistic]
        values = own.at_pins(roots.traces.value)
        moved = free.statistics[:, pins.statistic]
        # Only a latent draw can make a reading flat at its root where matching found it steep.
        in_doubt = (moved == at_root).any(axis=1) | bool(len(self.program.unpinned_columns()))
        step = np.where(own.stood_in, pins.step * np.abs(pins.slope / pins.stand_in_slope), pins.step)
        nearby = next_to(replace(pins, step=step), values)
        beside = replayer.pinned(own.points[in_doubt], own.draws[in_doubt], nearby[in_doubt])
        moved[in_doubt] = beside.statistics[:, pins.statistic]

        gap = free.statistics[:, pins.statistic] - pins.observed
        offset = own.at_pins(free.value) - values
        telling = np.isfinite(gap) & (own.at_pins(free.site) > 0) & (np.abs(offset) >= step)
        flat = (moved == at_root) & (np.abs(values) < limit)
        ignores = flat & (free.statistics[:, pins.statistic] == at_root)
        follows = roots.found & ~roots.beyond & ~flat & telling
        rising = np.sign(roots.slope * pins.gap_unit)

        audited.replacement[cells] = np.where(ignores, at_root, np.nan)
        audited.second_root[cells] = (flat & ~ignores & (at_root == pins.observed)) | (follows & (gap == 0))
        audited.folded[cells] = follows & (np.sign(gap) == -np.sign(offset) * rising)


def _entwined(own: OnBranch, replayer: Replayer) -> Array:
    """The draw that a reading does not follow must not matter even at its ends, as it would in a minimum or a retry."""
    pins = own.pins
    either = pins.has_stand_in
    controls = replayer.controls[own.points]
    ends = np.copysign(END, own.at_pins(controls.number))
    controls = with_draws(controls, own.draws[:, either], ends[:, either], Mode.SCORE)
    idle = np.where(own.stood_in, pins.draw, pins.stand_in)[:, either]
    low, high = (replayer.under(own.points, with_draws(controls, idle, end, Mode.SCORE)) for end in (-END, END))
    return np.abs(high.statistics - low.statistics)[:, pins.statistic] > 0


def _disordered(own: OnBranch, free: Traces, replayer: Replayer) -> Array:
    pins = own.pins
    roots = own.roots
    chain = Chain(pins, lambda rows, values: replayer.pinned(own.points[rows], pins.draw, values))
    gaps = chain.gaps(roots.traces)
    disordered = np.zeros(len(own.points), bool)
    for row in range(len(disordered)):
        end = Position(roots.value[row, chain.order], gaps[row], roots.traces[[row]])
        found = roots.found[row, 0]
        search = ChainSearch(end, None, found=found, impossible=not (found or roots.unfinished[row, 0]))
        disordered[row] = is_disproved(chain, row, search, free_position(chain, free[[row]]))
    return disordered


def made_by_other_draws(audited: Audited, family: Array) -> Array:
    """For each statistic, whether what replaced it differed within a `family`: points that have the same θ.

    A constant in its place is harmless, unless it equals the data. Another draw could give the data, unpinned. So
    could a stand-in that is entwined.
    """
    varies = np.asarray(audited.entwined.any(axis=0))
    for member in np.unique(family):
        values = audited.replacement[family == member]
        varies |= np.fmax.reduce(values) > np.fmin.reduce(values)
    return varies


def corrected(readings: Readings, audited: Audited, *, by_other_draws: Array) -> Readings:
    """The kinds of one branch's readings, given the audit of its points."""
    replaced_by_data = (audited.replacement == readings.observed).any(axis=0)
    may_stay_pinned = readings.fixed & readings.discrete
    atoms = audited.second_root.any(axis=0) | (replaced_by_data & ~may_stay_pinned)
    unpinned = atoms | (by_other_draws & ~may_stay_pinned)

    result = replace(
        readings, kind=readings.kind.copy(), draw=readings.draw.copy(), tolerance=readings.tolerance.copy()
    )
    result.kind[replaced_by_data | by_other_draws] = ReadingKind.REPLACEABLE_COUNT
    result.kind[unpinned] = np.where(readings.discrete, ReadingKind.OTHER, ReadingKind.SMOOTH)[unpinned]
    result.kind[atoms] = ReadingKind.ATOM
    result.draw[unpinned] = NO_DRAW
    result.tolerance[unpinned] = READING_ROUNDING * np.abs(readings.observed[unpinned])
    return result
