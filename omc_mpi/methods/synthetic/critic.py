"""A classifier that tells real simulations from a mixture's imitations. Its odds mend what the mixture got wrong.

A mixture of a few Gaussians misses funnels, edges and thin tails, most of all with many parameters. The odds estimate
the ratio of the true density to the mixture's (Cranmer et al. 2015).
"""

from dataclasses import dataclass

import numpy as np

from omc_mpi.methods.synthetic.networks import network_options
from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.gaussians import Gaussians, covariance_root

CRITIC_ROWS = 3200  # With fewer, it adds more noise than it takes away.
CRITIC_WIDTH = 48
CRITIC_DECAY = 0.03
CRITIC_EPOCH_ROWS = 8000  # At most.
EPOCHS_PER_PARAMETER = 6  # Faults take longer to find in more dimensions.
LEAST_EPOCHS = 32
MOST_EPOCHS = 64


@dataclass(frozen=True)
class Critic:
    """The classifier with the summaries held at the data's, which leaves a network of z alone."""

    weights: Array  # (Dθ + width + 3, width): the first layer and its bias, the second and its bias, and the output.

    @staticmethod
    def silent(parameters: int) -> "Critic":
        return Critic(np.zeros((parameters + 4, 1)))

    def log_odds(self, z: Array) -> Array:
        """Up to a constant."""
        dim = z.shape[1]
        first = np.maximum(z @ self.weights[:dim] + self.weights[dim], 0)
        second = np.maximum(first @ self.weights[dim + 1 : -2] + self.weights[-2], 0)
        return second @ self.weights[-1]


def train(mixture: Gaussians, points: Array, observed: Array, rng: np.random.Generator) -> Critic:
    """`points` are the summaries and z that the mixture was fitted to."""
    examples = _Examples(mixture, points, given=len(observed))
    first, second, output, first_bias, second_bias, _ = _trained_layers(examples, rng)
    slope, origin = examples.inputs_at(observed)
    return Critic(np.vstack([slope @ first, origin @ first + first_bias, second, second_bias, output.T]))


class _Examples:
    """The classifier's inputs: the standardised point, and z's whitened departure from the mixture's mean for it."""

    def __init__(self, mixture: Gaussians, points: Array, *, given: int) -> None:
        self._mixture = mixture
        self._summaries, self.z = np.split(points, [given], axis=1)
        self._shares, self._centres, self._roots = mixture.conditionals(self._summaries)
        self._expected = np.einsum("nk,nki->ni", self._shares, self._centres)
        self._centre = points.mean(axis=0)
        self._spread = points.std(axis=0) + np.finfo(float).tiny
        self._whitening = np.linalg.inv(covariance_root(self.z - self._expected)).T

    def epoch(self, rng: np.random.Generator) -> tuple[Array, Array]:
        """Inputs and labels: some real simulations, and an imitation of each."""
        rows = rng.permutation(len(self.z))[:CRITIC_EPOCH_ROWS]
        real = self._inputs(rows, self.z[rows])
        imitated = self._inputs(rows, self._imitate(rows, rng))
        return np.vstack([real, imitated]).astype(np.float32), np.repeat([1, 0], len(rows))

    def inputs_at(self, observed: Array) -> tuple[Array, Array]:
        """With the summaries held there, the inputs are `z @ slope + origin`."""
        law = self._mixture.given(observed)
        standardising = np.eye(len(self._centre))[len(observed) :] / self._spread
        at_zero = np.append(observed, np.zeros(self.z.shape[1]))
        origin = np.append((at_zero - self._centre) / self._spread, -law.shares @ law.centres @ self._whitening)
        return np.hstack([standardising, self._whitening]), origin

    def _inputs(self, rows: Array, z: Array) -> Array:
        standardised = (np.hstack([self._summaries[rows], z]) - self._centre) / self._spread
        return np.hstack([standardised, (z - self._expected[rows]) @ self._whitening])

    def _imitate(self, rows: Array, rng: np.random.Generator) -> Array:
        edges = self._shares[rows].cumsum(axis=1)[:, :-1]
        component = (edges < rng.random((len(rows), 1))).sum(axis=1)
        noise = rng.standard_normal((len(rows), self.z.shape[1]))
        return self._centres[rows, component] + np.einsum("nij,nj->ni", self._roots[component], noise)


def _trained_layers(examples: _Examples, rng: np.random.Generator) -> list[Array]:
    """The weights and then the biases. Their mean over the later epochs is far steadier than the last."""
    from sklearn.neural_network import MLPClassifier

    network = MLPClassifier(**network_options(rng, width=CRITIC_WIDTH, decay=CRITIC_DECAY))
    epochs = min(max(EPOCHS_PER_PARAMETER * examples.z.shape[1], LEAST_EPOCHS), MOST_EPOCHS)
    history = []
    for _ in range(epochs):
        network.partial_fit(*examples.epoch(rng), classes=[0, 1])
        history.append([layer.astype(float) for layer in (*network.coefs_, *network.intercepts_)])
    return [np.mean(layer, axis=0) for layer in zip(*history[epochs // 2 :], strict=True)]
