"""The priors of parameters, and the laws of draws that all readings share: the axes of a reference's grid."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from omc_mpi.numerics.arrays import Array


class Smooth(NamedTuple):
    text: str
    from_score: Callable[[Array], Array]

    def draw(self, rng: np.random.Generator) -> float:
        return float(self.from_score(rng.normal()))


class Discrete(NamedTuple):
    text: str
    values: tuple[int, ...]
    chances: tuple[float, ...]

    def draw(self, rng: np.random.Generator) -> float:
        return float(rng.choice(self.values, p=self.chances))


Unknown = Smooth | Discrete


def normal(mean: float, sd: float) -> Smooth:
    return Smooth(f"Normal({mean}, {sd})", lambda score: mean + sd * score)


def lognormal(median: float, log_sd: float) -> Smooth:
    return Smooth(f"LogNormal({median}, {log_sd})", lambda score: median * np.exp(log_sd * score))


def uniform(lower: float, upper: float) -> Smooth:
    return Smooth(f"Uniform({lower}, {upper})", lambda score: lower + (upper - lower) * special.ndtr(score))


def gamma(shape: float, rate: float) -> Smooth:
    return Smooth(f"Gamma({shape}, {rate})", lambda score: special.gammaincinv(shape, special.ndtr(score)) / rate)


def bernoulli(chance: float) -> Discrete:
    return Discrete(f"stats.bernoulli({chance})", (0, 1), (1 - chance, chance))


def one_to(most: int) -> Discrete:
    return Discrete(f"stats.randint(1, {most + 1})", tuple(range(1, most + 1)), (1 / most,) * most)
