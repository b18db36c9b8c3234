"""Robust OMC, after Ikonomov and Gutmann (2020).

It covers each u-vector's set of θ within ε by regions, draws in them, and weighs by the prior over the proposal.
"""

from dataclasses import replace

from omc_mpi.errors import InputError
from omc_mpi.inference.scaling import rescale
from omc_mpi.inference.stages import Driver, Method, Stage
from omc_mpi.inference.steering import DrawCount, steer
from omc_mpi.methods.robust.locating import STEPS_PER_REGION
from omc_mpi.methods.robust.pilot import RobustPilot
from omc_mpi.model.model import Model
from omc_mpi.results import findings
from omc_mpi.settings import Settings

POINTS_KEPT = 8  # The most that a u-vector gives the posterior.


class Robust(Method):
    revision = 3

    @staticmethod
    def check(model: Model, settings: Settings) -> None:
        least = (settings.starts or 1) * STEPS_PER_REGION * (model.prior.dim + 1)
        if settings.max_simulations is not None and settings.max_simulations < least:
            raise InputError(findings.LIMIT_BELOW_A_REGION(least=least))

    def conduct(self, driver: Driver) -> None:
        setup, driver = rescale(self.setup, driver)
        setup, driver = steer(setup, driver, DrawCount(setup, driver))
        pilot = RobustPilot(setup, driver)
        plan, cost = pilot.run()
        plan = replace(plan, label=f"round-{plan.epsilon!r}", kept=POINTS_KEPT, pilot=False)
        evidence = not pilot.survey.stepped
        particles = setup.settings.particles
        driver.run(Stage(plan.label, plan, particles, epsilon=plan.epsilon, evidence=evidence, typical_cost=cost))
