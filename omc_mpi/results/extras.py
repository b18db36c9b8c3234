"""The quantities that a posterior holds beside θ, entry by entry. Unlike θ, they need not be finite."""

from collections.abc import Mapping

import numpy as np

from omc_mpi.model.derived import entry_names
from omc_mpi.numerics.arrays import Array


def entries(name: str, values: Array) -> dict[str, Array]:
    """One column for each entry of a quantity, by the entry's name."""
    columns = values.reshape(len(values), -1).T
    return dict(zip(entry_names(name, values.shape[1:]), columns, strict=True))


def fill_or_find_gaps(extras: Mapping[str, Array], weights: Array) -> dict[str, Array]:
    """By name, the points with weight at which a quantity is not finite. If there are none, its gaps become 0."""
    undefined = {}
    for name, values in extras.items():
        gaps = ~np.isfinite(values)
        rows = gaps.reshape(len(values), -1).any(axis=1) & (weights > 0)
        if rows.any():
            undefined[name] = rows
        else:
            values[gaps] = 0  # At a rejected point, perhaps outside the prior. NaN would spoil every weighted sum.
    return undefined


def all_entries(extras: Mapping[str, Array]) -> dict[str, Array]:
    return {label: column for name, values in extras.items() for label, column in entries(name, values).items()}
