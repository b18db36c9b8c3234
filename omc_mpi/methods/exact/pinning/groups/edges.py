"""Where each group's steps lie, from a close look at a few θ: at values that stay, or as a forecast says.

A forecast is made on the scale on which a polynomial fits best. The limit of `scale * rng.weibull(shape)` has a
score that none follows, but a value whose logarithm is linear in that of the scale. So is the logit of the threshold in
a logistic regression.
"""

from dataclasses import dataclass

import numpy as np

from omc_mpi.methods.exact.pinning.forecasting import Forecast, from_scale, on_each_scale
from omc_mpi.methods.exact.pinning.provoking import END
from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.rows import Rows

NARROW_STEP = 1e-2  # In scores.
MARGIN = 3  # In typical errors of the forecast.
LEAST_MARGIN = 1e-4  # In scores.
BY_SCORE = 3  # The number of that scale, after those of the value.


@dataclass
class Edges(Rows):
    values: Array  # (n, G, steps, 2): just below and above each step; then NaN.
    scores: Array  # Of those values.

    def complete(self) -> "Edges":
        """With NaN where a group shows fewer steps than at another θ, since it is unknown which are out of range."""
        count = np.count_nonzero(~np.isnan(self.scores[..., 0]), axis=2)
        lacking = count < count.max(axis=0)
        return self.map(lambda sides: np.where(lacking[..., None, None], np.nan, sides))

    def staying_values(self) -> Array:
        """`(G, 2 steps)`: around the steps of groups that have them at the same values at every θ; otherwise NaN."""
        edges = self.complete()
        low = np.fmax.reduce(edges.values[..., 0])
        high = np.fmin.reduce(edges.values[..., 1])
        # A step far out in a tail is found only roughly, so that two may overlap by chance.
        is_telling = ((np.diff(edges.scores)[..., 0] < NARROW_STEP).sum(axis=0) > 1).any(axis=1)
        stays = is_telling & ~(low >= high).any(axis=1)
        return np.where(stays[:, None], np.stack([low, high], axis=2).reshape(len(low), -1), np.nan)


@dataclass(frozen=True)
class MovingEdges:
    scale: Array  # (G,)
    forecast: Forecast  # (G, steps), on those scales.
    least_margin: Array  # (G, steps)

    @staticmethod
    @np.errstate(all="ignore")
    def fitted(points: Array, edges: Edges, *, degree: int) -> "MovingEdges":
        edges = edges.complete()
        sides = np.concatenate([on_each_scale(edges.values), on_each_scale(edges.scores)[:, :1]], axis=1)
        middles = sides.mean(axis=-1)
        slopes = np.diff(sides)[..., 0] / np.diff(edges.scores)[:, None, ..., 0]
        per_score = np.ma.median(np.ma.masked_invalid(slopes), axis=0).filled(np.nan)
        errors = Forecast.fitted(points, middles, degree=degree).error / per_score
        found = ~np.isnan(middles[:, BY_SCORE])
        errors[np.isnan(errors) | (np.isnan(middles) & found[:, None]).any(axis=0)] = np.inf
        can_be_fitted = np.isfinite(errors[BY_SCORE])
        scale = np.where(can_be_fitted, errors, 0.0).sum(axis=2).argmin(axis=0)
        groups = np.arange(len(scale))
        forecast = Forecast.fitted(points, middles[:, scale, groups], degree=degree)
        return MovingEdges(scale, forecast, LEAST_MARGIN * per_score[scale, groups])

    @property
    def known(self) -> Array:
        """A mask of the groups."""
        return ~np.isnan(self.forecast.error[:, 0])

    @property
    def by_value(self) -> Array:
        return self.known & (self.scale != BY_SCORE)

    def sides_at(self, points: Array) -> Array:
        """`(n, G, steps, 2)`: the scores or values between which each step is likely to lie."""
        margins = MARGIN * self.forecast.errors_at(points) + self.least_margin
        sides = self.forecast.at(points)[..., None] + margins[..., None] * [-1, 1]
        values = from_scale(np.where(self.by_value, self.scale, 0)[:, None, None], sides)
        return np.where(self.by_value[:, None, None], values, sides.clip(-END, END))
