"""The law of one reading, built up step by step as the program builds the reading.

A law may have both atoms and a density. Its arguments are Python expressions, whose names a `Scope` gives as arrays.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from omc_mpi.numerics.arrays import Array

Scope = dict[str, Any]
HAIR = 1e-9  # Undoing a program's arithmetic may miss an atom by this much.


def evaluate(expression: str, scope: Scope) -> Any:
    return eval(expression, {"np": np}, scope)


class Law(ABC):
    @abstractmethod
    def mass(self, y: Array, scope: Scope) -> Array:
        """The chance of exactly y."""

    @abstractmethod
    def density(self, y: Array, scope: Scope) -> Array:
        """Of the part that has no atoms."""

    @abstractmethod
    def cdf(self, y: Array, scope: Scope) -> Array:
        """The chance of y or less."""

    def below(self, y: Array, scope: Scope) -> Array:
        return self.cdf(y, scope) - self.mass(y, scope)


@dataclass
class Continuous(Law):
    distribution: stats.rv_continuous
    arguments: str

    def mass(self, y: Array, scope: Scope) -> Array:
        return np.zeros_like(y)

    def density(self, y: Array, scope: Scope) -> Array:
        return self.distribution.pdf(y, *evaluate(f"[{self.arguments}]", scope))

    def cdf(self, y: Array, scope: Scope) -> Array:
        return self.distribution.cdf(y, *evaluate(f"[{self.arguments}]", scope))


@dataclass
class Count(Law):
    distribution: stats.rv_discrete
    arguments: str

    def mass(self, y: Array, scope: Scope) -> Array:
        whole = np.round(y)
        return self.distribution.pmf(whole, *evaluate(f"[{self.arguments}]", scope)) * (abs(y - whole) < HAIR)

    def density(self, y: Array, scope: Scope) -> Array:
        return np.zeros_like(y)

    def cdf(self, y: Array, scope: Scope) -> Array:
        return self.distribution.cdf(np.floor(y + HAIR), *evaluate(f"[{self.arguments}]", scope))


@dataclass
class Constant(Law):
    value: str

    def mass(self, y: Array, scope: Scope) -> Array:
        return 1.0 * (abs(y - evaluate(self.value, scope)) < HAIR)

    def density(self, y: Array, scope: Scope) -> Array:
        return np.zeros_like(y)

    def cdf(self, y: Array, scope: Scope) -> Array:
        return 1.0 * (y + HAIR > evaluate(self.value, scope))


@dataclass
class Let(Law):
    """A law after the assignment `name = value`."""

    name: str
    value: str
    law: Law

    def mass(self, y: Array, scope: Scope) -> Array:
        return self.law.mass(y, self._assigned(scope))

    def density(self, y: Array, scope: Scope) -> Array:
        return self.law.density(y, self._assigned(scope))

    def cdf(self, y: Array, scope: Scope) -> Array:
        return self.law.cdf(y, self._assigned(scope))

    def _assigned(self, scope: Scope) -> Scope:
        return scope | {self.name: evaluate(self.value, scope)}


@dataclass
class Mixture(Law):
    parts: list[tuple[str, Law]]
    """Each with its chance."""

    def mass(self, y: Array, scope: Scope) -> Array:
        return sum(evaluate(chance, scope) * law.mass(y, scope) for chance, law in self.parts)

    def density(self, y: Array, scope: Scope) -> Array:
        return sum(evaluate(chance, scope) * law.density(y, scope) for chance, law in self.parts)

    def cdf(self, y: Array, scope: Scope) -> Array:
        return sum(evaluate(chance, scope) * law.cdf(y, scope) for chance, law in self.parts)


def either(chance: str, rare: Law, usual: Law) -> Law:
    return Mixture([(chance, rare), (f"1 - ({chance})", usual)])


@dataclass
class Rising(Law):
    """A rising function of a reading, given by its inverse and the inverse's slope."""

    law: Law
    inverse: str
    slope: str = "1"

    def mass(self, y: Array, scope: Scope) -> Array:
        return self.law.mass(self._before(y, scope), scope)

    def density(self, y: Array, scope: Scope) -> Array:
        return self.law.density(self._before(y, scope), scope) * evaluate(self.slope, scope | {"y": y})

    def cdf(self, y: Array, scope: Scope) -> Array:
        return self.law.cdf(self._before(y, scope), scope)

    def _before(self, y: Array, scope: Scope) -> Array:
        return evaluate(self.inverse, scope | {"y": y})


@dataclass
class Negated(Law):
    law: Law

    def mass(self, y: Array, scope: Scope) -> Array:
        return self.law.mass(-y, scope)

    def density(self, y: Array, scope: Scope) -> Array:
        return self.law.density(-y, scope)

    def cdf(self, y: Array, scope: Scope) -> Array:
        return 1 - self.law.below(-y, scope)


