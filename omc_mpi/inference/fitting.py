"""Fitting a proposal to weighted points that are standard normal under the prior."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from omc_mpi.inference.bending import bend, can_bend
from omc_mpi.inference.correcting import corrected
from omc_mpi.inference.mixture import Mixture, Student
from omc_mpi.inference.reshaping import reshaped
from omc_mpi.inference.sparse import Shaped, can_be_sparse, sparse_law
from omc_mpi.inference.students import StudentFit
from omc_mpi.numerics.arrays import Array, log_normal
from omc_mpi.numerics.rows import ABSENT, Rows
from omc_mpi.numerics.weights import effective_size, normalise, resample

FEW_NOISE_DIRECTIONS = 4  # Up to this many directions beyond θ's, all are fitted.
SPANNED = 0.05  # A singular value above which a direction adds to the frame.
# A moment is informed if it is off by the first of these, and by so many times what chance would give.
LEAST_DEPARTURE = 0.1
SD_CHANCES = 1.3
MEAN_CHANCES = 1.5
MOST_FITTED_POINTS = 4000
LEAST_FITTED_WEIGHT = 1e-12
MIXTURE_SIZES = (1, 2, 4, 8, 16, 24)
SPARE_POINTS = 3  # That each component needs, beyond its dimension.
WORTH_MORE_COMPONENTS = 0.01  # A gain in held-out log density.
WORTH_BENDING = 0.05  # Likewise.
COOLING = 0.85
TAIL_SHARE = 0.12
HEAVY_WEIGHT = 0.1
MOVES_SHARE = 0.4  # If the heavy points have all the weight.
MOVE_WIDTH = 0.7  # Of the nearest component's.
BLENDING_STEPS = 30
LEAST_BLENDED = 0.1  # A fit that would get a smaller share is left out.
# These shares stay in every blend, so that what a closer fit has missed can be drawn.
MODES_SHARE = 0.04
STRAIGHT_SHARE = 0.1


@dataclass
class Sample(Rows):
    points: Array
    weights: Array  # They sum to 1.
    log_target: Array = ABSENT  # Up to a constant. It may be noisy.
    families: Array = ABSENT  # Points that are not independent have the same number.

    def joined(self, independent: "Sample") -> "Sample":
        """Each part counts by its ESS."""
        own = replace(self, log_target=ABSENT) if independent.log_target is ABSENT else self
        parts = own, replace(independent, families=-1 - np.arange(len(independent)))
        whole = Sample.join([replace(each, weights=each.weights * effective_size(each.weights)) for each in parts])
        return whole._part(slice(None))

    def thinned(self, rng: np.random.Generator) -> "Sample":
        if len(self.points) <= MOST_FITTED_POINTS:
            return self._part(self.weights > LEAST_FITTED_WEIGHT)
        kept, copies = np.unique(resample(self.weights, MOST_FITTED_POINTS, rng), return_counts=True)
        return replace(self[kept], weights=copies / MOST_FITTED_POINTS)

    def split(self) -> tuple["Sample", "Sample"]:
        """Two thirds to fit to, and a third to hold out. A family stays together, or a fit could learn it by heart."""
        families = np.arange(len(self)) if self.families is ABSENT else self.families
        member_of = np.unique(families, return_inverse=True)[1]
        ranks = np.argsort(np.argsort(np.bincount(member_of, self.weights), kind="stable"))
        held = ranks[member_of] % 3 == 1
        return self._part(~held), self._part(held)

    def score(self, mixture: Mixture) -> float:
        return float(self.weights @ mixture.log_density(self.points))

    def _part(self, chosen: Array | slice) -> "Sample":
        return replace(self[chosen], weights=self.weights[chosen] / self.weights[chosen].sum())


@dataclass(frozen=True)
class _Candidate:
    mixture: Mixture  # It has not seen the held-out points.
    refitted: Callable[[Sample], Mixture]
    least_share: float = 0.0

    @staticmethod
    def fixed(mixture: Mixture, least_share: float = 0.0) -> "_Candidate":
        return _Candidate(mixture, lambda _: mixture, least_share)


@dataclass
class _Contest:
    """A later candidate must beat the winner so far by a margin."""

    held: Sample
    margin: float
    winner: _Candidate = _Candidate.fixed(Mixture())
    score: float = -np.inf
    losses: int = 0

    def enter(self, candidate: _Candidate) -> None:
        score = self.held.score(candidate.mixture)
        if score > self.score + self.margin:
            self.winner = candidate
            self.score = score
        else:
            self.losses += 1


def log_density(proposal: Mixture, points: Array) -> Array:
    return proposal.log_density(points) + log_normal(points).sum(axis=1)


def with_tails(mixture: Mixture) -> Mixture:
    """With a wider copy of each component. A fit knows the middle best; one draw beyond it can take all the weight."""
    students = [each for each in mixture.components if isinstance(each, Student)]
    wider = tuple(replace(each, is_tail=True) for each in students)
    return mixture * (1 - TAIL_SHARE) + Mixture(wider, mixture.shares) * TAIL_SHARE


def with_moves(mixture: Mixture, points: Array, weights: Array) -> Mixture:
    """With a component on each point that holds much of the weight: a random move from it (Cappé et al. 2004).

    Such a point has found what the proposal lacks, and tempering all but hides it from a fit.
    """
    straight = [each for each in mixture.components if type(each) is Student]
    heavy = weights > HEAVY_WEIGHT
    if not straight or not heavy.any():
        return mixture
    nearest = np.argmax([each.log_density(points[heavy]) for each in straight], axis=0)
    moves = tuple(
        replace(straight[number], centre=point @ straight[number].frame, factor=MOVE_WIDTH * straight[number].factor)
        for number, point in zip(nearest, points[heavy], strict=True)
    )
    shares = MOVES_SHARE * weights[heavy]
    return mixture * (1 - shares.sum()) + Mixture(moves, tuple(shares))


def pool(proposals: list[Mixture], sizes: list[int], points: Array, log_weights: Array) -> Array:
    """Weigh the draws of several rounds as if from the mixture of their proposals (Owen and Zhou 2000).

    `log_weights` has all the draws, and `points` those with a weight.
    """
    found = log_weights > -np.inf
    source = np.repeat(np.arange(len(sizes)), sizes)[found]
    densities = np.array([log_density(proposal, points) for proposal in proposals])
    mixed = special.logsumexp(densities + np.log(sizes)[:, None], axis=0)
    return log_weights[found] + densities[source, np.arange(len(points))] - mixed


def temper(log_weights: Array, *, least_ess: float) -> Array:
    """Normalised weights, raised to the largest power up to 1 that leaves this ESS; or equal, if none does."""
    found = log_weights > -np.inf
    if found.sum() < least_ess + 1:
        return normalise(np.where(found, 0.0, -np.inf))
    return normalise(power_for(log_weights, least_ess=least_ess) * log_weights)


def power_for(log_weights: Array, *, least_ess: float) -> float:
    """About the largest, up to 1, at which the weights have this ESS. More points than that must have weight."""
    power = 1.0
    while effective_size(normalise(power * log_weights)) < least_ess:
        power *= COOLING
    return power


def fit(theta_axes: Array, modes: Mixture, sample: Sample, rng: np.random.Generator) -> Mixture:
    """A blend of the survey's modes and of several kinds of fit, in the shares that best predict held-out points.

    The fits are in the directions that move θ or that the data inform.
    """
    frame = fitted_frame(theta_axes, informed=_departures(sample.points, sample.weights))
    sample = sample.thinned(rng)
    taught, held = sample.split()
    candidates = _fits(frame, taught, held, rng) if frame.size else [_Candidate.fixed(Mixture())]
    if can_be_sparse(taught.points, taught.weights):
        candidates.append(_sparse(taught, held))
    if modes.components:
        candidates += _from_modes(modes, taught)
    blend = Mixture()
    for candidate, share in zip(candidates, _blended_shares(candidates, held), strict=True):
        if share:
            blend += candidate.refitted(sample) * share
    return blend


def fitted_frame(theta_axes: Array, *, informed: Array) -> Array:
    """The directions to fit: those that move θ, and `informed`. Fitting the rest would only add noise."""
    dim = theta_axes.shape[1]
    if dim <= np.count_nonzero(theta_axes.any(axis=1)) + FEW_NOISE_DIRECTIONS:
        return np.eye(dim)
    axes, lengths, _ = np.linalg.svd(np.hstack([theta_axes.T, informed]), full_matrices=False)
    return axes[:, lengths > SPANNED]


def _fits(frame: Array, taught: Sample, held: Sample, rng: np.random.Generator) -> list[_Candidate]:
    """Ever larger mixtures, straight and bent, until two sizes in a row predict the held-out points no better."""
    ess = effective_size(taught.weights)
    most_components = max((ess + effective_size(held.weights)) / (frame.shape[1] + SPARE_POINTS), 1)
    straight = _Contest(held, margin=WORTH_MORE_COMPONENTS)
    bent = _Contest(held, margin=WORTH_BENDING)
    misses = 0
    for size in MIXTURE_SIZES:
        if misses == 2 or size > most_components:
            break
        record = max(straight.score, bent.score)
        candidate = _straight(frame, StudentFit(taught.points @ frame, taught.weights, rng, size=size))
        straight.enter(candidate)
        if not bent.losses and can_bend(candidate.mixture, ess):
            bent.enter(_bent(candidate.mixture, taught))
        misses = 0 if max(straight.score, bent.score) > record else misses + 1
    if bent.score > straight.score + WORTH_BENDING:
        return [replace(straight.winner, least_share=STRAIGHT_SHARE), bent.winner]
    return [straight.winner]


def _straight(frame: Array, students: StudentFit) -> _Candidate:
    def improved(sample: Sample) -> Mixture:
        students.improve(sample.points @ frame, sample.weights)
        return students.as_mixture(frame)

    return _Candidate(students.as_mixture(frame), improved)


def _bent(straight: Mixture, taught: Sample) -> _Candidate:
    mixture = bend(straight, taught.points, taught.weights)
    return _Candidate(mixture, lambda sample: bend(mixture, sample.points, sample.weights))


def _sparse(taught: Sample, held: Sample) -> _Candidate:
    """With its marginals corrected by the target's density, unless cliffs, noise or other modes make that mislead."""

    def plain(sample: Sample) -> Shaped:
        return sparse_law(sample.points, sample.weights)

    def by_density(law: Shaped, sample: Sample) -> Shaped:
        return reshaped(law, sample.points, sample.weights, sample.log_target)

    law = plain(taught)
    contest = _Contest(held, margin=0.0)
    contest.enter(_Candidate(_alone(law), lambda sample: _alone(plain(sample))))
    if taught.log_target is not ABSENT:
        contest.enter(
            _Candidate(_alone(by_density(law, taught)), lambda sample: _alone(by_density(plain(sample), sample)))
        )
    return contest.winner


