"""For each copy, the scores of a draw that give a reading with a probability, such as a rounded or censored one.

The edges need not be found exactly. A draw from a range that holds them, weighed by that range's probability and by
whether it matches, is unbiased however wide the range is. Narrowing it only lowers the variance.
"""

import numpy as np

from omc_mpi.methods.exact.filtering.pins import MOST_TRIES, Pins
from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.intervals import log_normal_mass, normal_between
from omc_mpi.simulation.stepping.copies import Copies
from omc_mpi.simulation.stepping.steering import Steer, Steering, Stepped

REACH = 7.5  # In scores. A reading that matches there is taken to match beyond it too.
DOUBTFUL_SHARE = 0.15  # Of the probability of all the copies' ranges: what may be left that is not known to match.
LEAST_STEP = 0.05  # Of a bracket, so that a secant cannot creep.
BEYOND_A_GRAIN = 1.1
FINE_WIDTH = 1e-5  # In scores.


class RangeSearch:
    """Along the first axis of `score`, `value` and `gap` are four tries, in rising order of score: the last below the
    range, the first and the last inside it, and the first above it. A try that has not been made is NaN."""

    def __init__(self, copies: Copies, pins: Pins, steering: Steering, entries: Array) -> None:
        self._copies = copies
        self._series = pins.series
        self._steering = steering
        self._entries = entries
        self._grain = pins.grain[entries]
        self._tries = 0
        shape = (copies.count, len(entries))
        self.score, self.value, self.gap = np.full((3, 4, *shape), np.nan)
        self.score[0] = -np.inf
        self.score[3] = np.inf

        ends = [self._try(np.full(shape, score), only=None) for score in (-REACH, REACH)]
        change = ends[1].reading[:, entries] - ends[0].reading[:, entries]
        self._direction = np.sign(change)
        self.follows = np.abs(change) > 0  # The others keep the whole line, and match by chance.
        for stepped in ends:
            self._enter(stepped, where=self.follows)
        self._close_the_ends()

    @property
    def log_mass(self) -> Array:
        return log_normal_mass(self.score[0], self.score[3])

    @property
    def has_match(self) -> Array:
        return ~np.isnan(self.score[1])

    def draw(self, uniform: Array) -> Array:
        """A score within each range."""
        return np.clip(np.nan_to_num(normal_between(self.score[0], self.score[3], uniform)), -REACH, REACH)

    def narrow(self) -> None:
        """Until little of the probability is in doubt."""
        while self._tries < MOST_TRIES - 1:
            whole = np.exp(self.log_mass)
            lower, upper = np.exp(log_normal_mass(self.score[::2], self.score[1::2]))
            doubtful = np.where(self.has_match, lower + upper, whole) * self.follows
            if (doubtful.sum(axis=0) <= DOUBTFUL_SHARE * whole.sum(axis=0)).all():
                return
            worth_it = doubtful > DOUBTFUL_SHARE * whole.mean(axis=0) / 2
            self._refine(np.where(self.has_match, self._near_an_edge(upper > lower), self._secant()), where=worth_it)

    def find_edges(self, *, most_tries: int) -> Array:
        """By bisection. Returns which searches have found both."""
        while True:
            lower, upper = np.nan_to_num(self.score[1::2] - self.score[::2])
            whole = np.nan_to_num(self.score[3] - self.score[0])
            open_ = self.follows & (np.where(self.has_match, np.maximum(lower, upper), whole) > FINE_WIDTH)
            if not open_.any() or self._tries >= most_tries:
                return self.has_match & ~open_
            edge = np.where(upper > lower, self.score[2:].mean(axis=0), self.score[:2].mean(axis=0))
            self._refine(np.where(self.has_match, edge, (self.score[0] + self.score[3]) / 2), where=open_)

    def _close_the_ends(self) -> None:
        """A range that reaches an end has no edge to look for there, and one beyond an end is empty."""
        self.score[1][self.score[1] <= -REACH] = -np.inf
        self.score[2][self.score[2] >= REACH] = np.inf
        empty = (self.score[0] >= REACH) | (self.score[3] <= -REACH)
        self.score[0][empty] = self.score[3][empty] = 0.0

    def _secant(self) -> Array:
        share = np.nan_to_num(self.gap[0] / (self.gap[0] - self.gap[3]), nan=0.5)
        creeping = (self._tries > 3) & (self._tries % 2 == 0)
        share = 0.5 if creeping else np.clip(share, LEAST_STEP * (self._tries > 3), 1 - LEAST_STEP * (self._tries > 3))
        return self.score[0] + share * (self.score[3] - self.score[0])

    def _near_an_edge(self, upper: Array) -> Array:
        """Halves the doubtful probability; but from a range that is still narrow, goes just one count or grain out."""
        inner = np.where(upper, self.score[2], self.score[1])
        outer = np.where(upper, self.score[3], self.score[0])
        halving = normal_between(np.minimum(inner, outer), np.maximum(inner, outer), 0.5)
        step = (outer - inner) * BEYOND_A_GRAIN * self._grain / np.abs(np.where(upper, self.gap[3], self.gap[0]))
        is_nearer = (np.abs(step) < np.abs(halving - inner)) & (self.score[2] - self.score[1] < np.abs(step))
        next_count = inner + np.where(upper, FINE_WIDTH, -FINE_WIDTH)
        is_lone_count = self.discrete & (self.value[1] == self.value[2])
        return np.select([is_lone_count, is_nearer], [next_count, inner + step], halving)

    def _refine(self, score: Array, *, where: Array) -> None:
        score = np.clip(np.nan_to_num(score), -REACH, REACH)
        self._enter(self._try(score, only=where.sum(axis=1) > 0), where=where)

    def _try(self, score: Array, only: Array | None) -> Stepped:
        self._tries += 1
        stepped = self._copies.step(self._steering.with_entries(self._entries, Steer.SCORE, score), only=only)
        self.discrete = stepped.discrete[:, self._entries]
        return stepped

    def _enter(self, stepped: Stepped, *, where: Array) -> None:
        index = self._copies.index
        inside = self._series.matches(index, stepped.reading)[:, self._entries]
        gap = (stepped.reading - self._series.data[index])[:, self._entries] * self._direction
        least, most = np.moveaxis(stepped.span[:, self._entries], -1, 0)
        replaces = where & np.array(
            [
                ~inside & (gap < 0) & (most > self.score[0]),
                inside & ~(least >= self.score[1]),
                inside & ~(most <= self.score[2]),
                ~inside & (gap > 0) & (least < self.score[3]),
            ]
        )
        np.copyto(self.score, np.array([most, least, most, least]), where=replaces)
        np.copyto(self.value, stepped.value[:, self._entries], where=replaces)
        np.copyto(self.gap, gap, where=replaces)
