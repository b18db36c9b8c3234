"""The keywords of a `Model` that give something for each parameter or statistic, by name or in order."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from omc_mpi.errors import InputError
from omc_mpi.model.data.aligning import Misfit, align, flat
from omc_mpi.model.data.observation import Observation, read_numbers
from omc_mpi.model.data.trees import Grid, Tree, is_text
from omc_mpi.model.priors.parameters import Variable
from omc_mpi.model.priors.prior import Prior
from omc_mpi.numerics.arrays import Array


def per_parameter(keyword: str, given: Any, prior: Prior) -> Array:
    """By name, a vector may be given whole, and fixed parameters are passed over."""
    tree, numbers = read_numbers(keyword, given)
    if isinstance(tree, Grid) and len(tree.shape) == 1 and is_text(tree.labels[0]):
        tree = _entries(tree)
    if isinstance(tree, dict):
        found = _by_entry(tree, prior)
        if set(found) != set(prior.names):
            raise InputError(f"{keyword} names {list(found)}, but the parameters are {list(prior.names)}.")
        numbers = np.array([found[name] for name in prior.names])
    if len(numbers) != prior.dim:
        raise InputError(f"{keyword} has {len(numbers)} values, but the parameters are {list(prior.names)}.")
    for entry in np.flatnonzero(~np.isfinite(numbers)):
        raise InputError(f"{keyword}[{prior.names[entry]!r}] is {numbers[entry]}; every entry must be a finite number.")
    return numbers


def resolution(given: Any, prior: Prior) -> Array:
    numbers = per_parameter("resolution", [given] * prior.dim if np.isscalar(given) else given, prior)
    for name, number, most in zip(prior.names, numbers, prior.scale, strict=True):
        if not 0 <= number <= most:
            raise InputError(
                f"The resolution of {name!r} must be from 0 to its prior's scale, {most:.3g}, not {number}."
            )
    return numbers


def proposal(distributions: Any, prior: Prior) -> Prior:
    """With its parameters in θ's order, in whichever order they were given."""
    if isinstance(distributions, Mapping):
        place = {name: number for number, name in enumerate(prior.parameters.declared)}
        keys = sorted(distributions, key=lambda key: place.get(key[0] if isinstance(key, tuple) and key else key, -1))
        distributions = {key: distributions[key] for key in keys}
    try:
        found = Prior(distributions)
    except InputError as error:
        raise InputError(f"proposal is given like priors. {error}") from None
    if found.names != prior.names:
        raise InputError(f"proposal names {list(found.names)}, but the parameters are {list(prior.names)}.")
    return found


def scale(given: Any, observation: Observation) -> Array:
    """In the form of the statistics or flat, with one number for all, for a whole series, or for each."""
    tree, numbers = read_numbers("scale", given)
    rule = f"scale must be one positive number, or one for each of the {observation.size} statistics."
    is_line = isinstance(tree, Grid) and len(tree.squeezed().shape) <= 1
    is_plain = isinstance(tree, Grid) and not any(tree.labels)
    if len(numbers) == 1 or (is_line and is_plain and len(numbers) == observation.size):
        numbers = np.broadcast_to(numbers, observation.size)
    else:
        try:
            numbers = flat(align(_spread(tree, observation.tree), observation.tree))
        except ValueError as error:
            raise InputError(rule + f" It has {error}" * isinstance(error, Misfit)) from None
    numbers = numbers[observation.kept]
    if not ((numbers > 0) & (numbers < np.inf)).all():
        raise InputError(rule)
    return numbers


def _by_entry(tree: dict[str, Tree], prior: Prior) -> dict[str, float]:
    found: dict[str, float] = {}
    for name, part in tree.items():
        numbers, variable = flat(part), prior.parameters.declared.get(name)
        if name in prior.parameters.fixed:
            continue
        names = prior.names[variable.columns] if isinstance(variable, Variable) else (name,)
        if len(numbers) not in (1, len(names) + bool(variable and variable.shares), len(names)):
            raise InputError(f"{name!r} is given {len(numbers)} values, but it has {len(names)}.")
        found.update(zip(names, np.resize(numbers, len(names)), strict=True))
    return found


def _entries(grid: Grid) -> dict[str, Tree]:
    return {str(label): grid.pick(0, at) for at, label in enumerate(grid.labels[0] or ())}


def _spread(tree: Tree, like: Tree) -> Tree:
    """A single number for a series, or for a table's column, stands for all its entries."""
    is_line = isinstance(like, Grid) and len(like.shape) <= 1
    if isinstance(tree, Grid) and len(tree.shape) == 1 and is_text(tree.labels[0]) and not is_line:
        tree = _entries(tree)
    if isinstance(tree, Grid):
        if isinstance(like, Grid) and not any(tree.labels):
            return Grid(np.broadcast_to(tree.values, like.shape), (None,) * len(like.shape))
        return tree
    if isinstance(like, Grid):
        return {name: _spread(part, like.pick(len(like.shape) - 1, 0)) for name, part in tree.items()}
    return {name: _spread(part, like[name]) for name, part in tree.items() if name in like}
