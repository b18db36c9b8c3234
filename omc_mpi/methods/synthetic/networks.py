"""What the small neural networks of a fit have in common."""

from typing import Any

import numpy as np

TRAINING_BATCH = 256
LEARNING_RATE = 5e-3


def network_options(rng: np.random.Generator, *, width: int, decay: float) -> dict[str, Any]:
    """For scikit-learn's perceptrons, with two hidden layers."""
    return {
        "hidden_layer_sizes": (width, width),
        "alpha": decay,
        "batch_size": TRAINING_BATCH,
        "learning_rate_init": LEARNING_RATE,
        "random_state": np.random.RandomState(rng.integers(2**31)),
    }
