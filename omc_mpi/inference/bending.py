"""Bending the components of a mixture to weighted points, by expectation-maximisation.

Each coordinate is regressed on those before it. A curved term, or a slope of the log scale, is taken only if it gains
more than the best of so many would by chance.
"""

from functools import cache
from itertools import combinations_with_replacement

import numpy as np
from scipy import special

from omc_mpi.inference.bent import Bent, Conditional, factors_of, products
from omc_mpi.inference.mixture import Mixture, Student
from omc_mpi.inference.students import closeness_at
from omc_mpi.numerics.arrays import Array, row_dot
from omc_mpi.numerics.weights import effective_size

BENDING_STEPS = 2
MOST_BENT_DIMENSIONS = 30
POINTS_PER_DIMENSION = 6  # Effective ones, that a component needs to be bent.
POINTS_PER_TERM = 4
MOST_CROSSED = 12  # Only the first coordinates are multiplied with each other.
MOST_TWICE_CROSSED = 3  # And in threes.
FAINT_MEMBER = 1e-4  # Of the heaviest.
TERM_PENALTY = 4.0  # In twice the log likelihood, beyond what chance gives.
SCALE_STEPS = 4
LONGEST_SCALE_STEP = 0.5
JITTER = 1e-12


def can_bend(mixture: Mixture, ess: float) -> bool:
    dim = max((len(each.centre) for each in _students(mixture)), default=0)
    return 1 < dim <= MOST_BENT_DIMENSIONS and ess * max(mixture.shares) >= POINTS_PER_DIMENSION * dim


def bend(mixture: Mixture, points: Array, weights: Array) -> Mixture:
    """Components with too few points stay as they are."""
    for _ in range(BENDING_STEPS):
        masses = _memberships(mixture, points) * weights
        components = [_refitted(each, points, own) for each, own in zip(_students(mixture), masses, strict=True)]
        mixture = Mixture(tuple(components), tuple(np.maximum(masses.sum(axis=1), JITTER)))
    return mixture


def _students(mixture: Mixture) -> list[Student]:
    return [each for each in mixture.components if isinstance(each, Student)]


def _memberships(mixture: Mixture, points: Array) -> Array:
    terms = [each.log_density(points) for each in (*mixture.components, mixture.base)]
    shares = np.array([*mixture.shares, max(1 - sum(mixture.shares), JITTER)])
    return special.softmax(terms + np.log(shares)[:, None], axis=0)[:-1]


def _refitted(student: Student, points: Array, masses: Array) -> Student:
    """A bent law keeps its coordinates. A straight one tries several."""
    members = masses > FAINT_MEMBER * masses.max()
    weights = masses[members] / masses[members].sum()
    count = effective_size(weights)
    dim = len(student.centre)
    if count < POINTS_PER_DIMENSION * dim:
        return student
    within = points[members] @ student.frame
    white, _ = student.to_white(within)
    pulls = weights * closeness_at(row_dot(white, white), dim)
    centre = weights @ within

    def bent_along(axes: Array) -> Bent:
        coordinates = (within - centre) @ axes
        sds = np.sqrt(weights @ coordinates**2) + JITTER
        conditionals = (_conditional(coordinates[:, :end] / sds[:end], pulls, count) for end in range(1, dim + 1))
        return Bent(student.frame, centre, axes * sds, tuple(conditionals))

    if isinstance(student, Bent):
        return bent_along(student.factor / np.linalg.norm(student.factor, axis=0))
    tried = map(bent_along, _candidate_axes(within - centre, weights))
    return max(tried, key=lambda bent: weights @ bent.log_density(points[members]) - _size(bent) / count)


def _candidate_axes(offsets: Array, weights: Array) -> list[Array]:
    """As listed; the most nearly normal first, as the map's first is; and the principal axes, longest first."""
    covariance = (weights * offsets.T) @ offsets
    standard = offsets / (np.sqrt(np.diag(covariance)) + JITTER)
    squares = standard**2
    abnormality = 4 * (weights @ (squares * standard)) ** 2 + (weights @ squares**2 - 3) ** 2  # As Jarque and Bera's.
    listed = np.eye(len(covariance))
    return [listed, listed[:, np.argsort(abnormality, kind="stable")], np.linalg.eigh(covariance)[1][:, ::-1]]


