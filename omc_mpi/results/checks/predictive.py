"""The posterior predictive, and whether the observation could be one of its draws."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from omc_mpi.errors import InputError, RunError
from omc_mpi.model.model import Model
from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.streams import Stream
from omc_mpi.results.data_form import Series, series_by_name
from omc_mpi.results.estimate import Estimate

FALSE_ALARMS = 0.05
"""The chance that any statistic of a model that fits is named, however many statistics there are."""
LEAST_SIMULATIONS = round(1 / FALSE_ALARMS) - 1
"""With fewer, not even the most extreme observation is that rare."""
LEAST_SERIES = 4
FLAT = 0.2
"""A simulated series is all but flat if its sd is less than this share of the data's."""
ROUNDING = 1e-9
"""Relative. A constant statistic must not be faulted for its last bits."""


class Predictive(NamedTuple):
    statistics: Array
    """One row for each simulation that worked."""
    simulations: int

    @staticmethod
    def kept_by(posterior: Estimate) -> "Predictive | None":
        if posterior.predictive is None:
            return None
        return Predictive(posterior.predictive[worked(posterior.predictive)], len(posterior.predictive))

    def account(self) -> str:
        failed = self.simulations - len(self.statistics)
        return f"{self.simulations} new simulations" + f", {failed} of them failed or repeated" * bool(failed)


class Misfit(NamedTuple):
    """A statistic or a series' figure that the model fails to reproduce, with the central 95% of its simulations."""

    statistic: str
    observed: float
    low: float
    high: float
    p_value: float
    """Adjusted for the number of statistics."""


def simulate_predictive(posterior: Estimate, model: Model, draws: int) -> Predictive:
    """For a run that kept none: new simulations, with new noise, in one process."""
    from omc_mpi.simulation.checks.preflight import open_evaluator  # Late, since reading a file needs no simulator.

    fitted = np.count_nonzero(~np.isnan(posterior.observed))
    if model.prior.names != posterior.names or len(model.observed) != fitted:
        raise InputError(
            f"This is not the posterior's model: it has the parameters {list(model.prior.names)} and "
            f"{len(model.observed)} statistics, not {list(posterior.names)} and {fitted}."
        )
    evaluator = open_evaluator(model)
    u = Stream(0, "predictive").uniform(np.arange(draws), model.u_dim or 1)
    statistics = evaluator.statistics(np.zeros(draws, int), posterior.resample(draws), u)
    if not (kept := worked(statistics)).any():
        cause = evaluator.failure.error if evaluator.failure else "the draws lie outside this model's prior"
        raise RunError(f"No simulation of the posterior predictive worked: {cause}.")
    every = np.full((kept.sum(), len(posterior.observed)), np.nan)  # New simulations forecast nothing.
    every[:, ~np.isnan(posterior.observed)] = statistics[kept]
    return Predictive(every, int(evaluator.spent[0] + evaluator.repeats[0]))


def worked(simulations: Array) -> Array:
    return np.asarray(~np.isnan(simulations).all(axis=1))


def statistic_labels(posterior: Estimate) -> tuple[str, ...]:
    return posterior.statistic_names or tuple(f"statistic {position}" for position in range(len(posterior.observed)))


def series_of(posterior: Estimate) -> list[Series]:
    """Each statistic is in one."""
    if posterior._data_form:
        return list(posterior._data_form.series())
    return series_by_name(statistic_labels(posterior), named=bool(posterior.statistic_names))


