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
EXPECTED_TERM_PENALTY = 2.0  # Akaike's.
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
    return special.softmax(mixture.log_terms(points), axis=0)[:-1]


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
        standard = coordinates / sds
        conditionals = (conditional_of(standard[:, :end], pulls, count, dense=True) for end in range(1, dim + 1))
        return Bent(student.frame, centre, axes * sds, tuple(conditionals))

    if isinstance(student, Bent):
        return bent_along(student.factor / np.linalg.norm(student.factor, axis=0))
    tried = map(bent_along, _candidate_axes(within - centre, weights))
    return max(tried, key=lambda bent: weights @ bent.log_density(points[members]) - size_of(bent) / count)


def _candidate_axes(offsets: Array, weights: Array) -> list[Array]:
    """As listed; the most nearly normal first, as the map's first is; and the principal axes, longest first."""
    covariance = (weights * offsets.T) @ offsets
    standard = offsets / (np.sqrt(np.diag(covariance)) + JITTER)
    squares = standard**2
    abnormality = 4 * (weights @ (squares * standard)) ** 2 + (weights @ squares**2 - 3) ** 2  # As Jarque and Bera's.
    listed = np.eye(len(covariance))
    return [listed, listed[:, np.argsort(abnormality, kind="stable")], np.linalg.eigh(covariance)[1][:, ::-1]]


def size_of(bent: Bent) -> int:
    return sum(len(each.terms) + int(np.count_nonzero(each.log_scale)) for each in bent.conditionals)


def conditional_of(coordinates: Array, pulls: Array, count: float, *, dense: bool) -> Conditional:
    """The last coordinate. If its scale varies, the location is fitted again with that in mind.

    A `dense` one has a slope in every earlier coordinate. Any other has the first for the likeliest cause of all.
    """
    earlier = coordinates[:, :-1]
    dim = earlier.shape[1]
    factors = factors_of(earlier)
    terms = _terms(dim)
    design = np.hstack([earlier, products(factors, terms)])
    forced = range(0 if dense else dim, dim + 1)
    of_the_first = np.concatenate([np.arange(dim) == 0, terms.max(axis=1) == 1])
    least_gains = _least_gains(expected=of_the_first & (not dense))
    least_scale_gains = _least_gains(expected=(np.arange(dim + 1) == 1) & (not dense))
    precisions = pulls
    for _ in range(2):
        fitted = _sparse_regression(design, coordinates[:, -1], precisions, count, forced, least_gains)
        log_scale = _log_scale(factors, (coordinates[:, -1] - design @ fitted) ** 2, pulls, count, least_scale_gains)
        if not log_scale[1:].any():
            break
        precisions = pulls * np.exp(-2 * factors[:, 1:] @ log_scale[1:])

    # Residuals understate the errors at new points, and too narrow costs far more than too wide.
    used = np.count_nonzero(fitted) + np.count_nonzero(log_scale)
    log_scale[0] += used / count
    kept = fitted[dim:] != 0
    return Conditional(fitted[:dim], terms[kept], fitted[dim:][kept], log_scale)


def _least_gains(*, expected: Array) -> Array:
    """That each term must bring, in twice the log likelihood."""
    return np.where(expected, EXPECTED_TERM_PENALTY, 2 * np.log(len(expected)) + TERM_PENALTY)


@cache
def _terms(dim: int) -> Array:
    """The constant, and then products of two or three coordinates. They count from 1, and 0 stands for none."""
    crossed = range(1, min(dim, MOST_CROSSED) + 1)
    terms = {(0, 0, 0)}
    terms |= {(first, each, each) for each in range(1, dim + 1) for first in (0, each)}
    terms |= {(0, *pair) for pair in combinations_with_replacement(crossed, 2)}
    terms |= set(combinations_with_replacement(crossed[:MOST_TWICE_CROSSED], 3))
    return np.array(sorted(terms))


def _log_scale(factors: Array, squares: Array, pulls: Array, count: float, least_gains: Array) -> Array:
    """Its coefficients, from the squared residuals, by Fisher scoring."""
    squares = squares + JITTER**2
    coefficients = np.zeros(factors.shape[1])
    sloped = np.flatnonzero(_sparse_regression(factors, np.sqrt(squares), pulls, count, range(1), least_gains)[1:]) + 1
    if len(sloped):
        centred = factors[:, sloped] - pulls @ factors[:, sloped] / pulls.sum()
        scoring = np.linalg.pinv((pulls * centred.T) @ centred) @ (pulls * centred.T)
        for _ in range(SCALE_STEPS):
            ratios = squares * np.exp(-2 * factors @ coefficients)
            step = scoring @ ratios / (2 * pulls @ ratios)
            coefficients[sloped] += step / max(1, np.linalg.norm(step) / LONGEST_SCALE_STEP)
    coefficients[0] = np.log(pulls @ (squares * np.exp(-2 * factors @ coefficients))) / 2
    return coefficients


def _sparse_regression(
    design: Array, values: Array, weights: Array, count: float, forced: range, least_gains: Array
) -> Array:
    """Least squares on the `forced` columns, and on others by forward selection. Those left out get a zero."""
    columns = np.column_stack([design, values])
    squares = weights @ columns**2
    ridge = JITTER * squares + np.finfo(float).tiny

    def moments(rows: list[int]) -> Array:
        found = (weights * columns[:, rows].T) @ columns
        found[np.arange(len(rows)), rows] += ridge[rows]
        return found

    chosen = list(forced)
    known = moments([*chosen, design.shape[1]])  # Those of the values come last.
    floor = np.sqrt(JITTER) * (squares + ridge)[:-1]  # A column that the chosen ones all but span explains nothing.
    while True:
        fitted = np.linalg.solve(known[:-1, chosen], known[:-1])
        if len(chosen) >= min(design.shape[1], count / POINTS_PER_TERM):
            break
        left = known[-1] - known[:-1, -1] @ fitted
        explained = left[:-1] ** 2 / (np.abs(squares - (known[:-1] * fitted).sum(axis=0))[:-1] + floor)
        explained[chosen] = 0
        surplus = explained + np.expm1(-least_gains / (count - len(chosen))) * abs(left[-1])
        best = int(surplus.argmax())
        if not surplus[best] > 0:
            break
        chosen.append(best)
        known = np.vstack([known[:-1], moments([best]), known[-1:]])
    coefficients = np.zeros(design.shape[1])
    coefficients[chosen] = fitted[:, -1]
    return coefficients