def _size(bent: Bent) -> int:
    return sum(len(each.terms) + int(np.count_nonzero(each.log_scale)) for each in bent.conditionals)


def _conditional(coordinates: Array, pulls: Array, count: float) -> Conditional:
    """Of the last coordinate. If its scale varies, the location is fitted again with that in mind."""
    earlier = coordinates[:, :-1]
    dim = earlier.shape[1]
    factors = factors_of(earlier)
    terms = _terms(dim)
    design = np.hstack([earlier, products(factors, terms)])
    precisions = pulls
    for _ in range(2):
        fitted = _sparse_regression(design, coordinates[:, -1], precisions, count, forced=dim + 1)
        log_scale = _log_scale(factors, (coordinates[:, -1] - design @ fitted) ** 2, pulls, count)
        if not log_scale[1:].any():
            break
        precisions = pulls * np.exp(-2 * factors[:, 1:] @ log_scale[1:])

    # Residuals understate the errors at new points, and too narrow costs far more than too wide.
    used = np.count_nonzero(fitted) + np.count_nonzero(log_scale)
    log_scale[0] += used / count
    kept = fitted[dim:] != 0
    return Conditional(fitted[:dim], terms[kept], fitted[dim:][kept], log_scale)


@cache
def _terms(dim: int) -> Array:
    """The constant, and then products of two or three coordinates. They count from 1, and 0 stands for none."""
    crossed = range(1, min(dim, MOST_CROSSED) + 1)
    terms = {(0, 0, 0)}
    terms |= {(first, each, each) for each in range(1, dim + 1) for first in (0, each)}
    terms |= {(0, *pair) for pair in combinations_with_replacement(crossed, 2)}
    terms |= set(combinations_with_replacement(crossed[:MOST_TWICE_CROSSED], 3))
    return np.array(sorted(terms))


def _log_scale(factors: Array, squares: Array, pulls: Array, count: float) -> Array:
    """Its coefficients, from the squared residuals, by Fisher scoring."""
    squares = squares + JITTER**2
    coefficients = np.zeros(factors.shape[1])
    sloped = np.flatnonzero(_sparse_regression(factors, np.sqrt(squares), pulls, count, forced=1)[1:]) + 1
    if len(sloped):
        centred = factors[:, sloped] - pulls @ factors[:, sloped] / pulls.sum()
        scoring = np.linalg.pinv((pulls * centred.T) @ centred) @ (pulls * centred.T)
        for _ in range(SCALE_STEPS):
            ratios = squares * np.exp(-2 * factors @ coefficients)
            step = scoring @ ratios / (2 * pulls @ ratios)
            coefficients[sloped] += step / max(1, np.linalg.norm(step) / LONGEST_SCALE_STEP)
    coefficients[0] = np.log(pulls @ (squares * np.exp(-2 * factors @ coefficients))) / 2
    return coefficients


def _sparse_regression(design: Array, values: Array, weights: Array, count: float, *, forced: int) -> Array:
    """Least squares on the first columns, and on others by forward selection. Those left out get a zero."""
    columns = np.column_stack([design, values])
    moments = (weights * columns.T) @ columns
    moments += np.diag(JITTER * np.diag(moments) + np.finfo(float).tiny)
    left = moments - moments[:, :forced] @ np.linalg.solve(moments[:forced, :forced], moments[:forced])
    chosen = list(range(forced))
    least_gain = 2 * np.log(design.shape[1]) + TERM_PENALTY
    floor = np.sqrt(JITTER) * np.diag(moments)[:-1]  # A column that the chosen ones all but span explains nothing.
    while len(chosen) < min(design.shape[1], count / POINTS_PER_TERM):
        explained = left[-1, :-1] ** 2 / (np.abs(np.diag(left)[:-1]) + floor)
        explained[chosen] = 0
        best = int(explained.argmax())
        if explained[best] <= -np.expm1(-least_gain / (count - len(chosen))) * abs(left[-1, -1]):
            break
        chosen.append(best)
        left -= np.outer(left[best], left[best] / left[best, best])
    coefficients = np.zeros(design.shape[1])
    coefficients[chosen] = np.linalg.solve(moments[np.ix_(chosen, chosen)], moments[chosen, -1])
    return coefficients
