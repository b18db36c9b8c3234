"""The density of the data given θ and the latent draws, by pinning: likelihood weighting (Fung and Chang 1990)."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from omc_mpi.inference.stages import Setup
from omc_mpi.inference.transforms import Traced
from omc_mpi.methods.exact.pinning.inverting import Inversion, pin_limit
from omc_mpi.methods.exact.pinning.program import Program
from omc_mpi.methods.exact.pinning.readings import Readings
from omc_mpi.methods.exact.pinning.replaying import OnBranch, Pinned, Replayer, next_to, pin
from omc_mpi.methods.exact.scores import SCORE_LIMIT, inside, near_the_limit, theta_at
from omc_mpi.methods.exact.target import MATERIAL_WEIGHT, Target, Weighed
from omc_mpi.numerics.arrays import Array, log_normal
from omc_mpi.numerics.rows import ABSENT, Rows
from omc_mpi.numerics.streams import Stream
from omc_mpi.results import findings
from omc_mpi.results.status import Status
from omc_mpi.simulation.evaluation.evaluator import Evaluator
from omc_mpi.simulation.tracing.residuals import ResidualTape
from omc_mpi.simulation.tracing.trace import Controls, Mode

MOST_LATENT = 200  # More latent draws than this cannot be fitted, so they are left to NumPy.


@dataclass
class PinnedPoints(Weighed):
    beyond: Array = ABSENT  # (n,): whether a root was too far out to be simulated.
    unfinished: Array = ABSENT  # (n,): whether the searches ended too soon to tell the likelihood.
    strayed: Array = ABSENT  # (n,): whether the simulation was on no known branch, and so has no weight.


@dataclass
class Misfits(Rows):
    """How each reading sits in its own law. Those that are not pinned have 0."""

    log_likelihood: Array  # (n,)
    residual: Array  # (n, Dy), like the next.
    log_scale: Array  # Of the change in the reading for a unit of residual.


@dataclass(frozen=True)
class PinnedTarget(Target[PinnedPoints]):
    """A point is the scores of θ, and then of the `latent` draws."""

    program: Program
    latent: Array  # The columns of the unobserved draws that are proposed with θ. The others are plain.
    gives = PinnedPoints

    @staticmethod
    def of(program: Program) -> "PinnedTarget":
        latent = np.intersect1d(program.layout.quick_columns(), program.unpinned_columns())
        return PinnedTarget(program, latent if len(latent) <= MOST_LATENT else latent[:0])

    @property
    def transform(self) -> Traced:
        return Traced(self.program.layout)

    @property
    def residual_transform(self) -> Traced:
        return Traced(self.program.layout, ResidualTape)

    @property
    def has_plain_noise(self) -> bool:
        """Whether the likelihood at a point is itself random."""
        return self.program.has_hidden_noise or len(self.program.unpinned_columns()) > len(self.latent)

    def parameter_axes(self, parameters: int) -> Array:
        return np.eye(parameters, parameters + len(self.latent))

    @np.errstate(all="ignore")
    def estimate(self, setup: Setup, evaluator: Evaluator, points: Array) -> PinnedPoints:
        controls = self._controls(setup, points, Stream(setup.settings.seed, self.label), evaluator.tasks)
        replayer = Replayer(evaluator, np.arange(len(points)), theta_at(setup.model.prior, points), controls)
        pinned, log_likelihood = self._weigh(setup, replayer, points)
        beyond = np.zeros(len(points), bool)
        unfinished = np.zeros(len(points), bool)
        for own in pinned.branches:
            roots = own.roots
            beyond[own.points] = roots.beyond.any(axis=1)
            none_lost = (roots.found | roots.unfinished).all(axis=1)
            unfinished[own.points] = roots.unfinished.any(axis=1) & none_lost

        kept = log_likelihood > -np.inf
        status = np.select([kept, pinned.failed], [Status.ACCEPTED, Status.FAILED], Status.UNREACHABLE)
        return PinnedPoints(
            theta=replayer.theta[:, None],
            distance=np.where(kept, 0.0, np.inf)[:, None],
            status=status.astype(np.int8)[:, None],
            log_likelihood=log_likelihood[:, None],
            point=points,
            beyond=beyond,
            unfinished=unfinished,
            strayed=pinned.strayed,
        )

    @np.errstate(all="ignore")
    def misfits(self, setup: Setup, evaluator: Evaluator, rows: Array, points: Array) -> Misfits:
        """Under `residual_transform`, with the same plain draws at every point. `rows` names each one's task."""
        controls = self._controls(setup, points, Stream(setup.settings.seed, "climb"), np.zeros(len(points), int))
        replayer = Replayer(evaluator, rows, theta_at(setup.model.prior, points), controls)
        pinned, log_likelihood = self._weigh(setup, replayer, points)
        shape = (len(points), len(setup.model.observed))
        misfits = Misfits(log_likelihood, residual=np.zeros(shape), log_scale=np.zeros(shape))
        for own in pinned.branches:
            pins = own.pins
            roots = own.roots
            cells = np.ix_(own.points, pins.statistic)
            misfits.residual[cells] = np.where(roots.beyond, roots.value, roots.traces.residual[:, pins.draw])
            misfits.log_scale[cells] = roots.traces.log_scale[:, pins.draw] + pins.log_slopes(roots.slope)
        return misfits

    def doubts(self, rows: PinnedPoints) -> Iterator[findings.Finding]:
        extreme = rows.share(near_the_limit(rows.point) | rows.beyond)
        if extreme > MATERIAL_WEIGHT:
            yield findings.CUT_OFF(share=extreme, reach=SCORE_LIMIT)
        if rows.strayed.any():
            yield findings.STRAYED(count=int(rows.strayed.sum()), size=len(rows))

    def _controls(self, setup: Setup, points: Array, stream: Stream, index: Array) -> Controls:
        """With nothing pinned yet. Points with the same `index` get the same plain draws."""
        layout = self.program.layout
        controls = Controls.plain(layout, seed=stream.uniform(index, 1)[:, 0])
        if setup.model.u_dim:  # NumPy cannot draw a model's own u.
            controls.set(slice(None), stream.normal(index, len(layout), draw=1), Mode.SCORE)
        for branch in self.program.branches:
            may_go_free = branch.readings.draw[branch.readings.replaceable]
            controls.set(may_go_free, stream.normal(index, len(may_go_free), draw=2), Mode.SCORE)
        controls.set(self.latent, points[:, setup.model.prior.dim :], Mode.SCORE)
        return controls

    def _weigh(self, setup: Setup, replayer: Replayer, points: Array) -> tuple[Pinned, Array]:
        """The pinned simulations, and the log likelihood of each point."""
        limit = pin_limit(setup.model)
        pinned = pin(self.program, replayer, limit=limit)
        branches = [replace(own, roots=_with_replaced_counts_free(own, replayer)) for own in pinned.branches]
        log_likelihood = np.full(len(points), -np.inf)
        for own in branches:
            log_likelihood[own.points] = _log_density_of_data(own.readings, own.roots, limit)
        log_likelihood[~(np.isfinite(log_likelihood) & inside(points))] = -np.inf
        return replace(pinned, branches=branches), log_likelihood