def _alone(law: Student) -> Mixture:
    return Mixture((law,), (1.0,))


def _from_modes(modes: Mixture, taught: Sample) -> list[_Candidate]:
    """The modes as they are, and the heaviest as the points correct it. In many dimensions, no fresh fit is as good."""
    heaviest = modes.components[np.argmax(modes.shares)]
    assert isinstance(heaviest, Student)

    def correction(sample: Sample) -> Mixture:
        return _alone(corrected(heaviest, sample.points, sample.weights))

    return [_Candidate.fixed(modes, MODES_SHARE), _Candidate(correction(taught), correction)]


def _blended_shares(candidates: list[_Candidate], held: Sample) -> Array:
    """Stacking (Smyth and Wolpert 1999), by expectation-maximisation."""
    densities = special.softmax([each.mixture.log_density(held.points) for each in candidates], axis=0)
    shares = np.full(len(candidates), 1 / len(candidates))
    for _ in range(BLENDING_STEPS):
        shares *= densities @ (held.weights / (shares @ densities))
    shares[shares < LEAST_BLENDED] = 0
    least = np.array([each.least_share for each in candidates])
    spare = np.maximum(shares - least, 0)
    return least + (1 - least.sum()) * spare / spare.sum()


def _departures(points: Array, weights: Array) -> Array:
    """The directions in which the points' mean or variance is further from the prior's than chance would put it."""
    chance = np.sqrt(points.shape[1] / effective_size(weights))
    mean = weights @ points
    centred = points - mean
    variances, axes = np.linalg.eigh((weights * centred.T) @ centred)
    departing = axes[:, np.abs(np.sqrt(np.abs(variances)) - 1) > LEAST_DEPARTURE + SD_CHANCES * chance]
    shift = np.linalg.norm(mean)
    if shift > LEAST_DEPARTURE + MEAN_CHANCES * chance:
        return np.column_stack([departing, mean / shift])
    return departing
