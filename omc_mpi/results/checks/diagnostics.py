"""The checks that every posterior passes through, whichever method made it."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import special

from omc_mpi.results import findings
from omc_mpi.results.checks import bias
from omc_mpi.results.checks.steps import RunFigures
from omc_mpi.results.ensemble import Ensemble
from omc_mpi.results.findings import Finding
from omc_mpi.results.status import Status

PARETO_LIMIT = 0.7  # Beyond it no practical sample is large enough, smoothed or not (Vehtari et al. 2024).
HEAVY = 10  # A fitted tail means nothing while the largest weight is less than this many times the mean.
LEAST_ESS, LEAST_ESS_SHARE = 100, 0.02
ADAPTED = 100_000  # Simulations, within which `exact` adapts to the hardest posteriors of the benchmarks.
MATERIAL = 0.02  # Lost u-vectors, as a share of the accepted ones, that could move the posterior visibly.
STALLED_SHARE = 0.25  # Most stalled searches have no root to find.
MANY_FAILURES = 0.05
BLUR_LIMIT = 0.05
MATCHED = 1e-4  # In ε: a distance left at the best θ that is mere rounding.
BEND_LIMIT, BENT_SHARE = 0.5, 0.2
OPTIMISING = ("omc", "robust")  # Their distances are the least that each u-vector can reach.


def diagnose(
    ensemble: Ensemble, method: str, pareto_k: float, surplus: int, run: RunFigures | None = None
) -> Iterator[Finding]:
    """`surplus` is the number of statistics less the number of parameters."""
    run = run or RunFigures(method=method, chosen_by_auto=False, budget=None, particles=ensemble.size, simulations=0)
    yield from _judge_weights(ensemble, pareto_k, surplus, run)
    yield from _judge_epsilon(ensemble, method, surplus)
    if (singular := ensemble.count(Status.SINGULAR)) > MATERIAL * ensemble.accepted:
        yield findings.SINGULAR(count=singular)
    if (exhausted := ensemble.count(Status.EXHAUSTED)) > MATERIAL * ensemble.accepted:
        yield findings.EXHAUSTED(count=exhausted)
    if (stalled := ensemble.count(Status.STALLED, alone=True)) > STALLED_SHARE * ensemble.accepted:
        yield findings.STALLED(count=stalled)
    if (bend := ensemble.rows.bend) is not None:
        tested, bent = np.count_nonzero(~np.isnan(bend)), np.count_nonzero(bend > BEND_LIMIT)
        if bent > max(1, BENT_SHARE * tested):
            yield findings.BENT(bent=bent, tested=tested)


def _judge_weights(ensemble: Ensemble, pareto_k: float, surplus: int, run: RunFigures) -> Iterator[Finding]:
    method = run.method
    instead = "synthetic" if method == "exact" or (method == "omc" and not surplus) else "auto"
    # Uneven weights are the method's fault only once its proposal has had a fair chance to adapt.
    adapting = method == "exact" and (run.simulations < ADAPTED or run.fit_room == 0 or run.is_a_series)
    if ensemble.shares().max() * ensemble.accepted > HEAVY and pareto_k > pareto_limit(ensemble.accepted):
        kind = findings.HEAVY_TAILS if pareto_k > PARETO_LIMIT or run.unpaid else findings.HEAVY_FOR_SO_FEW
        if adapting:
            kind = findings.HEAVY_WHILE_ADAPTING if run.unpaid else findings.HEAVY_BUT_EXACT
        yield kind(k=pareto_k, limit=pareto_limit(ensemble.accepted), instead=instead)
    if ensemble.ess < LEAST_ESS_SHARE * ensemble.size and not adapting:
        yield findings.LOW_EFFICIENCY(ess=ensemble.ess, size=ensemble.size, instead=instead)
    elif ensemble.ess < LEAST_ESS:
        kind = findings.LOW_ESS_UNPAID if run.unpaid else findings.LOW_ESS
        if method == "synthetic":
            kind = findings.ROUGH_FIT if ensemble.size < run.particles else findings.LOW_ESS
        yield kind(ess=ensemble.ess, size=ensemble.size, simulations=run.simulations)


def _judge_epsilon(ensemble: Ensemble, method: str, surplus: int) -> Iterator[Finding]:
    rows, epsilon = ensemble.rows, ensemble.epsilon
    statistics = rows.theta.shape[2] + surplus
    if epsilon and method != "omc" and statistics > bias.MOST_STATISTICS:
        if rows.distance[rows.log_weight > -np.inf].any():
            yield findings.UNTESTED_EPSILON(statistics=statistics, epsilon=epsilon)
    elif rows.residual is not None:
        if bias.biased_parameters(rows).any():
            yield findings.EPSILON_MATTERS(epsilon=epsilon)
    elif method in OPTIMISING and surplus > 0 and _blur(ensemble, surplus) > BLUR_LIMIT:
        yield findings.WIDE_EPSILON(surplus=surplus, epsilon=epsilon)


def pareto_limit(accepted: int) -> float:
    """The largest k at which so many weights give a reliable estimate."""
    return min(1 - 1 / math.log10(accepted), PARETO_LIMIT)


def _blur(ensemble: Ensemble, surplus: int) -> float:
    """The variance that the ε ball adds to each statistic that θ cannot fit, as a share of its noise.

    If that noise is Gaussian, the share of u-vectors within ε is a chi-squared probability, which gives ε in sds.
    """
    rows, accepted = ensemble.rows, ensemble.rows.status == int(Status.ACCEPTED)
    left = rows.distance[accepted] * (1 if rows.floor is None else rows.floor[accepted])
    if left.max(initial=0.0) < MATCHED * ensemble.epsilon:
        return 0.0  # The surplus statistics are constant, or repeat the others.
    within = np.mean(rows.distance.min(axis=1) <= ensemble.epsilon)
    return 2 * special.gammaincinv(surplus / 2, within) / (surplus + 2)


def failure_report(failures: int, simulations: int, first: dict[str, Any] | None) -> Finding:
    kind = findings.MANY_FAILURES if failures > MANY_FAILURES * simulations else findings.FAILURES
    return kind(failures=failures, simulations=simulations, first=findings.FIRST_FAILURE(**first) if first else "")


def explain_no_weight(ensemble: Ensemble) -> Finding:
    """Why no particle of a round has weight."""
    epsilon, distances = ensemble.epsilon, ensemble.rows.distance.min(axis=1)
    distances = distances[np.isfinite(distances)]
    counts = {status.name.lower(): ensemble.count(status) for status in Status if status != Status.DUPLICATE}
    endings = {name: count for name, count in counts.items() if count}
    if ensemble.count(Status.SINGULAR):
        return findings.ALL_SINGULAR(epsilon=epsilon, endings=endings)
    if not len(distances) or epsilon == 0:
        return (findings.NO_MATCH if len(distances) else findings.NO_DISTANCE)(epsilon=epsilon, endings=endings)
    least, tenth, median = np.quantile(distances, [0, 0.1, 0.5])
    kind = findings.NOT_REACHED if least > epsilon else findings.NO_WEIGHT_KEPT
    return kind(epsilon=epsilon, endings=endings, least=least, tenth=tenth, median=median)
