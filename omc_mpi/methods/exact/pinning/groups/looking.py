"""Pinning the same θ under one set of latent draws after another, with each reading's weight kept apart."""

from dataclasses import dataclass, replace

import numpy as np

from omc_mpi.methods.exact.pinning.inverting import KnownRoots
from omc_mpi.methods.exact.pinning.misfits import Misfits
from omc_mpi.methods.exact.pinning.program import Program
from omc_mpi.methods.exact.pinning.replacing import replaced_counts, with_counts_free
from omc_mpi.methods.exact.pinning.replaying import NO_BRANCH, OnBranch, Replayer, pin
from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.rows import Rows
from omc_mpi.simulation.tracing.laws import LAW_NAMES
from omc_mpi.simulation.tracing.trace import Controls


@dataclass
class Look(Rows):
    log_weight: Array  # (n, Dy), like the next three. Their sum is the log likelihood.
    residual: Array
    log_scale: Array
    side: Array  # Of the data, on which a reading lies that has no pin: -1, 0 or 1.

    value: Array  # (n, N), as in `Traces`, like the next two.
    lower_score: Array
    upper_score: Array

    worked: Array  # (n,), like the rest. Whether it ran to its end, with the expected draws.
    failed: Array
    strayed: Array
    unfinished: Array  # Whether the search for some root ended too soon.
    beyond: Array  # Whether some root was too far out to be simulated.
    counts: Array  # (n, laws), as in `Traces`.
    kept: Array  # (n, width), as in `Traces`. Only an exact look's are right.

    @property
    def misfits(self) -> Misfits:
        return Misfits(self.log_weight.sum(axis=1), self.residual, self.log_scale)


class Looker:
    """For a program with one branch, under a `LocatingTape`. Each search starts from the last root at its θ."""

    def __init__(self, program: Program, replayer: Replayer) -> None:
        self._program = program
        self._replayer = replayer
        self.moving = program.readings.pinned & ~program.readings.fixed
        shape = (len(replayer.rows), int(program.readings.pinned.sum()))
        self._known = KnownRoots.none(shape)

    def look(self, points: Array, controls: Controls, *, exact: bool = False) -> Look:
        """An `exact` one gives a weight. The others only shape a proposal, and so may skip a simulation."""
        return self._look(points, controls, iterations=None, exact=exact)

    def glance(self, points: Array, controls: Controls) -> Look:
        """It gives no weights for readings whose roots move, but is one step of the search for those roots."""
        look = self._look(points, controls, iterations=0, exact=False)
        again = ~look.worked & self.moving.any()
        if again.any():
            look[again] = self.look(points[again], controls[again])
        return look

    def _look(self, points: Array, controls: Controls, *, iterations: int | None, exact: bool) -> Look:
        replayer = replace(self._replayer.of(points), controls=controls)
        known = self._known[points]
        pinned = pin(self._program, replayer, limit=np.inf, iterations=iterations, known=known)
        shape = (len(points), len(self._program.readings))
        look = Look(
            log_weight=np.full(shape, -np.inf),
            residual=np.zeros(shape),
            log_scale=np.zeros(shape),
            side=np.zeros(shape),
            value=controls.number.copy(),
            lower_score=controls.number.copy(),
            upper_score=controls.number.copy(),
            worked=pinned.branch != NO_BRANCH,
            failed=pinned.failed,
            strayed=pinned.strayed,
            unfinished=np.zeros(len(points), bool),
            beyond=np.zeros(len(points), bool),
            counts=np.zeros((len(points), len(LAW_NAMES)), np.int32),
            kept=replayer.evaluator.blank_kept(len(points)),
        )
        for own in pinned.branches:
            self._known[points[own.points]] = known[own.points].after(own.pins, own.roots)
            replaced = replaced_counts(own, replayer, asked=np.ones(len(own.points), bool))
            _fill_in(look, with_counts_free(own, replayer, replaced) if exact else own, replaced)
        return look


def _fill_in(look: Look, own: OnBranch, replaced: Array) -> None:
    pins = own.pins
    roots = own.roots
    traces = roots.traces
    log_slopes = pins.log_slopes(roots.slope)
    log_weight = np.where(replaced, 0.0, own.at_pins(traces.log_density) - log_slopes)
    cells = np.ix_(own.points, pins.statistic)
    look.log_weight[cells] = np.where(roots.found & np.isfinite(log_weight), log_weight, -np.inf)
    look.residual[cells] = own.at_pins(traces.residual)
    look.log_scale[cells] = own.at_pins(traces.log_scale) + log_slopes

    rest = own.readings[~own.readings.pinned]
    agree = rest.agree_each(traces.statistics)
    cells = np.ix_(own.points, rest.statistic)
    look.log_weight[cells] = np.where(agree, 0.0, -np.inf)
    look.side[cells] = np.where(agree, 0.0, np.nan_to_num(np.sign(rest.gaps(traces.statistics[:, rest.statistic]))))

    look.counts[own.points] = traces.counts
    look.kept[own.points] = traces.kept
    look.value[own.points] = traces.value
    look.lower_score[own.points] = traces.lower_score
    look.upper_score[own.points] = traces.upper_score
    look.unfinished[own.points] = roots.unfinished.any(axis=1)
    look.beyond[own.points] = roots.beyond.any(axis=1)
