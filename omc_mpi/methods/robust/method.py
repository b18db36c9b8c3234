"""Robust OMC: cover each u-vector's set of θ within ε by regions, draw in them, and weigh by prior / proposal."""

import numpy as np

from omc_mpi.errors import InputError
from omc_mpi.inference import noise
from omc_mpi.inference.stages import Driver, Method, Stage
from omc_mpi.methods.robust import scouting
from omc_mpi.methods.robust.drawing import Drawer
from omc_mpi.methods.robust.locating import draw_free, least_simulations, locate
from omc_mpi.methods.robust.pilot import Pilot, at_tolerance
from omc_mpi.model.model import Model
from omc_mpi.numerics.arrays import Array, Fields, Plan
from omc_mpi.results.status import Status
from omc_mpi.settings import Settings
from omc_mpi.simulation.evaluator import Evaluator

KEPT = 8
"""The most points that a u-vector gives the posterior."""


class Robust(Method):
    @staticmethod
    def check(model: Model, settings: Settings) -> None:
        least = (settings.starts or 1) * least_simulations(model.prior.dim)
        if settings.max_simulations is not None and settings.max_simulations < least:
            raise InputError(
                f"--max-simulations must be at least {least} for --method robust, which searches, "
                "tests a region and draws in it."
            )

    def conduct(self, driver: Driver) -> None:
        plan = Pilot(self.setup, driver).run()
        name = f"round-{plan['epsilon']!r}"
        plan = at_tolerance(self.setup, plan, plan["epsilon"]) | {"label": name, "kept": KEPT, "pilot": False}
        size, epsilon = self.setup.settings.particles, plan["epsilon"]
        driver.run(Stage(name, plan, size, epsilon=epsilon, evidence=plan["evidence"], typical_cost=plan["cost"]))

    def advance(self, plan: Plan, tasks: Array, carried: Fields, evaluator: Evaluator) -> Fields:
        if plan["job"] == "scout":
            return scouting.advance(self.setup, plan, tasks, evaluator)
        if plan["job"] == noise.JOB:
            return noise.advance(self.setup, plan, tasks, evaluator)
        whole, free_weight = draw_free(self.setup, plan, tasks)
        located = locate(self.setup, plan, evaluator, whole, free_weight > 0)
        drawer = Drawer(self.setup, plan, evaluator, located.regions, whole)
        fields = drawer.run()
        weight = fields.pop("weight") * free_weight[:, None]
        with np.errstate(divide="ignore"):
            fields["log_weight"] = np.log(weight) - plan["log_ball"]
        fields["status"] = np.where(weight > 0, Status.ACCEPTED, Status.REJECTED).astype(np.int8)

        # A u-vector without a region or a hit is told by how its searches ended.
        lost = ~located.regions.present.any(axis=1) & ~weight.any(axis=1)
        lost &= located.nearest["distance"] <= fields["distance"][:, 0]
        for name, values in located.nearest.items():
            fields[name][lost] = values[lost, None]
        if plan["pilot"]:
            fields |= vars(located.regions) | {"cost": located.cost, "drawn": drawer.count, "free_weight": free_weight}
        return fields
