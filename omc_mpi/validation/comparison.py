"""Models weighed against each other by their evidence, once it is sure that the evidences compare."""

import math
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from omc_mpi.errors import InputError
from omc_mpi.results import findings
from omc_mpi.results.checks.predictive import statistic_labels
from omc_mpi.results.estimate import Estimate
from omc_mpi.results.findings import Finding
from omc_mpi.results.forecasts import without_gaps
from omc_mpi.results.posterior import load
from omc_mpi.results.tables.table import align, as_html, printable

ROUNDING = 1e-12
"""Relative. Two processors may summarise the same raw data differently in the last bits."""
CLEAR_ERRORS = 2.0
"""A log Bayes factor within so many errors of zero could have either sign."""
CORRECTED_TO_THE_DATA = ("omc",)
"""Methods that have an ε but move each point on to the observation, so that their evidence is the density there."""
NORMAL_LIKELIHOOD = ("synthetic",)


class Contender(NamedTuple):
    file: str
    posterior: Estimate

    @property
    def method(self) -> str:
        return str(self.posterior.settings.get("method"))

    @property
    def radius(self) -> float:
        """Of the ball around the observation over which the evidence averages the density."""
        return 0.0 if self.method in CORRECTED_TO_THE_DATA else self.posterior.epsilon

    @property
    def quantity(self) -> str:
        return f"the mean density within ε = {self.radius!r}" if self.radius else "the density at the observation"


@dataclass(frozen=True, repr=False)
class Comparison:
    """What `compare` returns. `print` gives its table, and `omc-mpi compare --json` uses the same names."""

    models: list[dict[str, Any]]
    """In the order given, each with `file`, `log_evidence` and its Monte Carlo `error`, `log_bayes_factor` against the
    best model, `probability` for equal prior odds, `log_bayes_factor_error` and `probability_error`."""
    warnings: tuple[str, ...]
    """What may make the comparison mislead, with each run's own warnings."""

    def __repr__(self) -> str:
        return align(self._rows())

    def _repr_html_(self) -> str:
        return as_html(self._rows(), [f"Warning: {warning}" for warning in self.warnings])

    def _rows(self) -> list[list[str]]:
        return [["model", "log evidence", "mcse", "Bayes factor", "probability", "mcse"]] + [
            [
                printable(model["file"]),
                f"{model['log_evidence']:.3f}",
                f"{model['error']:.2g}",
                _exponential(model["log_bayes_factor"]),
                f"{model['probability']:.3g}",
                f"{model['probability_error']:.2g}",
            ]
            for model in self.models
        ]


def of_posteriors(given: Sequence[Any]) -> Comparison:
    if len(given) == 1 and isinstance(given[0], list | tuple):
        given = given[0]
    return compare([_candidate(entry, number) for number, entry in enumerate(given, start=1)])


def compare(candidates: Sequence[Contender]) -> Comparison:
    if len(candidates) < 2:
        raise InputError("A comparison needs two posteriors or more: one for each model.")
    candidates = [Contender(each.file, without_gaps(each.posterior)) for each in candidates]
    for objection in _objections(candidates):
        raise InputError(objection)
    evidences = np.array([candidate.posterior.log_evidence for candidate in candidates])
    errors = np.array([candidate.posterior.log_evidence_error for candidate in candidates])
    best, second = np.argsort(-evidences, kind="stable")[:2]
    probabilities = special.softmax(evidences)
    slopes = np.diag(probabilities) - np.outer(probabilities, probabilities)
    factors = evidences - evidences[best]
    factor_errors = np.where(np.arange(len(errors)) == best, 0.0, np.hypot(errors, errors[best]))
    columns = {
        "log_evidence": evidences,
        "error": errors,
        "log_bayes_factor": factors,
        "log_bayes_factor_error": factor_errors,
        "probability": probabilities,
        "probability_error": np.linalg.norm(slopes * errors, axis=1),
    }
    models = [
        {"file": candidate.file} | {name: float(column[number]) for name, column in columns.items()}
        for number, candidate in enumerate(candidates)
    ]
    warnings = list(_caveats(candidates))
    if not -factors[second] > CLEAR_ERRORS * factor_errors[second]:
        warnings.append(findings.TOO_CLOSE(first=candidates[best].file, second=candidates[second].file))
    return Comparison(models, tuple(map(str, warnings)))


def _candidate(given: Any, number: int) -> Contender:
    if isinstance(given, Estimate):
        return Contender(f"{given.settings.get('model', 'model')} ({number})", given)
    if isinstance(given, str | os.PathLike):
        return Contender(os.fspath(given), load(given))
    raise InputError(f"compare takes posteriors or their files, not {given!r}.")


def _objections(candidates: Sequence[Contender]) -> Iterator[Finding]:
    for other in candidates[1:]:
        if difference := _difference(candidates[0].posterior, other.posterior):
            yield findings.OTHER_DATA(first=candidates[0].file, second=other.file, difference=difference)
    for candidate in candidates:
        if candidate.posterior.log_evidence is None:
            kind = findings.FIT_HAS_NO_EVIDENCE if candidate.method == "synthetic" else findings.NO_EVIDENCE
            yield kind(file=candidate.file, method=candidate.method)
    for first, second in combinations(candidates, 2):
        files = {"first": first.file, "second": second.file}
        if first.radius != second.radius:
            yield findings.OTHER_QUANTITY(**files, first_is=first.quantity, second_is=second.quantity)
        ours, theirs = first.posterior.scale, second.posterior.scale
        if first.radius and ours is not None and theirs is not None:
            order = _order(first.posterior, second.posterior)
            if not np.allclose(ours, theirs[order], rtol=ROUNDING, atol=0):
                yield findings.OTHER_SCALE(**files)


def _difference(first: Estimate, second: Estimate) -> str | None:
    """In words, the first way in which two observations differ."""
    if len(first.observed) != len(second.observed):
        return f"they have {len(first.observed)} and {len(second.observed)} statistics"
    ours, theirs = first.observed, second.observed[_order(first, second)]
    for at in np.flatnonzero(~np.isclose(ours, theirs, rtol=ROUNDING, atol=0, equal_nan=True)):
        return f"{statistic_labels(first)[at]} is {ours[at]} in one and {theirs[at]} in the other"
    return None


def _order(first: Estimate, second: Estimate) -> list[int]:
    """Where the second keeps each statistic of the first: by name, if they have the same names."""
    ours, theirs = first.statistic_names, second.statistic_names
    if ours and theirs and set(ours) == set(theirs):
        places = {name: place for place, name in enumerate(theirs)}
        return [places[name] for name in ours]
    return list(range(len(second.observed)))


def _caveats(candidates: Sequence[Contender]) -> Iterator[Finding | str]:
    for file, posterior in candidates:
        if not posterior.complete:
            yield findings.PARTIAL_RUN(file=file)
        yield from (f"{file}: {warning}" for warning in posterior.warnings)
    if files := [each.file for each in candidates if each.radius and each.posterior.scale is None]:
        yield findings.UNKNOWN_SCALE(files=files)
    if files := [each.file for each in candidates if each.method in NORMAL_LIKELIHOOD]:
        yield findings.NORMAL_EVIDENCE(files=files)
    yield findings.SUMMARIES_MAY_MISLEAD()


def _exponential(logarithm: float) -> str:
    """Three digits of a number that may be too small for a float."""
    if (number := math.exp(logarithm)) >= np.finfo(float).tiny:
        return f"{number:.3g}"
    power, rest = divmod(logarithm / math.log(10), 1)
    return f"{10**rest:.3g}e{power:.0f}"
