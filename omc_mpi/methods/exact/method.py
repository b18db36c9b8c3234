"""`--method exact`: a pilot, a contest of charts, rounds that adapt the proposal, and the round that counts."""

import math

import numpy as np

from omc_mpi.errors import InputError
from omc_mpi.inference.stages import Driver, Method
from omc_mpi.methods.exact import probe, schedule
from omc_mpi.methods.exact.charts import candidate_charts
from omc_mpi.methods.exact.doubts import describe_losses, doubts
from omc_mpi.methods.exact.pilot import USE_ROBUST, run_pilot
from omc_mpi.methods.exact.roots import RootFinder
from omc_mpi.methods.exact.sampler import Sampler
from omc_mpi.methods.exact.search import search
from omc_mpi.methods.exact.space import Space
from omc_mpi.methods.exact.stencil import Stencil
from omc_mpi.model.model import Model
from omc_mpi.numerics.arrays import Array, Fields, Plan, concatenate, take
from omc_mpi.settings import Settings
from omc_mpi.simulation.evaluator import Evaluator

PILOT_SHARE, CONTEST_SHARE, ADAPTATION_SHARE = 0.15, 0.1, 0.3
"""Of a budget."""
NOMINAL_BUDGET = 10**6
"""Sizes the pilot and the contest of a run that has no budget."""
LONGEST_U = 4000
NUMBERS_AT_ONCE = 2**21


class Exact(Method):
    @staticmethod
    def check(model: Model, settings: Settings) -> None:
        if model.u_dim is None:
            raise InputError(
                "--method exact moves the simulator's random numbers, so it needs them as a vector: give the "
                "model a u_dim and write simulate(theta, u). For simulate(theta, rng), use --method robust."
            )
        if model.u_dim > LONGEST_U:
            raise InputError(
                f"--method exact differentiates along every entry of u and keeps square matrices of that size, so "
                f"it takes a u_dim of at most {LONGEST_U}, not {model.u_dim}. Use --method robust or omc."
            )
        if not model.prior.transports:
            raise InputError(
                "--method exact moves θ through the prior's quantiles, which a prior that only draws does not have. "
                "Give it a from_unit(point) method, or use --method robust or smc."
            )
        if len(model.observed) >= model.prior.dim + model.u_dim:
            raise InputError(
                f"The simulator has too little noise for --method exact: the parameters ({model.prior.dim}) plus "
                f"u_dim ({model.u_dim}) must outnumber the statistics ({len(model.observed)}). "
                "Add the observation noise to the simulator, or use --method robust."
            )

    def conduct(self, driver: Driver) -> None:
        budget, particles = self.setup.settings.budget, self.setup.settings.particles
        survey = run_pilot(driver, self.setup, PILOT_SHARE * (budget or NOMINAL_BUDGET))
        charts = candidate_charts(survey, self.setup.model.prior.dim)
        if not charts:
            raise InputError(f"No one set of directions moves the statistics at all of the modes. {USE_ROBUST}")
        samplers = [Sampler(driver, self.setup, survey, chart, number) for number, chart in enumerate(charts, 1)]
        sampler = schedule.hold_contest(driver, samplers, CONTEST_SHARE * (budget or NOMINAL_BUDGET / 12))
        driver.note(f"Solving along {sampler.chart.name}.")
        try:
            schedule.adapt(driver, sampler, particles, ADAPTATION_SHARE * (budget or math.inf))
            driver.note(
                describe_losses(
                    sampler.run(
                        max(schedule.final_size(driver, sampler, particles), driver.begun("final-0.0")), "final"
                    )
                )
            )
        finally:  # A run that is cut short needs its warnings too.
            for doubt in doubts(sampler):
                driver.warn(doubt)

    def advance(self, plan: Plan, tasks: Array, carried: Fields, evaluator: Evaluator) -> Fields:
        model = self.setup.model
        space, dim = Space(model, evaluator, plan["step"]), model.prior.dim + (model.u_dim or 0)
        stencil = Stencil(plan.get("solved", np.eye(dim)), plan.get("pattern", np.ones((1, dim), bool)))
        # Each task holds a few Jacobians and a guess from every anchor, which the driver's batches do not allow for.
        chunks = math.ceil(len(tasks) * (stencil.basis.shape[1] + 10) * (dim + 100) / NUMBERS_AT_ONCE)
        with np.errstate(all="ignore"):  # Misses are NaN, and end up as a status.
            parts = np.array_split(np.arange(len(tasks)), min(chunks, len(tasks)))
            return concatenate([_work(plan, space, stencil, rows, take(carried, rows)) for rows in parts])


def _work(plan: Plan, space: Space, stencil: Stencil, rows: Array, carried: Fields) -> Fields:
    match plan["work"]:
        case "probe":
            return probe.slope_errors(space, rows, carried["z"], carried["direction"])
        case "pattern":
            return {"jacobian": stencil.estimate(space, rows, carried["z"], carried["residuals"])}
        case "search":
            return search(space, stencil, plan["units"], rows, carried["z"])
        case "anchor":
            return {"jacobian": stencil.measure(space, rows, carried["z"], space.residuals(rows, carried["z"]))}
        case _:
            return RootFinder(space, stencil, plan, rows, carried["a"]).weigh(carried["log_proposal"])
