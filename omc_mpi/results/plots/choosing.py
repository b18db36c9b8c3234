"""Which parameters and extras a picture shows: a few in the corner plot, and the many in the forest plot."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from omc_mpi.errors import InputError
from omc_mpi.numerics.arrays import Array
from omc_mpi.results import extras
from omc_mpi.results.estimate import Estimate
from omc_mpi.results.formats import naming

MOST_IN_CORNER = 12
LONGEST_EXTRA_IN_CORNER = 3
MOST_LISTED = 40


class Column(NamedTuple):
    """One entry of a parameter or an extra, at the points that have weight."""

    name: str
    values: Array
    prior_quantiles: Array | None = None
    truth: float | None = None


Variables = dict[str, list[Column]]
"""The entries of each number or array."""


def chosen(posterior: Estimate, parameters: Sequence[str]) -> Variables:
    """A vector's name stands for all its entries."""
    names = [parameters] if isinstance(parameters, str) else list(parameters)
    whole = everything(posterior)
    known = {column.name: [column] for column in flat(whole)} | whole
    if not names or not set(names) <= set(known):
        listed = f"{list(whole)[:MOST_LISTED]}" + " and more" * (len(whole) > MOST_LISTED)
        raise InputError(f"Choose among the parameters {listed}, or their entries, not {names}.")
    return {name: known[name] for name in names}


def everything(posterior: Estimate) -> Variables:
    columns = _parameters(posterior)
    variables = naming.variables(posterior.names)
    return {name: [columns[number] for number in places.flat] for name, places in variables.items()} | _extras(
        posterior
    )


def for_corner(posterior: Estimate) -> list[Column]:
    """The first parameters, and the small extras for which there is room."""
    shown = _parameters(posterior)[:MOST_IN_CORNER]
    for columns in _extras(posterior).values():
        fits = len(columns) <= min(LONGEST_EXTRA_IN_CORNER, MOST_IN_CORNER - len(shown))
        if fits and all(map(has_values, columns)):
            shown += columns
    return shown


def beyond_corner(posterior: Estimate) -> Variables:
    """Those of which the corner plot leaves something out, but for paths, which have a plot of their own."""
    paths = path_names(posterior)
    shown = {column.name for column in for_corner(posterior)}
    return {
        name: columns
        for name, columns in everything(posterior).items()
        if name not in paths and any(column.name not in shown and has_values(column) for column in columns)
    }


def path_names(posterior: Estimate) -> list[str]:
    """The extras that have a value for each time of a series."""
    times = posterior._data_form and posterior._data_form.times
    return [name for name, values in posterior.extras.items() if times and values.shape[1:2] == (times.size,)]


def flat(variables: Variables) -> list[Column]:
    return [column for columns in variables.values() for column in columns]


def has_values(column: Column) -> bool:
    return bool(np.isfinite(column.values).any())


def _parameters(posterior: Estimate) -> list[Column]:
    theta = posterior.theta[posterior.weights > 0]
    truths = [None] * len(posterior.names) if posterior.truth is None else posterior.truth.tolist()
    return list(map(Column, posterior.names, theta.T, posterior.prior_quantiles.T, truths))


def _extras(posterior: Estimate) -> Variables:
    kept = posterior.weights > 0
    return {
        name: [Column(label, column) for label, column in extras.entries(name, values[kept]).items()]
        for name, values in posterior.extras.items()
    }
