"""The equations as a function of one standard normal vector z: θ's scores first, then those of the noise."""

from dataclasses import dataclass

import numpy as np

from omc_mpi.methods.exact.scores import SCORE_LIMIT, theta_at, to_uniform
from omc_mpi.methods.exact.solving.equations import Equations
from omc_mpi.model.model import Model
from omc_mpi.numerics.arrays import Array, log_normal
from omc_mpi.simulation.calling.function import JACOBIAN, NOISE_JACOBIAN
from omc_mpi.simulation.evaluation.evaluator import Evaluator

LONGEST_DIFFERENCE = 0.03
LEAST_TOLERANCE = 1e-5
ROUNDINGS_PER_STEP = 1e3  # Of Φ(z).
TOLERANCES_PER_STEP = 10
RANK_JITTER = 1e-14  # Keeps a covariance of full rank where the data fix a direction exactly.


def times_own(matrices: Array, vectors: Array) -> Array:
    """Each matrix times its own vector."""
    return np.einsum("nij,nj->ni", np.ascontiguousarray(matrices), np.ascontiguousarray(vectors))


@dataclass(frozen=True)
class Space:
    """Serves one batch. `rows` always names the evaluator's row for each row of `z`."""

    model: Model
    evaluator: Evaluator
    equations: Equations
    step: float  # The finite-difference step that the simulator's rounding calls for.
    slack: float = 0.0  # A larger tolerance, where roots are known to lie far apart.

    @property
    def differentiable(self) -> bool:
        """Whether Jacobians cost no simulations."""
        return self.evaluator.offers(JACOBIAN) and self.evaluator.offers(NOISE_JACOBIAN)

    def theta(self, z: Array) -> Array:
        return theta_at(self.model.prior, z)

    def residuals(self, rows: Array, z: Array) -> Array:
        if not len(rows):
            return np.zeros((0, len(self.equations.statistics(self.model))))
        return self.equations.residuals(self.model, self.evaluator, rows, self.theta(z), self._noise(z))

    def log_factors(self, rows: Array, z: Array) -> Array:
        if not len(rows):
            return np.zeros(0)
        return self.equations.log_factors(self.evaluator, rows, self.theta(z), self._noise(z))

    def steps(self, z: Array) -> Array:
        """Longer in the upper tail, where Φ(z) has few digits left."""
        highest = z.max(axis=1).clip(0, SCORE_LIMIT)
        rounding = 2.0**-53 * np.exp(-log_normal(highest))
        return np.clip(ROUNDINGS_PER_STEP * rounding, self.step, LONGEST_DIFFERENCE)

    def tolerances(self, z: Array) -> Array:
        """How near a root, in z, counts as on it. One more Newton step, not simulated, does the rest."""
        return np.maximum(self.steps(z) / TOLERANCES_PER_STEP, max(LEAST_TOLERANCE, self.slack))

    def difference(self, rows: Array, z: Array, residuals: Array, directions: Array) -> Array:
        """Forward differences `(n, Dy, m)` along `directions`: `(m, D)`, or `(n, m, D)` for each row's own."""
        steps = self.steps(z)[:, None, None]
        count = directions.shape[-2]
        moved = (z[:, None] + steps * directions).reshape(-1, z.shape[1])
        changed = self.residuals(np.repeat(rows, count), moved).reshape(len(z), count, residuals.shape[1])
        return ((changed - residuals[:, None]) / steps).transpose(0, 2, 1)

    def slopes(self, rows: Array, z: Array, residuals: Array, directions: Array) -> Array:
        """Like `difference` along shared directions, but from the model's own derivatives where it has them."""
        along_theta, along_noise = np.split(directions, [self.model.prior.dim], axis=1)
        known = (self.differentiable | ~along_noise.any(axis=1)) & self.evaluator.offers(JACOBIAN)
        slopes = np.zeros((*residuals.shape, len(directions)))
        slopes[:, :, ~known] = self.difference(rows, z, residuals, directions[~known])
        if len(rows) and along_theta[known].any():
            by_theta = self._derivative(JACOBIAN, rows, z)
            slopes[:, :, known] += np.einsum("nij,nmj->nim", by_theta, self._theta_slopes(z, along_theta[known]))
        if len(rows) and along_noise[known].any():
            by_score = self._derivative(NOISE_JACOBIAN, rows, z) * np.exp(log_normal(self._noise(z)[:, None]))
            slopes += by_score @ np.ascontiguousarray(along_noise.T)
        return slopes

    def _noise(self, z: Array) -> Array:
        return z[:, self.model.prior.dim :]

    def _derivative(self, function: str, rows: Array, z: Array) -> Array:
        return self.evaluator.derivative(function, rows, self.theta(z), to_uniform(self._noise(z)))

    def _theta_slopes(self, z: Array, directions: Array) -> Array:
        steps = self.steps(z)[:, None]
        scores = z[:, : self.model.prior.dim]
        changes = [self.theta(scores + steps * way) - self.theta(scores - steps * way) for way in directions]
        return np.stack(changes, axis=1) / (2 * steps[:, None])
