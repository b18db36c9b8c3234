"""The density of the data given θ and the latent draws, by pinning: likelihood weighting (Fung and Chang 1990)."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from omc_mpi.inference.stages import Setup
from omc_mpi.inference.transforms import Traced
from omc_mpi.methods.exact.pinning.groups.integrating import Estimates, Grouping, Integrator, integrate
from omc_mpi.methods.exact.pinning.groups.partition import Groups
from omc_mpi.methods.exact.pinning.groups.steps import FirstLooks
from omc_mpi.methods.exact.pinning.inverting import Inversion, pin_limit
from omc_mpi.methods.exact.pinning.misfits import FINE_ERROR, Misfits
from omc_mpi.methods.exact.pinning.program import Program
from omc_mpi.methods.exact.pinning.readings import Readings
from omc_mpi.methods.exact.pinning.replacing import replaced_counts, with_counts_free
from omc_mpi.methods.exact.pinning.replaying import Pinned, Replayer, pin
from omc_mpi.methods.exact.pinning.starting import RootForecast
from omc_mpi.methods.exact.scores import SCORE_LIMIT, inside, near_the_limit, theta_at
from omc_mpi.methods.exact.target import MATERIAL_WEIGHT, Target, Weighed
from omc_mpi.numerics.arrays import Array, log_normal
from omc_mpi.numerics.rows import ABSENT
from omc_mpi.numerics.streams import Stream
from omc_mpi.results import findings
from omc_mpi.results.status import Status
from omc_mpi.simulation.evaluation.evaluator import Evaluator
from omc_mpi.simulation.tracing.locating import LocatingTape
from omc_mpi.simulation.tracing.residuals import ResidualTape
from omc_mpi.simulation.tracing.tape import Tape
from omc_mpi.simulation.tracing.trace import Controls, Mode

MOST_LATENT = 200  # More latent draws than this cannot be fitted, so they are left to NumPy.


@dataclass
class PinnedPoints(Weighed):
    beyond: Array = ABSENT  # (n,): whether a root was too far out to be simulated.
    unfinished: Array = ABSENT  # (n,): whether the searches ended too soon to tell the likelihood.
    strayed: Array = ABSENT  # (n,): whether the simulation was on no known branch, and so has no weight.
    entangled: Array = ABSENT  # (n,): whether groups that were taken for independent were not.


@dataclass(frozen=True)
class PinnedTarget(Target[PinnedPoints]):
    """A point is the scores of θ, and then of the `latent` draws."""

    program: Program
    latent: Array  # The columns of the unobserved draws that are proposed with θ. Others are grouped, or plain.
    grouping: Grouping | None = None
    roots: RootForecast | None = None
    gives = PinnedPoints

    @staticmethod
    def of(program: Program, groups: Groups | None) -> "PinnedTarget":
        latent = np.intersect1d(program.layout.quick_columns(), program.unpinned_columns())
        grouping = None
        if groups is not None:
            latent = np.setdiff1d(latent, [*groups.columns, *groups.bystanders])
            grouping = Grouping(groups, FirstLooks.on_grid(groups.searches))
        return PinnedTarget(program, latent if len(latent) <= MOST_LATENT else latent[:0], grouping)

    @property
    def transform(self) -> Traced:
        return Traced(self.program.layout, LocatingTape if self.grouping else Tape)

    @property
    def residual_transform(self) -> Traced:
        return Traced(self.program.layout, LocatingTape if self.grouping else ResidualTape)

    @property
    def has_plain_noise(self) -> bool:
        """Whether the likelihood at a point is itself random, in a way that nothing steers."""
        return self.program.has_hidden_noise or len(self.program.unpinned_columns()) > len(self.latent) + self.grouped

    @property
    def grouped(self) -> int:
        return len(self.grouping.groups.columns) if self.grouping else 0

    def parameter_axes(self, parameters: int) -> Array:
        return np.eye(parameters, parameters + len(self.latent))

    def replayer(self, setup: Setup, evaluator: Evaluator, points: Array) -> Replayer:
        """For one point per task."""
        controls = self._controls(setup, points, Stream(setup.settings.seed, self.label), evaluator.tasks)
        readings = self.program.readings
        starts = None if self.roots is None else self.roots.starts_at(points, readings.pins)
        return Replayer(evaluator, np.arange(len(points)), theta_at(setup.model.prior, points), controls, starts)

    @np.errstate(all="ignore")
    def estimate(self, setup: Setup, evaluator: Evaluator, points: Array) -> PinnedPoints:
        replayer = self.replayer(setup, evaluator, points)
        if self.grouping:
            stream = Stream(setup.settings.seed, f"{self.label} groups")
            estimates = integrate(self.grouping, self.program, replayer, points, stream)
        else:
            estimates = _estimates(*self._weigh(setup, replayer), kept=evaluator.blank_kept(len(points)))
        log_likelihood = _where_possible(estimates.log_likelihood, points)
        kept = log_likelihood > -np.inf
        status = np.select([kept, estimates.failed], [Status.ACCEPTED, Status.FAILED], Status.UNREACHABLE)
        return PinnedPoints.of(
            estimates,
            theta=replayer.theta[:, None],
            distance=np.where(kept, 0.0, np.inf)[:, None],
            status=status.astype(np.int8)[:, None],
            log_likelihood=log_likelihood[:, None],
            point=points,
        )

    @np.errstate(all="ignore")
    def misfits(
        self, setup: Setup, evaluator: Evaluator, rows: Array, points: Array, *, error: float = FINE_ERROR
    ) -> Misfits:
        """Under `residual_transform`, with the same plain draws at every point. `rows` names each one's task."""
        controls = self._controls(setup, points, Stream(setup.settings.seed, "climb"), np.zeros(len(points), int))
        replayer = Replayer(evaluator, rows, theta_at(setup.model.prior, points), controls)
        if self.grouping:
            misfits = Integrator(self.grouping, self.program, replayer, points).misfits(error=error)
        else:
            misfits = _misfits(*self._weigh(setup, replayer), readings=len(setup.model.observed))
        return replace(misfits, log_likelihood=_where_possible(misfits.log_likelihood, points))

    def doubts(self, rows: PinnedPoints) -> Iterator[findings.Finding]:
        extreme = rows.share(near_the_limit(rows.point) | rows.beyond)
        if extreme > MATERIAL_WEIGHT:
            yield findings.CUT_OFF(share=extreme, reach=SCORE_LIMIT)
        if rows.strayed.any():
            yield findings.STRAYED(count=int(rows.strayed.sum()), size=len(rows))
        entangled = rows.share(rows.entangled)
        if entangled > MATERIAL_WEIGHT:
            yield findings.ENTANGLED(share=entangled)

    def _controls(self, setup: Setup, points: Array, stream: Stream, index: Array) -> Controls:
        """With nothing pinned yet. Points with the same `index` get the same plain draws."""
        layout = self.program.layout
        controls = Controls.plain(layout, seed=stream.uniform(index, 1)[:, 0])
        if setup.model.u_dim:  # NumPy cannot draw a model's own u.
            controls.set(slice(None), stream.normal(index, len(layout), draw=1), Mode.SCORE)
        for branch in self.program.branches:
            may_go_free = branch.readings[branch.readings.replaceable | branch.readings.has_stand_in].all_draws
            controls.set(may_go_free, stream.normal(index, len(may_go_free), draw=2), Mode.SCORE)
        if self.grouping:
            controls.set(self.grouping.groups.columns, 0.0, Mode.SCORE)
        controls.set(self.latent, points[:, setup.model.prior.dim :], Mode.SCORE)
        return controls

    def _weigh(self, setup: Setup, replayer: Replayer) -> tuple[Pinned, Array]:
        """The pinned simulations, and the log likelihood of each point."""
        limit = pin_limit(setup.model)
        pinned = pin(self.program, replayer, limit=limit)
        branches = []
        for own in pinned.branches:
            matched = np.asarray(own.roots.found.all(axis=1))
            branches.append(with_counts_free(own, replayer, replaced_counts(own, replayer, asked=matched)))
        log_likelihood = np.full(len(replayer.rows), -np.inf)
        for own in branches:
            log_likelihood[own.points] = _log_density_of_data(own.readings, own.roots, limit)
        return replace(pinned, branches=branches), log_likelihood


