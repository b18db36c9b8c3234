"""Which of a table's columns are the model's parameters and statistics."""

from collections.abc import Sequence

import numpy as np

from omc_mpi.errors import InputError
from omc_mpi.model.data.names import listing
from omc_mpi.model.model import Model
from omc_mpi.numerics.arrays import Array
from omc_mpi.results.simulations import SimulationTable

FIXED_ROUNDING = 1e-5  # Programs often print six digits.


def statistic_labels(model: Model) -> tuple[str, ...]:
    """Those without a name go by their place among the data, gaps included."""
    return model.statistic_names or tuple(f"observed[{entry}]" for entry in model._observation.kept)


def raw_gaps(model: Model) -> list[int]:
    summaries = model._observation.summaries
    return [] if summaries is None else summaries.gaps.tolist()


def parameter_columns(model: Model, names: Sequence[str]) -> list[int]:
    missing = [name for name in model.prior.names if name not in names]
    if missing:
        raise InputError(
            f"it has no column for the parameter {listing(missing)}. Its names are {listing(names)}. Name a column "
            "after each parameter, in the first line of a CSV; or give a table of this model."
        )
    return [names.index(name) for name in model.prior.names]


def statistic_columns(model: Model, names: Sequence[str]) -> list[int]:
    """By name; but in order if the model's statistics have no names."""
    places = {name: place for place, name in enumerate(names)}
    wanted = statistic_labels(model)
    missing = [name for name in wanted if name not in places]
    observation = model._observation
    by_place = [place for place, name in enumerate(names) if name.startswith("observed[")]
    if not missing and (model.statistic_names or len(by_place) <= observation.size):
        return [places[name] for name in wanted]
    if model.statistic_names or 0 < len(by_place) < observation.size:
        raise InputError(
            f"it lacks the statistic {listing(missing)}. Its statistics are {listing(names)}. Name them as the "
            "model's observed does; or make the table again, from data that have no gaps."
        )
    if len(names) not in (observation.size, len(wanted)):
        raise InputError(
            f"it has {len(names)} columns of statistics ({listing(names)}), but the model has {observation.size}. "
            "Give one column for each, in order; or give observed as a dict, whose names then pick the columns."
        )
    return observation.kept.tolist() if len(names) == observation.size else list(range(len(names)))


def choose(model: Model, header: list[str]) -> list[int]:
    """Of a text's columns: the parameters, the statistics, and then any fixed parameters."""
    parameters = parameter_columns(model, header)
    fixed = [place for place, name in enumerate(header) if name in _fixed_entries(model)]
    # pandas and R write the row numbers under no name.
    others = [place for place, name in enumerate(header) if name and place not in parameters and place not in fixed]
    if not model.statistic_names:  # Nor is the last share of a Dirichlet vector one, which θ leaves out.
        others = [place for place in others if header[place].rpartition("[")[0] not in model.prior.labels]
    statistics = statistic_columns(model, [header[place] for place in others])
    return [*parameters, *(others[place] for place in statistics), *fixed]


def table_of(model: Model, names: list[str], values: Array) -> SimulationTable:
    """From the columns that `choose` gave."""
    first = model.prior.dim
    last = first + len(model.observed)
    for name, column in zip(names[last:], values[:, last:].T, strict=True):
        wanted = _fixed_entries(model)[name]
        other = column[~np.isclose(column, wanted, rtol=FIXED_ROUNDING, atol=0)]
        if len(other):
            raise InputError(
                f"the model fixes {name!r} at {wanted:g}, but the table has {other[0]:g}. Give it the prior or the "
                "value that the table was made with."
            )
    return SimulationTable(tuple(names[:first]), values[:, :first], tuple(names[first:last]), values[:, first:last])


def _fixed_entries(model: Model) -> dict[str, float]:
    entries: dict[str, float] = {}
    for name, value in model.prior.parameters.fixed.items():
        labels = [f"{name}[{entry}]" for entry in range(np.size(value))] if np.ndim(value) else [name]
        entries |= dict(zip(labels, np.ravel(value).astype(float).tolist(), strict=True))
    return entries
