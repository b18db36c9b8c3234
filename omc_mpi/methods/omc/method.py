"""The paper's method: optimise each u-vector to within ε, correct to θ*, and weigh by prior and Jacobian."""

from dataclasses import replace

import numpy as np

from omc_mpi.errors import InputError
from omc_mpi.inference.scaling import rescale
from omc_mpi.inference.stages import Driver, Method, Stage
from omc_mpi.inference.transforms import steer
from omc_mpi.methods.omc import pilot
from omc_mpi.methods.omc.roots import Roots
from omc_mpi.model.model import Model
from omc_mpi.results import findings
from omc_mpi.settings import Settings

AUDITS, MOST_AUDITED = 16, 256  # About so many accepted particles have their linearisation tested, among so many.


class Omc(Method):
    revision = 2
    replays_format_1_until = 2

    @staticmethod
    def check(model: Model, settings: Settings) -> None:
        parameters, statistics = model.prior.dim, len(model.observed)
        if model.prior.discrete.any():
            raise InputError(findings.DISCRETE(names=np.array(model.prior.names)[model.prior.discrete].tolist()))
        if parameters > statistics:
            raise InputError(findings.TOO_FEW_STATISTICS(parameters=parameters, statistics=statistics))
        least = (settings.starts or 1) * (2 if model.jacobian else 2 * (parameters + 1))
        if settings.max_simulations is not None and settings.max_simulations < least:
            raise InputError(findings.LIMIT_BELOW_A_STEP(least=least))

    def conduct(self, driver: Driver) -> None:
        setup = self.setup
        if len(setup.model.observed) > setup.model.prior.dim:  # Otherwise θ* matches every statistic, in any units.
            setup, driver = rescale(setup, driver)
        setup, driver = steer(setup, driver, since_revision=2)
        model, particles, carried = setup.model, setup.settings.particles, None
        plan, rounds = pilot.prepare(setup, driver)
        reached = None if plan.piloted is None else plan.piloted.distance.min(axis=1)
        evidence, cost = model.prior.dim == len(model.observed), plan.typical_cost
        for number, epsilon in enumerate(rounds, start=1):
            share = 1.0 if reached is None else max(np.mean(reached <= epsilon), AUDITS / MOST_AUDITED)
            goal = replace(plan.goal, epsilon=epsilon, enough=epsilon)
            plan = replace(plan, label=f"round{number}-{epsilon!r}", goal=goal, audited=int(AUDITS / share))
            effort = None if carried is None else carried.unfinished(epsilon, plan.earlier_epsilon).sum(1, np.uint16)
            stage = Stage(plan.label, plan, particles, carried, epsilon, False, evidence, cost, effort)
            rows = driver.run(replace(stage, head_start=len(plan.piloted or ()))).rows
            if plan.scouting:
                pilot.report_if_flat(driver, [rows], rounds[-1])
            carried, plan = Roots.of(rows), replace(plan, scouting=False, piloted=None, earlier_epsilon=epsilon)
