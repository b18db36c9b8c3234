"""The density of the data given θ and the latent draws, by pinning: likelihood weighting (Fung and Chang 1990)."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from omc_mpi.inference.stages import Setup
from omc_mpi.inference.transforms import Traced
from omc_mpi.methods.exact.pinning.inverting import Inversion, invert, pin_limit
from omc_mpi.methods.exact.pinning.readings import Readings
from omc_mpi.methods.exact.scores import SCORE_LIMIT, inside, near_the_limit, theta_at
from omc_mpi.methods.exact.target import MATERIAL_WEIGHT, Target, Weighed
from omc_mpi.numerics.arrays import Array, log_normal
from omc_mpi.numerics.rows import ABSENT
from omc_mpi.numerics.streams import Stream
from omc_mpi.results import findings
from omc_mpi.results.status import Status
from omc_mpi.simulation.evaluation.evaluator import Evaluator
from omc_mpi.simulation.tracing.trace import Controls, Layout, Mode, Traces

MOST_LATENT = 200  # More latent draws than this cannot be fitted, so they are left to NumPy.


@dataclass
class PinnedPoints(Weighed):
    beyond: Array = ABSENT  # (n,): whether a root was too far out to be simulated.
    unfinished: Array = ABSENT  # (n,): whether the searches ended too soon to tell the likelihood.


@dataclass(frozen=True)
class PinnedTarget(Target[PinnedPoints]):
    """A point is the scores of θ, and then of the `latent` draws."""

    layout: Layout
    readings: Readings
    latent: Array  # The columns of the unobserved draws that are proposed with θ. The others are plain.
    gives = PinnedPoints

    @staticmethod
    def of(layout: Layout, readings: Readings) -> "PinnedTarget":
        latent = np.setdiff1d(layout.quick_columns(), readings.draw)
        return PinnedTarget(layout, readings, latent if len(latent) <= MOST_LATENT else latent[:0])

    @property
    def transform(self) -> Traced:
        return Traced(self.layout)

    @property
    def plain_draws(self) -> int:
        return len(self.layout) - len(self.latent) - int(self.readings.pinned.sum())

    def parameter_axes(self, parameters: int) -> Array:
        return np.eye(parameters, parameters + len(self.latent))

    def estimate(self, setup: Setup, evaluator: Evaluator, points: Array) -> PinnedPoints:
        controls = self.controls(setup, points, Stream(setup.settings.seed, self.label), evaluator.tasks)
        return self.estimate_under(setup, evaluator, np.arange(len(points)), points, controls)

    def controls(self, setup: Setup, points: Array, stream: Stream, index: Array) -> Controls:
        """With nothing pinned yet. Points with the same `index` get the same plain draws."""
        controls = Controls.plain(self.layout, seed=stream.uniform(index, 1)[:, 0])
        if setup.model.u_dim:  # NumPy cannot draw a model's own u.
            controls.set(slice(None), stream.normal(index, len(self.layout), draw=1), Mode.SCORE)
        controls.set(self.latent, points[:, setup.model.prior.dim :], Mode.SCORE)
        return controls

    def estimate_under(
        self, setup: Setup, evaluator: Evaluator, rows: Array, points: Array, controls: Controls
    ) -> PinnedPoints:
        """For any number of points. `rows` names the evaluator's row for each."""
        theta = theta_at(setup.model.prior, points)
        pins = self.readings[self.readings.pinned]
        limit = pin_limit(setup.model)

        def trace(chosen: Array, values: Array) -> Traces:
            pinned = controls[chosen]
            pinned.set(pins.draw, values, Mode.PINNED)
            return evaluator.traces(rows[chosen], theta[chosen], pinned)

        with np.errstate(all="ignore"):
            roots = invert(pins, trace, count=len(points), limit=limit)
            log_likelihood = _log_density_of_data(pins, roots, limit)
            agrees = self.readings[~self.readings.pinned].agree_with(roots.traces.statistics)
        kept = roots.found.all(axis=1) & agrees & np.isfinite(log_likelihood) & inside(points)
        status = np.select([kept, roots.traces.failed], [Status.ACCEPTED, Status.FAILED], Status.UNREACHABLE)
        none_lost = (roots.found | roots.unfinished).all(axis=1)
        return PinnedPoints(
            theta=theta[:, None],
            distance=np.where(kept, 0.0, np.inf)[:, None],
            status=status.astype(np.int8)[:, None],
            log_likelihood=np.where(kept, log_likelihood, -np.inf)[:, None],
            point=points,
            beyond=np.asarray(roots.beyond.any(axis=1)),
            unfinished=np.asarray(roots.unfinished.any(axis=1) & none_lost),
        )

    def doubts(self, rows: PinnedPoints) -> Iterator[findings.Finding]:
        extreme = rows.share(near_the_limit(rows.point) | rows.beyond)
        if extreme > MATERIAL_WEIGHT:
            yield findings.CUT_OFF(share=extreme, reach=SCORE_LIMIT)


def _log_density_of_data(pins: Readings, roots: Inversion, limit: float) -> Array:
    """That of the pinned draws, over the Jacobian. A draw beyond the limit was simulated at it, so that is mended."""
    further_out = np.where(roots.beyond, log_normal(roots.value) - log_normal(np.array(limit)), 0).sum(axis=1)
    return roots.traces.pinned_log_density + further_out - pins.log_jacobian(roots.slope)
