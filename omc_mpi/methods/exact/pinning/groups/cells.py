"""A likelihood that is a step function of one score, as far as some samples of it show. This simulates nothing.

L samples cut the scores into 2 L + 1 cells: the range that each sample covers, the gaps between them, and two tails.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from omc_mpi.methods.exact.pinning.provoking import END
from omc_mpi.methods.exact.scores import SCORE_LIMIT
from omc_mpi.numerics.arrays import Array, log_normal, row_dot
from omc_mpi.numerics.intervals import normal_between
from omc_mpi.numerics.rows import Rows

NARROWEST_GAP = 1e-9  # In scores.
STRIDE = 6  # Into a tail, in spans of the samples so far.
TAILS = np.s_[..., [0, -1]]
GAPS = np.s_[..., ::2]  # With the tails.


@dataclass
class Samples(Rows):
    """The arrays are `(n, G, L)`, in the order of the scores."""

    lower_score: Array
    upper_score: Array
    value: Array
    log_weight: Array
    side: Array  # Between samples on opposite sides of the data lies a range that gives them.

    def with_one_more(self, other: "Samples") -> "Samples":
        more = other.columns()
        joined = Samples(**{name: np.dstack([values, more[name]]) for name, values in self.columns().items()})
        order = np.argsort(joined.lower_score, axis=2, kind="stable")
        return joined.map(lambda values: np.take_along_axis(values, order, axis=2))

    @property
    def steps(self) -> Array:
        """`(n, G, L - 1)`: whether each sample differs from the next."""
        other_weight = self.log_weight[..., 1:] != self.log_weight[..., :-1]
        return np.asarray(other_weight | (self.side[..., 1:] != self.side[..., :-1]))


class Cells:
    """Heights are likelihoods over the greatest in their group."""

    def __init__(self, samples: Samples, expected_steps: Array | int = 1) -> None:
        self._samples = samples
        self._expected_steps = expected_steps
        shape = samples.log_weight.shape[:2]
        inner = np.stack([samples.lower_score, samples.upper_score], axis=3).reshape(*shape, -1)
        limit = np.full((*shape, 1), SCORE_LIMIT)
        edges = np.maximum.accumulate(np.dstack([-limit, inner.clip(-SCORE_LIMIT, SCORE_LIMIT), limit]), axis=2)
        self._low = edges[..., :-1]
        self._high = edges[..., 1:]
        tails = special.ndtr(-np.abs(edges))  # Only the lower tail keeps its digits.
        self._mass = np.diff(np.where(edges > 0, -tails, tails)) + np.diff(edges > 0)

        self._log_top = samples.log_weight.max(axis=2)
        self.has_weight = self._log_top > -np.inf
        heights = np.nan_to_num(np.exp(samples.log_weight - self._log_top[..., None]))
        twice = np.dstack([heights[..., :1], np.repeat(heights, 2, axis=2), heights[..., -1:]])
        self._left = twice[..., :-1]
        self._right = twice[..., 1:].copy()
        crosses = samples.side[..., 1:] * samples.side[..., :-1] < 0
        self._right[..., 2:-1:2][crosses] = 1.0
        self.is_promising = self.has_weight | crosses.any(axis=2)

    @cached_property
    def _masses(self) -> Array:
        """Of the posterior, in each cell, but for a factor."""
        return self._mass * (self._left + self._right) / 2

    @property
    def log_integral(self) -> Array:
        return self._log_top + np.log(self._masses.sum(axis=2))

    @property
    def mean_score(self) -> Array:
        moments = np.exp(log_normal(self._low)) - np.exp(log_normal(self._high))
        return row_dot(moments, self._left + self._right) / 2 / self._masses.sum(axis=2)

    @cached_property
    def doubts(self) -> Array:
        """`(n, G, L + 1)`: the share of its group's integral that each gap may gain or lose."""
        doubts = (self._mass * np.abs(self._left - self._right))[GAPS]
        beyond_the_ends = np.minimum(self._mass[TAILS], special.ndtr(-END)) * self._left[TAILS]
        doubts[TAILS] = np.where(self._open_tails, self._mass[TAILS], beyond_the_ends)
        doubts[(self._high - self._low)[GAPS] < NARROWEST_GAP] = 0
        return np.nan_to_num(doubts / self._masses.sum(axis=2, keepdims=True), posinf=1.0)

    @cached_property
    def _open_tails(self) -> Array:
        """`(n, G, 2)`: those in which a step that is still missing may lie, within the usual range."""
        ends_early = np.dstack([self._high[..., 0] > -END, self._low[..., -1] < END])
        steps = self._samples.steps
        is_missing = steps.sum(axis=2) < self._expected_steps
        return ends_early & is_missing[..., None] & (~steps[TAILS] if steps.size else True)

    def next_scores(self) -> Array:
        """In each group's most doubtful gap; or, where nothing has given the data yet, in its widest."""
        low = self._low[GAPS]
        high = self._high[GAPS]
        last = low.shape[2] - 1
        gap = np.where(self.is_promising[..., None], self.doubts, high - low).argmax(axis=2)
        # A step that is not where it was expected is likely to be near, on either side.
        gap[self._open_tails.all(axis=2)] = last * (last % 2)
        span = low[..., -1] - high[..., 0]
        stride = np.where(span > NARROWEST_GAP, STRIDE * span, np.inf)
        further_down = np.where(high[..., 0] > -END, np.maximum(high[..., 0] - stride, -END), -SCORE_LIMIT)
        further_up = np.where(low[..., -1] < END, np.minimum(low[..., -1] + stride, END), SCORE_LIMIT)

        ends = (np.take_along_axis(each, gap[..., None], axis=2)[..., 0] for each in (low, high))
        # Halving a logistic law's chance is about as good as halving the normal's, and much quicker in the tails.
        middle = special.logit(sum(map(special.expit, ends)) / 2)
        return np.select([gap == 0, gap == last], [further_down, further_up], middle)

    def draw(self, uniform: Array, *, prior_share: float) -> tuple[Array, Array]:
        """From `(n, G, 2)` numbers, a score for each group, and the log of the prior's density over the proposal's."""
        heights = np.sqrt((self._left**2 + self._right**2) / 2)  # The least variance, if a step may lie anywhere.
        heights[~self.is_promising] = 1.0
        ratios = (1 - prior_share) * heights / row_dot(self._mass, heights)[..., None] + prior_share
        ratios = np.nan_to_num(ratios, nan=1.0)
        levels = np.cumsum(self._mass * ratios, axis=2)
        cell = (levels < uniform[..., :1] * levels[..., -1:]).sum(axis=2, keepdims=True)
        low, high, ratio = (np.take_along_axis(each, cell, axis=2)[..., 0] for each in (self._low, self._high, ratios))
        return normal_between(low, high, uniform[..., 1]), np.log(levels[..., -1] / ratio)
