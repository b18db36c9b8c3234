"""The simulator as a function of one standard normal vector z: θ's entries first, then u's."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from omc_mpi.model.model import Model
from omc_mpi.model.priors.prior import Prior
from omc_mpi.numerics.arrays import Array, log_normal
from omc_mpi.numerics.rows import ABSENT, Rows
from omc_mpi.simulation.calling.function import JACOBIAN, NOISE_JACOBIAN
from omc_mpi.simulation.evaluation.evaluator import Evaluator

REACH = 7.5  # The largest |z|. Soon after it, no double lies between Φ(z) and 1.
LONGEST_STEP = 0.03
LEAST_TOLERANCE = 1e-5
GRAINS, STEP_SHARE = 1e3, 10  # A step spans so many roundings of Φ(z), and so many tolerances.
IMPOSSIBLE = -1e300  # A log density of -inf, which the evaluator would take for a failure.
JITTER = 1e-14  # Keeps a covariance of full rank where the data pin a direction down exactly.


@dataclass
class Points(Rows):
    """Points of z, and whatever a stage has found out about them."""

    z: Array = ABSENT  # (n, D), like `direction`.
    direction: Array = ABSENT
    residuals: Array = ABSENT  # (n, Dy), like `pinned`.
    errors: Array = ABSENT  # (n, 2 Dy, steps): of slopes along θ and along u.
    jacobian: Array = ABSENT  # (n, Dy, D)
    reached: Array = ABSENT  # (n,): whether it reproduces the data.
    pinned: Array = ABSENT


def inside(z: Array) -> Array:
    return np.abs(z).max(axis=-1) <= REACH


def theta_at(prior: Prior, z: Array) -> Array:
    return prior.from_unit(_unit(z[:, : prior.dim]))


def transform(matrices: Array, vectors: Array) -> Array:
    """Each matrix times its own vector."""
    return np.einsum("nij,nj->ni", np.ascontiguousarray(matrices), np.ascontiguousarray(vectors))


@dataclass(frozen=True)
class Space:
    """Serves one batch. `rows` always names the evaluator's row for each row of `z`."""

    model: Model
    evaluator: Evaluator
    step: float  # The finite-difference step that the simulator's rounding calls for.

    factored: bool  # Whether the model's last output is no statistic, but the log of a factor on the weight.

    slack: float = 0.0  # A larger tolerance, where roots are known to lie far apart.

    @property
    def differentiable(self) -> bool:
        """Whether Jacobians cost no simulations."""
        return self.evaluator.offers(JACOBIAN) and self.evaluator.offers(NOISE_JACOBIAN)

    def theta(self, z: Array) -> Array:
        return theta_at(self.model.prior, z)

    def residuals(self, rows: Array, z: Array) -> Array:
        if not len(rows):
            return np.zeros((0, len(self.model.observed) - self.factored))
        return self.evaluator.residuals(rows, *self._arguments(z))[:, : len(self.model.observed) - self.factored]

    def log_factors(self, rows: Array, z: Array) -> Array | float:
        if not (self.factored and len(rows)):
            return 0.0
        log_factors = self.evaluator.statistics(rows, *self._arguments(z))[:, -1]
        return np.where(log_factors > IMPOSSIBLE / 2, log_factors, -np.inf)

    def steps(self, z: Array) -> Array:
        """Longer in the upper tail, where Φ(z) has few digits left."""
        grain = 2.0**-53 * np.exp(-log_normal(z.max(axis=1).clip(0, REACH)))
        return np.clip(GRAINS * grain, self.step, LONGEST_STEP)

    def tolerances(self, z: Array) -> Array:
        """How near a root, in z, counts as on it. One more Newton step, not simulated, does the rest."""
        return np.maximum(self.steps(z) / STEP_SHARE, max(LEAST_TOLERANCE, self.slack))

    def difference(self, rows: Array, z: Array, residuals: Array, directions: Array) -> Array:
        """Forward differences `(n, Dy, m)` along `directions`: `(m, D)`, or `(n, m, D)` for each row's own."""
        steps, count = self.steps(z)[:, None, None], directions.shape[-2]
        moved = (z[:, None] + steps * directions).reshape(-1, z.shape[1])
        changed = self.residuals(np.repeat(rows, count), moved).reshape(len(z), count, residuals.shape[1])
        return ((changed - residuals[:, None]) / steps).transpose(0, 2, 1)

    def slopes(self, rows: Array, z: Array, residuals: Array, directions: Array) -> Array:
        """Like `difference` along shared directions, but from the model's own derivatives where it has them."""
        split = self.model.prior.dim
        along_theta, along_noise = directions[:, :split], directions[:, split:]
        known = (self.differentiable | ~along_noise.any(axis=1)) & self.evaluator.offers(JACOBIAN)
        slopes = np.zeros((*residuals.shape, len(directions)))
        slopes[:, :, ~known] = self.difference(rows, z, residuals, directions[~known])
        if len(rows) and along_theta[known].any():
            jacobians = self.evaluator.derivative(JACOBIAN, rows, *self._arguments(z))
            slopes[:, :, known] += np.einsum("nij,nmj->nim", jacobians, self._theta_slopes(z, along_theta[known]))
        if len(rows) and along_noise[known].any():
            jacobians = self.evaluator.derivative(NOISE_JACOBIAN, rows, *self._arguments(z))
            slopes += (jacobians * np.exp(log_normal(z[:, None, split:]))) @ np.ascontiguousarray(along_noise.T)
        return slopes

    def _theta_slopes(self, z: Array, directions: Array) -> Array:
        steps, z = self.steps(z)[:, None], z[:, : self.model.prior.dim]
        changes = [self.theta(z + steps * direction) - self.theta(z - steps * direction) for direction in directions]
        return np.stack(changes, axis=1) / (2 * steps[:, None])

    def _arguments(self, z: Array) -> tuple[Array, Array]:
        return self.theta(z), _unit(z[:, self.model.prior.dim :])


def _unit(z: Array) -> Array:
    return special.ndtr(np.clip(z, -8.0, 8.0))
