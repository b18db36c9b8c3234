"""The predictive of a series with gaps. It gains a column for each, with the reading there given all the data."""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from omc_mpi.model.model import Model
from omc_mpi.numerics.arrays import Array
from omc_mpi.results.checks.predictive import worked
from omc_mpi.results.estimate import Estimate

E = TypeVar("E", bound=Estimate)


def with_gaps_filled(posterior: E, model: Model, unobserved: Array) -> E:
    """From a predictive of the model's fitted statistics. `observed` gains the same columns, as NaN."""
    assert posterior.predictive is not None
    observation = model._observation

    def widened(fitted: Array, gaps: Array | float) -> Array:
        values = np.empty((*fitted.shape[:-1], observation.size))
        values[..., observation.kept] = fitted
        values[..., observation.gaps] = gaps
        return values

    return replace(
        posterior,
        predictive=widened(posterior.predictive, np.where(worked(posterior.predictive)[:, None], unobserved, np.nan)),
        observed=widened(model.observed, np.nan),
        scale=widened(model.scale, 1.0),
        statistic_names=observation.all_names,
        _data_form=posterior._data_form and replace(posterior._data_form, gaps=[]),
    )


def without_gaps(posterior: E) -> E:
    """With only the statistics that were fitted, for comparing its data with another's."""
    seen = ~np.isnan(posterior.observed)
    if seen.all():
        return posterior
    names = posterior.statistic_names
    return replace(
        posterior,
        observed=posterior.observed[seen],
        statistic_names=names and tuple(np.array(names, object)[seen]),
        scale=None if posterior.scale is None else posterior.scale[seen],
        predictive=None,
    )
