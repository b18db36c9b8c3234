"""The quantities that a posterior holds beside θ, entry by entry. Unlike θ, they need not be finite."""

from collections.abc import Mapping

from omc_mpi.model.derived import entry_names
from omc_mpi.numerics.arrays import Array


def entries(name: str, values: Array) -> dict[str, Array]:
    """One column for each entry of a quantity, by the entry's name."""
    columns = values.reshape(len(values), -1).T
    return dict(zip(entry_names(name, values.shape[1:]), columns, strict=True))


def all_entries(extras: Mapping[str, Array]) -> dict[str, Array]:
    return {label: column for name, values in extras.items() for label, column in entries(name, values).items()}