def _where_possible(log_likelihood: Array, points: Array) -> Array:
    return np.where(np.isfinite(log_likelihood) & inside(points), log_likelihood, -np.inf)


def _estimates(pinned: Pinned, log_likelihood: Array, *, kept: Array) -> Estimates:
    beyond, unfinished, entangled = np.zeros((3, len(log_likelihood)), bool)
    for own in pinned.branches:
        roots = own.roots
        kept[own.points] = roots.traces.kept
        beyond[own.points] = roots.beyond.any(axis=1)
        none_lost = (roots.found | roots.unfinished).all(axis=1)
        unfinished[own.points] = roots.unfinished.any(axis=1) & none_lost
    return Estimates(log_likelihood, pinned.failed, pinned.strayed, unfinished, beyond, entangled, kept)


def _misfits(pinned: Pinned, log_likelihood: Array, *, readings: int) -> Misfits:
    shape = (len(log_likelihood), readings)
    misfits = Misfits(log_likelihood, residual=np.zeros(shape), log_scale=np.zeros(shape))
    for own in pinned.branches:
        pins = own.pins
        roots = own.roots
        cells = np.ix_(own.points, pins.statistic)
        misfits.residual[cells] = np.where(
            roots.beyond & ~pins.by_logit, roots.value, own.at_pins(roots.traces.residual)
        )
        misfits.log_scale[cells] = own.at_pins(roots.traces.log_scale) + pins.log_slopes(roots.slope)
    return replace(misfits, outlying=np.abs(misfits.residual).max(axis=1))


def _log_density_of_data(readings: Readings, roots: Inversion, limit: float) -> Array:
    """That of the pinned draws, over the Jacobian. A draw beyond the limit was simulated at it, so that is mended."""
    is_score = roots.beyond & np.isfinite(limit)
    further_out = np.where(is_score, log_normal(roots.value) - log_normal(np.array(limit)), 0).sum(axis=1)
    log_density = roots.traces.pinned_log_density + further_out - readings.pins.log_jacobian(roots.slope)
    matched = roots.found.all(axis=1) & readings[~readings.pinned].agree_with(roots.traces.statistics)
    return np.where(matched, log_density, -np.inf)