def misfits(posterior: Estimate, predictive: Predictive) -> list[Misfit] | None:
    """The worst first. `None` if there are too few simulations to tell.

    A statistic is named if it is more extreme than the most extreme statistic of nearly every simulation (Westfall
    and Young's maximum test). Unlike Bonferroni's rule, that needs no more simulations for more statistics. The
    figures of whole series are a family of their own, so that they are not lost among the many single values.
    """
    if len(predictive.statistics) < LEAST_SIMULATIONS:
        return None
    observed = posterior.observed
    alike = np.isclose(predictive.statistics, observed, rtol=ROUNDING, atol=0)
    rows = np.vstack([observed, np.where(alike, observed, predictive.statistics)])
    labels = statistic_labels(posterior)
    singles = {at: rows[:, at] for at in np.flatnonzero(np.isfinite(observed))}
    wholes = dict(_figures_of_series(posterior, rows))
    families = [np.column_stack(list(family.values())) for family in (singles, wholes) if family]

    scores = [_extremeness(table) for table in families]
    p_values = _adjusted(scores)
    names = [*(labels[at] for at in singles), *wholes]
    table = np.hstack(families)
    low, high = np.quantile(table[1:], [0.025, 0.975], axis=0)
    return [
        Misfit(names[at], *(float(figure[at]) for figure in (table[0], low, high, p_values)))
        for at in np.lexsort((-np.hstack(scores)[0], p_values))
        if p_values[at] <= FALSE_ALARMS
    ]


def mostly_flat(posterior: Estimate, predictive: Predictive) -> dict[str, float]:
    """The series that most simulations leave flat, as when an epidemic dies out, each with the share that do.

    No test faults the data while a few simulations are like them. Still, the model seldom tells their story.
    """
    shares = {}
    for series in series_of(posterior):
        seen = series.statistics[np.isfinite(posterior.observed[series.statistics])]
        shares[series.name] = flat_share(predictive.statistics[:, seen], posterior.observed[seen])
    return {name: share for name, share in shares.items() if share}


def flat_share(simulated: Array, observed: Array) -> float:
    """Of the simulations of one series, if that is most of them. Otherwise 0."""
    if len(observed) < LEAST_SERIES or np.ptp(observed) <= ROUNDING * np.abs(observed).max():
        return 0.0
    share = float(np.mean(simulated.std(axis=1) < FLAT * observed.std()))
    return share if share > 1 / 2 else 0.0


def distances_from_typical(rows: Array) -> Array:
    """Of each row: how far its values lie from their columns' medians, as a mean share of the rows between."""
    from scipy.stats import rankdata

    ranks = rankdata(rows, axis=0) / len(rows)
    return np.asarray(np.abs(ranks - np.median(ranks, axis=0)).mean(axis=1))


def _figures_of_series(posterior: Estimate, rows: Array) -> Iterator[tuple[str, Array]]:
    """A series can be unlike every simulation although each of its values is like some."""
    for series in series_of(posterior):
        values = rows[:, series.statistics[np.isfinite(rows[0, series.statistics])]]
        if values.shape[1] < LEAST_SERIES:
            continue
        yield f"the total of {series.name}", values.sum(axis=1)
        distances = distances_from_typical(values)
        # To be more typical than most simulations is no fault.
        yield f"the distance of {series.name} from a typical simulation", distances.clip(np.median(distances))
        if series.at.dtype.kind != "U":
            centred = values - values.mean(axis=1, keepdims=True)
            squares = np.square(centred).sum(axis=1)
            products = (centred[:, 1:] * centred[:, :-1]).sum(axis=1)
            yield f"the autocorrelation of {series.name}", products / np.where(squares > 0, squares, 1.0)


def _adjusted(families: list[Array]) -> Array:
    """For each column of each family's scores: the share of rows that are as extreme as the first, in any column."""

    def places(scores: Array, number: int) -> Array:
        """Among the rows' most extreme scores in this family. Earlier families win ties."""
        extremes = np.sort(families[number].max(axis=1))
        return len(families) * (len(extremes) - np.searchsorted(extremes, scores)) + number

    best = np.sort(np.min([places(family.max(axis=1), number) for number, family in enumerate(families)], axis=0))
    observed = np.concatenate([places(family[0], number) for number, family in enumerate(families)])
    return np.searchsorted(best, observed, "right") / len(best)


def _extremeness(rows: Array) -> Array:
    """Of each value in its column: by its rank from the nearer end, and among equal ranks by its distance in sds."""
    from scipy.stats import rankdata  # Late, since every rank of a run imports this module.

    depth = np.minimum(rankdata(rows, "max", axis=0), rankdata(-rows, "max", axis=0))
    spread = rows.std(axis=0)
    distance = np.abs(rows - rows.mean(axis=0)) / np.where(spread > 0, spread, 1.0)
    return np.asarray(distance / (1 + distance) - depth)
