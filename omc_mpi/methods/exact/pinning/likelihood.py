"""The density of the data given θ and the latent draws, and the rounds that weigh by it."""

from dataclasses import dataclass

import numpy as np

from omc_mpi.inference.stages import Plan, Setup
from omc_mpi.methods.exact.pinning.inverting import find_roots
from omc_mpi.methods.exact.pinning.match import Match
from omc_mpi.methods.exact.solving.roots import Draws
from omc_mpi.methods.exact.solving.space import IMPOSSIBLE, inside, theta_at
from omc_mpi.numerics.arrays import Array, log_normal
from omc_mpi.numerics.rows import ABSENT
from omc_mpi.numerics.streams import Stream
from omc_mpi.results.ensemble import Particles
from omc_mpi.results.status import Status
from omc_mpi.simulation.evaluation.evaluator import Evaluator
from omc_mpi.simulation.tracing.tape import Mode

MOST_LATENT = 200  # More latent draws than this cannot be fitted, so they are left to NumPy.


@dataclass
class Weighed(Particles):
    a: Array = ABSENT  # (n, d)
    beyond: Array = ABSENT  # (n,): whether a root was too far out to be simulated.
    unfinished: Array = ABSENT  # (n,): whether the searches ended too soon to tell the weight.


@dataclass(frozen=True)
class Likelihood:
    """A function of `a`: the normal scores of θ, and then of the latent draws that are steered. It uses `Taped`."""

    observed: Array
    match: Match
    draws: int  # On the tape.
    latent: Array  # The steered ones' numbers.
    reach: float  # The largest value that a pinned draw can be given.

    @property
    def plain_draws(self) -> int:
        return self.draws - len(self.latent) - int(np.count_nonzero(self.match.draw >= 0))

    def tapes(self, a: Array, stream: Stream, index: Array) -> Array:
        """With nothing pinned yet. The index names a point's other random numbers."""
        tapes = np.full((len(a), 2 * self.draws + 1), float(Mode.PLAIN))
        tapes[:, -1:] = stream.uniform(index, 1)
        if np.isfinite(self.reach):  # A model's own u has no plain draws.
            tapes[:, : self.draws] = stream.normal(index, self.draws, draw=1)
        tapes[:, self.latent], tapes[:, self.draws + self.latent] = a[:, a.shape[1] - len(self.latent) :], Mode.SCORE
        return tapes

    def at(self, setup: Setup, evaluator: Evaluator, rows: Array, a: Array, stream: Stream, index: Array) -> Weighed:
        """The weights are N(a) times the likelihood."""
        theta, tapes, pins = (
            theta_at(setup.model.prior, a),
            self.tapes(a, stream, index),
            self.match[own := self.match.draw >= 0],
        )
        tapes[:, self.draws + pins.draw] = Mode.PINNED

        def simulate(some: Array, values: Array) -> tuple[Array, Array]:
            entries = tapes[some]
            entries[:, pins.draw] = values
            outputs = evaluator.statistics(rows[some], theta[some], entries)
            return outputs[:, :-1][:, own], outputs

        with np.errstate(all="ignore"):
            roots = find_roots(pins, self.observed[own], len(a), simulate, self.reach)
            statistics, log_density = roots.outputs[:, :-1], roots.outputs[:, -1]
            agree = (np.abs(statistics - self.observed) <= self.match.tolerance)[:, ~own].all(axis=1)
            farther = np.where(roots.beyond, log_normal(roots.value) - log_normal(np.array(self.reach)), 0).sum(axis=1)
            log_weight = (
                log_density + farther - pins.log_slopes(roots.slope, self.observed[own]) + log_normal(a).sum(axis=1)
            )
        kept = roots.found.all(axis=1) & agree & (log_density > IMPOSSIBLE / 2) & np.isfinite(log_weight) & inside(a)
        status = np.select([kept, np.isnan(log_density)], [Status.ACCEPTED, Status.FAILED], Status.UNREACHABLE)
        columns = np.where(kept, 0.0, np.inf), np.where(kept, log_weight, -np.inf), status.astype(np.int8)
        beyond = np.asarray(roots.beyond.any(axis=1))
        unfinished = np.asarray(roots.unfinished.any(axis=1) & (roots.found | roots.unfinished).all(axis=1))
        return Weighed.of(Particles(theta, *columns)[:, None], a=a, beyond=beyond, unfinished=unfinished)


@dataclass(frozen=True)
class PinnedRound(Plan[Weighed]):
    label: str
    likelihood: Likelihood
    gives = Weighed

    def advance(self, setup: Setup, evaluator: Evaluator, carried: Draws) -> Weighed:
        stream = Stream(setup.settings.seed, self.label)
        rows = self.likelihood.at(setup, evaluator, np.arange(len(carried)), carried.a, stream, evaluator.tasks)
        rows.log_weight -= carried.log_proposal[:, None]
        return rows
