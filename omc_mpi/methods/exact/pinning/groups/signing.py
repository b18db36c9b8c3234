"""Simulations that show which readings, and which of their laws, a change of the latent draws has reached."""

from dataclasses import dataclass

import numpy as np

from omc_mpi.inference.stages import Setup
from omc_mpi.methods.exact.pinning.groups.linking import Changes, Links, find_links
from omc_mpi.methods.exact.pinning.probing import Probes
from omc_mpi.methods.exact.pinning.program import Program
from omc_mpi.methods.exact.pinning.replaying import next_to
from omc_mpi.methods.exact.scores import theta_at
from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.streams import Stream
from omc_mpi.simulation.evaluation.evaluator import Evaluator
from omc_mpi.simulation.tracing.trace import Mode, Traces


@dataclass(frozen=True)
class Signer:
    """For one task, under a `LocatingTape`."""

    setup: Setup
    evaluator: Evaluator
    program: Program

    def traces(self, probes: Probes) -> Traces:
        """No root is searched for."""
        prior = self.setup.model.prior
        readings = self.program.readings
        pins = readings[readings.pinned]
        either = readings[readings.has_stand_in]
        controls = probes.controls(prior.dim)
        # At its root, a reading would look the same whether or not a switch has replaced it.
        off_the_root = pins.replaceable | pins.has_stand_in
        controls.set(pins.draw, np.where(off_the_root, next_to(pins, pins.root), pins.root), Mode.PINNED)
        controls.set(either.stand_in, either.stand_in_root, Mode.PINNED)
        return self.evaluator.traces(np.zeros(len(probes), int), theta_at(prior, probes.scores), controls)

    def signatures(self, probes: Probes) -> Array:
        """`(n, 5, Dy)`: each reading, and two marks each of its draw's law and its stand-in's."""
        readings = self.program.readings
        pins = readings[readings.pinned]
        either = readings[readings.has_stand_in]
        traces = self.traces(probes)
        signatures = np.zeros((len(probes), 5, len(readings)))
        signatures[:, 0] = traces.statistics
        marks = np.stack([traces.log_density, traces.residual], axis=1)
        signatures[:, 1:3, pins.statistic] = marks[..., pins.draw]
        signatures[:, 3:, either.statistic] = marks[..., either.stand_in]
        return signatures

    def moved(self, probe: Probes, columns: Array, scores: Array | float) -> Probes:
        """Copies with other scores in these columns. One probe gives a copy for each row of the scores."""
        count = max(len(probe), len(np.atleast_2d(scores)))
        copies = probe[np.arange(count) % len(probe)]
        copies.scores[:, self.setup.model.prior.dim + columns] = scores
        return copies

    def links_at(self, probe: Probes, at_base: Array, columns: Array) -> Links | None:
        """`at_base` has the probe's signatures."""
        readings = self.program.readings

        def respond(scores: Array) -> Changes:
            there = self.signatures(self.moved(probe, columns, scores))
            differs = (there != at_base) & ~(np.isnan(there) & np.isnan(at_base))
            side = np.where(readings.agree_each(there[:, 0]), 0.0, np.sign(there[:, 0] - readings.observed))
            return Changes(np.asarray(differs.any(axis=1)), side=np.where(readings.pinned, 1.0, side))

        base = probe.scores[0, self.setup.model.prior.dim + columns]
        return find_links(respond, base, Stream(self.setup.settings.seed, "groups"), readings=len(readings))


def has_worked(signatures: Array) -> bool:
    return bool(np.isfinite(signatures[:, 0]).all())
