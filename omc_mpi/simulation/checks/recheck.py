"""Simulating a saved run's stored points again, to see whether the model is still the same."""

import dataclasses
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from omc_mpi.model.model import Model
from omc_mpi.numerics.arrays import Array
from omc_mpi.simulation.calling.function import JACOBIAN
from omc_mpi.simulation.checks.keeping import KeptWatch
from omc_mpi.simulation.checks.preflight import Preflight, open_evaluator
from omc_mpi.simulation.checks.repeatability import same_statistics
from omc_mpi.simulation.evaluation.evaluator import Evaluator

NUDGES = 1 + np.finfo(float).eps * np.array([4, -16, 64, -256])
"""Factors on θ and u that stand in for another processor's rounding."""
NUDGE_MARGIN = 100
"""So few nudges can show far less than the largest effect that rounding has."""
SLIGHT = 1e-3
"""A relative effect of rounding beyond which a real change could hide in it. ODE solvers default to this tolerance."""
SLOPE_TOLERANCE = 1e-5
"""Relative to a Jacobian's largest entry for a parameter. It allows for single precision."""


class Difference(Enum):
    NONE = auto()
    ROUNDING = auto()
    CHAOS = auto()
    """No larger than rounding makes, but here rounding changes everything."""
    SIMULATOR = auto()
    JACOBIAN = auto()


@dataclass(frozen=True)
class Recheck:
    difference: Difference
    checks: Preflight
    """With today's values at the stored points."""
    simulations: int
    kept: dict[str, Array]
    """Those of the saved run's kept values that the simulator still gives, as it gives them today."""


def recheck(model: Model, saved: Preflight) -> Recheck:
    watch = KeptWatch(model._keeping(saved.kept), list(saved.kept), strict=False)
    evaluator = open_evaluator(watch.model)
    rows = np.zeros(len(saved.theta), int)
    statistics = evaluator.statistics(rows, saved.theta, saved.u)
    kept = watch.latest(len(saved.theta))
    difference = _compare(model, evaluator, saved, statistics)
    jacobians = evaluator.derivative(JACOBIAN, rows, saved.theta, saved.u) if evaluator.offers(JACOBIAN) else None
    if saved.jacobians is not None and jacobians is not None and difference in (Difference.NONE, Difference.ROUNDING):
        share = SLOPE_TOLERANCE if difference is Difference.NONE else SLIGHT
        tolerance = share * np.nan_to_num(np.abs(saved.jacobians)).max(axis=1, keepdims=True)
        if not np.allclose(jacobians, saved.jacobians, rtol=0, atol=tolerance, equal_nan=True):
            difference = Difference.JACOBIAN
    checks = dataclasses.replace(saved, jacobians=jacobians)
    if difference is not Difference.NONE and np.isfinite(statistics).all():
        checks = dataclasses.replace(checks, statistics=statistics)
    return Recheck(difference, checks, int(evaluator.spent[0] + evaluator.repeats[0]), kept)


def _compare(model: Model, evaluator: Evaluator, saved: Preflight, statistics: Array) -> Difference:
    if same_statistics(saved.statistics, statistics):
        return Difference.NONE
    rows = np.zeros(len(statistics), int)
    sizes = np.abs(saved.statistics)
    sizes = np.maximum(sizes + SLIGHT * sizes.max(axis=1, keepdims=True), np.finfo(float).tiny)
    change = (np.abs(statistics - saved.statistics) / sizes).max()
    noise = 0.0
    for nudge in NUDGES:
        u = np.minimum(saved.u * nudge, np.nextafter(1, 0)) if model.u_dim else saved.u
        nudged = evaluator.statistics(rows, saved.theta * nudge, u)
        noise = max(noise, np.nan_to_num(np.abs(nudged - statistics) / sizes).max())
        if change <= NUDGE_MARGIN * noise:
            return Difference.ROUNDING if change <= SLIGHT else Difference.CHAOS
    return Difference.SIMULATOR
