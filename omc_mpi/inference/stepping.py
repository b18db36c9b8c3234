"""Random steps that leave a mixture as it is, so that a move is accepted by the ratio of two importance weights.

A point takes a component by its share of the density there, and a Crank-Nicolson step in that law's own coordinates
(Cotter et al. 2013; for t laws, Kamatani 2018). So steps follow a bent law, and need not shrink with the dimension.
"""

import numpy as np
from scipy import special

from omc_mpi.inference.mixture import Mixture, Student
from omc_mpi.numerics.arrays import Array, row_dot


def stepped(mixture: Mixture, points: Array, lengths: Array, rng: np.random.Generator) -> Array:
    """A length of 0 stays, and one of 1 is a fresh draw from the whole mixture."""
    chances = special.softmax(mixture.log_terms(points), axis=0)
    chosen = (np.cumsum(chances[:-1], axis=0) < rng.random(len(points))).sum(axis=0)
    moved = _blended(points, rng.standard_normal(points.shape), lengths)
    for number, student in enumerate(mixture.components):
        own = chosen == number
        if own.any():
            assert isinstance(student, Student)
            within = _within(student, points[own] @ student.frame, lengths[own], rng)
            moved[own] += (within - moved[own] @ student.frame) @ student.frame.T
    fresh = lengths >= 1
    uniform = rng.random((fresh.sum(), points.shape[1] + 2))
    moved[fresh] = mixture.draw(mixture.choose(uniform[:, 0]), uniform[:, 2:], spare=uniform[:, 1])
    return moved


def renewed_share(lengths: Array) -> Array:
    """One less the correlation of a point with where such a step takes it."""
    return 1 - np.sqrt(1 - lengths**2)


def _within(student: Student, points: Array, lengths: Array, rng: np.random.Generator) -> Array:
    """A t law is normal given a scale, which is drawn given the point."""
    white = student.to_white(points)[0] / student.width
    squares = rng.chisquare(student.freedom + white.shape[1], len(white))
    scale = np.sqrt((student.freedom + row_dot(white, white)) / squares)
    noise = scale[:, None] * rng.standard_normal(white.shape)
    return student.from_white(student.width * _blended(white, noise, lengths))


def _blended(old: Array, noise: Array, lengths: Array) -> Array:
    return (1 - renewed_share(lengths))[:, None] * old + lengths[:, None] * noise
