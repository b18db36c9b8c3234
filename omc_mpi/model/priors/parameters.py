"""The parameters as the user declares them, and the way back to them from the flat θ that methods see."""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from omc_mpi.errors import InputError
from omc_mpi.model.priors.dependence import arguments_of, require_independent
from omc_mpi.model.priors.discrete import Discrete, nearest
from omc_mpi.model.priors.joint import Dirichlet, joint_block, joint_size
from omc_mpi.model.priors.marginal import is_marginal, marginal_blocks, marginal_shape
from omc_mpi.numerics.arrays import Array
from omc_mpi.settings import MAX_PARAMETERS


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


@dataclass(frozen=True)
class Variable:
    """A name that is inferred: one column of θ, or several."""

    columns: slice
    shape: tuple[int, ...]
    whole: bool
    shares: bool
    """Whether it has one more entry, which is what the others leave of 1."""

    def value(self, theta: Any, xp: Any) -> Any:
        entries = theta[..., self.columns]
        if self.shares:
            return xp.concatenate([entries, 1 - entries.sum(axis=-1, keepdims=True)], axis=-1)
        entries = (entries.astype(int) if self.whole else entries).reshape(theta.shape[:-1] + self.shape)
        if entries.ndim or xp is not np:
            return entries
        return int(entries) if self.whole else entries[()]  # NumPy's floats overflow to inf where Python's raise.


@dataclass
class Parameters:
    names: list[str] = field(default_factory=list)
    """Of θ's columns."""
    blocks: list[Block] = field(default_factory=list)
    values: list[Array | None] = field(default_factory=list)
    """For each column, those that it can take if it is discrete."""
    declared: dict[str, Any] = field(default_factory=dict)
    """A `Variable` or a fixed value for each of the user's names."""

    @staticmethod
    def of(priors: Any) -> "Parameters":
        parameters = Parameters()
        for group, prior in zip(_name_groups(priors), priors.values(), strict=True):
            parameters._add(group, prior)
        if not parameters.names:
            raise InputError("Every parameter is fixed, so there is nothing to infer. Give one a distribution.")
        _refuse_repeats([*parameters.names, *parameters.fixed])
        return parameters

    @property
    def fixed(self) -> dict[str, Any]:
        return {name: value for name, value in self.declared.items() if not isinstance(value, Variable)}

    def by_name(self, theta: Any, xp: Any = np) -> dict[str, Any]:
        """From one θ or rows of them, already `rounded`. Fixed arrays are copies, which the simulator may change."""
        return {
            name: entry.value(theta, xp) if isinstance(entry, Variable) else _fresh(entry, theta.shape[:-1])
            for name, entry in self.declared.items()
        }

    def _add(self, group: tuple[str, ...], prior: Any) -> None:
        if len(group) == 1 and isinstance(prior, int | float | np.generic | np.ndarray):
            self.declared[group[0]] = _fixed(group[0], prior)
            return
        require_independent(f"The prior of {', '.join(map(repr, group))}", arguments_of(prior))
        shape = marginal_shape(group[0], prior) if is_marginal(prior) else joint_size(group, prior)
        if (count := len(self.names) + (size := math.prod(shape))) > MAX_PARAMETERS:
            raise InputError(f"The model has {count:,} parameters or more; the limit is {MAX_PARAMETERS:,}.")
        if size == 0 or 1 < len(group) != size:
            raise InputError(
                f"The prior of {', '.join(map(repr, group))} is for {'one parameter' if size == 1 else size}. Give "
                "each name a prior of its own, or give them a joint one such as stats.multivariate_normal(mean, cov)."
            )
        names = group if len(group) == size else tuple(f"{group[0]}[{entry}]" for entry in range(size))
        blocks = marginal_blocks(group[0], prior, shape) if is_marginal(prior) else [joint_block(names, prior)]
        values = [block.values for block in blocks if isinstance(block, Discrete)]
        whole = bool(values) and all((each % 1 == 0).all() for each in values)
        first = len(self.names)
        if len(group) == 1:
            self.declared[group[0]] = Variable(slice(first, count), shape, whole, isinstance(blocks[0], Dirichlet))
        else:
            for column, name in enumerate(group, start=first):
                self.declared[name] = Variable(slice(column, column + 1), (), whole, False)
        self.names += names
        self.blocks += blocks
        self.values += values or [None] * size


def rounded(theta: Any, values: Any, xp: Any = np) -> Any:
    """θ, along the last axis, with each discrete entry at the value that it stands for."""
    if all(each is None for each in values):
        return theta
    theta = xp.array(theta, dtype=float)
    for column, each in enumerate(values):
        if each is not None and xp is np:
            theta[..., column] = nearest(each, theta[..., column])
        elif each is not None:
            theta = theta.at[..., column].set(nearest(each, theta[..., column], xp))
    return theta


def _fresh(value: Any, rows: tuple[int, ...]) -> Any:
    """A vectorized simulator gets a fixed value once per row, like any other."""
    if not rows and not isinstance(value, np.ndarray):
        return value
    return np.broadcast_to(value, rows + np.shape(value)).copy()


def _fixed(name: str, value: Any) -> Any:
    numbers = np.array(value)
    if numbers.dtype.kind not in "biuf" or np.isnan(numbers).any() or np.ma.is_masked(value):
        raise InputError(f"{name!r} is fixed at {value!r:.80}. Give real numbers, or a distribution.")
    return numbers if numbers.ndim else numbers.item()


def _name_groups(priors: Any) -> list[tuple[str, ...]]:
    if not isinstance(priors, Mapping) or not priors:
        raise InputError(
            "priors must map each parameter's name to its distribution, or a tuple of names to a joint one: "
            '{"rate": stats.gamma(1), ("x", "y"): stats.multivariate_normal([0, 0])}.'
        )
    groups = [key if isinstance(key, tuple) and key else (key,) for key in priors]
    _refuse_repeats([name for group in groups for name in group])
    return groups


def _refuse_repeats(names: list[Any]) -> None:
    for name, uses in Counter(names).items():
        if not isinstance(name, str) or not name.strip():
            raise InputError(f"A parameter's name must be text, not {name!r}.")
        if uses > 1:
            raise InputError(f"The parameter {name!r} has {uses} priors. Name it once.")
