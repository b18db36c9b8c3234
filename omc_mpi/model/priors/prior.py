"""The prior over all parameters, as the methods see it."""

from collections import Counter
from collections.abc import Mapping
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from omc_mpi.errors import InputError
from omc_mpi.model.priors.joint import joint_block
from omc_mpi.model.priors.marginal import Marginal, is_marginal
from omc_mpi.numerics.arrays import Array, row_norm
from omc_mpi.settings import MAX_PARAMETERS

NORMAL_IQR = 1.349


class Block(Protocol):
    """Neighbouring parameters that are independent of all others. A row's result never depends on other rows."""

    lower: Array
    upper: Array
    transports: bool

    def from_unit(self, points: Array) -> Array: ...

    def quantiles(self, levels: Array) -> Array: ...

    def log_density(self, theta: Array) -> Array: ...

    def contains(self, theta: Array) -> Array | bool:
        """Whether rows that lie between the bounds are in the support."""


class Prior:
    """A product of independent blocks. Its arrays have one entry per parameter, in θ's order.

    `lower` and `upper` bound the support, which a joint prior need not fill.
    """

    def __init__(self, priors: Mapping[Any, Any]) -> None:
        groups = _name_groups(priors)
        self.names = tuple(name for group in groups for name in group)
        self.dim = len(self.names)
        self._blocks: list[tuple[slice, Block]] = []
        first = 0
        for group, distribution in zip(groups, priors.values(), strict=True):
            self._blocks.append((slice(first, first + len(group)), _block(group, distribution)))
            first += len(group)
        self.transports = all(block.transports for _, block in self._blocks)
        """Whether `from_unit` is a continuous map. If not, it still turns uniform points into true draws."""
        self.lower = np.concatenate([block.lower for _, block in self._blocks])
        self.upper = np.concatenate([block.upper for _, block in self._blocks])
        lowest, low, self.median, high, highest = self.quantiles(np.array([0.01, 0.25, 0.5, 0.75, 0.99]))
        # Vague priors have useless quartiles: a Gamma's are all but zero, and an inverse Gamma's astronomical.
        spread = np.maximum((high - low) / NORMAL_IQR, (highest - lowest) / 100)
        self.scale = np.minimum(spread, 1e6 * np.maximum(lowest - self.lower, 1.0))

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
        return np.where(self._between_bounds(theta) & ~np.isnan(total), total, -np.inf)

    def contains(self, theta: Array) -> Array:
        """Whether each θ, along the last axis, lies strictly inside the support."""
        inside = self._between_bounds(theta).reshape(-1)
        rows = theta.reshape(-1, self.dim)
        for columns, block in self._blocks:
            if (verdict := block.contains(rows[:, columns])) is not True:
                inside &= verdict
        return inside.reshape(theta.shape[:-1])

    def clip(self, theta: Array) -> Array:
        return np.clip(theta, np.nextafter(self.lower, np.inf), np.nextafter(self.upper, -np.inf))

    def relative_size(self, theta: Array, step: Array) -> Array:
        """A step's length beside the room that θ has. Under a prior that spans decades, that is far below `scale`."""
        return row_norm(step / np.minimum(np.minimum(theta - self.lower, self.upper - theta), self.scale))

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


def _name_groups(priors: Any) -> list[tuple[str, ...]]:
    if not isinstance(priors, Mapping) or not priors:
        raise InputError(
            "priors must map each parameter's name to its distribution, or a tuple of names to a joint one: "
            '{"rate": stats.gamma(1), ("x", "y"): stats.multivariate_normal([0, 0])}.'
        )
    groups = [key if isinstance(key, tuple) and key else (key,) for key in priors]
    if (count := sum(map(len, groups))) > MAX_PARAMETERS:
        raise InputError(f"The model has {count:,} parameters; the limit is {MAX_PARAMETERS:,}.")
    for name, uses in Counter(name for group in groups for name in group).items():
        if not isinstance(name, str) or not name.strip():
            raise InputError(f"A parameter's name must be text, not {name!r}.")
        if uses > 1:
            raise InputError(f"The parameter {name!r} has {uses} priors. Name it once.")
    return groups


def _block(names: tuple[str, ...], distribution: Any) -> Block:
    if not is_marginal(distribution):
        return joint_block(names, distribution)
    if len(names) > 1:
        raise InputError(
            f"The prior of {', '.join(map(repr, names))} is for one parameter. Give each name a prior of its own, "
            "or give them a joint one such as stats.multivariate_normal(mean, cov)."
        )
    return Marginal(names[0], distribution)