@dataclass
class Folded(Law):
    """The absolute value."""

    law: Law

    def mass(self, y: Array, scope: Scope) -> Array:
        return self.law.mass(y, scope) * (y > -HAIR) + self.law.mass(-y, scope) * (y > HAIR)

    def density(self, y: Array, scope: Scope) -> Array:
        return (self.law.density(y, scope) + self.law.density(-y, scope)) * (y > 0)

    def cdf(self, y: Array, scope: Scope) -> Array:
        return (self.law.cdf(y, scope) - self.law.below(-y, scope)) * (y > -HAIR)


@dataclass
class Rounded(Law):
    """To multiples of `step`. No atom may lie on the border between two."""

    law: Law
    step: float
    reach: float
    """How far above a multiple the readings that go to it may lie."""

    def mass(self, y: Array, scope: Scope) -> Array:
        multiple = self.step * np.round(y / self.step)
        top = multiple + self.reach
        return (self.law.cdf(top, scope) - self.law.cdf(top - self.step, scope)) * (abs(y - multiple) < HAIR)

    def density(self, y: Array, scope: Scope) -> Array:
        return np.zeros_like(y)

    def cdf(self, y: Array, scope: Scope) -> Array:
        return self.law.cdf(self.step * np.floor((y + HAIR) / self.step) + self.reach, scope)


@dataclass
class Binned(Law):
    """The number of `edges` below a reading. No atom may lie on one."""

    law: Law
    edges: list[float]

    def mass(self, y: Array, scope: Scope) -> Array:
        return (self.cdf(y, scope) - self.cdf(y - 1, scope)) * (abs(y - np.round(y)) < HAIR)

    def density(self, y: Array, scope: Scope) -> Array:
        return np.zeros_like(y)

    def cdf(self, y: Array, scope: Scope) -> Array:
        number = np.floor(y + HAIR).astype(int)
        inner = self.law.cdf(np.take(self.edges, number, mode="clip"), scope)
        return np.where(number < 0, 0.0, np.where(number >= len(self.edges), 1.0, inner))


@dataclass
class Censored(Law):
    """A reading below `limit` becomes `value`."""

    law: Law
    limit: float
    value: float

    def mass(self, y: Array, scope: Scope) -> Array:
        kept = self.law.mass(y, scope) * (y > self.limit - HAIR)
        return kept + self._lost(scope) * (abs(y - self.value) < HAIR)

    def density(self, y: Array, scope: Scope) -> Array:
        return self.law.density(y, scope) * (y > self.limit)

    def cdf(self, y: Array, scope: Scope) -> Array:
        lost = self._lost(scope)
        return np.maximum(self.law.cdf(y, scope) - lost, 0) + lost * (y > self.value - HAIR)

    def _lost(self, scope: Scope) -> Array:
        return self.law.below(np.array([self.limit]), scope)


@dataclass
class Retried(Law):
    """A reading below `limit` is taken again, at most `retries` times. The last one stands."""

    law: Law
    limit: float
    retries: int

    def mass(self, y: Array, scope: Scope) -> Array:
        return self.law.mass(y, scope) * self._factor(y, self._failure(scope))

    def density(self, y: Array, scope: Scope) -> Array:
        return self.law.density(y, scope) * self._factor(y, self._failure(scope))

    def cdf(self, y: Array, scope: Scope) -> Array:
        failure = self._failure(scope)
        return failure ** (self.retries + 1) + (self.law.cdf(y, scope) - failure) * self._factor(y, failure)

    def _failure(self, scope: Scope) -> Array:
        return self.law.below(np.array([self.limit]), scope)

    def _factor(self, y: Array, failure: Array) -> Array:
        """A good reading may come at any try, and a bad one only at the last."""
        tries = sum(failure**failures for failures in range(self.retries + 1))
        return np.where(y > self.limit - HAIR, tries, failure**self.retries)


@dataclass
class Least(Law):
    """Of two independent readings."""

    first: Law
    second: Law

    def mass(self, y: Array, scope: Scope) -> Array:
        first = self.first.mass(y, scope) * (1 - self.second.below(y, scope))
        return first + self.second.mass(y, scope) * (1 - self.first.cdf(y, scope))

    def density(self, y: Array, scope: Scope) -> Array:
        first = self.first.density(y, scope) * (1 - self.second.cdf(y, scope))
        return first + self.second.density(y, scope) * (1 - self.first.cdf(y, scope))

    def cdf(self, y: Array, scope: Scope) -> Array:
        return 1 - (1 - self.first.cdf(y, scope)) * (1 - self.second.cdf(y, scope))
