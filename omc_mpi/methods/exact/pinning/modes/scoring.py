"""Fisher scoring within a trust region (Marquardt 1963), with a correction that follows a curved valley.

Each reading has a residual and a scale, and their slopes give the information. So an iteration costs one simulation
for each score, and a few more. The slopes are differences along the axes of the last curvature, a fraction of a
standard deviation long, so that neither a vague prior nor a solver's small errors disturb them.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from omc_mpi.methods.exact.pinning.misfits import Misfits
from omc_mpi.numerics.arrays import Array, row_dot
from omc_mpi.optimizers.newton import POORLY_KEPT, WELL_KEPT

DIFFERENCE_STEP = 0.05  # In standard deviations.
WELL_SCALED = 5  # The factor by which the axes may have been off, in the last iteration.
BACKTRACKING = 4  # The factor by which axes or a move shrink, after a step into nothing or downhill.
LONGEST_CLIMB = 2.0  # Of one move, in prior standard deviations for each score.
MOST_TRIALS = 6
MOST_CLIFFS = 6  # Iterations that meet one.
MOST_BLOCKED = 3  # Moves in a row that one cuts short. A climb cannot slide along it, but the drafts can.
SMALL_GAIN = 0.05  # In log density: not worth another iteration.
SURPRISING_GAIN = 1.2  # Times the promised one.
FAR_READING = 3.0  # In its scales.
WEAK_PULL = 0.5
LEAP_FREEDOM = 1.0  # Of the t law that weighs the readings.

MisfitsAt = Callable[[Array], Misfits]


@dataclass(frozen=True)
class _Quadratic:
    """The model of the log density around one point, along its principal `directions`."""

    directions: Array  # (d, d), orthonormal rows.
    slopes: Array  # (d,), like `bends`.
    bends: Array
    jacobian: Array  # (rows, d): of the scaled changes of the readings.

    def damping_for(self, radius: float) -> float:
        """About the least that keeps the move within this radius."""
        damping = 0.0
        while np.linalg.norm(self.move(damping)) > radius:
            damping = max(2 * damping, 1.0)
        return damping

    def move(self, damping: float) -> Array:
        return self.slopes / (self.bends + damping)

    def promise(self, move: Array) -> float:
        return float(move @ (self.slopes - self.bends * move / 2))

    def corrected(self, move: Array, changes: Array, damping: float) -> Array:
        """The move that undoes those of the readings' `changes` that the Jacobian did not foresee."""
        return move - (changes - self.jacobian @ move) @ self.jacobian / (self.bends + damping)


@dataclass(frozen=True)
class Tangent:
    """The readings' laws around one point, with their centres and log scales taken to be linear in the scores."""

    centre: Array  # (d,), like `slopes`.
    slopes: Array  # Of the log likelihood.
    residual: Array  # (Dy,)
    shifts: Array  # (d, Dy), like the next: for a unit of each score.
    stretches: Array

    def log_likelihoods(self, moves: Array) -> Array:
        """Up to a constant. The laws are taken to be normal, and a linear term puts the slopes right."""
        stretch = moves @ self.stretches
        residual = (self.residual - moves @ self.shifts) * np.exp(-stretch)
        if_normal = self.shifts @ self.residual + self.stretches @ (self.residual**2 - 1)
        return -(residual**2 / 2 + stretch).sum(axis=1) + moves @ (self.slopes - if_normal)


