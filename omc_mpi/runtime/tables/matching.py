"""From a table as it was given to the rows that a fit learns from."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from omc_mpi.errors import InputError
from omc_mpi.inference.table import Table, digest_of
from omc_mpi.methods.synthetic.coordinates import Stretched, Transported
from omc_mpi.methods.synthetic.schedule import least_fit_rows
from omc_mpi.model.data.names import listing
from omc_mpi.model.model import Model
from omc_mpi.model.priors.prior import Prior
from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.streams import Stream
from omc_mpi.results import findings
from omc_mpi.results.checks.diagnostics import MANY_FAILURES
from omc_mpi.results.findings import Finding
from omc_mpi.results.simulations import Origin, SimulationTable
from omc_mpi.runtime.tables import columns, vetting
from omc_mpi.simulation.checks.preflight import Preflight


def match(model: Model, given: SimulationTable) -> Table:
    """Raises `InputError` if the table is not one of this model."""
    prior = model.prior
    order = columns.parameter_columns(model, given.names)
    chosen = columns.statistic_columns(model, given.statistic_names)
    _require_same_model(model, given, order)
    _require_enough(prior, given.statistics[:, chosen])
    theta = given.theta[:, order]
    rows = np.flatnonzero(vetting.possible_rows(prior, theta))
    rows = rows[np.argsort(Stream(0, "table's order").uniform(rows, 1)[:, 0])]  # A program may have sorted them.
    theta = prior.rounded(prior.clip(theta[rows]))
    statistics = given.statistics[rows[:, None], chosen]
    statistics[~np.isfinite(statistics).all(axis=1)] = np.nan
    vetting.require_distinct(theta, statistics)
    vetting.require_drawn_from(prior, theta)
    z, stretched = _scores(prior, theta, given.origin.unit[rows[:, None], order] if given.origin else None)
    probes = _probes(given.origin, order, chosen) if given.origin else None
    remarks = tuple(_remarks(model, given, chosen, statistics))
    return Table(theta, z, statistics, stretched, digest_of(theta, statistics), probes, remarks)


def _require_same_model(model: Model, given: SimulationTable, order: list[int]) -> None:
    others = [name for name in given.names if name not in model.prior.names]
    if others:
        raise InputError(
            f"it varies {listing(others)}, which the model does not infer. Give the model the table's priors, or make "
            "a new table."
        )
    if given.origin is None:
        return
    vetting.require_same_origin(model.prior, given.origin, order)
    if given.origin.raw_gaps != columns.raw_gaps(model):
        raise InputError(
            "its statistics summarise raw data with other gaps than these data have. Make a table for these data, by "
            "giving `simulate` the same --observed."
        )


def _require_enough(prior: Prior, statistics: Array) -> None:
    worked = int(np.isfinite(statistics).all(axis=1).sum())
    least = 2 * least_fit_rows(prior.dim)
    if worked < least:
        raise InputError(
            f"only {worked} of its {len(statistics)} simulations have all their statistics, and a fit needs {least}. "
            "Add more; several thousand are usual."
        )


def _scores(prior: Prior, theta: Array, unit: Array | None) -> tuple[Array, bool]:
    """z; and whether it is `Stretched`, as it must be if nothing tells where the prior's own map came from."""
    if unit is not None and prior.transports:
        mapped = prior.rounded(prior.from_unit(unit))
        if np.isclose(mapped, theta, rtol=vetting.QUANTILE_ROUNDING, atol=0).all():
            return special.ndtri(unit), False
    space = Transported(prior) if Transported.inverts(prior) else Stretched(prior)
    return space.scores(_spread_over_cells(prior, theta)), isinstance(space, Stretched)


def _spread_over_cells(prior: Prior, theta: Array) -> Array:
    """To a fit, each value of a discrete parameter is the whole stretch that is nearest to it."""
    theta = theta.copy()
    uniform = Stream(0, "table's cells").uniform(np.arange(len(theta)), prior.dim)
    for column, values in enumerate(prior.parameters.values):
        if values is not None:
            edges = np.concatenate([[prior.lower[column]], (values[:-1] + values[1:]) / 2, [prior.upper[column]]])
            cell = np.searchsorted(values, theta[:, column])
            theta[:, column] = edges[cell] + uniform[:, column] * np.diff(edges)[cell]
    return theta


def _probes(origin: Origin, order: list[int], chosen: list[int]) -> Preflight:
    return Preflight(
        theta=origin.probe_theta[:, order],
        u=origin.probe_u,
        statistics=origin.probe_statistics[:, chosen],
        resolution=np.zeros(len(order)),
        seconds_per_call=0.0,
        simulations=0,
        derivatives=0,
    )


def _remarks(model: Model, given: SimulationTable, chosen: list[int], statistics: Array) -> Iterator[Finding]:
    yield findings.LEARNS_FROM_TABLE(count=len(statistics))
    names = [given.statistic_names[column] for column in chosen]
    if tuple(names) != columns.statistic_labels(model):
        yield findings.COLUMNS_IN_ORDER(names=listing(names))
    failures = int(np.isnan(statistics[:, 0]).sum())
    if failures > MANY_FAILURES * len(statistics):
        yield findings.TABLE_FAILURES(failures=failures, count=len(statistics))
