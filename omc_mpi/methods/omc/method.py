"""Optimization Monte Carlo (Meeds and Welling 2015).

It optimises each u-vector to within ε, corrects to θ*, and weighs by the prior over the Jacobian's volume.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from omc_mpi.errors import InputError
from omc_mpi.inference.scaling import rescale
from omc_mpi.inference.stages import Driver, Setup, Stage
from omc_mpi.inference.steering import DrawCount, steer
from omc_mpi.inference.verdicts import Candidate, Verdict
from omc_mpi.methods.omc import judging, pilot
from omc_mpi.methods.omc.roots import Roots
from omc_mpi.methods.omc.rounds import OmcRound
from omc_mpi.model.model import Model
from omc_mpi.numerics.arrays import Array
from omc_mpi.results import findings
from omc_mpi.settings import Settings

# About so many accepted particles have their linearisation tested, among at most so many.
LINEARITY_TESTS = 16
TESTED_AMONG = 256


class Omc(Candidate):
    revision = 3

    @staticmethod
    def check(model: Model, settings: Settings) -> None:
        parameters = model.prior.dim
        statistics = len(model.observed)
        if model.prior.discrete.any():
            raise InputError(findings.DISCRETE(names=np.array(model.prior.names)[model.prior.discrete].tolist()))
        if parameters > statistics:
            raise InputError(findings.TOO_FEW_STATISTICS(parameters=parameters, statistics=statistics))
        step_cost = 1 if model.jacobian else parameters + 1
        least = 2 * step_cost * (settings.starts or 1)
        if settings.max_simulations is not None and settings.max_simulations < least:
            raise InputError(findings.LIMIT_BELOW_A_STEP(least=least))

    def attempt(self, driver: Driver, draws: DrawCount) -> Iterator[Verdict]:
        setup = self.setup
        if len(setup.model.observed) > setup.model.prior.dim:  # Otherwise θ* matches every statistic, in any units.
            setup, driver = rescale(setup, driver)
        setup, driver = steer(setup, driver, draws)
        plan, epsilons = yield from pilot.prepare(setup, driver)
        yield from _run_rounds(setup, driver, plan, epsilons)


def _run_rounds(setup: Setup, driver: Driver, plan: OmcRound, epsilons: list[float]) -> Iterator[Verdict]:
    """Each round goes on from where the one before left the searches."""
    piloted = plan.piloted
    cost = plan.typical_cost
    carried = None
    for number, epsilon in enumerate(epsilons, start=1):
        goal = replace(plan.goal, epsilon=epsilon, enough=epsilon)
        plan = replace(plan, label=f"round{number}-{epsilon!r}", goal=goal, audited=_tested_count(piloted, epsilon))
        stage = Stage(
            plan.label,
            plan,
            setup.settings.particles,
            carried,
            epsilon=epsilon,
            evidence=setup.model.prior.dim == len(setup.model.observed),
            typical_cost=cost,
            effort=_open_searches(carried, epsilon, plan.earlier_epsilon),
            head_start=len(plan.piloted or ()),
        )
        result = driver.run(stage)
        rows = result.rows
        if plan.scouting:
            yield from judging.flat_regions(driver, [rows], epsilons[-1])
        if number == len(epsilons) and result.plan.outliers:
            judging.report_lost_weight(driver, setup.model, rows, result.plan.outliers)
        carried = Roots.of(rows)
        plan = replace(plan, scouting=False, piloted=None, earlier_epsilon=epsilon)


def _tested_count(piloted: Roots | None, epsilon: float) -> int:
    accepted_share = 1.0 if piloted is None else np.mean(piloted.distance.min(axis=1) <= epsilon)
    return int(LINEARITY_TESTS / max(accepted_share, LINEARITY_TESTS / TESTED_AMONG))


def _open_searches(carried: Roots | None, epsilon: float, earlier_epsilon: float) -> Array | None:
    if carried is None:
        return None
    return carried.unfinished(epsilon, earlier_epsilon).sum(axis=1, dtype=np.uint16)