def _with_replaced_counts_free(own: OnBranch, replayer: Replayer) -> Inversion:
    """A count that equals the data whatever its draw says nothing of that draw, whose probability must not count."""
    pins = own.pins
    roots = own.roots
    matched = np.flatnonzero(roots.found.all(axis=1))
    if not pins.replaceable.any() or not len(matched):
        return roots
    values = roots.value[matched]
    moved = replayer.pinned(own.points[matched], pins.draw, np.where(pins.replaceable, next_to(pins, values), values))
    replaced = pins.replaceable & pins.agree_each(moved.statistics)
    again = replaced.any(axis=1)
    if not again.any():
        return roots

    chosen = matched[again]
    controls = replayer.controls[own.points[chosen]]
    controls.number[:, pins.draw] = np.where(replaced[again], controls.number[:, pins.draw], values[again])
    controls.mode[:, pins.draw] = np.where(replaced[again], Mode.SCORE, Mode.PINNED)
    traces = roots.traces.map(np.copy)
    traces[chosen] = replayer.under(own.points[chosen], controls)
    found = roots.found.copy()
    found[chosen] = pins.agree_each(traces.statistics[chosen])
    return replace(roots, found=found, traces=traces)


def _log_density_of_data(readings: Readings, roots: Inversion, limit: float) -> Array:
    """That of the pinned draws, over the Jacobian. A draw beyond the limit was simulated at it, so that is mended."""
    further_out = np.where(roots.beyond, log_normal(roots.value) - log_normal(np.array(limit)), 0).sum(axis=1)
    log_density = roots.traces.pinned_log_density + further_out - readings[readings.pinned].log_jacobian(roots.slope)
    matched = roots.found.all(axis=1) & readings[~readings.pinned].agree_with(roots.traces.statistics)
    return np.where(matched, log_density, -np.inf)
