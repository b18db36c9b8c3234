"""The figures of a posterior with their Monte Carlo errors, as plain values."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from omc_mpi.numerics.arrays import Array
from omc_mpi.results import extras
from omc_mpi.results.checks.predictive import Predictive, misfits, mostly_flat
from omc_mpi.results.estimate import Estimate, are_whole, quantiles, whole_numbers

LEVELS = (0.025, 0.25, 0.5, 0.75, 0.975)
MOST_VALUES_WITH_ERRORS = 8


class Marginal(NamedTuple):
    """One parameter or extra. Errors are those of independent u-vectors; Sobol points usually do better."""

    name: str
    mean: float
    mean_mcse: float
    sd: float
    sd_mcse: float
    quantiles: list[float]
    quantiles_mcse: list[float]
    probabilities: dict[int, float] | None
    """Of each value, if the parameter is discrete."""
    probabilities_mcse: dict[int, float] | None = None
    """If it has only a few, as an index among models does."""


def marginals(posterior: Estimate) -> list[Marginal]:
    kept = posterior.weights > 0
    weights = posterior.weights[kept]
    _, owners = np.unique(posterior.index[kept], return_inverse=True)
    figures = posterior.mean(), posterior.std(), whole_numbers(posterior)
    columns = zip(posterior.names, posterior.theta[kept].T, *figures, strict=True)
    return [_marginal(name, column, mean, sd, whole, weights, owners) for name, column, mean, sd, whole in columns]


def extra_marginals(posterior: Estimate, columns: Mapping[str, Array]) -> list[Marginal]:
    """Each over the points at which it is finite."""
    with np.errstate(all="ignore"):
        return [_extra_marginal(posterior, name, values) for name, values in columns.items()]


def summarise(posterior: Estimate) -> dict[str, Any]:
    """Values for strict JSON: what is not finite is `None`."""
    parameters = {}
    for number, marginal in enumerate(marginals(posterior)):
        truth = None if posterior.truth is None else float(posterior.truth[number])
        parameters[marginal.name] = _figures(marginal) | {"truth": truth}
    others = extra_marginals(posterior, extras.all_entries(posterior.extras))
    totals = ("complete", "epsilon", "ess", "simulations", "derivatives", "failures", "pareto_k", "log_evidence")
    return strict(
        {
            "method": posterior.settings.get("method"),
            **{name: getattr(posterior, name) for name in totals},
            "log_evidence_error": posterior.log_evidence_error,
            "parameters": parameters,
            "extras": {marginal.name: _figures(marginal) for marginal in others},
            "predictive": _predictive_check(posterior),
            "rounds": [row._asdict() for row in posterior.rounds],
            "warnings": list(posterior.warnings),
            "settings": posterior.settings,
        }
    )


def _figures(marginal: Marginal) -> dict[str, Any]:
    figures = marginal._asdict()
    del figures["name"]
    for key in ("quantiles", "quantiles_mcse"):
        figures[key] = dict(zip(map(str, LEVELS), figures[key], strict=True))
    return figures


def _extra_marginal(posterior: Estimate, name: str, column: Array) -> Marginal:
    kept = (posterior.weights > 0) & np.isfinite(column)
    if not kept.any():
        unknown = [math.nan] * len(LEVELS)
        return Marginal(name, math.nan, math.nan, math.nan, math.nan, unknown, unknown, probabilities=None)
    values = column[kept]
    weights = posterior.weights[kept] / posterior.weights[kept].sum()
    _, owners = np.unique(posterior.index[kept], return_inverse=True)
    mean = np.clip(weights @ values, values.min(), values.max())  # So that rounding gives a constant no spread.
    sd = np.sqrt(weights @ (values - mean) ** 2)
    return _marginal(name, values, mean, sd, bool(are_whole(values)), weights, owners)


def _predictive_check(posterior: Estimate) -> dict[str, Any] | None:
    if (predictive := Predictive.kept_by(posterior)) is None:
        return None
    found = misfits(posterior, predictive)
    return {
        "simulations": predictive.simulations,
        "failures": predictive.simulations - len(predictive.statistics),
        "not_reproduced": None if found is None else [misfit._asdict() for misfit in found],
        "mostly_flat": {} if found is None else mostly_flat(posterior, predictive),
    }


def _marginal(name: str, values: Array, mean: float, sd: float, whole: bool, weights: Array, owners: Array) -> Marginal:
    def error(terms: Array) -> float:
        """Of the weighted mean of `terms`. Points that share a u-vector move together, so they are summed first."""
        if not owners.any():
            return math.nan  # One u-vector says nothing of its own error.
        sums = np.bincount(owners, weights * (terms - np.average(terms, weights=weights)))
        return float(np.linalg.norm(sums))

    levels = np.array(LEVELS)
    points = quantiles(values, weights, levels, whole)
    level_errors = np.array([error(values <= point) for point in points])
    shifted = levels + np.array([[-1], [1]]) * level_errors
    below, above = quantiles(values, weights, shifted, whole) if owners.any() else shifted
    probabilities = _probabilities(values, weights) if whole else None
    few = len(probabilities or ()) <= MOST_VALUES_WITH_ERRORS
    standard = (values - mean) / (sd or 1.0)
    return Marginal(
        name,
        float(mean),
        float(sd * error(standard)),
        float(sd),
        float(sd * error(standard**2) / 2),
        points.tolist(),
        ((above - below) / 2).tolist(),
        probabilities,
        {value: error(values == value) for value in probabilities} if few and probabilities else None,
    )


def _probabilities(values: Array, weights: Array) -> dict[int, float]:
    distinct, which = np.unique(values.astype(np.int64), return_inverse=True)
    return dict(zip(distinct.tolist(), np.bincount(which, weights).tolist(), strict=True))


def strict(value: Any) -> Any:
    """For strict JSON: what is not finite becomes `None`."""
    if isinstance(value, dict):
        return {key: strict(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [strict(entry) for entry in value]
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not math.isfinite(value) else value
