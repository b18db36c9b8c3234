"""A perceptron with two hidden layers, trained by Adam (Kingma and Ba 2015).

Networks take most of a fit's time, and at this size scikit-learn's spend most of theirs outside the arithmetic.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from omc_mpi.numerics.arrays import Array

TRAINING_BATCH = 256
LEARNING_RATE = 5e-3
GRADIENT_MEMORY = 0.9
SQUARE_MEMORY = 0.999
LEAST_SQUARE = 1e-16
NEGLIGIBLE = 1e-12  # Weights that decay further would soon be subnormal numbers, which are very slow.

Epoch = Callable[[], tuple[Array, Array]]
"""Gives inputs and their targets, a row for each example."""


@dataclass(frozen=True)
class Network:
    layers: list[Array]  # Each has a row for each input, and a last one for the bias.

    def hidden(self, inputs: Array) -> tuple[Array, Array]:
        first = np.maximum(_through(self.layers[0], inputs), 0)
        return first, np.maximum(_through(self.layers[1], first), 0)

    def outputs(self, inputs: Array) -> Array:
        return _through(self.layers[2], self.hidden(inputs)[1])


@dataclass(frozen=True)
class Trainer:
    width: int
    decay: float  # Of the weights, against the summed loss of a batch.
    epochs: int
    classifies: bool = False  # The outputs are then log odds. Otherwise the loss is the squared error.

    def train(self, epoch: Epoch, rng: np.random.Generator) -> Network:
        """The mean of the weights over the later half of the training, which is far steadier than the last."""
        examples = epoch()
        shapes = [(examples[0].shape[1], self.width), (self.width, self.width), (self.width, examples[1].shape[1])]
        adam = _Adam(shapes, self.decay, rng)
        total = np.zeros(len(adam.weights))
        count = 0
        for number in range(self.epochs):
            inputs, targets = epoch() if number else examples
            order = rng.permutation(len(inputs))
            inputs = inputs[order].astype(np.float32)
            targets = targets[order].astype(np.float32)
            for rows in np.array_split(np.arange(len(order)), -(-len(order) // TRAINING_BATCH)):
                batch = slice(rows[0], rows[-1] + 1)
                self._differentiate(adam.network, inputs[batch], targets[batch], out=adam.gradients)
                adam.step()
                if number >= self.epochs // 2:
                    total += adam.weights
                    count += 1
        return Network(_as_layers(total / count, shapes))

    def _differentiate(self, network: Network, inputs: Array, targets: Array, *, out: list[Array]) -> None:
        """The mean loss, by each layer's weights."""
        signals = [inputs, *network.hidden(inputs)]
        outputs = _through(network.layers[2], signals[2])
        errors = ((special.expit(outputs) if self.classifies else outputs) - targets) / len(inputs)
        ones = np.ones(len(inputs), np.float32)
        for depth in (2, 1, 0):
            np.dot(signals[depth].T, errors, out=out[depth][:-1])
            np.dot(ones, errors, out=out[depth][-1])
            if depth:
                errors = np.dot(errors, np.ascontiguousarray(network.layers[depth][:-1].T))
                errors *= signals[depth] > 0


class _Adam:
    """All the weights lie in one array, of which the layers are views, so that a step is a few operations."""

    def __init__(self, shapes: list[tuple[int, int]], decay: float, rng: np.random.Generator) -> None:
        reaches = [np.full((inputs + 1) * outputs, np.sqrt(6 / (inputs + outputs))) for inputs, outputs in shapes]
        reach = np.concatenate(reaches)  # Glorot's.
        self.weights = rng.uniform(-reach, reach).astype(np.float32)
        self.network = Network(_as_layers(self.weights, shapes))
        self._gradient, self._mean, self._square, self._decay = np.zeros((4, len(reach)), np.float32)
        self.gradients = _as_layers(self._gradient, shapes)
        for layer in _as_layers(self._decay, shapes):
            layer[:-1] = decay / TRAINING_BATCH
        self._steps = 0

    def step(self) -> None:
        self._steps += 1
        gradient = self._gradient + self._decay * self.weights
        self._mean += (1 - GRADIENT_MEMORY) * (gradient - self._mean)
        self._square += (1 - SQUARE_MEMORY) * (gradient**2 + LEAST_SQUARE - self._square)
        rate = LEARNING_RATE * (1 - SQUARE_MEMORY**self._steps) ** 0.5 / (1 - GRADIENT_MEMORY**self._steps)
        self.weights -= rate * self._mean / np.sqrt(self._square)
        self.weights *= np.abs(self.weights) > NEGLIGIBLE
        self._mean *= np.abs(self._mean) > NEGLIGIBLE


def _through(layer: Array, inputs: Array) -> Array:
    outputs = np.dot(inputs, layer[:-1])
    outputs += layer[-1]
    return outputs


def _as_layers(flat: Array, shapes: list[tuple[int, int]]) -> list[Array]:
    ends = np.cumsum([(inputs + 1) * outputs for inputs, outputs in shapes])
    return [part.reshape(-1, outputs) for part, (_, outputs) in zip(np.split(flat, ends[:-1]), shapes, strict=True)]
