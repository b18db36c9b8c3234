"""The fitted posterior as weighted points, which cost no simulations; and what is read off them."""

from dataclasses import dataclass

import numpy as np

from omc_mpi.methods.synthetic.design import Correction
from omc_mpi.methods.synthetic.gaussians import Gaussians
from omc_mpi.numerics.arrays import Array, log_sum
from omc_mpi.numerics.weights import effective_size, normalise, resample

SIZE = 8000  # From the fitted law, and as many from the last proposal.
COVER = 2.0  # The fitted law is drawn from with this many times its variances, since the posterior is wider.
POWER = 0.4
"""The next round draws from prior × likelihood to this power. That is 2.5 times the posterior's variance where the
data rule, no wider than the prior where they do not, and generous to tails and minor modes."""
SLACK = 1.2  # On a proposal's variances, for what a small mixture misses.
LEAST_ESS = 100  # Weights are flattened until a mixture has this many points to go by.
SKETCH_POINTS, MOST_COMPONENTS, POINTS_PER_NUMBER = 2000, 8, 5


@dataclass(frozen=True)
class Pool:
    correction: Correction
    z: Array  # (n, Dθ)
    log_prior: Array  # (n,): the weights that make the points draws from the prior.
    log_likelihoods: Array  # (n, folds)

    @staticmethod
    def draw(laws: list[Gaussians], correction: Correction, rng: np.random.Generator) -> "Pool":
        space, design, cover = correction.space, correction.design, Gaussians.average(laws).widened(COVER)
        first, second = rng.random((2, SIZE, space.prior.dim + 1))
        z = np.vstack([cover.draw(first), design.draw_last(space, second)])
        log_prior, log_factor = correction.log_terms(z)
        z, log_prior, log_factor = (values[log_prior > -np.inf] for values in (z, log_prior, log_factor))
        log_drawn = np.logaddexp(cover.log_density(z), design.log_last(space, z))
        log_likelihoods = np.stack([law.log_density(z) + log_factor - log_prior for law in laws], axis=1)
        return Pool(correction, z, log_prior - log_drawn, log_likelihoods)

    def weights(self, power: float = 1.0) -> Array:
        return normalise(self.log_prior + power * log_sum(self.log_likelihoods))

    def proposal(self, rng: np.random.Generator) -> Gaussians:
        return self._mixture(self.weights(POWER), rng).widened(SLACK)

    def sketch(self, rng: np.random.Generator) -> Gaussians:
        return self._mixture(self.weights(), rng).widened(SLACK)

    def figures(self) -> dict[str, Array]:
        """The mean and sd of z, and the jackknife's error of those."""
        mean, sd = self._moments(self.weights())
        folds = np.array([self._moments(normalise(self.log_prior + own)) for own in self.log_likelihoods.T])
        # n independent draws give a mean to 1/n of the variance, and an sd to half of that.
        variances = (len(folds) - 1) * folds.var(axis=0) / sd**2
        return {"mean": mean, "sd": sd, "error": np.sqrt((variances[0] + 2 * variances[1]) / 2)}

    def move(self, proposal: Gaussians, rng: np.random.Generator) -> float:
        space, design = self.correction.space, self.correction.design
        z = proposal.draw(rng.random((SKETCH_POINTS, space.prior.dim + 1)))
        z = z[space.log_prior(z) > -np.inf]
        return float(np.mean(proposal.log_density(z) - design.log_last(space, z)) / space.prior.dim)

    def _moments(self, weights: Array) -> tuple[Array, Array]:
        mean = weights @ self.z
        return mean, np.sqrt(weights @ (self.z - mean) ** 2 + np.finfo(float).eps ** 2)

    def _mixture(self, weights: Array, rng: np.random.Generator) -> Gaussians:
        dim = self.z.shape[1]
        while effective_size(weights) < min(LEAST_ESS + dim, len(weights) / 2):
            weights = normalise(np.log(weights + np.finfo(float).tiny) * 0.7)
        numbers = min(effective_size(weights), SKETCH_POINTS) / POINTS_PER_NUMBER
        count = int(np.clip(numbers / ((dim + 1) * (dim + 2) / 2), 1, MOST_COMPONENTS))
        return Gaussians.fit(self.z[resample(weights, SKETCH_POINTS, rng)], count, rng)
