"""Robust OMC: cover each u-vector's set of θ within ε by regions, draw in them, and weigh by prior / proposal."""

from dataclasses import replace

from omc_mpi.errors import InputError
from omc_mpi.inference.scaling import rescale
from omc_mpi.inference.stages import Driver, Method, Stage
from omc_mpi.inference.transforms import steer
from omc_mpi.methods.robust.locating import LEAST_STEPS
from omc_mpi.methods.robust.pilot import Pilot
from omc_mpi.model.model import Model
from omc_mpi.results import findings
from omc_mpi.settings import Settings

KEPT = 8  # The most points that a u-vector gives the posterior.


class Robust(Method):
    revision = 3
    replays_format_1_until = 3

    @staticmethod
    def check(model: Model, settings: Settings) -> None:
        least = (settings.starts or 1) * LEAST_STEPS * (model.prior.dim + 1)
        if settings.max_simulations is not None and settings.max_simulations < least:
            raise InputError(findings.LIMIT_BELOW_A_REGION(least=least))

    def conduct(self, driver: Driver) -> None:
        setup, driver = steer(*rescale(self.setup, driver), since_revision=3)
        plan, cost = (pilot := Pilot(setup, driver)).run()
        plan = replace(plan, label=f"round-{plan.epsilon!r}", kept=KEPT, pilot=False)
        size = setup.settings.particles
        driver.run(
            Stage(plan.label, plan, size, None, plan.epsilon, evidence=not pilot.survey.stepped, typical_cost=cost)
        )
