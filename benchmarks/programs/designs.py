"""How the readings' likelihoods combine, given the parameters and the draws that all of them share."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import special

from benchmarks.programs.laws import Scope, evaluate
from benchmarks.programs.unknowns import Discrete, Unknown
from omc_mpi.numerics.arrays import Array

REACH = 5.5  # Of the nodes for a group's effect, in scores.

Terms = Callable[[Scope], Array]
"""The log likelihood of each reading, along the last axis."""


class GroupDraw(NamedTuple):
    unknown: Unknown
    scale: str = "1"

    def nodes(self, count: int) -> tuple[Array, Array]:
        """Values, and their chances."""
        if isinstance(self.unknown, Discrete):
            return np.array(self.unknown.values, float), np.array(self.unknown.chances)
        scores = np.linspace(-REACH, REACH, count)
        return self.unknown.from_score(scores), special.softmax(-(scores**2) / 2)


@dataclass
class Groups:
    """Each group makes the same `draws` for itself, which are summed over. With none, the readings are independent."""

    of_reading: Array | None = None
    draws: dict[str, GroupDraw] = field(default_factory=dict)

    def scope_at_nodes(self, scope: Scope, nodes: int) -> tuple[Scope, Array]:
        """With the nodes along the last axis but one; and their log chances."""
        if not self.draws:
            return scope, np.zeros(1)
        values, chances = zip(*(draw.nodes(nodes) for draw in self.draws.values()), strict=True)
        wider = {name: np.expand_dims(value, -2) if np.ndim(value) else value for name, value in scope.items()}
        for (name, draw), grid in zip(self.draws.items(), np.meshgrid(*values), strict=True):
            wider[name] = evaluate(draw.scale, wider) * grid.reshape(-1, 1)
        return wider, np.log(np.prod(np.meshgrid(*chances), axis=0)).ravel()

    def log_likelihood(self, terms: Terms, scope: Scope, nodes: int) -> Array:
        if not self.draws:
            return terms(scope).sum(axis=-1)
        wider, log_chances = self.scope_at_nodes(scope, nodes)
        each = terms(wider)
        totals = [each[..., self.of_reading == group].sum(axis=-1) for group in np.unique(self.of_reading)]
        return sum(special.logsumexp(total + log_chances, axis=-1) for total in totals)


class Factor(NamedTuple):
    loadings: Array
    """`(readings, effects)`"""
    scale: str


@dataclass
class NormalEffects:
    """Normal readings whose levels are linear in normal effects, however those overlap, are jointly normal."""

    mean: str
    factors: list[Factor]

    def log_density(self, readings: Array, scope: Scope) -> Array:
        def variance(scale: str) -> Array:
            return np.square(evaluate(scale, scope))[..., None]

        covariance = variance("s") * np.eye(len(readings))
        for factor in self.factors:
            covariance = covariance + variance(factor.scale) * (factor.loadings @ factor.loadings.T)
        root = np.linalg.cholesky(covariance)
        gaps = readings - evaluate(self.mean, scope)
        squares = np.square(np.linalg.inv(root) @ gaps[..., None]).sum(axis=(-2, -1))
        return -squares / 2 - np.log(np.sqrt(2 * np.pi) * np.diagonal(root, axis1=-2, axis2=-1)).sum(axis=-1)
