"""A classifier that tells real simulations from a mixture's imitations. Its odds mend what the mixture got wrong.

A mixture of a few Gaussians misses funnels, edges and thin tails, most of all with many parameters.
"""

from dataclasses import dataclass

import numpy as np

from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.gaussians import Gaussians, covariance_root

LEAST_ROWS = 3200  # With fewer, it adds more noise than it takes away.
WIDTH, BATCH, STEP, DECAY, MOST_EPOCH_ROWS = 48, 256, 5e-3, 0.03, 8000  # Of the network and its training.
EPOCHS_PER_PARAMETER, LEAST_EPOCHS, MOST_EPOCHS = 6, 32, 64  # Faults take longer to find in more dimensions.


@dataclass(frozen=True)
class Critic:
    """The classifier with the summaries held at the data's, which leaves a network of z alone."""

    weights: Array  # (Dθ + WIDTH + 3, WIDTH): the first layer and its bias, the second and its bias, and the output.

    @staticmethod
    def silent(parameters: int) -> "Critic":
        return Critic(np.zeros((parameters + 4, 1)))

    def log_odds(self, z: Array) -> Array:
        """Up to a constant."""
        dim, weights = z.shape[1], self.weights
        first = np.maximum(z @ weights[:dim] + weights[dim], 0)
        return np.maximum(first @ weights[dim + 1 : -2] + weights[-2], 0) @ weights[-1]


def train(mixture: Gaussians, points: Array, observed: Array, rng: np.random.Generator) -> Critic:
    """`points` are the summaries and z that the mixture was fitted to."""
    from sklearn.neural_network import MLPClassifier

    given = len(observed)
    summaries, z = points[:, :given], points[:, given:]
    shares, centres, roots = mixture.conditionals(summaries)
    expected = np.einsum("nk,nki->ni", shares, centres)
    centre, spread = points.mean(axis=0), points.std(axis=0) + np.finfo(float).tiny
    whitening = np.linalg.inv(covariance_root(z - expected)).T

    def inputs(rows: Array, z: Array) -> Array:
        return np.hstack([(np.hstack([summaries[rows], z]) - centre) / spread, (z - expected[rows]) @ whitening])

    state = np.random.RandomState(rng.integers(2**31))
    network = MLPClassifier((WIDTH, WIDTH), alpha=DECAY, batch_size=BATCH, learning_rate_init=STEP, random_state=state)
    epochs, history = min(max(EPOCHS_PER_PARAMETER * z.shape[1], LEAST_EPOCHS), MOST_EPOCHS), []
    for _ in range(epochs):
        rows = rng.permutation(len(points))[:MOST_EPOCH_ROWS]
        chosen = (shares[rows].cumsum(axis=1)[:, :-1] < rng.random((len(rows), 1))).sum(axis=1)
        fakes = centres[rows, chosen] + np.einsum("nij,nj->ni", roots[chosen], rng.standard_normal(z[rows].shape))
        both = np.vstack([inputs(rows, z[rows]), inputs(rows, fakes)]).astype(np.float32)
        network.partial_fit(both, np.repeat([1, 0], len(rows)), classes=[0, 1])
        history.append([layer.astype(float) for layer in (*network.coefs_, *network.intercepts_)])
    # The mean weights of the later epochs are far steadier than the last.
    later = zip(*history[epochs // 2 :], strict=True)
    first, second, output, bias, second_bias, _ = (np.mean(layer, axis=0) for layer in later)

    law = mixture.given(observed)
    slope = np.hstack([np.eye(len(centre))[given:] / spread, whitening])
    origin = np.append((np.append(observed, 0 * z[0]) - centre) / spread, -law.shares @ law.centres @ whitening)
    return Critic(np.vstack([slope @ first, origin @ first + bias, second, second_bias, output.T]))