class Ascent:
    """The state of one climb. The prior is standard normal."""

    def __init__(self, evaluate: MisfitsAt, centre: Array, here: Misfits, *, first_step: float) -> None:
        self.centre = centre
        self.settled = not len(centre)
        self._evaluate = evaluate
        self.here = here
        self.tangent: Tangent | None = None  # Where the slopes were last measured.
        self._directions = np.eye(len(centre))
        self._widths = np.full(len(centre), first_step / DIFFERENCE_STEP)
        self._longest = LONGEST_CLIMB * np.sqrt(len(centre))
        self._radius = self._longest / 2
        self._has_fallen = False  # Into a likelihood of 0. A climb that ends at such a cliff has found no mode.
        self._cliffs = 0
        self._blocked = 0

    @property
    def height(self) -> float:
        return float(_heights(self.here, self.centre[None])[0])

    @property
    def axes(self) -> Array:
        """One standard deviation along each row."""
        return self._widths[:, None] * self._directions

    @property
    def ends_at_a_cliff(self) -> bool:
        return self._has_fallen or self._cliffs >= MOST_CLIFFS

    @property
    def is_over(self) -> bool:
        is_stuck = self._cliffs >= MOST_CLIFFS or self._blocked >= MOST_BLOCKED
        return self.settled or is_stuck or self.height == -np.inf

    @property
    def stencil(self) -> Array:
        """Where the next step begins by measuring the slopes."""
        return self.centre + (DIFFERENCE_STEP * self._widths)[:, None] * self._directions

    def use_axes(self, axes: Array) -> None:
        """Those of a climb that ended near by."""
        _, self._widths, self._directions = np.linalg.svd(axes)

    def step(self, around: Misfits | None = None) -> None:
        """`around` is at the stencil, if that has been simulated."""
        model = self._measure(self._evaluate(self.stencil) if around is None else around)
        if model is None:
            self._widths /= BACKTRACKING
            self._cliffs += 1
            return
        widths = model.bends**-0.5
        well_scaled = np.abs(np.log(np.sort(widths) / np.sort(self._widths))).max() < np.log(WELL_SCALED)
        self._directions = model.directions
        self._widths = widths

        if self._leaps(model):
            return
        if model.promise(model.move(0.0)) < SMALL_GAIN:
            self.settled = bool(well_scaled)
            return
        before = self.height
        self._search(model)
        self._cliffs += self._has_fallen
        if self.height - before < SMALL_GAIN:
            self.settled = bool(well_scaled and not self._has_fallen)

    def _measure(self, around: Misfits) -> _Quadratic | None:
        """`None` if some axis has a cliff on both sides."""
        steps = DIFFERENCE_STEP * self._widths
        blocked = around.log_likelihood == -np.inf
        if blocked.any():
            steps[blocked] *= -1
            around[blocked] = self._evaluate(self.centre + (steps[:, None] * self._directions)[blocked])
        jacobian = self.here.changes_to(around).T / steps
        # A forward difference also holds half of the curvature.
        slopes = (around.log_likelihood - self.here.log_likelihood) / steps + steps * np.square(jacobian).sum(
            axis=0
        ) / 2
        if not (np.isfinite(slopes).all() and np.isfinite(jacobian).all()):
            return None
        to_scores = self._directions.T / steps
        shifts, stretches = (
            to_scores @ np.nan_to_num(each, posinf=0.0, neginf=0.0) for each in self.here.moves_to(around)
        )
        self.tangent = Tangent(self.centre, self._directions.T @ slopes, self.here.residual[0], shifts, stretches)
        _, roots, turn = np.linalg.svd(np.vstack([jacobian, np.eye(len(steps))]), full_matrices=False)
        directions = turn @ self._directions
        bends = np.maximum(roots**2, 1.0)
        return _Quadratic(directions, turn @ slopes - directions @ self.centre, bends, jacobian @ turn.T)

    def _leaps(self, model: _Quadratic) -> bool:
        """Under heavy-tailed noise a far reading pulls weakly and bends less, so scoring would crawl towards it.

        Reweighted least squares (Lange, Little and Taylor 1989) is tried if the pulls are much weaker than normal ones.
        """
        residual = self.here.residual[0]
        shifts = model.jacobian[: len(residual)]
        pulls = model.slopes + model.directions @ self.centre
        is_weak = np.linalg.norm(pulls) < WEAK_PULL * np.linalg.norm(residual @ shifts) < np.inf
        if not (is_weak and np.abs(residual).max() > FAR_READING):
            return False
        weights = np.minimum((LEAP_FREEDOM + 1) / (LEAP_FREEDOM + residual**2), 1)
        jacobian = np.vstack([np.sqrt(weights)[:, None] * shifts, model.jacobian[len(residual) :], np.eye(len(pulls))])
        _, roots, turn = np.linalg.svd(jacobian, full_matrices=False)
        trial = self._try((turn @ model.slopes / np.maximum(roots**2, 1.0)) @ turn)
        if not trial.gain > max(model.promise(model.move(0.0)), SMALL_GAIN):
            return False
        self._move_to(trial)
        return True

    def _search(self, model: _Quadratic) -> None:
        """Ever shorter moves, until one goes up."""
        fell = False
        for _ in range(MOST_TRIALS):
            damping = model.damping_for(self._radius)
            move = model.move(damping)
            length = float(np.linalg.norm(move))
            promise = model.promise(move)
            trial = self._try(move)
            fell |= trial.gain == -np.inf
            if -np.inf < trial.gain < POORLY_KEPT * promise:
                corrected = model.corrected(move, self.here.changes_to(trial.misfits)[0], damping)
                if np.linalg.norm(corrected - move) < length:
                    trial = max(trial, self._try(corrected), key=lambda each: each.gain)
            if trial.gain > 0:
                self._accept(trial, promise, length)
                break
            self._radius = length / BACKTRACKING
        self._blocked = self._blocked + 1 if fell else 0
        self._has_fallen = fell or (self._has_fallen and damping > 0)

    def _accept(self, trial: "_Trial", promise: float, length: float) -> None:
        """Under heavy-tailed noise a move gains more than was promised, and then a longer one may too."""
        if trial.gain < POORLY_KEPT * promise:
            self._radius = length / 2
        elif trial.gain > WELL_KEPT * promise:
            self._radius = min(max(self._radius, 2 * length), self._longest)
        while trial.gain > SURPRISING_GAIN * promise and 2 * np.linalg.norm(trial.move) < self._longest:
            further = self._try(2 * trial.move)
            if not further.gain > trial.gain:
                break
            trial = further
        self._move_to(trial)

    def _move_to(self, trial: "_Trial") -> None:
        self.centre = self.centre + trial.move @ self._directions
        self.here = trial.misfits

    def _try(self, move: Array) -> "_Trial":
        point = (self.centre + move @ self._directions)[None]
        misfits = self._evaluate(point)
        return _Trial(move, misfits, gain=float(_heights(misfits, point)[0]) - self.height)


@dataclass(frozen=True)
class _Trial:
    move: Array
    misfits: Misfits
    gain: float


def _heights(misfits: Misfits, points: Array) -> Array:
    return misfits.log_likelihood - row_dot(points, points) / 2
