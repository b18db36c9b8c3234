"""The prior over all parameters, as the methods see it."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from omc_mpi.model.priors.constraint import Constraint
from omc_mpi.model.priors.parameters import Block, Parameters, rounded
from omc_mpi.numerics.arrays import Array, row_norm

NORMAL_IQR = 1.349


class Prior:
    """A product of independent blocks. Its arrays have one entry per free parameter, in θ's order.

    `lower` and `upper` bound the support, which a joint or constrained prior need not fill. θ is continuous even
    where it is `discrete`: see `rounded`.

    Under a constraint, `from_unit`, `quantiles` and `log_density` stay those of the blocks, but outside it `contains`
    is false and the density zero. Every method therefore treats the outside as a miss that costs nothing, and none
    needs `log_acceptance`: the weights are divided by it once, when the posterior is read.
    """

    def __init__(
        self, priors: Mapping[Any, Any], constraint: Callable[[Any], Any] | None = None, named: bool = False
    ) -> None:
        self.parameters, self._named = Parameters.of(priors), named
        self.names = tuple(self.parameters.names)
        self.dim = len(self.names)
        self.discrete = np.array([values is not None for values in self.parameters.values])
        self._any_discrete = bool(self.discrete.any())
        self._blocks: list[tuple[slice, Block]] = []
        first = 0
        for block in self.parameters.blocks:
            self._blocks.append((slice(first, first + len(block.lower)), block))
            first += len(block.lower)
        self.transports = all(block.transports for _, block in self._blocks)
        """Whether `from_unit` is a continuous map. If not, it still turns uniform points into true draws."""
        self.lower = np.concatenate([block.lower for _, block in self._blocks])
        self.upper = np.concatenate([block.upper for _, block in self._blocks])
        lowest, low, self.median, high, highest = self.quantiles(np.array([0.01, 0.25, 0.5, 0.75, 0.99]))
        # Vague priors have useless quartiles: a Gamma's are all but zero, and an inverse Gamma's astronomical.
        spread = np.maximum((high - low) / NORMAL_IQR, (highest - lowest) / 100)
        self.scale = np.minimum(spread, 1e6 * np.maximum(lowest - self.lower, 1.0))
        self._constraint = None
        if constraint is not None:
            self._constraint = Constraint(lambda theta: constraint(self.argument(theta)), self.from_unit, self.dim)

    @property
    def log_acceptance(self) -> float:
        """Of the share of the blocks' mass that meets the constraint. It is measured when first asked for."""
        return self._constraint.log_share if self._constraint else 0.0

    @property
    def labels(self) -> set[str]:
        """All that a parameter or one of its entries is called, and so nothing else in a posterior may be."""
        stems = [name.rpartition("[")[0] for name in self.names if name.endswith("]")]
        return {*self.names, *stems, *self.parameters.declared}

    def rounded(self, theta: Any, xp: Any = np) -> Any:
        """θ with its discrete entries at their true values. That is a θ too, and stands for the same."""
        return rounded(theta, self.parameters.values, xp) if self._any_discrete else theta

    def argument(self, theta: Any, xp: Any = np) -> Any:
        """What the user's functions get for θ, or for rows of it."""
        theta = self.rounded(theta, xp)
        return self.parameters.by_name(theta, xp) if self._named else theta

    def draw(self, points: Array) -> Array:
        """Like `from_unit`, but every draw meets the constraint, at the price of a map that jumps."""
        theta = self.from_unit(points)
        return self._constraint.redraw(theta, points) if self._constraint else theta

    def constrained_quantiles(self, levels: Array) -> Array:
        return np.quantile(self._constraint.draws, levels, axis=0) if self._constraint else self.quantiles(levels)

    def quantiles(self, levels: Array) -> Array:
        """Each parameter's marginal quantiles: one row per level."""
        return self.clip(np.concatenate([block.quantiles(levels) for _, block in self._blocks], axis=1))

    def from_unit(self, points: Array) -> Array:
        """Map uniform points of the unit cube to draws from the prior."""
        draws = [block.from_unit(points[:, columns]) for columns, block in self._blocks]
        return self.clip(np.concatenate(draws, axis=1))

    def log_density(self, theta: Array) -> Array:
        total = np.zeros(len(theta))
        with np.errstate(all="ignore"):
            for columns, block in self._blocks:
                total += block.log_density(theta[:, columns])
        return np.where(self._constrained(theta, self._between_bounds(theta) & ~np.isnan(total)), total, -np.inf)

    def contains(self, theta: Array) -> Array:
        """Whether each θ, along the last axis, lies strictly inside the support."""
        inside = self._between_bounds(theta).reshape(-1)
        rows = theta.reshape(-1, self.dim)
        for columns, block in self._blocks:
            if (verdict := block.contains(rows[:, columns])) is not True:
                inside &= verdict
        return self._constrained(rows, inside).reshape(theta.shape[:-1])

    def clip(self, theta: Array) -> Array:
        return np.clip(theta, np.nextafter(self.lower, np.inf), np.nextafter(self.upper, -np.inf))

    def relative_size(self, theta: Array, step: Array) -> Array:
        """A step's length beside the room that θ has. Under a prior that spans decades, that is far below `scale`."""
        return row_norm(step / np.minimum(np.minimum(theta - self.lower, self.upper - theta), self.scale))

    def inwards(self, theta: Array) -> Array:
        """For each parameter, the sign of a step towards its further bound."""
        return np.where(self.upper - theta >= theta - self.lower, 1.0, -1.0)

    def bending_length(self, theta: Array, shortest: Array | None = None) -> Array:
        """How far each parameter may move before a simulator bends, as far as the prior can tell.

        Simulators bend fastest near the edge of the support, as 1/θ and log θ do.
        """
        shortest = self.shortest_length if shortest is None else shortest
        return np.clip(np.minimum(theta - self.lower, self.upper - theta), shortest, self.scale)

    @cached_property
    def shortest_length(self) -> Array:
        """Keeps steps at the very edge from vanishing in a simulator's rounding."""
        low, high = self.quantiles(np.array([1e-3, 1 - 1e-3]))
        return np.clip(np.minimum(low - self.lower, self.upper - high), 1e-30 * self.scale, 1e-2 * self.scale)

    def _between_bounds(self, theta: Array) -> Array:
        return np.asarray(((theta > self.lower) & (theta < self.upper)).all(axis=-1))

    def _constrained(self, theta: Array, inside: Array) -> Array:
        if self._constraint:
            inside[inside] = self._constraint.met(theta[inside])
        return inside
