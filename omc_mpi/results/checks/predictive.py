"""The posterior predictive, and whether the observation could be one of its draws."""

from typing import NamedTuple

import numpy as np

from omc_mpi.errors import InputError, RunError
from omc_mpi.model.model import Model
from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.streams import Stream
from omc_mpi.results.estimate import Estimate

FALSE_ALARMS = 0.05
"""The chance that any statistic of a model that fits is named, however many statistics there are."""
LEAST_SIMULATIONS = round(1 / FALSE_ALARMS) - 1
"""With fewer, not even the most extreme observation is that rare."""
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
    """A statistic that the model fails to reproduce, with the central 95% of its simulations."""

    statistic: str
    observed: float
    low: float
    high: float
    p_value: float
    """Adjusted for the number of statistics."""


def simulate_predictive(posterior: Estimate, model: Model, draws: int) -> Predictive:
    """For a run that kept none: new simulations, with new noise, in one process."""
    from omc_mpi.simulation.checks.preflight import open_evaluator  # Late, since reading a file needs no simulator.

    if model.prior.names != posterior.names or len(model.observed) != len(posterior.observed):
        raise InputError(
            f"This is not the posterior's model: it has the parameters {list(model.prior.names)} and "
            f"{len(model.observed)} statistics, not {list(posterior.names)} and {len(posterior.observed)}."
        )
    evaluator = open_evaluator(model)
    u = Stream(0, "predictive").uniform(np.arange(draws), model.u_dim or 1)
    statistics = evaluator.statistics(np.zeros(draws, int), posterior.resample(draws), u)
    if not (kept := worked(statistics)).any():
        cause = evaluator.failure.error if evaluator.failure else "the draws lie outside this model's prior"
        raise RunError(f"No simulation of the posterior predictive worked: {cause}.")
    return Predictive(statistics[kept], int(evaluator.spent[0] + evaluator.repeats[0]))


def worked(simulations: Array) -> Array:
    return np.asarray(~np.isnan(simulations).all(axis=1))


def statistic_labels(posterior: Estimate) -> tuple[str, ...]:
    return posterior.statistic_names or tuple(f"statistic {position}" for position in range(len(posterior.observed)))


def misfits(posterior: Estimate, predictive: Predictive) -> list[Misfit] | None:
    """The worst first. `None` if there are too few simulations to tell.

    A statistic is named if it is more extreme than the most extreme statistic of nearly every simulation (Westfall
    and Young's maximum test). Unlike Bonferroni's rule, that needs no more simulations for more statistics.
    """
    if len(predictive.statistics) < LEAST_SIMULATIONS:
        return None
    seen = np.flatnonzero(np.isfinite(posterior.observed))
    observed, simulated = posterior.observed[seen], predictive.statistics[:, seen]
    simulated = np.where(np.isclose(simulated, observed, rtol=ROUNDING, atol=0), observed, simulated)
    scores = _extremeness(np.vstack([observed, simulated]))
    p_values = np.mean(scores.max(axis=1, keepdims=True) >= scores[0], axis=0)
    labels, (low, high) = statistic_labels(posterior), np.quantile(simulated, [0.025, 0.975], axis=0)
    return [
        Misfit(labels[seen[at]], *(float(figure[at]) for figure in (observed, low, high, p_values)))
        for at in np.argsort(-scores[0], kind="stable")
        if p_values[at] <= FALSE_ALARMS
    ]


def _extremeness(rows: Array) -> Array:
    """Of each value in its column: by its rank from the nearer end, and among equal ranks by its distance in sds."""
    from scipy.stats import rankdata  # Late, since every rank of a run imports this module.

    depth = np.minimum(rankdata(rows, "max", axis=0), rankdata(-rows, "max", axis=0))
    spread = rows.std(axis=0)
    distance = np.abs(rows - rows.mean(axis=0)) / np.where(spread > 0, spread, 1.0)
    return np.asarray(distance / (1 + distance) - depth)
